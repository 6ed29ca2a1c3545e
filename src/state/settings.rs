//! The settings that a table records, because they give its rows their meaning.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::config::{EndOffset, FlagValues, HistoryBounds, SurrogateType, TableConfig, from_word, word};
use crate::schema::{ColumnName, TimeType};

const NONE: &str = "(none)";

/// The settings that format 1 did not have, each with the value that such a table has in effect.
const LATER_SETTINGS: [(&str, &str); 5] = [
    ("columns.deleted_values", NONE),
    ("columns.surrogate_type", "sequence"),
    ("columns.updated", NONE),
    ("columns.drop", NONE),
    ("columns.loaded_at", NONE),
];

/// A recorded setting that the configuration has changed.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct ChangedSetting {
    /// Such as `columns.open_end`.
    pub setting: String,
    /// The table's value.
    pub from: String,
    /// The configuration's.
    pub to: String,
}

impl ChangedSetting {
    /// The conventions can, which only say how the history is shown, and so can the kind of the drops to come. Deletions that were
    /// ignored are lost, though.
    pub(crate) fn can_be_rebuilt(&self) -> bool {
        self.setting.starts_with("columns.")
            || ["mode", "time.column", "time.unit"].contains(&self.setting.as_str())
            || (self.setting == "deletes.style" && self.from != "ignore")
    }
}

pub fn changes(
    stored: &BTreeMap<String, String>,
    config: &TableConfig,
    time_type: TimeType,
) -> Vec<ChangedSetting> {
    let mut configured = recorded(config, time_type);
    if config.awaits_key() {
        configured.remove("key");
    }
    configured.extend(config.time.kind.map(|kind| ("time.type".to_owned(), kind.to_string())));
    let change = |(setting, to): (String, String)| {
        let unrecorded =
            LATER_SETTINGS.iter().find(|(later, _)| *later == setting).map(|(_, default)| *default);
        let from = stored.get(&setting).map(String::as_str).or(unrecorded).filter(|from| *from != to)?;
        Some(ChangedSetting { setting, from: from.to_owned(), to })
    };
    configured.into_iter().filter_map(change).collect()
}

/// The configuration with the mode, the time column, the history columns and the deletion style that are `stored`.
pub fn with_recorded_conventions(
    mut config: TableConfig,
    stored: &BTreeMap<String, String>,
    time_type: TimeType,
) -> TableConfig {
    for ChangedSetting { setting, from, .. } in changes(stored, &config, time_type) {
        let (columns, text) = (&mut config.columns, Some(from.clone()).filter(|from| from != NONE));
        let name = text.as_deref().map(ColumnName::new);
        match setting.as_str() {
            "mode" => config.mode = from_word(&from).unwrap_or(config.mode),
            "time.column" => config.time.column = name,
            "time.unit" => config.time.set_unit_word(&from),
            "columns.valid_from" => columns.valid_from = ColumnName::new(&from),
            "columns.valid_to" => columns.valid_to = ColumnName::new(&from),
            "columns.surrogate_type" => {
                columns.surrogate_type =
                    if from == "uuid" { SurrogateType::Uuid } else { SurrogateType::Sequence }
            }
            "columns.open_end" => columns.open_end = text,
            "columns.first_start" => columns.first_start = text,
            "columns.end_offset" => {
                columns.end_offset = from.trim_end_matches(" ticks").parse().ok().map(EndOffset::Ticks)
            }
            "columns.current_values" => columns.current_values = flag_values(&from),
            "columns.deleted_values" => columns.deleted_values = flag_values(&from),
            "deletes.style" => config.deletes.style = from_word(&from).unwrap_or(config.deletes.style),
            other => {
                let is_meant = |key: &str| other.strip_prefix("columns.") == Some(key);
                let meant = columns.optional_mut().into_iter().find(|(key, _)| is_meant(key));
                meant.into_iter().for_each(|(_, column)| column.clone_from(&name));
            }
        }
    }
    config
}

fn flag_values(recorded: &str) -> FlagValues {
    let integers = serde_json::from_str(recorded).map(|[yes, no]: [i32; 2]| FlagValues::Integers(yes, no));
    let texts = serde_json::from_str(recorded).map(|[yes, no]: [String; 2]| FlagValues::Texts(yes, no));
    integers.or(texts).unwrap_or(FlagValues::Boolean)
}

/// `None` unless a column is hashed.
pub fn hash_key(config: &TableConfig) -> Option<(&'static str, String)> {
    Some(("hash_key", format!("the key with the fingerprint {}", config.key_of_hashes()?.fingerprint())))
}

/// Each in one spelling, so that they can be compared as text.
pub fn recorded(config: &TableConfig, time_type: TimeType) -> BTreeMap<String, String> {
    let config = config.of_table();
    let or_none = |text: Option<String>| text.unwrap_or_else(|| NONE.to_owned());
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
    let flag = |values: &FlagValues| match values {
        FlagValues::Boolean => None,
        FlagValues::Integers(yes, no) => Some(format!("{:?}", [yes, no])),
        FlagValues::Texts(yes, no) => Some(format!("{:?}", [yes, no])),
    };
    let all = [
        ("key", if config.is_keyless() { "\"*\"".to_owned() } else { names(&config.key) }),
        ("mode", word(config.mode)),
        ("scope", names(&config.scope)),
        ("time.column", name(config.time.column.as_ref())),
        ("time.type", time_type.to_string()),
        ("columns.valid_from", name(Some(&columns.valid_from))),
        ("columns.valid_to", name(Some(&columns.valid_to))),
        ("columns.current", name(columns.current.as_ref())),
        ("columns.current_values", or_none(flag(&columns.current_values))),
        ("columns.deleted", name(columns.deleted.as_ref())),
        ("columns.surrogate", name(columns.surrogate.as_ref())),
        ("columns.deleted_values", or_none(flag(&columns.deleted_values))),
        ("columns.surrogate_type", word(columns.surrogate_type)),
        ("columns.updated", name(columns.updated.as_ref())),
        ("columns.drop", name(columns.drop.as_ref())),
        ("columns.loaded_at", name(columns.loaded_at.as_ref())),
        ("columns.open_end", or_none(open_end)),
        ("columns.first_start", or_none(first_start)),
        ("columns.end_offset", or_none(end_offset)),
        ("deletes.style", word(config.deletes.style)),
    ];
    // A table from before this setting was made without it.
    let unit = config.time.unit_word().map(|unit| ("time.unit", unit.to_owned()));
    all.into_iter()
        .chain(unit)
        .chain(hash_key(config))
        .map(|(setting, value)| (setting.to_owned(), value))
        .collect()
}
