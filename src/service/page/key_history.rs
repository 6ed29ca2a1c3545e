//! One key's versions as JSON. Cells are sent as text, since JavaScript would round long numbers.

use serde_json::{Value, json};

use crate::base::{Error, Result};
use crate::ops::query::{read, versions};
use crate::ops::{ReadOptions, TableVersion};
use crate::schema::JsonCells;
use crate::table::{ColumnSlot, Table};

/// The most that one answer lists.
const ROWS: usize = 2000;

/// A key's versions, oldest first. The query has a `key` for each of its columns, and may have a `version`.
pub fn of(mut table: Table, query: &str) -> Result<Value> {
    let given = |wanted: &'static str| {
        url::form_urlencoded::parse(query.as_bytes())
            .filter(move |(name, _)| name == wanted)
            .map(|(_, value)| value.into_owned())
    };
    let version = match given("version").find(|text| !text.is_empty()) {
        Some(text) => TableVersion::Number(
            text.parse().map_err(|_| Error::usage(format!("`{text}` is not a version number")))?,
        ),
        None => TableVersion::Newest,
    };
    let state = versions::state(&mut table, &version)?;
    let layout = table.layout(&state)?;
    let key: Vec<String> = layout.key.iter().map(|at| layout.values.field(*at).name().clone()).collect();
    if given("key").count() != key.len() {
        return Err(Error::usage(format!("give one `key` for each of {}", key.join(", "))));
    }
    let keys = key.iter().cloned().zip(given("key")).collect();
    let options = ReadOptions { keys, ..ReadOptions::default() };
    let is_shown = |at: &usize| {
        !matches!(layout.slots[*at], ColumnSlot::Span(_)) && !key.contains(layout.schema.field(*at).name())
    };
    let shown: Vec<usize> = (0..layout.slots.len()).filter(is_shown).collect();
    let mut rows = Vec::new();
    for batch in read::of_state(&table, &state, &options, Default::default())? {
        let batch = batch?;
        let spans = (0..layout.history.spans.fields().len())
            .filter_map(|at| layout.slots.iter().position(|slot| *slot == ColumnSlot::Span(at)));
        let spans = layout.history.read(&spans.map(|at| batch.column(at).clone()).collect::<Vec<_>>())?;
        let cells: Vec<JsonCells> = shown.iter().map(|at| JsonCells::new(batch.column(*at))).collect();
        rows.extend(
            spans
                .into_iter()
                .enumerate()
                .map(|(row, span)| (span, cells.iter().map(|cells| cells.text(row)).collect::<Vec<_>>())),
        );
    }
    rows.sort_by_key(|(span, _)| span.start);
    let (kind, skipped) = (layout.axis.kind, rows.len().saturating_sub(ROWS));
    let end_offset = layout.history.bounds.end_offset;
    let versions = rows[skipped..].iter().map(|(span, values)| {
        let mut version = json!({ "from": kind.show(span.start), "to": span.end.map(|end| kind.show(end)), "current": span.current, "deleted": span.deleted, "values": values });
        if let Some(end) = span.end.filter(|_| end_offset != 0) {
            version["stored_to"] = json!(kind.show(end.saturating_sub(end_offset)));
        }
        version
    });
    let columns = shown.iter().map(|at| {
        // The page shows every column that has this mark apart from the values that changed.
        let is_added = !matches!(layout.slots[*at], ColumnSlot::Value(_));
        json!({ "name": layout.schema.field(*at).name(), "surrogate": is_added })
    });
    Ok(json!({
        "version": state.snapshot.version,
        "time_type": kind,
        "columns": columns.collect::<Vec<_>>(),
        "earlier": skipped,
        "versions": versions.collect::<Vec<_>>(),
    }))
}
