//! Where a snapshot falls in time among the table's drops, and when digests alone prove that a row is a
//! repeat.

use super::arrival::Arrival;
use crate::config::TableConfig;
use crate::rules::{Coverage, DeletionStyle, DropTiming, Mode, Repeats};
use crate::schema::Time;
use crate::source::DropRowDigest;
use crate::state::Manifest;
use crate::table::{Layout, TableRowDigest};

#[derive(Debug, Clone, Copy)]
pub struct SnapshotTiming<'a> {
    pub time: Time,
    /// Whether its rows take their times from `time.column`.
    pub has_own_times: bool,
    pub is_among_changes: bool,
    /// Whether it comes after everything that the table knows. Among changes it does for the keys beyond its
    /// [`Reach`](super::among_changes::Reach), and only those are judged by digests.
    pub is_newest: bool,
    pub corrects: Option<Coverage>,
    pub later: &'a [(Time, Coverage)],
    /// Whether a late snapshot could come before it, and would have to know the keys that it has not observed.
    pub records_gaps: bool,
    /// Whether it has a `scope`, and the table has a later snapshot, which may have covered the same keys.
    pub may_be_late_for_scope: bool,
}

impl<'a> SnapshotTiming<'a> {
    /// `None` for a drop of changes.
    pub fn of(
        config: &TableConfig,
        layout: &Layout,
        manifest: &Manifest,
        arrival: &'a Arrival,
    ) -> Option<Self> {
        let time = arrival.time.filter(|_| config.mode == Mode::Snapshot)?;
        let (has_own_times, is_scoped) = (config.time.column.is_some(), !layout.scope.is_empty());
        Some(Self {
            time,
            has_own_times,
            is_among_changes: config.is_among_changes(),
            is_newest: has_own_times || config.is_among_changes() || manifest.newest_time() < Some(time),
            corrects: arrival.corrects,
            // A later snapshot of another scope says nothing about these keys.
            later: if is_scoped { &[] } else { &arrival.later },
            records_gaps: !has_own_times && !is_scoped && layout.rules.style != DeletionStyle::Ignore,
            may_be_late_for_scope: is_scoped && !arrival.later.is_empty(),
        })
    }

    /// `stored` is the time column of the key's current version.
    pub fn timing(&self, stored: Option<Time>) -> DropTiming<'a> {
        match self.has_own_times {
            true => DropTiming::OwnTime { drop: self.time, stored },
            false => DropTiming::Snapshot { time: self.time, corrects: self.corrects, later: self.later },
        }
    }

    /// Whether a row that has the content of its key's current version is sure to change nothing.
    pub fn equal_content_is_a_repeat(&self, layout: &Layout) -> bool {
        // Equal content then also says that the stored row is in the snapshot's scope.
        let shows_scope =
            |at: &usize| !self.has_own_times && (layout.tracked.contains(at) || layout.key.contains(at));
        self.is_newest
            && layout.scope.iter().all(shows_scope)
            && (self.is_among_changes || matches!(layout.rules.repeats, Repeats::First | Repeats::Stored))
    }

    /// The row of a key that is in force at the snapshot's time. A flagged row counts, since it doesn't show
    /// when it ended.
    pub fn row_in_force<'r>(
        &self,
        rows: &'r [TableRowDigest],
        style: DeletionStyle,
    ) -> Option<&'r TableRowDigest> {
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
        if !drop_row.has_values() || drop_row.content != row.content() {
            return false;
        }
        if self.has_own_times {
            let is_time_watched = layout.time.is_some();
            return matches!(rules.repeats, Repeats::First | Repeats::Stored)
                || is_time_watched
                || drop_row.time <= span.start;
        }
        let shows_first_start = is_first && rules.first_start.is_some();
        let may_be_recorded = rules.has_tiebreak() || !rules.fill.is_empty();
        let is_corrected = span.start == self.time || (self.corrects.is_some() && may_be_recorded);
        self.is_newest || !(shows_first_start || span.is_flagged() || is_corrected)
    }
}
