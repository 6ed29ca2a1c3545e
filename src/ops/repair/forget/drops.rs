//! The drops in and below staging that may hold an erased key.

use crate::base::{Error, ErrorKind, Result};
use crate::config::settings_for_drop;
use crate::inbox::{APPLIED, DISMISSED, REJECTED, is_drop, list_drops};
use crate::ops::catalog::Catalog;
use crate::ops::given_keys::{KeysByHash, scan_keys};
use crate::storage::{Disposal, FileSet, Location};
use crate::table::{Layout, Table};

pub struct SuspectDrop {
    folder: Location,
    files: FileSet,
    /// Whether annals is done with it, so that nothing is lost to the table if it is deleted.
    pub is_archived: bool,
    /// False if it cannot be read, and so only may hold a key.
    pub is_readable: bool,
}

impl SuspectDrop {
    pub fn place(&self) -> String {
        format!("{}/{}", self.folder, self.files.name)
    }

    pub fn delete(&self, catalog: &Catalog) -> Result<()> {
        let folder = catalog.landing(&self.folder)?;
        match folder.remove(&self.files, Disposal::Delete)? {
            // On disk, this finishes a deletion that a crash has interrupted.
            true => folder.prepare(),
            false => Err(Error::unavailable(format!("{} has changed meanwhile", self.place()))),
        }
    }
}

pub fn find(
    catalog: &Catalog,
    table: &Table,
    layout: &Layout,
    keys: &KeysByHash,
) -> Result<Vec<SuspectDrop>> {
    let settings = &table.config.staging;
    let Some(root) = &settings.location else { return Ok(Vec::new()) };
    let mut suspects = Vec::new();
    for name in ["", APPLIED, REJECTED, DISMISSED] {
        let folder = if name.is_empty() { root.clone() } else { root.join(name) };
        let mut drops = list_drops(&*catalog.landing(&folder)?, settings)?;
        drops.retain(|drop| is_drop(&drop.name) || ![REJECTED, DISMISSED].contains(&name));
        drops.sort_by(|a, b| natord::compare(&a.name, &b.name));
        for files in drops {
            let is_readable = match holds(&files, table, layout, keys) {
                Ok(false) => continue,
                Ok(true) => true,
                Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
                Err(_) => false,
            };
            let is_archived = [APPLIED, DISMISSED].contains(&name);
            suspects.push(SuspectDrop { folder: folder.clone(), files, is_archived, is_readable });
        }
    }
    Ok(suspects)
}

fn holds(source: &FileSet, table: &Table, layout: &Layout, keys: &KeysByHash) -> Result<bool> {
    let mut holds = false;
    scan_keys(
        source,
        &settings_for_drop(&table.config, &source.name, false),
        &table.data(layout),
        |columns, rows| {
            holds = layout.hash_keys(columns, rows).iter().any(|key| keys.contains_key(key));
            Ok(!holds)
        },
    )?;
    Ok(holds)
}
