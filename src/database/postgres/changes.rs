//! Turns a run of transactions into the rows of a drop of changes.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use arrow::array::{
    Array, ArrayBuilder, ArrayRef, Int64Array, Int64Builder, RecordBatch, StringBuilder,
    TimestampMicrosecondBuilder,
};
use arrow::compute::interleave;
use arrow::datatypes::{DataType, Schema, SchemaRef, TimeUnit};
use serde_json::json;

use super::cells::CellCollector;
use super::inherited::{InheritedValues, PrintedKey, ReplacedKey};
use super::kinds::{ServerColumn, ValueKind};
use super::pgoutput::{self, LogMessage, SentCell, SentRow, SourceCommit};
use super::queue::TransactionRun;
use crate::base::{BATCH_BYTES, BATCH_ROWS, Result};
use crate::config::replication;
use crate::database::fetcher::column_in_table;
use crate::schema::{ColumnName, TimeAxis, TimeType, types};
use crate::state::{FetchProgress, LogProgress};
use crate::table::Table;

/// What is known of a drop before its rows are made.
pub struct ChangeTerms<'a> {
    pub table: &'a Table,
    pub progress: &'a FetchProgress,
    pub log: &'a LogProgress,
    /// The drop's columns, which are those of its last transaction.
    pub columns: Vec<(ServerColumn, ValueKind)>,
}

impl ChangeTerms<'_> {
    /// The time of a transaction's changes, or `None` if the table has them already.
    ///
    /// A commit has its time before it can be seen. If a snapshot came in between, the changes must still follow that.
    fn time_of(&self, commit: SourceCommit) -> Option<i64> {
        let is_seen = self.log.last_snapshot.sees(commit.id, commit.position);
        let is_first_snapshot = self.log.epoch == self.progress.snapshot_at;
        if commit.position < self.log.position || (is_seen && is_first_snapshot) {
            return None;
        }
        let after = if is_seen { self.log.epoch } else { self.progress.snapshot_at };
        Some(commit.time.max(after.timestamp_micros() + 1))
    }

    fn name_in_table(&self, column: usize) -> ColumnName {
        column_in_table(&self.table.config, &self.columns[column].0.name)
    }

    /// A column of one row.
    fn single(&self, column: usize, cell: SentCell) -> Result<ArrayRef> {
        let (ServerColumn { name, .. }, kind) = &self.columns[column];
        let mut cells = CellCollector::new(kind);
        match cell {
            SentCell::Printed(printed) => cells.push_printed(printed).ok_or_else(|| cells.refusal(name))?,
            _ => cells.push_null(),
        }
        // A drop may keep one for each of its rows.
        let mut single = cells.finish()?;
        single.shrink_to_fit();
        Ok(single)
    }
}

/// Follows the messages that are no changes.
struct ChangeCursor<'a> {
    terms: &'a ChangeTerms<'a>,
    /// The positions of the key's columns among the drop's.
    key: Vec<usize>,
    /// If the rows have other columns than the drop, where they have each of the drop's.
    positions: Option<Vec<Option<usize>>>,
    commit: SourceCommit,
    /// See [`ChangeTerms::time_of`].
    time: Option<i64>,
}

impl<'a> ChangeCursor<'a> {
    fn new(terms: &'a ChangeTerms) -> Self {
        let position =
            |name: &ColumnName| (0..terms.columns.len()).find(|at| terms.name_in_table(*at) == *name);
        let key = terms.table.config.key.iter().filter_map(position).collect();
        Self { terms, key, positions: None, commit: SourceCommit::default(), time: None }
    }

