//! The settings that a table records, because they give its rows their meaning.

use std::collections::BTreeMap;

use crate::config::{CurrentValues, HistoryBounds, MODES, STYLES, TIME_UNITS, TableConfig};
use crate::schema::{ColumnName, TimeType};

/// Each in one spelling, so that they can be compared as text.
pub fn recorded(config: &TableConfig, time_type: TimeType) -> BTreeMap<String, String> {
    fn label<T: PartialEq>(choices: &[(&str, T)], chosen: T) -> String {
        choices.iter().filter(|(_, value)| *value == chosen).map(|(name, _)| *name).collect()
    }
    let or_none = |text: Option<String>| text.unwrap_or_else(|| "(none)".to_owned());
    let name = |name: Option<&ColumnName>| or_none(name.map(|name| name.folded().to_owned()));
    let names =
        |names: &[ColumnName]| format!("{:?}", names.iter().map(ColumnName::folded).collect::<Vec<_>>());
    let columns = &config.columns;
    // Settings that don't suit this type of time are shown as written, and so differ from any recorded.
    let [open_end, first_start, end_offset] = match HistoryBounds::parse(columns, time_type) {
        Ok(bounds) => [
            bounds.open_end.map(|time| time_type.show(time)),
            bounds.first_start.map(|time| time_type.show(time)),
            (bounds.end_offset != 0).then(|| format!("{} ticks", bounds.end_offset)),
        ],
        Err(_) => [
            columns.open_end.clone(),
            columns.first_start.clone(),
            columns.end_offset.map(|_| "set".to_owned()),
        ],
    };
    let current_values = match &columns.current_values {
        CurrentValues::Boolean => None,
        CurrentValues::Integers(yes, no) => Some(format!("{:?}", [yes, no])),
        CurrentValues::Texts(yes, no) => Some(format!("{:?}", [yes, no])),
    };
    let all = [
        ("key", if config.is_keyless() { "\"*\"".to_owned() } else { names(&config.key) }),
        ("mode", label(&MODES, config.mode)),
        ("scope", names(&config.scope)),
        ("time.column", name(config.time.column.as_ref())),
        ("time.type", time_type.to_string()),
        ("columns.valid_from", name(Some(&columns.valid_from))),
        ("columns.valid_to", name(Some(&columns.valid_to))),
        ("columns.current", name(columns.current.as_ref())),
        ("columns.current_values", or_none(current_values)),
        ("columns.deleted", name(columns.deleted.as_ref())),
        ("columns.surrogate", name(columns.surrogate.as_ref())),
        ("columns.open_end", or_none(open_end)),
        ("columns.first_start", or_none(first_start)),
        ("columns.end_offset", or_none(end_offset)),
        ("deletes.style", label(&STYLES, config.deletes.style)),
    ];
    // A table from before this setting was made without it.
    let unit = config.time.unit.map(|unit| ("time.unit", label(&TIME_UNITS, unit)));
    all.into_iter().chain(unit).map(|(setting, value)| (setting.to_owned(), value)).collect()
}
