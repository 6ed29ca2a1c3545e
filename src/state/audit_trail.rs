//! What `history` said of the versions whose log entries have been deleted.

use std::collections::BTreeMap;

use serde_json::Value;

use super::names::random_bits;
use crate::base::{Error, Result};
use crate::storage::Store;

pub const AUDIT_FOLDER: &str = "_annals/history";

/// Once there are this many files under [`SMALL_BYTES`], they are merged.
const MOST_SMALL_FILES: usize = 16;
const SMALL_BYTES: u64 = 1 << 20;

/// For each Delta version, its lines of `history`.
pub type AuditTrail = BTreeMap<u64, Value>;

/// Adds versions. It is safe beside other writers, since a file is only deleted once a newer one has all that was in it.
pub fn append(store: &Store, mut trail: AuditTrail) -> Result<()> {
    let mut merged = paths(store, SMALL_BYTES)?;
    if merged.len() < MOST_SMALL_FILES {
        merged.clear();
    }
    for path in &merged {
        trail.extend(read_file(store, path)?.into_iter().flatten());
    }
    let Some(last) = trail.keys().next_back() else { return Ok(()) };
    let path = format!("{AUDIT_FOLDER}/{last:020}-{:016x}.json", random_bits());
    store.put(&path, serde_json::to_vec(&trail).map_err(Error::bug_by)?.into())?;
    merged.iter().try_for_each(|path| store.delete(path))
}

pub fn read(store: &Store) -> Result<AuditTrail> {
    loop {
        let files = paths(store, u64::MAX)?.into_iter().map(|path| read_file(store, &path));
        // One is missing if a vacuum has just merged it into another.
        if let Some(files) = files.collect::<Result<Option<Vec<_>>>>()? {
            return Ok(files.into_iter().flatten().collect());
        }
    }
}

fn paths(store: &Store, most_bytes: u64) -> Result<Vec<String>> {
    let files = store.list(AUDIT_FOLDER)?.into_iter();
    let wanted = files.filter(|file| file.size <= most_bytes && file.location.extension() == Some("json"));
    Ok(wanted.map(|file| file.location.to_string()).collect())
}

fn read_file(store: &Store, path: &str) -> Result<Option<AuditTrail>> {
    let damaged = |error| {
        Error::failed(format!("{} is damaged. Restore it from a backup, or delete it", store.name_of(path)))
            .caused_by(error)
    };
    store.get(path)?.map(|bytes| serde_json::from_slice(&bytes).map_err(damaged)).transpose()
}
