//! The files written for one try at a commit. Unless the commit lands, they are deleted again.
//!
//! An attempt's number holds the version that it aims at, and begins the name of each of its files. So
//! once another attempt has taken that version, what a crash left behind is known to be garbage.

use bytes::Bytes;
use parking_lot::Mutex;

use crate::base::Result;
use crate::storage::{PendingSyncs, Store};
use crate::table::TableState;

const ATTEMPTS_PER_VERSION: u64 = 1_000_000_000;

pub fn version_of(number: i64) -> u64 {
    number.unsigned_abs() / ATTEMPTS_PER_VERSION
}

pub fn random_bits() -> u64 {
    let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
    high ^ low
}

pub struct Attempt {
    store: Store,
    number: i64,
    partition_columns: Vec<String>,
    written: Mutex<Vec<String>>,
    syncs: PendingSyncs,
}

impl Attempt {
    pub fn after(base: Option<&TableState>, store: &Store) -> Self {
        let version = base.map_or(0, |base| base.snapshot.version + 1);
        let number = (version * ATTEMPTS_PER_VERSION + random_bits() % ATTEMPTS_PER_VERSION).cast_signed();
        let partition_columns =
            base.map(|base| base.snapshot.metadata.partition_columns().to_vec()).unwrap_or_default();
        Self::joining(number, partition_columns, store)
    }

    /// A task's part in an attempt that another process commits.
    pub fn joining(number: i64, partition_columns: Vec<String>, store: &Store) -> Self {
        Self {
            store: store.clone(),
            number,
            partition_columns,
            written: Mutex::default(),
            syncs: PendingSyncs::default(),
        }
    }

    pub fn written(&self) -> Vec<String> {
        self.written.lock().clone()
    }

    pub fn has_written(&self, path: &str) -> bool {
        self.written.lock().iter().any(|written| written == path)
    }

    pub fn number(&self) -> i64 {
        self.number
    }

    pub fn version(&self) -> u64 {
        version_of(self.number)
    }

    pub fn partition_columns(&self) -> &[String] {
        &self.partition_columns
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    pub fn new_path(&self, folder: &str, suffix: &str) -> String {
        format!("{folder}/{:019}-{:016x}{suffix}", self.number, random_bits())
    }

    pub fn put(&self, path: &str, bytes: Bytes) -> Result<()> {
        // Noted first, since a write that fails may still have taken effect.
        self.written.lock().push(path.to_owned());
        self.store.put_unsynced(path, bytes, &self.syncs)
    }

    /// Makes its files durable, which must come before the log refers to them.
    pub fn sync(&self) -> Result<()> {
        self.store.wait_for(&self.syncs)
    }

    /// Notes a file that was written some other way.
    pub fn adopt(&self, path: String) {
        self.written.lock().push(path);
    }

    /// Leaves the files: the commit landed, or may have.
    pub fn keep(self) {
        self.written.lock().clear();
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        if let Err(error) = self.written.get_mut().iter().try_for_each(|path| self.store.delete(path)) {
            tracing::debug!("files of a failed attempt stay until the next sweep: {error}");
        }
    }
}
