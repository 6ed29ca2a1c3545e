//! The one list of formats.

use super::csv::Csv;
use super::format::Format;
use super::parquet::Parquet;
use crate::base::{Blob, Error, Result};

/// In the order in which they are asked whether they recognise a file.
const FORMATS: [&dyn Format; 2] = [&Parquet, &Csv];

/// `name` is the file's own.
pub fn format_of(name: &str, blob: &dyn Blob) -> Result<&'static dyn Format> {
    for format in FORMATS {
        if format.recognises(name, blob)? {
            return Ok(format);
        }
    }
    Err(Error::bug("no format took the file"))
}

#[cfg(test)]
mod tests {
    use std::path::Path;
    use std::sync::Arc;

    use arrow::array::{ArrayRef, Int64Array, RecordBatch};
    use arrow::datatypes::DataType;
    use bytes::Bytes;

    use super::*;
    use crate::config::Config;
    use crate::parquet::encode;
    use crate::source::formats::format::Completeness;

    const CSV: &str = "id,note\n1,\"two\nlines\"\n\n2,b\n";

    fn parquet() -> Bytes {
        let batch =
            RecordBatch::try_from_iter([("id", Arc::new(Int64Array::from(vec![1, 2])) as ArrayRef)]).unwrap();
        encode(batch.schema_ref(), [Ok(batch.clone())]).unwrap().bytes
    }

    fn completeness(name: &str, bytes: Bytes) -> Completeness {
        format_of(name, &bytes).unwrap().completeness(&bytes).unwrap()
    }

    #[test]
    fn parquet_is_known_by_its_name_or_its_bytes_and_all_else_is_text() {
        let unfinished = Completeness::Lacks("a whole Parquet footer");
        assert_eq!(completeness("export.csv", parquet()), Completeness::Whole);
        assert_eq!(completeness("export", parquet().slice(..20)), unfinished);
        assert_eq!(completeness("export.PARQUET", CSV.into()), unfinished);
        assert_eq!(completeness("export", "PAR1,PAR2\n1,2".into()), Completeness::Unknown);
    }

    #[test]
    fn every_format_gives_its_rows_with_their_places() {
        let settings = "[tables.t]\nlocation = 'lake'\nkey = ['id']\nmode = 'snapshot'";
        let config = Config::parse(settings, Path::new("/annals.toml"), &|_| None).unwrap();
        for (bytes, places) in [(parquet(), ["row 1", "row 2"]), (CSV.into(), ["line 2", "line 5"])] {
            let file =
                format_of("drop", &bytes).unwrap().read(Arc::new(bytes), "drop", &config.tables[0]).unwrap();
            assert_eq!(
                (file.batches.rows(), file.columns[0].name.as_str(), &file.columns[0].data_type),
                (2, "id", &DataType::Int64)
            );
            assert_eq!([0, 1].map(|row| file.places.show(row)), places);
        }
    }
}
