//! A drop's time and identity, and the guards on time.

use chrono::{DateTime, TimeDelta, Utc};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

use crate::base::{Error, Result};
use crate::config::{DeletionTime, TableConfig};
use crate::rules::{DeletionStyle, Mode};
use crate::schema::{ColumnName, Time, TimeAxis, TimeType, type_names};
use crate::source::open::drop::OpenDrop;
use crate::state::Manifest;
use crate::table::Layout;

/// The type of time for a new table. `from` is the column whose type decides, if the settings don't.
pub fn time_type(config: &TableConfig, drop: &OpenDrop, from: Option<&ColumnName>) -> Result<TimeType> {
    let column = from.and_then(|name| Some((name, drop.type_of(name)?)));
    match (config.time.kind, column) {
        (Some(kind), _) => Ok(kind),
        (None, None) => Ok(TimeType::Timestamp),
        (None, Some(_)) if config.time.unit.is_some() => Ok(TimeType::Timestamp),
        (None, Some((name, data_type))) => TimeType::of(data_type).ok_or_else(|| {
            Error::rejected_plainly(format!(
                "the time column `{name}` has the type {}. Write it as a timestamp, a date or an integer, or set `time.type`",
                type_names::show(data_type)
            ))
        }),
    }
}

/// Where a drop's time comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DropTimeSource {
    AsOf(Time),
    InName(Time),
    Clock,
    /// Its rows have their own.
    Unneeded,
}

impl DropTimeSource {
    pub fn of(config: &TableConfig, axis: TimeAxis, name: &str, as_of: Option<&str>) -> Result<Self> {
        if let Some(text) = as_of {
            let invalid =
                || Error::usage(format!("--as-of is `{text}`, but this table needs {}", axis.kind.example()));
            return axis.parse(text).map(Self::AsOf).ok_or_else(invalid);
        }
        let format = config.time.name_format.as_ref();
        match (format, format.and_then(|format| format.find(name, axis))) {
            (_, Some(time)) => Ok(Self::InName(time)),
            (Some(format), None) if config.needs_drop_time() || config.deletes.time == DeletionTime::Drop => {
                Err(Error::rejected_plainly(format!(
                    "the name holds no time in the form `{}` (`time.name_format`). Rename it, or apply it with --as-of",
                    format.as_str()
                )))
            }
            // By the clock, it would undo the changes since it was taken.
            _ if config.is_among_changes() => Err(Error::rejected_plainly(
                "a snapshot among changes needs the time at which it was taken. Apply it with --as-of, or set `time.name_format`",
            )),
            _ if config.needs_drop_time() => Ok(Self::Clock),
            _ => Ok(Self::Unneeded),
        }
    }

    /// `content` is the hash of the drop's name and bytes.
    pub fn identity(self, content: u128, modified: DateTime<Utc>) -> u128 {
        let (label, time) = match self {
            Self::AsOf(time) => (1, time),
            Self::Clock => (2, modified.timestamp_micros()),
            Self::InName(_) | Self::Unneeded => return content,
        };
        xxh3_128(&[&content.to_le_bytes()[..], &[label], &time.to_le_bytes()].concat())
    }

    /// The time of the drop's deletions, if they are not to have those in their rows.
    pub fn of_deletions(
        self,
        config: &TableConfig,
        axis: TimeAxis,
        arrived: DateTime<Utc>,
    ) -> Result<Option<Time>> {
        match self {
            _ if !(config.deletes.time == DeletionTime::Drop) || config.needs_drop_time() => Ok(None),
            Self::AsOf(time) | Self::InName(time) => Ok(Some(time)),
            Self::Clock | Self::Unneeded => on_clock(axis, arrived).map(Some),
        }
    }

    /// `arrived` is what the clock said when the drop came.
    pub fn time(
        self,
        config: &TableConfig,
        axis: TimeAxis,
        arrived: DateTime<Utc>,
        previous: Option<Time>,
    ) -> Result<Option<Time>> {
        match self {
            _ if !config.needs_drop_time() => Ok(None),
            Self::AsOf(time) | Self::InName(time) => Ok(Some(time)),
            Self::Unneeded => Ok(None),
            Self::Clock => {
                let time = on_clock(axis, arrived)?;
                let step = i64::from(axis.kind == TimeType::Timestamp);
                Ok(Some(previous.map_or(time, |previous| time.max(previous.saturating_add(step)))))
            }
        }
    }
}

