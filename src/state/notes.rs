//! What became of the drops in a staging folder that is only read. `docs/internals/format.md` describes these notes.
//!
//! They only save reading: a drop whose note a crash has lost is read again, and the ledger then knows it.

use std::collections::HashSet;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::json;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use crate::base::Result;
use crate::storage::{FileSet, Store};

pub const NOTES_FOLDER: &str = "_annals/staging";
const TAKEN_FOLDER: &str = "_annals/staging/taken";
const DISMISSED_FOLDER: &str = "_annals/staging/dismissed";
pub const REJECTED_NOTES: &str = "_annals/staging/rejected";
pub const POSITION_NOTE: &str = "_annals/staging/source.json";
const STARTS_NOTE: &str = "_annals/staging/starts.json";

/// How far a Delta table has been followed.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SourcePosition {
    pub table_id: String,
    pub next_version: u64,
    /// Whether no version has been applied yet.
    pub is_first: bool,
    /// The last version that was applied, and so should be in the table.
    #[serde(default)]
    pub last_applied: Option<u64>,
}

pub struct StagingNotes {
    store: Store,
    /// The stamps of the drops that have been taken or dismissed, once they have been listed.
    taken: Mutex<Option<HashSet<u128>>>,
}

/// A hash of a drop's name, and of the paths, sizes and modification times of its files.
fn stamp(source: &FileSet) -> u128 {
    let files = source.files.iter().map(|file| {
        format!("\0{}\0{}\0{}", file.path.display(), file.size, file.modified.timestamp_micros())
    });
    xxh3_128([source.name.clone()].into_iter().chain(files).collect::<String>().as_bytes())
}

fn stamp_in(reason: &serde_json::Value) -> Option<u128> {
    u128::from_str_radix(reason["stamp"].as_str()?, 16).ok()
}

/// The name is there for people, and its hash keeps names apart that look alike there.
fn rejection_path(name: &str) -> String {
    let plain: String = name
        .chars()
        .take(150)
        .map(|letter| if letter.is_ascii_alphanumeric() || ".-".contains(letter) { letter } else { '_' })
        .collect();
    format!("{REJECTED_NOTES}/{plain}-{:016x}.json", xxh3_64(name.as_bytes()))
}

impl StagingNotes {
    /// `store` is the table's.
    pub fn new(store: Store) -> Self {
        Self { store, taken: Mutex::default() }
    }

    /// Keeps the drops that have been neither taken nor rejected as they are now.
    pub fn retain_new(&self, sources: &mut Vec<FileSet>) -> Result<()> {
        let mut known = self.taken.lock();
        let taken = match &mut *known {
            Some(taken) => taken,
            None => known.insert(self.stamps_in(TAKEN_FOLDER)?),
        };
        let rejections = self.rejections()?;
        let rejected: HashSet<u128> = rejections.iter().filter_map(stamp_in).collect();
        sources.retain(|source| {
            let stamp = stamp(source);
            !taken.contains(&stamp) && !rejected.contains(&stamp)
        });
        // Another process may just have dismissed one of the rest.
        if !sources.is_empty() {
            taken.extend(self.stamps_in(DISMISSED_FOLDER)?);
            sources.retain(|source| !taken.contains(&stamp(source)));
        }
        Ok(())
    }

    /// Keeps the drops that have been taken as they are now. It reads the notes anew, since `retry` may have deleted some.
    pub fn retain_taken(&self, sources: &mut Vec<FileSet>) -> Result<()> {
        let mut known = self.taken.lock();
        let taken = known.insert(self.stamps_in(TAKEN_FOLDER)?);
        sources.retain(|source| taken.contains(&stamp(source)));
        Ok(())
    }

    /// Makes a taken drop a new one again.
    pub fn untake(&self, source: &FileSet) -> Result<()> {
        self.store.delete(&format!("{TAKEN_FOLDER}/{:032x}", stamp(source)))
    }

    /// Passes over a drop that was taken, and is not in the table.
    pub fn dismiss_taken(&self, source: &FileSet) -> Result<()> {
        self.store.put(&format!("{DISMISSED_FOLDER}/{:032x}", stamp(source)), source.name.clone().into())?;
        self.untake(source)
    }

    fn stamps_in(&self, folder: &str) -> Result<HashSet<u128>> {
        let notes = self.store.list(folder)?;
        Ok(notes.iter().filter_map(|note| u128::from_str_radix(note.location.filename()?, 16).ok()).collect())
    }

