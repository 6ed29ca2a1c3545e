//! Turns marked instants into the spans of rows, by the table's deletion style.

use super::fold::{Rules, Span};
use super::timeline::{PointRole, TimePoint};
use crate::config::DeletionStyle;
use crate::schema::Time;

/// The span of each instant's row, if it has one. `mark` is `None` for an instant to pass over.
pub fn of(
    instants: &[TimePoint],
    mark: impl Fn(&TimePoint) -> Option<PointRole>,
    rules: &Rules,
) -> Vec<Option<Span>> {
    let mut walk =
        SpanBuilder { spans: vec![None; instants.len()], state: KeyState::Absent, style: rules.style };
    let mut is_first = true;
    let mut vanished = false;
    for (position, instant) in instants.iter().enumerate() {
        let Some(mark) = mark(instant) else { continue };
        if vanished {
            walk.delete(Some(instant.time));
        }
        vanished = instant.vanishes;
        match mark {
            PointRole::Repeat => {}
            PointRole::Version => {
                let early = rules.first_start.filter(|_| is_first);
                walk.begin(
                    position,
                    instant.time,
                    early.map_or(instant.time, |early| early.min(instant.time)),
                );
                is_first = false;
            }
            PointRole::Gone => {
                let ends_version = matches!(walk.state, KeyState::Live(_));
                // Imported history may open with a deletion record, or hold two in a row.
                let has_own_row = instant.before == Some(PointRole::Gone) && instant.stored.is_some();
                let is_unexplained = has_own_row && !follows_version(instants, position);
                walk.delete(Some(instant.time));
                if rules.style == DeletionStyle::Record && (ends_version || is_unexplained) {
                    walk.add_deletion_record(position, instant.time);
                    is_first = false;
                }
            }
        }
    }
    if vanished {
        walk.delete(None);
    }
    walk.spans
}

/// Whether, before the drop, this instant came while the key was live.
fn follows_version(instants: &[TimePoint], position: usize) -> bool {
    let mut earlier = instants[..position].iter().rev().filter_map(|instant| instant.before);
    earlier.find(|mark| *mark != PointRole::Repeat) == Some(PointRole::Version)
}

/// Which row, by its instant's position, is waiting for its end.
#[derive(Clone, Copy)]
enum KeyState {
    Absent,
    Live(usize),
    Flagged { row: usize, deleted_at: Option<Time> },
    DeletionRecord(usize),
}

struct SpanBuilder {
    spans: Vec<Option<Span>>,
    state: KeyState,
    style: DeletionStyle,
}

impl SpanBuilder {
    fn change(&mut self, row: usize, change: impl FnOnce(&mut Span)) {
        if let Some(span) = &mut self.spans[row] {
            span.current = false;
            change(span);
        }
    }

    fn end_waiting_row(&mut self, time: Time) {
        match self.state {
            KeyState::Absent => {}
            KeyState::Live(row) | KeyState::DeletionRecord(row) => {
                self.change(row, |span| span.end = Some(time))
            }
            KeyState::Flagged { row, deleted_at } => self.change(row, |span| span.end = deleted_at),
        }
    }

    fn begin(&mut self, position: usize, time: Time, shown_start: Time) {
        self.end_waiting_row(time);
        self.spans[position] = Some(Span::open(shown_start));
        self.state = KeyState::Live(position);
    }

    fn delete(&mut self, time: Option<Time>) {
        let KeyState::Live(row) = self.state else { return };
        self.state = KeyState::Absent;
        match self.style {
            DeletionStyle::Flag => {
                self.change(row, |span| span.deleted = true);
                self.state = KeyState::Flagged { row, deleted_at: time };
            }
            DeletionStyle::Record => self.change(row, |span| span.end = time),
            DeletionStyle::Close | DeletionStyle::Ignore => self.change(row, |span| {
                span.end = time;
                span.deleted = true;
            }),
        }
    }

    fn add_deletion_record(&mut self, position: usize, time: Time) {
        self.end_waiting_row(time);
        self.spans[position] = Some(Span { start: time, end: None, current: false, deleted: true });
        self.state = KeyState::DeletionRecord(position);
    }
}
