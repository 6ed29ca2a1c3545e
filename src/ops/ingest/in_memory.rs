//! Record batches as a drop. They go to a temporary Parquet file, since the engine reads a drop more than once.

use std::fs::File;
use std::path::PathBuf;

use arrow::array::{RecordBatch, RecordBatchIterator, RecordBatchReader};
use tempfile::TempDir;

use crate::base::{Error, ErrorKind, Result, SpillFile};
use crate::ops::catalog::Catalog;
use crate::parquet::write_stream;
use crate::schema::printable;
use crate::source::DropOpener;
use crate::storage::FileSet;

const FILE_NAME: &str = "rows.parquet";

/// A file of the keys that a command is given in a file or as rows, and the folder that it lasts as long as.
pub fn key_file(
    catalog: &Catalog,
    path: &Option<PathBuf>,
    rows: &Option<RecordBatch>,
) -> Result<(Option<PathBuf>, Option<TempDir>)> {
    let Some(rows) = rows else { return Ok((path.clone(), None)) };
    if path.is_some() {
        return Err(Error::usage("give either `keys_from` or `key_rows`, and not both"));
    }
    let (_, folder) =
        store(catalog, "key_rows", RecordBatchIterator::new([Ok(rows.clone())], rows.schema()))?;
    Ok((Some(folder.path().join(FILE_NAME)), Some(folder)))
}

/// The drop, and the folder that it lasts as long as.
pub fn store(catalog: &Catalog, name: &str, batches: impl RecordBatchReader) -> Result<(FileSet, TempDir)> {
    if name.is_empty() {
        return Err(Error::usage("the drop's name is empty. Give it one, for the table's history"));
    }
    let folder = tempfile::tempdir().map_err(SpillFile::fault)?;
    let path = folder.path().join(FILE_NAME);
    let file = File::create(&path).map_err(SpillFile::fault)?;
    let schema = batches.schema();
    let checked = batches.map(|batch| match batch {
        Ok(batch) if batch.schema_ref().fields() == schema.fields() => Ok(batch),
        Ok(_) => {
            Err(Error::rejected("a batch has other columns than the reader's schema. Give all the same"))
        }
        Err(error) => Err(Error::rejected(format!("its reader has failed: {error}")).caused_by(error)),
    });
    write_stream(file, &schema, checked, catalog.tuning).map_err(|error| {
        if error.kind() == ErrorKind::Rejected { error.about(printable(name)) } else { error }
    })?;
    Ok((catalog.stores.find(&path)?.named(name.to_owned()), folder))
}

/// Opens a drop that [`store`] has made.
pub struct StoredBatches;

impl DropOpener for StoredBatches {
    fn may_be_resent(&self) -> bool {
        false
    }
}
