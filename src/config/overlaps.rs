//! Finds folders of tables that lie within one another.

use std::sync::Arc;

use super::staging::AfterApply;
use super::table::TableConfig;
use crate::storage::Location;

struct TableFolder<'a> {
    /// The position of its table.
    table: usize,
    setting: &'static str,
    location: &'a Location,
    /// Tables may share a folder that is only read, and one may follow another.
    is_only_read: bool,
}

/// The position of a table that has a folder in common with itself or an earlier one, and a message about that.
pub fn find(tables: &[Arc<TableConfig>]) -> Option<(usize, String)> {
    let mut folders = Vec::new();
    for (table, TableConfig { location, staging, .. }) in tables.iter().map(Arc::as_ref).enumerate() {
        folders.push(TableFolder { table, setting: "location", location, is_only_read: false });
        folders.extend(staging.location.iter().map(|location| TableFolder {
            table,
            setting: if staging.source.is_some() { "source" } else { "staging" },
            location,
            is_only_read: staging.after_apply == AfterApply::Keep,
        }));
    }
    // In this order, whatever lies within a folder comes right after it.
    folders.sort_by_cached_key(|folder| format!("{}/", folder.location.to_string().trim_end_matches('/')));
    let (outer, inner) = folders.iter().enumerate().find_map(|(at, outer)| {
        let mut within = folders[at + 1..].iter().take_while(|inner| inner.location.overlaps(outer.location));
        let clashes =
            |inner: &&TableFolder| inner.table == outer.table || !(inner.is_only_read || outer.is_only_read);
        Some((outer, within.find(clashes)?))
    })?;
    let [one, other] =
        [outer, inner].map(|folder| format!("`tables.{}.{}`", tables[folder.table].name, folder.setting));
    let message = format!("{one} and {other} overlap at {}. Give each a folder of its own", inner.location);
    Some((outer.table.max(inner.table), message))
}
