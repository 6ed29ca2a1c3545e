//! A drop's bad rows. While it is merged they are only addresses, and they are read again to be named or quarantined.

use arrow::array::new_null_array;
use arrow::datatypes::DataType;
use rayon::prelude::*;

use super::checked::{CheckedBatch, RowChecks};
use crate::base::{BATCH_ROWS, Error, Result, RowAddress};
use crate::config::PATH_COLUMN;
use crate::schema::{ColumnName, Transform, read_leniently, show_key};
use crate::source::columns::column::{ColumnOrigin, DropColumn};
use crate::source::fault::{BadRow, BadRowList, NAMED_ROWS, RowFault};
use crate::source::reader::DropReader;
use crate::state::{QuarantineWriter, RowOwner};

/// A row that is bad only for another row or a version of its key.
#[derive(Clone, Copy)]
pub struct RowConflict {
    pub row: RowAddress,
    pub other: RowAddress,
    pub cause: ConflictCause,
}

#[derive(Clone, Copy)]
pub enum ConflictCause {
    /// They tie, and differ in this column.
    Column(usize),
    /// They tie, and one is a deletion.
    Deletion,
    /// The other is bad, and this one means nothing without it.
    BadRow,
    /// It is a deletion with the time at which a stored version starts.
    Erasing,
}

impl RowConflict {
    pub fn of_erasing(row: RowAddress) -> Self {
        Self { row, other: row, cause: ConflictCause::Erasing }
    }
}

/// Those of a drop's rows, beside its unparsed records.
#[derive(Clone, Default)]
pub struct BadRows {
    /// The rows that have faults of their own.
    pub faulty: Vec<RowAddress>,
    pub conflicts: Vec<RowConflict>,
}

/// Some of one row group's, in order.
type Run = Vec<(RowAddress, Option<RowConflict>)>;

impl BadRows {
    pub fn count(&self, reader: &DropReader) -> usize {
        self.faulty.len() + self.conflicts.len() + reader.drop.unparsed_count()
    }

    /// Rejects the drop if it has more than the settings tolerate.
    pub fn check(&self, checks: RowChecks) -> Result<()> {
        let (reader, settings) = (checks.reader, &checks.reader.config.checks);
        match self.count(reader) > reader.tolerated_bad_rows() {
            false => Ok(()),
            // No user sees this, since the drop is then opened again.
            true if reader.drop.is_skimmed() => Err(Error::rejected("it has bad rows")),
            true => Err(self.list(checks)?.rejection(Some(settings).filter(|_| settings.quarantines()))),
        }
    }

    pub fn list(&self, checks: RowChecks) -> Result<BadRowList> {
        let named =
            self.runs(NAMED_ROWS).par_iter().map(|run| describe(run, checks)).collect::<Result<Vec<_>>>()?;
        let parsed = BadRowList::new(named.into_iter().flatten(), self.faulty.len() + self.conflicts.len());
        Ok(parsed.and(BadRowList::of_unparsed(&checks.reader.drop.unparsed)))
    }

    pub fn quarantine(&self, checks: RowChecks, mut writer: QuarantineWriter) -> Result<()> {
        let DropReader { drop, config, .. } = checks.reader;
        // In a line that cannot be parsed, nothing shows where an excluded or a hashed column is.
        let keeps_lines = !config.hides_any();
        let mut unparsed = drop
            .unparsed
            .iter()
            .flat_map(|file| file.bad_rows().zip(file.quarantined(keeps_lines)))
            .peekable();
        // Rows can be long, so only one batch of their texts is held.
        for run in self.runs(usize::MAX) {
            let mut described = describe(&run, checks)?.into_iter();
            for texts in texts(&run, checks.reader)? {
                for (text, row) in texts?.into_iter().zip(&mut described) {
                    while let Some((_, earlier)) = unparsed.next_if(|(other, _)| other.origin < row.origin) {
                        writer.add(earlier?)?;
                    }
                    writer.add(row.quarantined(text))?;
                }
            }
        }
        unparsed.try_for_each(|(_, row)| writer.add(row?))?;
        writer.flush()
    }

    /// The first so many.
    fn runs(&self, most: usize) -> Vec<Run> {
        let conflicts = self.conflicts.iter().map(|conflict| (conflict.row, Some(*conflict)));
        let mut all: Run = self.faulty.iter().map(|row| (*row, None)).chain(conflicts).collect();
        all.sort_unstable_by_key(|(row, _)| *row);
        all.truncate(most);
        let by_group = all.chunk_by(|a, b| a.0.group_id == b.0.group_id);
        by_group.flat_map(|rows| rows.chunks(BATCH_ROWS)).map(<[_]>::to_vec).collect()
    }
}

fn numbers(run: &Run) -> Vec<u32> {
    run.iter().map(|(at, _)| at.row).collect()
}