    /// A change that the table lacks, in the drop's columns.
    fn read<'m>(&mut self, message: &'m [u8]) -> Result<Option<LogMessage<'m>>> {
        Ok(match LogMessage::parse(message)? {
            LogMessage::Begin(commit) => {
                self.commit = commit;
                self.time = self.terms.time_of(commit);
                None
            }
            LogMessage::Relation(own) => {
                let wanted = || self.terms.columns.iter().map(|(column, _)| column);
                let config = &self.terms.table.config;
                let last_name =
                    |own: &ServerColumn| config.last_name_of(column_in_table(config, &own.name), 0);
                // A transaction may rename a column between two of its changes.
                let position = |column: &ServerColumn| {
                    let renamed = || own.iter().position(|own| last_name(own) == last_name(column));
                    own.iter().position(|own| own.name == column.name).or_else(renamed)
                };
                self.positions = (!wanted().eq(&own)).then(|| wanted().map(position).collect());
                None
            }
            _ if self.time.is_none() => None,
            LogMessage::Insert(row) => Some(LogMessage::Insert(self.arranged(row))),
            LogMessage::Delete(row) => Some(LogMessage::Delete(self.arranged(row))),
            LogMessage::Update { old, new } => {
                let old = old.map(|old| self.arranged(old));
                let mut new = self.arranged(new);
                // An old row that is only the identity has NULL elsewhere, and an unchanged value is never NULL.
                for (cell, before) in new.iter_mut().zip(old.iter().flatten()) {
                    if *cell == SentCell::Unchanged && *before != SentCell::Null {
                        *cell = *before;
                    }
                }
                let old = old.filter(|old| self.key.iter().any(|at| old[*at] != new[*at]));
                Some(LogMessage::Update { old, new })
            }
            LogMessage::Truncate => Some(LogMessage::Truncate),
        })
    }

    fn arranged<'m>(&self, row: SentRow<'m>) -> SentRow<'m> {
        let Some(positions) = &self.positions else { return row };
        positions.iter().map(|at| at.and_then(|at| row.get(at).copied()).unwrap_or(SentCell::Null)).collect()
    }

    fn key_of(&self, row: &SentRow) -> PrintedKey {
        let printed = |at: &usize| {
            if let SentCell::Printed(printed) = row[*at] { Some(printed.to_vec()) } else { None }
        };
        self.key.iter().map(printed).collect()
    }
}

pub struct ChangeRows<'a> {
    pub schema: SchemaRef,
    /// The latest time of a row so far.
    pub latest: Option<i64>,
    cursor: ChangeCursor<'a>,
    inherited: InheritedValues,
    /// The columns in which a new key needs the value of its old one.
    inheriting: BTreeSet<usize>,
    columns: Vec<CellCollector>,
    /// For each column, the rows that have an inherited value.
    patches: Vec<Vec<(usize, ArrayRef)>>,
    operations: StringBuilder,
    times: TimestampMicrosecondBuilder,
    commits: Int64Builder,
    changes: Int64Builder,
    kept: StringBuilder,
    rows: i64,
    bytes: usize,
}

impl<'a> ChangeRows<'a> {
    pub fn new(terms: &'a ChangeTerms, run: &TransactionRun) -> Result<Self> {
        let (inherited, inheriting) = inherited_values(terms, run)?;
        let own = [
            (replication::OPERATION, DataType::Utf8),
            (replication::COMMITTED_AT, DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()))),
            (replication::EPOCH, DataType::Int64),
            (replication::COMMIT, DataType::Int64),
            (replication::CHANGE, DataType::Int64),
            (replication::KEPT, DataType::Utf8),
        ];
        let fields = terms.columns.iter().map(|(column, kind)| column.field(kind));
        let fields: Vec<_> =
            fields.chain(own.map(|(name, data_type)| types::field(name, data_type))).collect();
        Ok(Self {
            schema: Arc::new(Schema::new(fields)),
            latest: None,
            cursor: ChangeCursor::new(terms),
            inherited,
            inheriting,
            columns: terms.columns.iter().map(|(_, kind)| CellCollector::new(kind)).collect(),
            patches: vec![Vec::new(); terms.columns.len()],
            operations: StringBuilder::new(),
            times: TimestampMicrosecondBuilder::new().with_timezone("UTC"),
            commits: Int64Builder::new(),
            changes: Int64Builder::new(),
            kept: StringBuilder::new(),
            rows: 0,
            bytes: 0,
        })
    }

    pub fn next_batch(
        &mut self,
        messages: &mut impl Iterator<Item = Result<bytes::Bytes>>,
    ) -> Result<Option<RecordBatch>> {
        while self.times.len() < BATCH_ROWS
            && self.bytes < BATCH_BYTES
            && let Some(message) = messages.next().transpose()?
        {
            match self.cursor.read(&message)? {
                Some(LogMessage::Insert(row)) => self.add("c", &row, None)?,
                Some(LogMessage::Update { old: None, new }) => self.add("u", &new, None)?,
                Some(LogMessage::Update { old: Some(old), new }) => {
                    self.add("d", &old, None)?;
                    self.add("c", &new, Some(self.cursor.key_of(&old)))?;
                }
                Some(LogMessage::Delete(row)) => self.add("d", &row, None)?,
                Some(LogMessage::Truncate) => {
                    self.add("t", &vec![SentCell::Null; self.columns.len()], None)?
                }
                _ => continue,
            }
            self.bytes += message.len();
        }
        if self.times.is_empty() { Ok(None) } else { self.finish_batch().map(Some) }
    }

    fn add(&mut self, operation: &str, row: &SentRow, old_key: Option<PrintedKey>) -> Result<()> {
        let terms = self.cursor.terms;
        let is_followed = |key: &PrintedKey| operation != "d" && self.inherited.follows(key);
        let followed = (!self.inherited.is_empty()).then(|| self.cursor.key_of(row)).filter(is_followed);
        let mut kept = Vec::new();
        for (at, (cell, column)) in row.iter().zip(&mut self.columns).enumerate() {
            match cell {
                SentCell::Printed(printed) => {
                    column.push_printed(printed).ok_or_else(|| column.refusal(&terms.columns[at].0.name))?
                }
                _ => column.push_null(),
            }
            let mut inherited = None;
            if *cell == SentCell::Unchanged {
                inherited = old_key.as_ref().map(|key| self.inherited.get(key, at)).transpose()?.flatten();
                match &inherited {
                    Some(value) => {
                        self.bytes += value.get_array_memory_size();
                        self.patches[at].push((self.times.len(), value.clone()));
                    }
                    None => kept
                        .extend(Some(terms.name_in_table(at)).filter(|name| terms.table.config.stores(name))),
                }
            }
            if let Some(key) = followed.as_ref().filter(|_| self.inheriting.contains(&at)) {
                let value =
                    if *cell == SentCell::Unchanged { inherited } else { Some(terms.single(at, *cell)?) };
                value.map_or(Ok(()), |value| self.inherited.set(key, at, value))?;
            }
        }
        self.operations.append_value(operation);
        self.times.append_option(self.cursor.time);
        self.commits.append_value(self.cursor.commit.position.cast_signed());
        self.changes.append_value(self.rows);
        self.kept.append_option(
            (!kept.is_empty())
                .then(|| json!(Vec::from_iter(kept.iter().map(ColumnName::as_str))).to_string()),
        );
        self.latest = self.latest.max(self.cursor.time);
        self.rows += 1;
        Ok(())
    }

    fn finish_batch(&mut self) -> Result<RecordBatch> {
        let rows = self.times.len();
        let mut columns = Vec::new();
        for (cells, patches) in self.columns.iter_mut().zip(&mut self.patches) {
            columns.push(patched(cells.finish()?, &std::mem::take(patches))?);
        }
        columns.extend([
            ArrayBuilder::finish(&mut self.operations),
            ArrayBuilder::finish(&mut self.times),
            Arc::new(Int64Array::from_value(self.cursor.terms.log.epoch.timestamp_micros(), rows)),
            ArrayBuilder::finish(&mut self.commits),
            ArrayBuilder::finish(&mut self.changes),
            ArrayBuilder::finish(&mut self.kept),
        ]);
        self.bytes = 0;
        Ok(RecordBatch::try_new(self.schema.clone(), columns)?)
    }
}

