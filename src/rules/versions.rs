//! Compares the rows that the timeline calls for with the stored ones, and returns the difference.

use super::fold::{CellLookup, RowValues, RowVersion, Rules, Span, StoredVersion};
use super::timeline::{KeyHistory, PointRole, TimePoint, Timeline};
use super::{marks, spans};

type Edits = Vec<(usize, Option<RowVersion>)>;

/// A row that the timeline calls for.
struct TargetRow {
    position: usize,
    version: RowVersion,
    /// The stored row that it is, and whose surrogate it keeps.
    stored: Option<usize>,
}

pub fn reconcile(
    timeline: &Timeline,
    past: &KeyHistory,
    rules: &Rules,
    cells: &impl CellLookup,
) -> (Edits, Vec<RowVersion>) {
    let instants = &timeline.instants;
    let mut wanted = wanted_rows(instants, past, rules);
    let mut edits = Edits::new();
    for (position, instant) in instants.iter().enumerate() {
        let Some(stored) = instant.stored.filter(|_| !keeps_its_row(instant, position, &wanted)) else {
            continue;
        };
        match heir(instants, position, &past.rows[stored], &mut wanted) {
            Some(heir) => heir.stored = Some(stored),
            None => edits.push((stored, None)),
        }
    }
    let mut added = Vec::new();
    for TargetRow { version, stored, .. } in wanted {
        let Some(stored) = stored else {
            added.push(version);
            continue;
        };
        let row = &past.rows[stored];
        let values = differences(row, &version.values, rules, cells);
        if version.span != row.span || !values.borrowed.is_empty() {
            edits.push((stored, Some(RowVersion { span: version.span, values })));
        }
    }
    (edits, added)
}

fn keeps_its_row(instant: &TimePoint, position: usize, wanted: &[TargetRow]) -> bool {
    let found = wanted.binary_search_by_key(&position, |row| row.position);
    found.is_ok_and(|at| wanted[at].stored == instant.stored)
}

fn wanted_rows(instants: &[TimePoint], past: &KeyHistory, rules: &Rules) -> Vec<TargetRow> {
    let before = spans::of(instants, |instant| instant.before, rules);
    let after = spans::of(instants, |instant| Some(instant.after), rules);
    let mut wanted: Vec<TargetRow> = Vec::new();
    let mut version_is_affected = false;
    for (position, instant) in instants.iter().enumerate() {
        let Some(span) = after[position] else { continue };
        let stored = instant.stored.filter(|_| instant.before == Some(instant.after));
        let row = stored.map(|at| &past.rows[at]);
        let as_stored = row.map(|row| RowValues::new(row.row, row.tracked));
        let values = if instant.after == PointRole::Version {
            let life = life_of(instants, position);
            let is_reached = life.iter().any(|instant| instant.touched);
            version_is_affected = row.is_none() || is_reached || before[position] != Some(span);
            let own = as_stored.filter(|_| !instant.touched).or_else(|| instant.values.clone());
            own.map(|values| if version_is_affected { overwritten(values, life, rules) } else { values })
        } else {
            let last_values = wanted.last().map(|last| last.version.values.clone());
            let is_affected = std::mem::take(&mut version_is_affected) || instant.touched;
            if row.is_none() && before[position] == Some(span) && !is_affected {
                continue;
            }
            last_values.filter(|_| is_affected || row.is_none()).or(as_stored)
        };
        let span = match (row, before[position]) {
            (Some(row), Some(before)) => moved(row.span, before, span),
            _ => span,
        };
        wanted.extend(values.map(|values| TargetRow {
            position,
            version: RowVersion { span, values },
            stored,
        }));
    }
    wanted
}

/// A version's instant and the repeats that follow it.
fn life_of(instants: &[TimePoint], position: usize) -> &[TimePoint] {
    let repeats =
        instants[position + 1..].iter().take_while(|instant| instant.after == PointRole::Repeat).count();
    &instants[position..=position + repeats]
}

fn overwritten(mut values: RowValues, life: &[TimePoint], rules: &Rules) -> RowValues {
    if rules.overwrite.is_empty() {
        return values;
    }
    if let Some(last_seen) = &life[marks::run_from(life, 0).end - 1].values {
        for &column in &rules.overwrite {
            values.borrow(column, last_seen.source(column));
        }
    }
    values
}

/// The stored span, changed only where the drop made a difference: imported rows may differ from what
/// annals would have written, and stay so.
fn moved(stored: Span, before: Span, after: Span) -> Span {
    fn pick<T: PartialEq>(stored: T, before: T, after: T) -> T {
        if before == after { stored } else { after }
    }
    Span {
        start: pick(stored.start, before.start, after.start),
        end: pick(stored.end, before.end, after.end),
        current: pick(stored.current, before.current, after.current),
        deleted: pick(stored.deleted, before.deleted, after.deleted),
    }
}

/// The new row that carries on a stored one whose instant no longer starts a row: the version that it
/// merged into, or else the earliest part that is left of it.
fn heir<'a>(
    instants: &[TimePoint],
    position: usize,
    row: &StoredVersion,
    wanted: &'a mut [TargetRow],
) -> Option<&'a mut TargetRow> {
    let is_deletion = instants[position].before == Some(PointRole::Gone);
    wanted.iter_mut().filter(|heir| heir.stored.is_none()).find(|heir| {
        let instant = &instants[heir.position];
        let is_alike = (instant.after == PointRole::Gone) == is_deletion
            && (is_deletion || heir.version.values.tracked == row.tracked);
        let merged =
            || marks::run_from(instants, position.min(heir.position)).contains(&position.max(heir.position));
        let is_part = heir.position > position && row.span.end.is_none_or(|end| instant.time < end);
        is_alike && (is_part || merged())
    })
}

/// `values` as changes to a stored row: it borrows just the cells that differ.
fn differences(row: &StoredVersion, values: &RowValues, rules: &Rules, cells: &impl CellLookup) -> RowValues {
    let mut changes = RowValues::new(row.row, values.tracked);
    if values.base == row.row && values.borrowed.is_empty() {
        return changes;
    }
    for column in 0..rules.tracked.len() {
        let source = values.source(column);
        if source != row.row && cells.hash(source, column) != cells.hash(row.row, column) {
            changes.borrowed.push((column, source));
        }
    }
    changes
}
