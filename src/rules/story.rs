//! What happened to a key, as its rows show it under any deletion style.

use serde::Serialize;

use super::span::{DeletionStyle, Span};
use crate::schema::Time;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Happening {
    Added,
    /// A new version of a live key.
    Changed,
    Deleted,
    Returned,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct KeyEvent {
    pub what: Happening,
    /// `None` for a deletion whose time is not known.
    pub time: Option<Time>,
    /// The row that it opens or, for a deletion, ends.
    pub row: usize,
}

/// `spans` are in order of start. `flagged_at` is when the key was deleted, if its last row is flagged.
pub fn events(spans: &[Span], style: DeletionStyle, flagged_at: Option<Time>) -> Vec<KeyEvent> {
    let mut events: Vec<KeyEvent> = Vec::new();
    for (row, span) in spans.iter().enumerate().filter(|(_, span)| !span.is_deletion_record(style)) {
        let what = match events.last() {
            None => Happening::Added,
            Some(last) if last.what == Happening::Deleted => Happening::Returned,
            Some(_) => Happening::Changed,
        };
        events.push(KeyEvent { what, time: Some(span.start), row });
        let is_succeeded = spans
            .get(row + 1)
            .is_some_and(|next| Some(next.start) == span.end && !next.is_deletion_record(style));
        if span.deleted || (span.end.is_some() && !is_succeeded) {
            // An imported row that is flagged ends only when its key returns.
            let time = span.end.or(flagged_at).filter(|_| !is_succeeded);
            events.push(KeyEvent { what: Happening::Deleted, time, row });
        }
    }
    events
}

#[cfg(test)]
mod tests {
    use super::Happening::*;
    use super::*;

    #[test]
    fn every_style_tells_the_same_story() {
        let span = |start: Time, end: Option<Time>, deleted: bool| Span {
            start,
            end,
            current: end.is_none() && !deleted,
            deleted,
        };
        let closed =
            |deleted| vec![span(1, Some(2), false), span(2, Some(3), deleted), span(5, Some(7), deleted)];
        let flagged = vec![span(1, Some(2), false), span(2, Some(3), true), span(5, None, true)];
        let recorded = vec![
            span(1, Some(2), false),
            span(2, Some(3), false),
            span(3, Some(5), true),
            span(5, Some(7), false),
            span(7, None, true),
        ];
        for (style, spans) in [
            (DeletionStyle::Close, closed(false)),
            (DeletionStyle::Close, closed(true)),
            (DeletionStyle::Flag, flagged),
            (DeletionStyle::Record, recorded),
        ] {
            let told: Vec<_> = events(&spans, style, Some(7))
                .iter()
                .map(|event| (event.what, event.time.unwrap()))
                .collect();
            assert_eq!(
                told,
                [(Added, 1), (Changed, 2), (Deleted, 3), (Returned, 5), (Deleted, 7)],
                "{style:?}"
            );
        }
    }
}
