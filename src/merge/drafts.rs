//! Files that are spliced ahead of the fold, by a [forecast](super::forecast). One is committed only if the fold
//! then calls for exactly the same edits. Any other is deleted, so a wrong forecast never shows in the rows.

use std::collections::HashMap;

use parking_lot::Mutex;

use super::edit::Edit;
use super::forecast::Forecast;
use super::pool::ValueCache;
use super::splice::Splicer;
use crate::base::{BucketedRun, Result};
use crate::delta::DataFile;
use crate::state::Attempt;
use crate::table::{DataFiles, OpenFile, TableRowDigest};

struct Draft {
    files: Vec<DataFile>,
    /// The digest of its edits, less that of those which the fold has called for so far.
    unconfirmed: u128,
}

/// By the path of the file that each would replace.
#[derive(Default)]
pub struct Drafts(Mutex<HashMap<String, Draft>>);

impl Drafts {
    /// `rows` are those of the file that the drop may concern.
    pub fn make(
        &self,
        data: &DataFiles,
        attempt: &Attempt,
        forecast: &Forecast,
        file: &OpenFile,
        rows: &[BucketedRun<TableRowDigest>],
    ) -> Result<()> {
        // A small file may be absorbed instead, and one that loses marked rows gets a hash cache of its own.
        if rows.is_empty()
            || file.parquet.rows() < data.tuning.large_file_rows
            || !file.parquet.deleted().is_empty()
        {
            return Ok(());
        }
        let pool = &ValueCache::new(data.layout)?;
        if let Some(edits) = forecast.edits(rows, pool)?.filter(|edits| !edits.is_empty()) {
            let files = Splicer { data, pool }.splice(attempt, file, &edits)?;
            self.0.lock().insert(file.file.path.clone(), Draft { files, unconfirmed: Edit::digest(&edits) });
        }
        Ok(())
    }

    /// Takes each wave's edits to a file.
    pub fn confirm(&self, file: &OpenFile, edits: &[Edit]) {
        if let Some(draft) = self.0.lock().get_mut(&file.file.path) {
            draft.unconfirmed = draft.unconfirmed.wrapping_sub(Edit::digest(edits));
        }
    }

    /// After the last wave: the files that replace this one, if it has a draft and that was right.
    pub fn settle(&self, file: &OpenFile, attempt: &Attempt) -> Result<Option<Vec<DataFile>>> {
        let Some(draft) = self.0.lock().remove(&file.file.path) else { return Ok(None) };
        if draft.unconfirmed == 0 {
            tracing::debug!("a draft is kept in place of {}", file.file.path);
            return Ok(Some(draft.files));
        }
        for wrong in draft.files {
            tracing::debug!("a draft is deleted: {}", wrong.path);
            attempt.store().delete(&wrong.object())?;
        }
        Ok(None)
    }
}
