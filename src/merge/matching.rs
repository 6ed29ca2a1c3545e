//! Finds the keys that a drop may change, from hashes alone. The rest cost nothing more.

use std::ops::Range;

use super::arrival::Arrival;
use crate::base::{Result, RowAddress, join_by_key};
use crate::config::TableConfig;
use crate::rules::{DeletionStyle, DropTiming, Mode, Repeats};
use crate::schema::Time;
use crate::source::{DropRowDigest, DropScan};
use crate::state::Manifest;
use crate::table::{Layout, TableRowDigest, TableScan};

/// How a snapshot stands to the table.
#[derive(Debug, Clone, Copy)]
pub struct SnapshotTiming {
    pub time: Time,
    pub has_own_times: bool,
    /// Whether it comes after everything that the table knows.
    is_newest: bool,
    corrects: bool,
    next: Option<Time>,
    pub may_be_late_for_scope: bool,
}

impl SnapshotTiming {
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
    pub fn repeats_by_content(&self, layout: &Layout) -> bool {
        self.is_newest
            && layout.scope.is_empty()
            && matches!(layout.rules.repeats, Repeats::First | Repeats::Stored)
    }

    /// The row that holds at the snapshot's time, or may: a flagged row doesn't show when it ended.
    pub fn holding<'a>(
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

    /// Whether the rows alone show that this one row of the snapshot changes nothing.
    fn repeats(&self, seen: &DropRowDigest, row: &TableRowDigest, is_first: bool, layout: &Layout) -> bool {
        let (span, rules) = (row.span(), &layout.rules);
        if seen.is_gone() || seen.content != row.content() {
            return false;
        }
        if self.has_own_times {
            let is_time_watched = layout.time.is_some();
            return matches!(rules.repeats, Repeats::First | Repeats::Stored)
                || is_time_watched
                || seen.time <= span.start;
        }
        let hides_its_start = is_first && rules.first_start.is_some();
        let is_corrected = span.start == self.time || (self.corrects && rules.has_tiebreak);
        self.is_newest || !(hides_its_start || span.is_flagged() || is_corrected)
    }
}

/// A key that needs the fold, with its parts of [`Matched::seen`] and [`Matched::held`].
pub struct Touched {
    pub key: u128,
    pub seen: Range<usize>,
    pub held: Range<usize>,
}

/// What matching leaves of one shard.
#[derive(Default)]
pub struct Matched {
    pub keys: Vec<Touched>,
    pub seen: Vec<DropRowDigest>,
    pub held: Vec<TableRowDigest>,
    /// Rows of a snapshot that repeat what the table says.
    pub unchanged: u64,
    pub unchanged_in_scope: u64,
    /// Rows of keys that the table knows more recently than this scoped snapshot does.
    pub outdated: Vec<RowAddress>,
}

impl Matched {
    fn touch(&mut self, key: u128, seen: &[DropRowDigest], held: &[TableRowDigest]) {
        let (seen_from, held_from) = (self.seen.len(), self.held.len());
        self.seen.extend_from_slice(seen);
        self.held.extend_from_slice(held);
        self.keys.push(Touched { key, seen: seen_from..self.seen.len(), held: held_from..self.held.len() });
    }

    fn match_snapshot(
        &mut self,
        key: u128,
        seen: &[DropRowDigest],
        held: &[TableRowDigest],
        snapshot: SnapshotTiming,
        layout: &Layout,
    ) {
        let style = layout.rules.style;
        let holding = snapshot.holding(held, style);
        let is_left_out = seen.is_empty()
            && style != DeletionStyle::Ignore
            && holding.is_some_and(TableRowDigest::is_in_scope);
        if seen.is_empty() && !is_left_out {
            return;
        }
        if let Some(last) = held.last().filter(|_| snapshot.may_be_late_for_scope)
            && (last.span().newest() > snapshot.time || (last.span().current && last.is_in_newer_scope()))
        {
            return self.outdated.push(last.position());
        }
        match (seen, holding) {
            ([only], Some(row)) if snapshot.repeats(only, row, std::ptr::eq(row, &held[0]), layout) => {
                self.unchanged += 1;
                self.unchanged_in_scope += u64::from(row.is_in_scope());
            }
            _ => self.touch(key, seen, held),
        }
    }
}

/// Matches one shard. `plain` lists the chunks that are stored as they are, and so take no part.
pub fn run(
    scan: &DropScan,
    index: &TableScan,
    shard: usize,
    plain: &[u32],
    snapshot: Option<SnapshotTiming>,
) -> Result<Matched> {
    let mut matched = Matched::default();
    let (mut seen, held) = (scan.seen.sorted(shard)?, index.shard(shard)?);
    if !plain.is_empty() {
        seen.retain(|seen| plain.binary_search(&seen.position().chunk).is_err());
    }
    for (key, seen, held) in join_by_key(&seen, &held) {
        match snapshot {
            Some(snapshot) => matched.match_snapshot(key, seen, held, snapshot, scan.reader.layout),
            None if seen.is_empty() => {}
            None => matched.touch(key, seen, held),
        }
    }
    Ok(matched)
}
