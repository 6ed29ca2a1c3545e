//! What a large drop does to most rows, held as one byte for each row: the number of a fate that many rows share.

use std::sync::atomic::{AtomicU8, Ordering};

use parking_lot::Mutex;

use crate::base::RowAddress;
use crate::rules::Span;
use crate::schema::Time;

/// The parts of a span that change, with what they become.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct SpanChange {
    pub start: Option<Time>,
    pub end: Option<Option<Time>>,
    pub current: Option<bool>,
    pub deleted: Option<bool>,
}

impl SpanChange {
    pub fn between(was: Span, becomes: Span) -> Self {
        fn if_changed<T: PartialEq>(was: T, becomes: T) -> Option<T> {
            (was != becomes).then_some(becomes)
        }
        Self {
            start: if_changed(was.start, becomes.start),
            end: if_changed(was.end, becomes.end),
            current: if_changed(was.current, becomes.current),
            deleted: if_changed(was.deleted, becomes.deleted),
        }
    }

    /// Whether each part changes, in the order of the fields.
    pub fn parts(&self) -> [bool; 4] {
        [self.start.is_some(), self.end.is_some(), self.current.is_some(), self.deleted.is_some()]
    }

    /// A span that has the changed parts. Its others mean nothing.
    pub fn as_span(&self) -> Span {
        Span {
            start: self.start.unwrap_or_default(),
            end: self.end.flatten(),
            current: self.current.unwrap_or_default(),
            deleted: self.deleted.unwrap_or_default(),
        }
    }
}

/// What becomes of a row of the drop or of the table. The default is nothing.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct RowFate {
    /// For a row of the table, how its own span changes.
    pub change: SpanChange,
    /// The span of a new version that has the row's values.
    pub opens: Option<Span>,
}

impl RowFate {
    pub fn is_edit(&self) -> bool {
        self.change != SpanChange::default()
    }
}

/// The fates of the rows of the drop, or of the table.
pub struct RowFates {
    /// By group id. A row group that is too large to be copied has none.
    labels: Vec<Vec<AtomicU8>>,
    /// By label.
    fates: Mutex<Vec<RowFate>>,
}

impl RowFates {
    pub fn new(rows_by_group: impl Iterator<Item = usize>) -> Self {
        let labels = rows_by_group.map(|rows| (0..rows).map(|_| AtomicU8::new(0)).collect()).collect();
        Self { labels, fates: Mutex::new(vec![RowFate::default()]) }
    }

    /// `None` once the labels have run out.
    pub fn label_for(&self, fate: RowFate) -> Option<u8> {
        let mut fates = self.fates.lock();
        let known = fates.iter().position(|known| *known == fate);
        let label = u8::try_from(known.unwrap_or(fates.len())).ok()?;
        fates.extend(known.is_none().then_some(fate));
        Some(label)
    }

    pub fn can_label(&self, at: RowAddress) -> bool {
        !self.labels[at.group_id as usize].is_empty()
    }

    pub fn set(&self, at: RowAddress, label: u8) {
        self.labels[at.group_id as usize][at.row as usize].store(label, Ordering::Relaxed);
    }

    /// By label.
    pub fn fates(&self) -> Vec<RowFate> {
        self.fates.lock().clone()
    }

    /// The rows of a row group whose fate passes a test, in order and each with its label.
    pub fn rows_in<F: Fn(&RowFate) -> bool>(
        &self,
        group_id: u32,
        test: F,
    ) -> impl Iterator<Item = (u32, u8)> + use<'_, F> {
        let passes: Vec<bool> = self.fates.lock().iter().map(test).collect();
        let labels = if passes.contains(&true) { &self.labels[group_id as usize][..] } else { &[] };
        (0..)
            .zip(labels.iter().map(|label| label.load(Ordering::Relaxed)))
            .filter(move |(_, label)| passes[*label as usize])
    }
}

pub struct BulkChanges {
    pub drop: RowFates,
    pub table: RowFates,
}
