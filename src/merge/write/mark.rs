//! Marks edited rows in deletion vectors.

use roaring::RoaringTreemap;

use super::edits::Edits;
use crate::base::Result;
use crate::delta::{DataFile, stats, vectors};
use crate::state::{Attempt, names};
use crate::table::OpenFile;

/// Writes one file with a vector for each of these data files, and returns them as the log is to have them.
pub fn mark_edited_rows(files: &[&OpenFile], edits: Edits, attempt: &Attempt) -> Result<Vec<DataFile>> {
    if files.is_empty() {
        return Ok(Vec::new());
    }
    let deleted = files.iter().map(|file| deleted_rows(file, edits)).collect::<Result<Vec<_>>>()?;
    let id = names::new_vector_id(attempt.number());
    let (bytes, written) = vectors::encode_file(id, deleted.into_iter())?;
    attempt.put(&vectors::file_name(id), bytes)?;
    let with_vector = |(OpenFile { file, parquet, .. }, vector): (&OpenFile, _)| DataFile {
        deletion_vector: Some(vector),
        stats: Some(stats::loosened(file.stats.as_deref(), parquet.rows())),
        ..file.clone()
    };
    Ok(files.iter().copied().zip(written).map(with_vector).collect())
}

/// The rows that were already marked, and the edited ones.
fn deleted_rows(file: &OpenFile, edits: Edits) -> Result<RoaringTreemap> {
    let mut deleted = file.parquet.deleted().clone();
    for group in file.parquet.groups() {
        let offset = file.parquet.offset_of(group) as u64;
        deleted.extend(edits.rows_in(file.group_id(group))?.into_iter().map(|row| offset + u64::from(row)));
    }
    Ok(deleted)
}