    /// Makes a rejected drop a new one again.
    pub fn retry(&self, name: &str) -> Result<()> {
        self.store.delete(&rejection_path(name))
    }

    /// Ends a rejection, and passes the drop over for as long as it stays as it is. The reason goes, since it may quote rows.
    pub fn dismiss(&self, name: &str, reason: &serde_json::Value) -> Result<()> {
        if let Some(stamp) = stamp_in(reason) {
            self.store.put(&format!("{DISMISSED_FOLDER}/{stamp:032x}"), name.to_owned().into())?;
        }
        self.retry(name)
    }

    /// The reasons, as they were given to [`Self::reject`].
    pub fn rejections(&self) -> Result<Vec<serde_json::Value>> {
        let notes = self.store.list(REJECTED_NOTES)?;
        let visible = notes.iter().filter(|note| note.location.extension() == Some("json"));
        let texts = visible
            .filter_map(|note| self.store.get(note.location.as_ref()).transpose())
            .collect::<Result<Vec<_>>>()?;
        Ok(texts.iter().filter_map(|text| serde_json::from_slice(text).ok()).collect())
    }

    /// How many workers have begun with this drop, and never got to its end.
    pub fn starts_with(&self, source: &FileSet) -> Result<u32> {
        let note = self.store.get(STARTS_NOTE)?.and_then(|text| serde_json::from_slice(&text).ok());
        let note = note.filter(|note| stamp_in(note) == Some(stamp(source)));
        Ok(note.and_then(|note| note["starts"].as_u64()?.try_into().ok()).unwrap_or(0))
    }

    pub fn note_start(&self, source: &FileSet, starts: u32) -> Result<()> {
        let note = json!({ "stamp": format!("{:032x}", stamp(source)), "starts": starts });
        self.store.put(STARTS_NOTE, note.to_string().into())
    }

    pub fn clear_starts(&self) -> Result<()> {
        self.store.delete(STARTS_NOTE)
    }

    pub fn position(&self) -> Result<Option<SourcePosition>> {
        let parse =
            |text: Bytes| serde_json::from_slice(&text).map_err(|_| self.store.damaged(POSITION_NOTE));
        self.store.get(POSITION_NOTE)?.map(parse).transpose()
    }

    /// Notes a first position. False if another has been noted meanwhile.
    pub fn start_at(&self, position: &SourcePosition) -> Result<bool> {
        self.store.create(POSITION_NOTE, json!(position).to_string().into())?;
        Ok(self.position()?.as_ref() == Some(position))
    }

    pub fn move_to(&self, position: &SourcePosition) -> Result<()> {
        self.store.put(POSITION_NOTE, json!(position).to_string().into())
    }

    /// Follows the source again from after this version, or without one from the start.
    pub fn go_back_to(&self, last_applied: Option<u64>) -> Result<()> {
        match self.position()?.zip(last_applied) {
            Some((position, last)) => {
                self.move_to(&SourcePosition { next_version: last + 1, last_applied, ..position })
            }
            None => self.store.delete(POSITION_NOTE),
        }
    }

    /// Goes on without the source's versions after this one.
    pub fn give_up_after(&self, last_applied: Option<u64>) -> Result<()> {
        self.position()?.map_or(Ok(()), |position| self.move_to(&SourcePosition { last_applied, ..position }))
    }

    /// Also ends the rejection of an earlier drop of the same name.
    pub fn take(&self, source: &FileSet) -> Result<()> {
        self.store.delete(&rejection_path(&source.name))?;
        self.store.put(&format!("{TAKEN_FOLDER}/{:032x}", stamp(source)), source.name.clone().into())?;
        self.taken.lock().iter_mut().for_each(|taken| taken.extend([stamp(source)]));
        Ok(())
    }

    /// Replaces a reason that [`Self::rejections`] has given.
    pub fn rewrite(&self, reason: &serde_json::Value) -> Result<()> {
        let name = reason["drop"].as_str().unwrap_or_default();
        self.store.put(&rejection_path(name), format!("{reason:#}\n").into())
    }

    /// `reason` is a JSON object.
    pub fn reject(&self, source: &FileSet, mut reason: serde_json::Value) -> Result<()> {
        reason["stamp"] = format!("{:032x}", stamp(source)).into();
        self.store.put(&rejection_path(&source.name), format!("{reason:#}\n").into())
    }
}
