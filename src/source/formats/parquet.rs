//! Parquet, which the engine reads where it lies.

use std::sync::Arc;

use arrow::datatypes::DataType;
use parquet::basic::LogicalType;

use super::format::{Completeness, DecodedFile, Format, RowPlaces};
use crate::base::{Blob, Result};
use crate::config::TableConfig;
use crate::parquet::ParquetFile;
use crate::schema::ColumnName;
use crate::source::column::{ColumnOrigin, DropColumn};

pub struct Parquet;

impl Format for Parquet {
    fn recognises(&self, name: &str, blob: &dyn Blob) -> Result<bool> {
        if [".parquet", ".pq"].iter().any(|extension| name.to_lowercase().ends_with(extension)) {
            return Ok(true);
        }
        // A control byte follows the magic word, which tells it from a CSV header such as "PAR1,PAR2".
        let start = blob.read(0..blob.size().min(5))?;
        Ok(start.starts_with(b"PAR1") && start.last() < Some(&b' '))
    }

    fn completeness(&self, blob: &dyn Blob) -> Result<Completeness> {
        Ok(if ParquetFile::has_footer(blob)? {
            Completeness::Whole
        } else {
            Completeness::Lacks("a whole Parquet footer")
        })
    }

    fn is_splittable(&self) -> bool {
        true
    }

    fn read(&self, blob: Arc<dyn Blob>, _: &str, _: &TableConfig) -> Result<DecodedFile> {
        let file = ParquetFile::open(blob)?;
        let stored = file.metadata().file_metadata().schema().get_fields();
        let columns = file.schema().fields().iter().zip(stored).enumerate().map(|(at, (field, stored))| {
            // A UUID is stored as its text, which is what the same column is in a CSV file or in Spark.
            let is_uuid = stored.get_basic_info().logical_type_ref() == Some(&LogicalType::Uuid);
            let data_type = if is_uuid { DataType::Utf8 } else { field.data_type().clone() };
            DropColumn { name: ColumnName::of(field), data_type, origin: ColumnOrigin::File(at) }
        });
        Ok(DecodedFile { columns: columns.collect(), batches: file, places: RowPlaces::new("row") })
    }
}
