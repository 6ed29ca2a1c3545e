//! One key's versions and what happened to it, as JSON. Cells are sent as text, since JavaScript would round long numbers.

use serde_json::{Value, json};

use crate::base::{Error, Result};
use crate::ops::query::{flagged, read, versions};
use crate::ops::{ReadOptions, TableVersion};
use crate::rules::story::{self, Happening, KeyEvent};
use crate::rules::{DeletionStyle, Span};
use crate::schema::JsonCells;
use crate::table::{ColumnSlot, Layout, Table};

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
    // `NULL` and an empty text match a NULL as well as that text, which comes first.
    let mut closest: Option<(usize, u128)> = None;
    for batch in read::of_state(&table, &state, &options, Default::default())? {
        let batch = batch?;
        let (keys, spans) = read::keys_and_spans(&batch, &layout)?;
        let nulls = |row| {
            key.iter()
                .filter_map(|name| batch.column_by_name(name))
                .filter(|cells| cells.is_null(row))
                .count()
        };
        closest = keys.iter().enumerate().map(|(row, key)| (nulls(row), *key)).chain(closest).min();
        let cells: Vec<JsonCells> = shown.iter().map(|at| JsonCells::new(batch.column(*at))).collect();
        let values = |row| cells.iter().map(|cells| cells.text(row)).collect::<Vec<_>>();
        rows.extend(
            spans.into_iter().zip(keys).enumerate().map(|(row, (span, key))| (span, key, values(row))),
        );
    }
    rows.retain(|(_, key, _)| closest.is_some_and(|(_, closest)| *key == closest));
    rows.sort_by_key(|(span, ..)| span.start);
    let spans: Vec<Span> = rows.iter().map(|(span, ..)| *span).collect();
    let style = layout.rules.style;
    let flagged = rows
        .last()
        .filter(|(span, ..)| span.is_flagged() && style == DeletionStyle::Flag)
        .map(|(span, key, _)| (*key, *span));
    let flagged_at =
        flagged::recorded_deletion_times(&table.data(&layout), &state.manifest, flagged.as_slice())?
            .pop()
            .flatten();
    let skipped = rows.len().saturating_sub(ROWS);
    let is_value = |at: usize| matches!(layout.slots[shown[at]], ColumnSlot::Value(_));
    // An untracked value may have changed at any time, or may be overwritten in every version.
    let is_tracked = |at: usize| matches!(layout.slots[shown[at]], ColumnSlot::Value(own) if layout.tracked.contains(&own));
    let mut events = Vec::new();
    let mut previous: Option<usize> = None;
    for KeyEvent { what, time, row } in story::events(&spans, style, flagged_at) {
        let differs = |at: &usize| {
            is_tracked(*at) && previous.is_some_and(|previous| rows[previous].2[*at] != rows[row].2[*at])
        };
        let change = |at: usize| json!({ "column": at, "from": previous.map(|previous| &rows[previous].2[at]), "to": rows[row].2[at] });
        if row >= skipped {
            events.push(json!({
                "what": what,
                "number": row + 1,
                "time": time.map(|time| layout.axis.show_local(time)),
                "ticks": time,
                "is_first_start": what == Happening::Added && time == layout.rules.first_start,
                "changes": (0..shown.len()).filter(differs).map(change).collect::<Value>(),
            }));
        }
        previous = Some(row);
    }
    let versions = rows[skipped..].iter().map(|(span, _, values)| version_of(span, values, &layout));
    let columns = (0..shown.len())
        .map(|at| json!({ "name": layout.schema.field(shown[at]).name(), "surrogate": !is_value(at) }));
    Ok(json!({
        "version": state.snapshot.version,
        "time_type": layout.axis.kind,
        "zone": layout.axis.zone.to_string(),
        "columns": columns.collect::<Value>(),
        "earlier": skipped,
        "versions": versions.collect::<Value>(),
        "events": events,
    }))
}

fn version_of(span: &Span, values: &[Option<String>], layout: &Layout) -> Value {
    let axis = layout.axis;
    let end_offset = layout.history.bounds.end_offset;
    let stored_end = span.end.map(|end| end.saturating_sub(end_offset));
    let mut version = json!({
        "from": axis.kind.show(span.start),
        "to": span.end.map(|end| axis.kind.show(end)),
        "local": [Some(axis.show_local(span.start)), stored_end.map(|end| axis.show_local(end))],
        "current": span.current,
        "deleted": span.deleted,
        "values": values,
    });
    if let Some(end) = stored_end.filter(|_| end_offset != 0) {
        version["stored_to"] = json!(axis.kind.show(end));
    }
    version
}
