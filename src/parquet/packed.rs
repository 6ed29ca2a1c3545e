//! Text that is decoded without a copy of each value: as the file's dictionary, or as views into its pages.
//! That pays where most values are only hashed.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, FieldRef, Fields, Schema, SchemaRef};
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::basic::Encoding;
use parquet::file::metadata::ColumnChunkMetaData;

use super::footer::FileFooter;
use super::precheck::PARQUET_FILE;
use crate::base::{Result, decoding};

/// Whether every page of a column chunk seems to be dictionary-encoded. A wrong answer costs only time.
fn is_all_dictionary(chunk: &ColumnChunkMetaData) -> bool {
    let encodings = chunk.page_encoding_stats_mask().unwrap_or(chunk.encodings_mask());
    let has = |encoding| encodings.is_set(encoding);
    (has(Encoding::RLE_DICTIONARY) || has(Encoding::PLAIN_DICTIONARY)) && !has(Encoding::PLAIN)
}

pub fn is_packed(column: &ArrayRef) -> bool {
    matches!(column.data_type(), DataType::Utf8View | DataType::Dictionary(..))
}

/// Whether the column is sure to fit an ordinary string array of at most 2 GiB. One that repeats a huge value
/// may not.
pub fn can_unpack(column: &ArrayRef) -> bool {
    let bytes = match column.as_any_dictionary_opt().and_then(|coded| coded.values().as_string_opt::<i32>()) {
        Some(words) => words.offsets().lengths().max().unwrap_or(0).saturating_mul(column.len()),
        None => column.as_string_view_opt().map_or(0, |views| views.total_bytes_len()),
    };
    i32::try_from(bytes).is_ok()
}

/// The batch in `schema`, from which it differs only in that text is packed.
pub fn unpack(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let plain = |column| if is_packed(column) { cast(column, &DataType::Utf8) } else { Ok(column.clone()) };
    decoding(PARQUET_FILE, || {
        let columns = batch.columns().iter().map(plain).collect::<Result<_, _>>()?;
        Ok(RecordBatch::try_new(schema.clone(), columns)?)
    })
}

/// The footer with which these text columns of a row group are decoded packed.
pub fn footer_for(footer: &FileFooter, group: usize, columns: &[usize]) -> Result<FileFooter> {
    let packed = |(at, field): (usize, &FieldRef)| {
        let data_type = match columns.contains(&at) {
            false => return field.clone(),
            true if footer.chunks(group, at).all(is_all_dictionary) => {
                DataType::Dictionary(DataType::Int32.into(), DataType::Utf8.into())
            }
            true => DataType::Utf8View,
        };
        Arc::new(field.as_ref().clone().with_data_type(data_type))
    };
    let fields: Fields = footer.schema().fields().iter().enumerate().map(packed).collect();
    let options = ArrowReaderOptions::new().with_schema(Arc::new(Schema::new(fields)));
    let metadata = decoding(PARQUET_FILE, || {
        Ok(ArrowReaderMetadata::try_new(footer.metadata.metadata().clone(), options)?)
    })?;
    let mut packed = footer.clone();
    packed.metadata = metadata;
    Ok(packed)
}

#[cfg(test)]
mod tests {
    use arrow::array::{DictionaryArray, Int32Array, StringArray, StringViewArray};
    use arrow::compute::take;

    use super::*;

    #[test]
    fn a_value_repeated_to_over_2_gib_cannot_be_unpacked() {
        let (huge, codes) = ("x".repeat(1 << 20), Int32Array::from_value(0, 2048));
        let views = take(&StringViewArray::from(vec![huge.as_str()]), &codes, None).unwrap();
        let coded = Arc::new(DictionaryArray::new(codes, Arc::new(StringArray::from(vec![huge]))));
        for column in [views, coded] {
            assert!(!can_unpack(&column) && can_unpack(&column.slice(0, 2047)));
        }
    }
}
