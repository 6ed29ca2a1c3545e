//! Makes an attempt's files visible, as exactly one Delta version.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use bytes::Bytes;
use deltalake_core::kernel::{Action, Transaction};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::foreign;
use super::handle::{Table, TableState};
use crate::base::{Error, ErrorKind, Result};
use crate::delta::{APP_ID, DataFile, Snapshot, entry_path, protocol};
use crate::rules::Counts;
use crate::state::{AppliedMigration, Attempt, Manifest, random_bits};

/// The operation of a commit that moves rows between files and changes none.
pub const OPTIMIZE: &str = "OPTIMIZE";

/// All that one commit changes.
pub struct PendingCommit {
    pub operation: &'static str,
    pub summary: CommitSummary,
    pub schema: SchemaRef,
    pub added: Vec<DataFile>,
    pub removed: Vec<DataFile>,
    pub manifest: Manifest,
}

/// What a commit tells `annals history`.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct CommitSummary {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub drop: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub as_of: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub counts: Option<Counts>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restored_version: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub migration: Option<AppliedMigration>,
}

#[must_use]
pub enum CommitOutcome {
    As(u64),
    /// Another writer took the version. Nothing is left of the attempt; plan again.
    Overtaken,
}

impl CommitOutcome {
    pub fn version(self) -> Option<u64> {
        match self {
            Self::As(version) => Some(version),
            Self::Overtaken => None,
        }
    }
}

impl Table {
    /// Runs `try_once` until its commit is not overtaken, which it says by returning `None`.
    pub fn until_committed<T>(
        &mut self,
        mut try_once: impl FnMut(&mut Self) -> Result<Option<T>>,
    ) -> Result<T> {
        loop {
            match try_once(self) {
                Ok(Some(done)) => return Ok(done),
                Ok(None) => {}
                // The version in hand was overtaken, and a vacuum may have taken its files.
                Err(error) if error.kind() == ErrorKind::Failed && self.has_moved_on() => {}
                Err(error) => return Err(error),
            }
            tracing::debug!(table = %self.config.name, "another writer committed first; planning again");
            self.conflicts += 1;
        }
    }

    fn has_moved_on(&mut self) -> bool {
        let Some(seen) = self.last_seen() else { return false };
        self.newest()
            .is_ok_and(|newest| newest.is_some_and(|newest| newest.snapshot.version > seen.snapshot.version))
    }

    pub fn commit(
        &mut self,
        base: Option<&TableState>,
        attempt: Attempt,
        mut change: PendingCommit,
    ) -> Result<CommitOutcome> {
        let version = attempt.version();
        let snapshot = base.map(|base| &base.snapshot);
        snapshot.map_or(Ok(()), |base| protocol::check_not_null(base, &change.added))?;
        let mut files: BTreeMap<&str, &DataFile> =
            snapshot.iter().flat_map(|base| base.files()).map(|file| (file.path.as_str(), file)).collect();
        for file in &change.removed {
            files.remove(file.path.as_str());
        }
        change.manifest.files = foreign::fingerprint(files.into_values().chain(&change.added));
        (change.manifest.is_foreign, change.manifest.restores) = (false, change.summary.restored_version);
        change.manifest.number = attempt.number();
        let earliest = base.map_or(0, |base| base.manifest.committed_at + 1);
        change.manifest.committed_at = self.clock.now().timestamp_millis().max(earliest);
        change.manifest.delivered_at = match change.summary.drop {
            Some(_) => change.manifest.committed_at,
            None => base.map_or(0, |base| base.manifest.delivered_at),
        };

        let path = Manifest::path(attempt.number());
        let manifest = Bytes::from(serde_json::to_vec(&change.manifest).map_err(Error::bug_by)?);
        // The client's retry of a write whose reply was lost finds that write.
        if !self.store.create(&path, manifest.clone())? && self.store.get(&path)?.as_ref() != Some(&manifest)
        {
            return Ok(CommitOutcome::Overtaken);
        }
        attempt.adopt(path.clone());
        self.store.check_conditional_writes(&path, manifest)?;
        attempt.sync()?;
        // A vacuum deletes log entries and then looks for this manifest, so one of the two sees the other.
        if let Some(restored) = change.manifest.restores
            && !self.log.has(restored)?
        {
            return Ok(CommitOutcome::Overtaken);
        }
        let entry = self.log_entry(snapshot, &change)?;
        match self.write_entry(version, &entry) {
            Ok(true) => attempt.keep(),
            Ok(false) => return Ok(CommitOutcome::Overtaken),
            Err(error) => {
                attempt.keep();
                return Err(error);
            }
        }
        // If a vacuum has taken the version before, this one may only have been free because it took that too.
        // Planning again finds out whether the commit counts.
        if !self.log.follows_on(snapshot)? {
            self.known = None;
            return Ok(CommitOutcome::Overtaken);
        }
        let next = Snapshot::after(snapshot, &entry);
        self.known = next.map(|snapshot| Arc::new(TableState { snapshot, manifest: change.manifest }));
        if let Err(error) = self.log.checkpoint_if_due(version) {
            tracing::warn!(table = %self.config.name, "version {version} is committed, but has no checkpoint: {error}");
        }
        Ok(CommitOutcome::As(version))
    }

