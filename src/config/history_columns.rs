//! `[tables.NAME.columns]`: the names and conventions of the history columns.

use std::time::Duration;

use super::section::{Section, parse_duration};
use crate::base::Result;
use crate::rules::DeletionStyle;
use crate::schema::{ColumnName, MICROS_PER_DAY, Time, TimeAxis, TimeType};

/// The history columns. Times stay text here, since the first drop may be what settles their type.
#[derive(Debug, Clone)]
pub struct HistoryColumnSettings {
    pub valid_from: ColumnName,
    pub valid_to: ColumnName,
    pub current: Option<ColumnName>,
    pub current_values: CurrentValues,
    pub deleted: Option<ColumnName>,
    pub surrogate: Option<ColumnName>,
    pub open_end: Option<String>,
    pub first_start: Option<String>,
    pub end_offset: Option<EndOffset>,
}

/// What the `current` column holds for yes and for no.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum CurrentValues {
    Boolean,
    Integers(i32, i32),
    Texts(String, String),
}

#[derive(Debug, Clone, Copy)]
pub enum EndOffset {
    Ticks(i64),
    Duration(Duration),
}

impl HistoryColumnSettings {
    /// Each history column with the setting that names it.
    pub fn all(&self) -> impl Iterator<Item = (&'static str, &ColumnName)> {
        let named = [
            ("surrogate", self.surrogate.as_ref()),
            ("valid_from", Some(&self.valid_from)),
            ("valid_to", Some(&self.valid_to)),
            ("current", self.current.as_ref()),
            ("deleted", self.deleted.as_ref()),
        ];
        named.into_iter().filter_map(|(setting, name)| Some((setting, name?)))
    }

    pub fn contains(&self, name: &ColumnName) -> bool {
        self.all().any(|(_, column)| column == name)
    }

    pub fn read(mut section: Section, style: DeletionStyle) -> Result<Self> {
        #[rustfmt::skip]
    section.allow(&[
        "valid_from", "valid_to", "current", "current_values", "deleted", "surrogate", "open_end", "first_start",
        "end_offset",
    ])?;
        let optional = |key: &str, default: &str, is_on: bool| match section.as_flag(key) {
            Some(wanted) => Ok(wanted.then(|| ColumnName::new(default))),
            None => section.name(key).map(|name| name.or(is_on.then(|| ColumnName::new(default)))),
        };
        let needs_deleted = matches!(style, DeletionStyle::Flag | DeletionStyle::Record);
        let offset = |text: &str| match text.parse::<i64>() {
            Ok(ticks) if ticks >= 0 => Ok(EndOffset::Ticks(ticks)),
            _ => parse_duration(text)
                .map(EndOffset::Duration)
                .map_err(|problem| problem + ", or a whole number"),
        };
        let names = Self {
            valid_from: section.name("valid_from")?.unwrap_or_else(|| ColumnName::new("valid_from")),
            valid_to: section.name("valid_to")?.unwrap_or_else(|| ColumnName::new("valid_to")),
            current: optional("current", "is_current", true)?,
            current_values: current_values(&section)?,
            deleted: optional("deleted", "is_deleted", needs_deleted)?,
            surrogate: optional("surrogate", "record_id", false)?,
            open_end: section.scalar("open_end")?,
            first_start: section.scalar("first_start")?,
            end_offset: section.parsed("end_offset", offset)?,
        };
        if needs_deleted && names.deleted.is_none() {
            return Err(section.error("deleted", "cannot be false: this deletion style needs the column"));
        }
        if names.current.is_none() && section.has("current_values") {
            return Err(section
                .error("current_values", "has no effect, since `current` is false. Remove one of them"));
        }
        Ok(names)
    }
}

fn current_values(section: &Section) -> Result<CurrentValues> {
    let invalid = || {
        section
            .error("current_values", "must be two different values, for yes and no, such as [\"Y\", \"N\"]")
    };
    let Some(values) = section.list("current_values")? else { return Ok(CurrentValues::Boolean) };
    let [yes, no] = <[String; 2]>::try_from(values).ok().filter(|[yes, no]| yes != no).ok_or_else(invalid)?;
    if !section.is_list_of_integers("current_values") {
        return Ok(CurrentValues::Texts(yes, no));
    }
    yes.parse()
        .ok()
        .zip(no.parse().ok())
        .map(|(yes, no)| CurrentValues::Integers(yes, no))
        .ok_or_else(invalid)
}

/// `open_end`, `first_start` and `end_offset` in a table's own time.
#[derive(Debug, Clone, Copy)]
pub struct HistoryBounds {
    pub open_end: Option<Time>,
    pub first_start: Option<Time>,
    pub end_offset: i64,
}

impl HistoryBounds {
    /// An error holds the setting's name and its problem. The times are sentinel values and not real events,
    /// so they are read in UTC.
    pub fn parse(names: &HistoryColumnSettings, kind: TimeType) -> Result<Self, (&'static str, String)> {
        let time = |setting, text: &Option<String>| {
            let parse = |text: &String| {
                TimeAxis::utc(kind)
                    .parse(text)
                    .ok_or_else(|| (setting, format!("is `{text}`, but must be {}", kind.example())))
            };
            text.as_ref().map(parse).transpose()
        };
        let end_offset = match (names.end_offset, kind) {
            (None, _) => Ok(0),
            (Some(EndOffset::Ticks(ticks)), _) => Ok(ticks),
            (Some(EndOffset::Duration(_)), TimeType::Integer) => Err("must be a whole number"),
            (Some(EndOffset::Duration(offset)), _) => {
                let tick = if kind == TimeType::Date { MICROS_PER_DAY as u128 * 1_000 } else { 1_000 };
                let whole = offset.as_nanos().is_multiple_of(tick).then(|| (offset.as_nanos() / tick) as i64);
                whole.ok_or("must be whole days for dates, and whole microseconds for timestamps")
            }
        };
        let bounds = Self {
            open_end: time("open_end", &names.open_end)?,
            first_start: time("first_start", &names.first_start)?,
            end_offset: end_offset.map_err(|problem| ("end_offset", problem.to_owned()))?,
        };
        match bounds.first_start.zip(bounds.open_end) {
            Some((start, end)) if start >= end => {
                Err(("first_start", "must be before `open_end`".to_owned()))
            }
            _ => Ok(bounds),
        }
    }
}