fn on_clock(axis: TimeAxis, moment: DateTime<Utc>) -> Result<Time> {
    axis.at(moment).ok_or_else(|| {
        Error::rejected_plainly(
            "an integer time cannot be taken from the clock. Apply the drop with --as-of, or set `time.name_format`",
        )
    })
}

/// Refuses a late drop that this table's settings give no way to place.
pub fn check_lateness(config: &TableConfig, manifest: &Manifest, time: Time) -> Result<()> {
    let show = |time| manifest.time_type.show(time);
    let late = |newer: Time, what: &str, why: &str| {
        Error::rejected_plainly(format!(
            "the drop is late: its time, {}, is before {what}, {}, and {why}",
            show(time),
            show(newer)
        ))
    };
    let replay = "To apply it, `rollback` to a version from before the later drops, and then apply all the drops in time order. If there is no such version, apply them to a new table at another `location`";
    let why = match config.mode {
        Mode::Snapshot if config.time.column.is_some() => {
            Some(format!("a snapshot with `time.column` must come in order. {replay}"))
        }
        Mode::Snapshot if config.deletes.style == DeletionStyle::Ignore && !config.is_among_changes() => {
            Some(format!("snapshots must come in order when `deletes.style` is \"ignore\". {replay}"))
        }
        Mode::Snapshot if manifest.hides_fills_after(time, config) => Some(format!(
            "the release that applied that drop did not record which cells it had filled. {replay}"
        )),
        Mode::Changes if config.is_clock_timed() => {
            Some(format!("changes without `time.column` or `time.name_format` must come in order. {replay}"))
        }
        _ => None,
    };
    if let Some((newest, why)) = manifest.newest_drop.filter(|newest| time < *newest).zip(why) {
        return Err(late(newest, "that of a drop already applied", &why));
    }
    match manifest.imported_until.max(manifest.reconciled_at).filter(|newest| {
        config.mode == Mode::Snapshot && (time < *newest || (time == *newest && config.is_among_changes()))
    }) {
        Some(newest) => Err(late(
            newest,
            "the newest time in reconciled or imported history",
            "a snapshot cannot be inserted into imported history. Leave it out",
        )),
        None => Ok(()),
    }
}

/// The limit on how late a time may be. A time at or past `open_end`, or far in the future, would freeze its
/// key, since every real observation would come before it.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct TimeLimit {
    kind: TimeType,
    open_end: Option<Time>,
    latest: Option<Time>,
}

impl TimeLimit {
    pub fn new(config: &TableConfig, layout: &Layout, now: DateTime<Utc>) -> Self {
        let latest =
            TimeDelta::from_std(config.time.max_future).ok().and_then(|ahead| now.checked_add_signed(ahead));
        let latest = latest.and_then(|latest| layout.axis.at(latest));
        Self { kind: layout.axis.kind, open_end: layout.history.bounds.open_end, latest }
    }

    pub fn excludes(&self, time: Time) -> bool {
        !self.kind.can_store(time)
            || self.open_end.is_some_and(|end| time >= end)
            || self.latest.is_some_and(|latest| time > latest)
    }

    /// Says why `time` is excluded, as the end of a sentence whose subject is that time, and what to do.
    pub fn why_excluded(&self, time: Time) -> (String, &'static str) {
        let (why, remedy) = match self.open_end.filter(|end| time >= *end) {
            Some(end) => {
                (format!("at or after `columns.open_end` ({})", self.kind.show(end)), "Correct the time")
            }
            None if !self.kind.can_store(time) => {
                ("outside the times that a table can store".to_owned(), "Correct the time")
            }
            None => (
                "more than `time.max_future` in the future".to_owned(),
                "Correct the time, or raise that setting",
            ),
        };
        (format!("is {}, {why}", self.kind.show(time)), remedy)
    }
}