fn patched(cells: ArrayRef, patches: &[(usize, ArrayRef)]) -> Result<ArrayRef> {
    if patches.is_empty() {
        return Ok(cells);
    }
    let mut sources = vec![cells.as_ref()];
    let mut picks: Vec<(usize, usize)> = (0..cells.len()).map(|row| (0, row)).collect();
    for (row, value) in patches {
        picks[*row] = (sources.len(), 0);
        sources.push(value);
    }
    Ok(interleave(&sources, &picks)?)
}

/// Finds the updates that change a key and leave a value out, and the columns of those values.
fn inherited_values(terms: &ChangeTerms, run: &TransactionRun) -> Result<(InheritedValues, BTreeSet<usize>)> {
    let table = terms.table;
    let axis = TimeAxis::new(
        table.last_seen().map_or(TimeType::Timestamp, |state| state.manifest.time_type),
        table.config.time.zone,
    );
    let mut cursor = ChangeCursor::new(terms);
    let mut keys = HashMap::new();
    let mut columns = BTreeSet::new();
    for message in run.messages() {
        let message = message?;
        if pgoutput::is_plain_change(&message) {
            continue;
        }
        let Some(LogMessage::Update { old: Some(old), new }) = cursor.read(&message)? else { continue };
        if new.contains(&SentCell::Unchanged) {
            columns.extend((0..new.len()).filter(|at| new[*at] == SentCell::Unchanged));
            let cells = cursor.key.iter().map(|at| terms.single(*at, old[*at])).collect::<Result<_>>()?;
            let time =
                cursor.time.and_then(chrono::DateTime::from_timestamp_micros).and_then(|time| axis.at(time));
            keys.entry(cursor.key_of(&old)).or_insert(ReplacedKey { cells, time: time.unwrap_or_default() });
        }
    }
    let field =
        |at: &usize| (*at, types::field(terms.name_in_table(*at).as_str(), terms.columns[*at].1.data_type()));
    Ok((InheritedValues::read(table, keys, &Vec::from_iter(columns.iter().map(field)))?, columns))
}
