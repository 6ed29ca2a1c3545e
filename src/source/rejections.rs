//! A table's rejected drops: setting one aside, listing them, putting one back, and giving one up.
//!
//! They are in `_rejected/`, each beside a file with its reason. If staging is only read, the reason is a note in the table's folder.

use std::collections::HashMap;

use chrono::{DateTime, Utc};
use serde_json::{Value, json};

use super::staging::{DISMISSED, REJECTED, Staging, is_drop};
use crate::base::{Error, Result};
use crate::config::OnReject;
use crate::storage::{Disposal, FileSet, REASON_SUFFIX};

pub struct Rejection {
    /// In `_rejected/` it may have got a suffix, as `a~2.csv` has.
    pub name: String,
    pub rejected_at: DateTime<Utc>,
    /// The drop in `_rejected/`, and the file with its reason. Someone may have removed either.
    files: [Option<FileSet>; 2],
    /// The reason, if that is a note.
    note: Option<Value>,
}

impl Rejection {
    /// False if only the reason is left.
    pub fn has_drop(&self) -> bool {
        self.files[0].is_some() || self.note.is_some()
    }
}

/// How many rejected drops a table has, and whether later ones wait for them.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct RejectionCount {
    pub drops: usize,
    pub holds_table: bool,
}

fn time_in(reason: &Value, field: &str) -> Option<DateTime<Utc>> {
    reason[field].as_str()?.parse().ok()
}

pub struct RejectedDrops<'a>(pub &'a Staging);