    /// Whether the version is this entry's. After an error it still may be, now or a little later.
    fn write_entry(&self, version: u64, entry: &Bytes) -> Result<bool> {
        let path = entry_path(version);
        let created = self.store.create(&path, entry.clone());
        if matches!(created, Ok(true)) {
            return created;
        }
        // A lost reply looks like a failure, and the client's own retry of it like a conflict.
        match self.store.get(&path)? {
            Some(found) if found == entry && created.is_err() => self.store.sync(&path).map(|()| true),
            Some(found) => Ok(found == entry),
            None => Err(created
                .err()
                .unwrap_or_else(|| self.store.fault("write", &path, "another write of it is under way"))),
        }
    }

    fn log_entry(&self, base: Option<&Snapshot>, change: &PendingCommit) -> Result<Bytes> {
        let now = change.manifest.committed_at;
        let mut info = json!({
            "timestamp": now,
            "operation": change.operation,
            "operationParameters": change.summary.drop.as_ref().map_or(json!({}), |drop| json!({ "drop": drop })),
            "isolationLevel": "Serializable",
            "isBlindAppend": false,
            "engineInfo": concat!("annals/", env!("CARGO_PKG_VERSION")),
            "txnId": uuid::Uuid::new_v4(),
            "annals": change.summary,
        });
        if let Some(base) = base {
            info["readVersion"] = base.version.into();
        }
        let mut actions = protocol::actions(base, &change.schema, &self.config)?;
        actions.push(Action::Txn(Transaction::new(APP_ID, change.manifest.number)));
        let changes_data = change.operation != OPTIMIZE;
        let removed = change.removed.iter().map(|file| {
            let mut action = json!(DataFile { stats: None, ..file.clone() });
            (action["dataChange"], action["deletionTimestamp"]) = (changes_data.into(), now.into());
            action["extendedFileMetadata"] = true.into();
            json!({ "remove": action })
        });
        let added = change.added.iter().map(|file| {
            let mut action = json!(file);
            (action["dataChange"], action["modificationTime"]) = (changes_data.into(), now.into());
            json!({ "add": action })
        });
        let lines =
            [json!({ "commitInfo": info })].into_iter().chain(actions.iter().map(|action| json!(action)));
        Ok(lines.chain(removed).chain(added).map(|line| line.to_string() + "\n").collect::<String>().into())
    }

    /// Writes a file of its own to make sure that the store would take a commit safely.
    pub fn check_store(&self) -> Result<()> {
        self.store.probe_conditional_writes(&format!("_annals/probe-{:016x}", random_bits()))
    }
}
