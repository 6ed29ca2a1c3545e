//! Notices other writers' commits that changed rows, after which the records under `_annals/` are stale.

use xxhash_rust::xxh3::xxh3_128;

use super::{State, Table};
use crate::error::Result;

/// A hash of a set of paths.
pub fn fingerprint<'a>(paths: impl IntoIterator<Item = &'a str>) -> String {
    format!("{:032x}", paths.into_iter().fold(0u128, |sum, path| sum.wrapping_add(xxh3_128(path.as_bytes()))))
}

impl Table {
    /// The first version since annals last committed in which another writer changed rows, and how.
    pub fn first_foreign_change(&self, state: &State) -> Result<Option<(u64, String)>> {
        let has_own_files =
            || fingerprint(state.snapshot.files.keys().map(String::as_str)) == state.manifest.files;
        for version in state.manifest.version() + 1..=state.snapshot.version {
            match self.log.entry(version)? {
                // A restore of a drop that changed no row still means to undo what it recorded.
                Some(entry) if entry.changes_data || entry.operation() == "RESTORE" => {
                    return Ok(Some((version, entry.operation().to_owned())));
                }
                None if !has_own_files() => return Ok(Some((version, "its log entry is gone".to_owned()))),
                _ => {}
            }
        }
        Ok(None)
    }

    /// What another writer did to the rows, and what to do about it.
    pub fn foreign_change(&self, state: &State) -> Result<Option<String>> {
        let name = &self.config.name;
        Ok(self.first_foreign_change(state)?.map(|(version, how)| {
            format!(
                "another writer changed the rows of table `{name}` in version {version} ({how}), so the records under `_annals/` \
                 may be stale. Keep that change with `annals reconcile {name}`, or undo it with `annals rollback {name} \
                 --to-version {}`",
                version - 1
            )
        }))
    }
}
