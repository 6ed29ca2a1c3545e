//! The settings for a snapshot in a table whose drops are otherwise changes.

use std::sync::Arc;

use super::deletes::DeleteSettings;
use super::feeds::Ties;
use super::placeholders::Placeholders;
use super::table::TableConfig;
use crate::rules::Mode;
use crate::schema::ColumnName;

/// The settings for a drop of this name. `is_snapshot` says that it is one whatever its name.
pub fn settings_for_drop(table: &Arc<TableConfig>, name: &str, is_snapshot: bool) -> Arc<TableConfig> {
    let is_snapshot = is_snapshot || table.snapshots.as_ref().is_some_and(|names| names.is_match(name));
    if is_snapshot && table.mode == Mode::Changes { Arc::new(for_plain_rows(table)) } else { table.clone() }
}

fn for_plain_rows(table: &Arc<TableConfig>) -> TableConfig {
    let mut plain = TableConfig { mode: Mode::Snapshot, feed: None, ..TableConfig::clone(table) };
    plain.table_of_changes = Some(table.clone());
    plain.optional_columns.extend(plain.time.column.take());
    plain.optional_columns.append(&mut plain.time.tiebreak);
    plain.optional_columns.extend(table.deletes.column.clone());
    plain.time.position.clear();
    plain.time.unit = None;
    plain.csv.escapes_unquoted = false;
    if table.time.ties == Ties::Update || table.feed.is_some_and(|feed| feed.ties == table.time.ties) {
        plain.time.ties = Ties::Reject;
    }
    let of_feed = table.feed.map(|feed| ColumnName::new(feed.deletes_column));
    if table.deletes.column == of_feed || table.deletes.follows_removals() {
        let DeleteSettings { style, max_share, .. } = table.deletes;
        plain.deletes = DeleteSettings { style, max_share, ..DeleteSettings::default() };
    }
    plain.unchanged.retain(|text| table.feed.is_none_or(|feed| !feed.unchanged.contains(&text.as_str())));
    plain.csv.placeholders = Placeholders::of(&plain.unchanged);
    plain
}
