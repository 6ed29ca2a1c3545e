//! Finds the manifest of a version.
//!
//! A `txn` action names it. But other tools drop that action from their checkpoints once it is older than
//! `delta.setTransactionRetentionDuration`, and the table is annals' all the same.

use super::foreign;
use crate::base::{Diagnosis, Error, Result};
use crate::delta::{DeltaLog, Snapshot, entry_path};
use crate::state::{Manifest, version_of};

/// The number of a version's manifest. `None` if annals had not committed to the table by then.
pub fn number_at(log: &DeltaLog, snapshot: &Snapshot) -> Result<Option<i64>> {
    if snapshot.txn_version.is_some() {
        return Ok(snapshot.txn_version);
    }
    let mut numbers = Manifest::stored_numbers(&log.store)?;
    // The newest attempt was committed, or lost to another. Its version's entry says which.
    while let Some(version) = numbers.last().copied().map(version_of) {
        if version <= snapshot.version {
            match log.entry(version)?.map(|entry| entry.txn_version) {
                Some(Some(committed)) => return Ok(Some(committed)),
                Some(None) => {}
                None => break,
            }
        }
        numbers.truncate(numbers.partition_point(|number| version_of(*number) < version));
    }
    // The entries are gone, so the committed manifest is known by its files. If none has the table's files,
    // another writer has changed them since, which the caller finds out.
    let files = foreign::fingerprint(snapshot.files());
    for number in numbers.iter().rev() {
        if Manifest::read(&log.store, *number)?.files == files {
            return Ok(Some(*number));
        }
    }
    Ok(numbers.last().copied())
}

/// Fails if the log has lost part of what was committed up to this version.
pub fn check_log(log: &DeltaLog, snapshot: &Snapshot, manifest: &Manifest) -> Result<()> {
    let is_own = !manifest.is_foreign && manifest.version() == snapshot.version;
    let problem = match snapshot.emptied_entry {
        Some(version) => format!("{} is empty", log.store.name_of(&entry_path(version))),
        None if is_own && manifest.files != foreign::fingerprint(snapshot.files()) => {
            format!(
                "the Delta log at {} lists other files than version {} was committed with",
                log.store.location(),
                snapshot.version
            )
        }
        None => return Ok(()),
    };
    let remedy = "Restore `_delta_log` from a backup, or `rollback` to a version from before the damage";
    Err(Error::failed(format!("{problem}. {remedy}")).diagnosed(Diagnosis::Damaged))
}
