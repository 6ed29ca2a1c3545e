//! The one list of formats.

use std::sync::Arc;

use super::arrow_ipc::ArrowIpc;
use super::avro::Avro;
use super::csv::Csv;
use super::format::{Completeness, Format};
use super::json::Json;
use super::parquet::Parquet;
use super::xlsx::Workbook;
use super::zip::Zip;
use crate::base::{Blob, Error, Result, WatchedBlob};

/// In the order in which they are asked whether they recognise a file.
const FORMATS: [&dyn Format; 7] = [&Parquet, &Avro, &ArrowIpc, &Workbook, &Zip, &Json, &Csv];

/// `name` is the file's own.
pub fn format_of(name: &str, blob: Arc<dyn Blob>) -> Result<&'static dyn Format> {
    WatchedBlob::with(blob, |blob| {
        for format in FORMATS {
            if format.recognises(name, &blob)? {
                return Ok(format);
            }
        }
        Err(Error::bug("no format took the file"))
    })
}

pub fn completeness_of(name: &str, blob: Arc<dyn Blob>) -> Result<Completeness> {
    WatchedBlob::with(blob, |blob| format_of(name, blob.clone())?.completeness(&blob))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{ArrayRef, Int64Array, RecordBatch};
    use bytes::Bytes;

    use super::*;
    use crate::parquet::encode;

    const CSV: &str = "id,note\n1,\"two\nlines\"\n\n2,b\n";

    fn parquet() -> Bytes {
        let batch =
            RecordBatch::try_from_iter([("id", Arc::new(Int64Array::from(vec![1, 2])) as ArrayRef)]).unwrap();
        encode(batch.schema_ref(), [Ok(batch.clone())]).unwrap().bytes
    }

    fn completeness(name: &str, bytes: Bytes) -> Completeness {
        completeness_of(name, Arc::new(bytes)).unwrap()
    }

    #[test]
    fn parquet_is_known_by_its_name_or_its_bytes_and_all_else_is_text() {
        let unfinished = Completeness::Lacks("a whole Parquet footer");
        assert_eq!(completeness("export.csv", parquet()), Completeness::Whole);
        assert_eq!(completeness("export", parquet().slice(..20)), unfinished);
        assert_eq!(completeness("export.PARQUET", CSV.into()), unfinished);
        assert_eq!(completeness("export", "PAR1,PAR2\n1,2".into()), Completeness::Unknown);
    }
}
