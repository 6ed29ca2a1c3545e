//! Where a snapshot falls in time among the table's drops, and when digests alone prove that a row is a
//! repeat.

use super::arrival::Arrival;
use crate::config::TableConfig;
use crate::rules::{DeletionStyle, DropTiming, Mode, Repeats};
use crate::schema::Time;
use crate::source::DropRowDigest;
use crate::state::Manifest;
use crate::table::{Layout, TableRowDigest};

#[derive(Debug, Clone, Copy)]
pub struct SnapshotTiming {
    pub time: Time,
    /// Whether its rows take their times from `time.column`.
    pub has_own_times: bool,
    /// Whether it comes after everything that the table knows.
    is_newest: bool,
    /// Whether the table has a snapshot of the same time.
    corrects: bool,
    /// The time of the next snapshot that the table has.
    next: Option<Time>,
    /// Whether it has a `scope`, and the table has a later snapshot, which may have covered the same keys.
    pub may_be_late_for_scope: bool,
}

impl SnapshotTiming {
    /// `None` for a drop of changes.
    pub fn of(config: &TableConfig, layout: &Layout, manifest: &Manifest, arrival: &Arrival) -> Option<Self> {
        let time = arrival.time.filter(|_| config.mode == Mode::Snapshot)?;
        let (has_own_times, is_scoped) = (config.time.column.is_some(), !layout.scope.is_empty());
        Some(Self {
            time,
            has_own_times,
            is_newest: has_own_times || manifest.newest_time() < Some(time),
            corrects: arrival.corrects,
            // A later snapshot of another scope says nothing about these keys.
            next: arrival.next.filter(|_| !is_scoped),
            may_be_late_for_scope: is_scoped && arrival.next.is_some(),
        })
    }

    /// `stored` is the time column of the key's current version.
    pub fn timing(&self, stored: Option<Time>) -> DropTiming {
        match self.has_own_times {
            true => DropTiming::OwnTime { drop: self.time, stored },
            false => DropTiming::Snapshot { corrects: self.corrects, next: self.next },
        }
    }

    /// Whether a row that has the content of its key's current version is sure to change nothing.
    pub fn equal_content_is_a_repeat(&self, layout: &Layout) -> bool {
        self.is_newest
            && layout.scope.is_empty()
            && matches!(layout.rules.repeats, Repeats::First | Repeats::Stored)
    }

    /// The row of a key that is in force at the snapshot's time. A flagged row counts, since it doesn't show
    /// when it ended.
    pub fn row_in_force<'a>(
        &self,
        rows: &'a [TableRowDigest],
        style: DeletionStyle,
    ) -> Option<&'a TableRowDigest> {
        rows.iter().rfind(|row| {
            let span = row.span();
            let may_hold = style == DeletionStyle::Flag && span.is_flagged() && span.start <= self.time;
            if self.is_newest { span.current } else { span.is_live_at(self.time, style) || may_hold }
        })
    }

    /// Whether the digests show that a key's one row in the snapshot changes nothing. `row` is the key's row
    /// in force, and `is_first` says that it is the key's first.
    pub fn is_repeat(
        &self,
        drop_row: &DropRowDigest,
        row: &TableRowDigest,
        is_first: bool,
        layout: &Layout,
    ) -> bool {
        let (span, rules) = (row.span(), &layout.rules);
        if drop_row.is_gone() || drop_row.content != row.content() {
            return false;
        }
        if self.has_own_times {
            let is_time_watched = layout.time.is_some();
            return matches!(rules.repeats, Repeats::First | Repeats::Stored)
                || is_time_watched
                || drop_row.time <= span.start;
        }
        let shows_first_start = is_first && rules.first_start.is_some();
        let is_corrected = span.start == self.time || (self.corrects && rules.has_tiebreak);
        self.is_newest || !(shows_first_start || span.is_flagged() || is_corrected)
    }
}