fn describe(run: &Run, checks: RowChecks) -> Result<Vec<BadRow>> {
    let (reader, group_id, mut described) = (checks.reader, run[0].0.group_id, Vec::new());
    for checked in checks.read_chosen(group_id, &numbers(run))? {
        let CheckedBatch { batch, faults, .. } = checked?;
        let keys = reader.layout.keys_in(&batch.values);
        let mut faults = faults.into_iter().peekable();
        for (position, (at, conflict)) in run[batch.offset..].iter().take(keys.len()).enumerate() {
            let origin = reader.drop.place_in_file(group_id, at.row as usize);
            let own = faults.next_if(|faulty| faulty.position == position);
            let (owner, own_faults) =
                own.map_or((RowOwner::Key(keys[position]), Vec::new()), |own| (own.owner, own.faults));
            let placed = own_faults.into_iter().map(|fault| reader.place(group_id, at.row as usize, fault));
            let conflict = conflict.map(|conflict| {
                conflict_fault(conflict, &show_key(&batch.values, &reader.layout.key, position), reader)
            });
            described.push(BadRow { origin, faults: placed.chain(conflict).collect(), owner });
        }
    }
    Ok(described)
}

fn conflict_fault(conflict: RowConflict, key: &str, reader: &DropReader) -> RowFault {
    let [place, other] =
        [conflict.row, conflict.other].map(|at| reader.drop.show_row(at.group_id, at.row as usize));
    let remedy = match reader.layout.rules.has_tiebreak() {
        true => "Remove one row of each pair, or add a column that tells them apart to `time.tiebreak`",
        false => {
            "Remove one row of each pair, check `key`, set `time.tiebreak` to a column whose highest value wins, or set time.ties = \"last\""
        }
    };
    let tie = format!("{other} has the same key ({key}) and time");
    let (column, problem, remedy) = match conflict.cause {
        ConflictCause::Column(at) => {
            (Some(reader.layout.values.field(at).name().clone()), format!("{tie}, but differs here"), remedy)
        }
        ConflictCause::Deletion => {
            (None, format!("{tie}, but differs: one of the two is a deletion"), remedy)
        }
        ConflictCause::BadRow => {
            (None, format!("{other} has the same key ({key}), and is bad"), "Repair that row")
        }
        ConflictCause::Erasing => (
            None,
            format!(
                "it deletes {key} at the very time at which its version starts, which would erase that version"
            ),
            "If the source gives a deletion the time of the row's last change, set deletes.time = \"drop\". If both happened \
             at that time, order them with `time.tiebreak`. To take back a wrong row, `retract` its drop",
        ),
    };
    RowFault { column, place, problem, remedy: remedy.to_owned() }
}

/// Each row as it came, as a JSON object, a batch at a time. What the table must not hold is not among them.
fn texts<'a>(
    run: &Run,
    reader: &DropReader<'a>,
) -> Result<impl Iterator<Item = Result<Vec<String>>> + use<'a>> {
    let (part, group) = reader.drop.locate(run[0].0.group_id);
    let is_hashed = |column: &DropColumn| reader.config.hashes(&column.name);
    let hidden: Vec<&DropColumn> =
        part.columns.iter().filter(|column| reader.config.hides(&column.name)).collect();
    let is_kept = |column: &&DropColumn| {
        column.name.as_str() != PATH_COLUMN
            && !column.is_assumed
            && (is_hashed(column)
                || !reader.config.hides(&column.name) && !hidden.iter().any(|other| column.holds(other)))
    };
    let columns: Vec<&DropColumn> = part.columns.iter().filter(is_kept).collect();
    // Under another name, so that a repaired row is not hashed a second time.
    let as_shown = |column: &&DropColumn| match is_hashed(column) {
        true => DropColumn::new(
            ColumnName::new(&format!("{} (hashed)", column.name)),
            DataType::Utf8,
            ColumnOrigin::Folder(None),
        ),
        false => DropColumn::clone(column),
    };
    let shown: Vec<DropColumn> = columns.iter().map(as_shown).collect();
    Ok(part.read(group, &columns, Some(&numbers(run)))?.map(move |cells| {
        let mut cells = cells?;
        for (column, cells) in columns
            .iter()
            .zip(&mut cells)
            .filter(|(column, _)| column.transform.as_ref().is_some_and(Transform::hashes))
        {
            let hashes = read_leniently(cells, |cells| column.read(cells, &DataType::Utf8));
            *cells =
                hashes.map_or_else(|_| new_null_array(&DataType::Utf8, cells.len()), |(hashes, _)| hashes);
        }
        let members: Vec<_> =
            shown.iter().zip(&cells).map(|(column, cells)| column.json_members(cells)).collect();
        let text = |row| {
            format!("{{{}}}", members.iter().filter_map(|member| member(row)).collect::<Vec<_>>().join(","))
        };
        Ok((0..cells.first().map_or(0, |first| first.len())).map(text).collect())
    }))
}
