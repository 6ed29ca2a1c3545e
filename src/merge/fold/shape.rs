//! One key's shape, and the stand-ins by which the rules see it.

use crate::rules::{CellLookup, NewRecord, Observation, RowRef, RowValues, Span, StoredVersion};
use crate::schema::Time;
use crate::source::DropRowDigest;
use crate::table::{Layout, TableRowDigest};

/// A key's rows, as far as the rules have to see them. One value serves key after key.
#[derive(Default)]
pub struct KeyShape {
    /// In order of time.
    pub in_drop: Vec<DropRowDigest>,
    pub in_table: Vec<TableRowDigest>,
    pub is_whole_history: bool,
    drop_time: Option<Time>,
    /// Without a `drop_time`, all of the key's times in order.
    times: Vec<Time>,
    /// For the rows in the drop and then those in the table, their tracked hashes. A deletion has none.
    contents: Vec<Option<u128>>,
}

impl KeyShape {
    /// False if two rows of the drop have one time, since their values then decide.
    pub fn set(
        &mut self,
        in_drop: &[DropRowDigest],
        in_table: &[TableRowDigest],
        is_whole_history: bool,
        drop_time: Option<Time>,
    ) -> bool {
        in_drop.clone_into(&mut self.in_drop);
        self.in_drop.sort_unstable_by_key(|row| row.time);
        in_table.clone_into(&mut self.in_table);
        self.is_whole_history = is_whole_history;
        self.drop_time = drop_time;
        self.contents.clear();
        self.contents.extend(self.in_drop.iter().map(|row| row.has_values().then_some(row.content)));
        self.contents.extend(in_table.iter().map(|row| Some(row.tracked)));
        if drop_time.is_some() {
            return in_drop.len() <= 1;
        }
        self.times.clear();
        for span in in_table.iter().map(TableRowDigest::span) {
            self.times.push(span.start);
            self.times.extend(span.end);
        }
        self.times.extend(self.in_drop.iter().map(|row| row.time));
        self.times.sort_unstable();
        self.times.dedup();
        self.in_drop.is_sorted_by(|a, b| a.time < b.time)
    }

    /// A time as the rules see it: itself in a drop that has one time, and otherwise its rank among the key's.
    pub fn shown(&self, time: Time) -> Time {
        if self.drop_time.is_some() {
            time
        } else {
            self.times.partition_point(|other| *other < time) as Time
        }
    }

    /// The time of this rank.
    pub fn real(&self, rank: Time) -> Time {
        self.times[rank as usize]
    }

    fn shown_span(&self, row: &TableRowDigest) -> Span {
        let span = row.span();
        Span { start: self.shown(span.start), end: span.end.map(|end| self.shown(end)), ..span }
    }

    /// The position of the first row that has the same tracked values as this one.
    fn class_of(&self, at: usize) -> usize {
        self.contents[..at].iter().take_while(|other| **other != self.contents[at]).count()
    }

    fn stand_in(&self, at: usize) -> RowRef {
        RowRef { batch: self.class_of(at) as u32, index: at as u32 }
    }

    /// Writes all that the rules get to know of it.
    pub fn describe(&self, description: &mut Vec<i64>) {
        let bits = |flags: &[bool]| flags.iter().fold(0, |bits, flag| 2 * bits + i64::from(*flag));
        description.clear();
        description.push(2 * self.in_drop.len() as i64 + i64::from(self.is_whole_history));
        for (at, row) in self.in_drop.iter().enumerate() {
            description
                .extend([self.shown(row.time), 2 * self.class_of(at) as i64 + i64::from(row.is_gone())]);
        }
        for (row, at) in self.in_table.iter().zip(self.in_drop.len()..) {
            let span = self.shown_span(row);
            let flags = bits(&[span.end.is_some(), span.current, span.deleted, row.is_in_scope()]);
            description.extend([span.start, span.end.unwrap_or_default(), flags, self.class_of(at) as i64]);
        }
    }

    pub fn stored(&self) -> Vec<StoredVersion> {
        let stored = |(row, at)| StoredVersion {
            span: self.shown_span(row),
            row: self.stand_in(at),
            tracked: self.class_of(at) as u128,
        };
        self.in_table.iter().zip(self.in_drop.len()..).map(stored).collect()
    }

    /// The row of the drop that a record keeps, if it keeps one just as that came.
    pub fn row_of(&self, NewRecord { kind, observation }: &NewRecord) -> Option<usize> {
        let is_kept = |own: &Observation| {
            (own.time, own.tiebreak, &own.values)
                == (observation.time, observation.tiebreak, &observation.values)
                && NewRecord::of(own).kind == *kind
        };
        self.observations().iter().position(is_kept).filter(|at| *at < self.in_drop.len())
    }

    /// A key that a snapshot leaves out is gone.
    pub fn observations(&self) -> Vec<Observation> {
        if self.in_drop.is_empty() {
            return Vec::from_iter(self.drop_time.map(|time| Observation::new(time, None, RowRef::UNREAD)));
        }
        let observation = |(at, row): (usize, &DropRowDigest)| {
            let values =
                row.has_values().then(|| RowValues::new(self.stand_in(at), self.class_of(at) as u128));
            Observation::new(self.drop_time.unwrap_or(self.shown(row.time)), values, self.stand_in(at))
        };
        self.in_drop.iter().enumerate().map(observation).collect()
    }
}

/// Cells that are equal only where the hashes prove it. A row's `batch` is its class.
pub struct StandIns<'a>(pub &'a Layout);

impl CellLookup for StandIns<'_> {
    fn hash(&self, row: RowRef, column: usize) -> u128 {
        match self.0.rules.tracked[column] {
            true => 1 + u128::from(row.batch),
            false if self.0.key.contains(&column) => 1,
            false => 1 + u128::from(row.index),
        }
    }

    fn lacks(&self, _: RowRef, _: usize) -> bool {
        false
    }

    fn tiebreak(&self, _: RowRef) -> Option<&[u8]> {
        None
    }
}
