//! Turns points into the spans of rows, by the table's deletion style.

use super::point::{PointRole, TimePoint};
use super::settings::Rules;
use super::span::{DeletionStyle, Span};
use crate::schema::Time;

/// The span of each point's row, if it has one. `role` is `None` for a point to pass over.
pub fn spans(
    points: &[TimePoint],
    role: impl Fn(&TimePoint) -> Option<PointRole>,
    rules: &Rules,
) -> Vec<Option<Span>> {
    let mut builder =
        SpanBuilder { spans: vec![None; points.len()], state: KeyState::Absent, style: rules.style };
    let mut is_first = true;
    let mut is_deletion_due = false;
    for (position, point) in points.iter().enumerate() {
        let Some(role) = role(point) else { continue };
        if is_deletion_due {
            builder.delete(Some(point.time));
        }
        is_deletion_due = point.is_deleted_afterwards;
        match role {
            PointRole::Repeat => {}
            PointRole::Version => {
                let early = rules.first_start.filter(|_| is_first);
                builder.begin(position, point.time, early.map_or(point.time, |early| early.min(point.time)));
                is_first = false;
            }
            PointRole::Gone => {
                let ends_version = matches!(builder.state, KeyState::Live(_));
                // Imported history may open with a deletion record, or hold two in a row.
                let has_own_row = point.before == Some(PointRole::Gone) && point.stored.is_some();
                let is_unexplained = has_own_row && !follows_version(points, position);
                builder.delete(Some(point.time));
                if rules.style == DeletionStyle::Record && (ends_version || is_unexplained) {
                    builder.add_deletion_record(position, point.time);
                    is_first = false;
                }
            }
        }
    }
    if is_deletion_due {
        builder.delete(None);
    }
    builder.spans
}

/// Whether, before the drop, this point came while the key was live.
fn follows_version(points: &[TimePoint], position: usize) -> bool {
    let mut earlier = points[..position].iter().rev().filter_map(|point| point.before);
    earlier.find(|role| *role != PointRole::Repeat) == Some(PointRole::Version)
}

/// Which row, by its point's position, is waiting for its end.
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::observation::DropTiming;
    use crate::rules::testing::{self, TestKey};

    #[test]
    fn each_style_shows_a_deletion_and_a_return_in_its_own_way() {
        let expected = [
            (DeletionStyle::Close, "Oslo 10-20 deleted", "Oslo 10-20 deleted, Bern 30-"),
            (DeletionStyle::Flag, "Oslo 10- deleted", "Oslo 10-20 deleted, Bern 30-"),
            (
                DeletionStyle::Record,
                "Oslo 10-20, Oslo 20- deleted",
                "Oslo 10-20, Oslo 20-30 deleted, Bern 30-",
            ),
        ];
        for (style, deleted, returned) in expected {
            let mut key = TestKey::after(Rules { style, ..testing::rules() }, &["10 Oslo", "20 gone"]);
            assert_eq!(key.versions(), deleted);
            key.apply("30 Bern", DropTiming::Changes);
            assert_eq!(key.versions(), returned);
        }
    }

    #[test]
    fn first_start_moves_to_whichever_version_is_first() {
        let key = TestKey::after(Rules { first_start: Some(0), ..testing::rules() }, &["20 Bern", "10 Oslo"]);
        assert_eq!(key.versions(), "Oslo 0-20, Bern 20-");
    }
}