impl RejectedDrops<'_> {
    /// Sets a drop aside, with `reason`. False if it was no longer there, or has been replaced.
    pub fn add(&self, source: &FileSet, mut reason: Value) -> Result<bool> {
        reason["modified"] = json!(source.modified);
        let Some(notes) = &self.0.notes else {
            let text = format!("{reason:#}\n");
            // Under its own name it would pass for the reason of another drop.
            let name = match source.name.strip_suffix(REASON_SUFFIX) {
                Some(stem) => &format!("{stem}.error~2.json"),
                None => &source.name,
            };
            let disposal = Disposal::MoveTo { folder: REJECTED, name, reason: Some(text.as_bytes()) };
            return self.0.folder.remove(source, disposal);
        };
        notes.reject(source, reason)?;
        let passed = self.0.followed().filter(|_| self.0.settings.on_reject == OnReject::Continue);
        passed.map_or(Ok(()), |(followed, notes)| followed.pass(notes, false)).map(|()| true)
    }

    pub fn count(&self) -> Result<RejectionCount> {
        let names = match (&self.0.notes, &self.0.settings.files) {
            (None, None) => self.0.folder.names_in(REJECTED)?,
            (None, Some(_)) => self.0.list_archive(REJECTED)?.into_iter().map(|file| file.name).collect(),
            (Some(_), _) => self.list()?.into_iter().map(|rejection| rejection.name).collect(),
        };
        Ok(RejectionCount {
            drops: names.iter().filter(|name| is_drop(name)).count(),
            holds_table: self.0.settings.on_reject == OnReject::Hold && !names.is_empty(),
        })
    }

    /// Oldest first.
    pub fn list(&self) -> Result<Vec<Rejection>> {
        let of_note = |note: Value| {
            let (name, rejected_at) =
                (note["drop"].as_str()?.to_owned(), time_in(&note, "time").unwrap_or_default());
            Some(Rejection { name, rejected_at, files: [None, None], note: Some(note) })
        };
        let mut all: Vec<Rejection> = match &self.0.notes {
            Some(notes) => notes.rejections()?.into_iter().filter_map(of_note).collect(),
            None => self.list_folder()?,
        };
        all.sort_by(|a, b| a.rejected_at.cmp(&b.rejected_at).then_with(|| natord::compare(&a.name, &b.name)));
        Ok(all)
    }

    fn list_folder(&self) -> Result<Vec<Rejection>> {
        let mut by_name = HashMap::<String, [Option<FileSet>; 2]>::new();
        for file in self.0.list_archive(REJECTED)? {
            let name = file.name[REJECTED.len() + 1..].to_owned();
            match name.strip_suffix(REASON_SUFFIX) {
                Some(name) => by_name.entry(name.to_owned()).or_default()[1] = Some(file),
                None => by_name.entry(name).or_default()[0] = Some(file),
            }
        }
        let rejection = |(name, files): (String, [Option<FileSet>; 2])| {
            let rejected_at = files.iter().flatten().last().map(|file| file.modified).unwrap_or_default();
            Rejection { name, rejected_at, files, note: None }
        };
        Ok(by_name.into_iter().map(rejection).collect())
    }

    /// Its report, with `time` and `modified`. Null if that is missing or damaged.
    pub fn reason_of(&self, rejection: &Rejection) -> Result<Value> {
        let stored = self.reason_text(rejection)?.and_then(|text| serde_json::from_slice(&text).ok());
        Ok(rejection.note.clone().or(stored).unwrap_or_default())
    }

    fn reason_text(&self, rejection: &Rejection) -> Result<Option<bytes::Bytes>> {
        let Some(reason) = &rejection.files[1] else { return Ok(None) };
        reason.files.first().map(|file| reason.blob(file).read(0..file.size)).transpose()
    }

    /// Cuts each stored reason down to what is known to quote no cell. Any of them may name a key of the table.
    pub fn erase_quotations(&self) -> Result<()> {
        let without_cells = |mut reason: Value| {
            let outline = reason["outline"].as_str().unwrap_or("the reason was erased");
            let error = json!(format!(
                "{outline}. `forget` has erased the details. Retry the drop to see them again"
            ));
            reason.as_object_mut()?.insert("error".to_owned(), error);
            Some(reason)
        };
        if let Some(notes) = &self.0.notes {
            return notes
                .rejections()?
                .into_iter()
                .filter_map(without_cells)
                .try_for_each(|reason| notes.rewrite(&reason));
        }
        for file in [self.0.list_archive(REJECTED)?, self.0.list_archive(DISMISSED)?].concat() {
            if !is_drop(&file.name) && !file.is_folder {
                let stored = serde_json::from_slice(&file.blob(&file.files[0]).read(0..file.bytes())?);
                let reason = stored.ok().and_then(without_cells).unwrap_or_default();
                self.0.folder.overwrite(&file, format!("{reason:#}\n").into())?;
            }
        }
        Ok(())
    }

    /// Where a rejected drop's bytes are. A version of a Delta table has none.
    pub fn place_of(&self, rejection: &Rejection) -> Option<String> {
        let path = rejection.files[0].as_ref().map_or(&rejection.name, |drop| &drop.name);
        (self.0.followed().is_none() && rejection.has_drop()).then(|| self.0.store.name_of(path))
    }

    /// Puts a drop back in staging, with the name and the time that it had there.
    pub fn retry(&self, rejection: &Rejection) -> Result<()> {
        if self.0.followed().is_some() && self.0.settings.on_reject == OnReject::Continue {
            return Err(Error::usage(format!(
                "the table has gone on past {} of its source, and cannot go back. Use `annals dismiss`",
                rejection.name
            )));
        }
        if let Some(notes) = &self.0.notes {
            return notes.retry(&rejection.name);
        }
        if let Some(drop) = &rejection.files[0] {
            let reason = self.reason_of(rejection)?;
            // Anyone who can deliver a drop can write a reason, so its name must not lead out of staging.
            let is_plain = |name: &&str| name.split('/').all(|part| !["", ".", ".."].contains(&part));
            let name = reason["drop"].as_str().filter(is_plain).unwrap_or(&rejection.name);
            let modified = time_in(&reason, "modified").unwrap_or(drop.modified);
            self.0.take_out(drop, Disposal::Restore { name, modified })?;
        }
        self.delete_reason(rejection)
    }

    /// Gives a drop up. It goes to `_dismissed/`, unless staging is only read.
    pub fn dismiss(&self, rejection: &Rejection) -> Result<()> {
        if let Some((followed, notes)) = self.0.followed()
            && followed.find_next(notes)?.is_some_and(|next| next.name == rejection.name)
        {
            followed.pass(notes, false)?;
        }
        if let Some((notes, note)) = self.0.notes.as_ref().zip(rejection.note.as_ref()) {
            return notes.dismiss(&rejection.name, note);
        }
        if let Some(drop) = &rejection.files[0] {
            let reason = self.reason_text(rejection)?;
            self.0.take_out(
                drop,
                Disposal::MoveTo { folder: DISMISSED, name: &rejection.name, reason: reason.as_deref() },
            )?;
        }
        self.delete_reason(rejection)
    }

    /// This comes last, since the table is held for as long as `_rejected/` has anything in it.
    fn delete_reason(&self, rejection: &Rejection) -> Result<()> {
        rejection.files[1].iter().try_for_each(|reason| self.0.take_out(reason, Disposal::Delete))
    }
}
