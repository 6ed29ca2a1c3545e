//! `annals changes`: the rows that each commit has changed, in the form of Delta's change data feed.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef};
use rayon::iter::Either;

use super::rows::Rows;
use super::versions::{self, TableVersion};
use crate::base::{Diagnosis, Error, Result, Tuning, or_error, read_ahead};
use crate::delta::change_feed::{self, COMMIT_TIMESTAMP, COMMIT_VERSION};
use crate::delta::{DataFile, DeltaLog, Snapshot};
use crate::ops::audit::past::{self, AuditedSpan};
use crate::schema::{ColumnName, TimeType, types};
use crate::state::audit_segments::AuditedVersion;
use crate::table::{ChangedRows, ComparedVersion, Layout, Operation, Table, TableState};

/// Which commits to read the changes of.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct ChangesOptions {
    /// The changes begin with the commit after this version. `None` begins with the table's first.
    pub since: Option<TableVersion>,
    /// The last commit.
    pub until: TableVersion,
    /// Whether the range may have an erasure. The erased keys are in no change, so a copy keeps them.
    pub across_erasure: bool,
}

/// A commit that changes data.
struct ChangingCommit {
    version: u64,
    /// In microseconds since 1970.
    time: Option<i64>,
    source: ChangeSource,
}

enum ChangeSource {
    ChangeFiles(Vec<DataFile>),
    DataFiles([ComparedVersion; 2]),
}

/// The columns that the table has had in a range of versions, each in a type that holds all its values.
#[derive(Default)]
struct ColumnsInRange(Vec<FieldRef>);

pub fn changes(table: &mut Table, options: &ChangesOptions) -> Result<Rows> {
    let until = versions::number(table, &options.until, "--until-time")?;
    let since = match &options.since {
        Some(TableVersion::At(time)) => versions::last_by(table, time, "--since-time")?,
        other => other.as_ref().map(|since| versions::number(table, since, "")).transpose()?,
    };
    check_range(table, since, until)?;
    let mut range = CommitRange {
        table,
        until,
        across_erasure: options.across_erasure,
        commits: Vec::new(),
        columns: ColumnsInRange::default(),
    };
    let since = range.add_audited(since)?;
    range.add_logged(since)?;
    let (commits, columns) = (range.commits, Arc::new(Schema::new(range.columns.0)));
    if let Some(name) = change_feed::reserved_column(&columns) {
        return Err(Error::usage(format!(
            "the table has a column `{name}`, and `changes` needs that name for one of its own. Rename it with a migration, and ask for the changes since that version"
        )));
    }
    let added = [(COMMIT_VERSION, DataType::Int64), (COMMIT_TIMESTAMP, TimeType::Timestamp.data_type())];
    let added = added.map(|(name, data_type)| types::field(name, data_type));
    let schema = Arc::new(Schema::new([&change_feed::file_schema(&columns).fields()[..], &added].concat()));
    let (log, tuning, whole) = (table.log.clone(), table.tuning, schema.clone());
    let of_commit = move |ChangingCommit { version, time, source }| {
        let schema = whole.clone();
        or_error(source.read(&columns, &log, tuning)).map(move |rows| {
            let rows = rows?;
            let constant = |value: Option<i64>| Int64Array::from(vec![value; rows.num_rows()]);
            let added: [ArrayRef; 2] =
                [Arc::new(constant(Some(version.cast_signed()))), TimeType::Timestamp.column(constant(time))];
            Ok(RecordBatch::try_new(schema.clone(), [rows.columns(), &added].concat())?)
        })
    };
    Ok(Rows::new(schema, tuning, commits.into_iter().flat_map(of_commit)))
}

fn check_range(table: &mut Table, since: Option<u64>, until: u64) -> Result<()> {
    since.filter(|since| *since > until).map_or(Ok(()), |since| {
        past::at(table, since)?;
        Err(Error::usage(format!(
            "the changes would begin after version {since}, and end with version {until}. Swap the two"
        )))
    })?;
    let logged = past::oldest_logged(table)?;
    if since.unwrap_or(0) >= logged {
        return Ok(());
    }
    let oldest = past::oldest_audited(table)?.unwrap_or(logged);
    if since.unwrap_or(0) >= oldest {
        return Ok(());
    }
    Err(match table.log.entry(oldest)? {
        Some(entry) if entry.operation() == Operation::Forget.name() => erased(table, oldest),
        _ => reload(table, format!("`vacuum` or `forget` has ended the versions before {oldest}")),
    })
}

fn erased(table: &Table, version: u64) -> Error {
    reload(table, format!("`forget` has erased keys in version {version}"))
}

fn reload(table: &Table, cause: String) -> Error {
    let name = &table.config.name;
    Error::usage(format!(
        "{cause}, so these changes cannot be shown. Reload your copy with `annals read {name} --version N`, and then ask for the \
         changes since N"
    ))
    .diagnosed(Diagnosis::Gone)
}

/// The commits up to some version that change data, and the table's columns among them.
struct CommitRange<'a> {
    table: &'a mut Table,
    until: u64,
    across_erasure: bool,
    commits: Vec<ChangingCommit>,
    columns: ColumnsInRange,
}

impl CommitRange<'_> {
    /// Adds those after `since` that begin from a version which is no longer in the log. Returns where the others begin.
    fn add_audited(&mut self, since: Option<u64>) -> Result<Option<u64>> {
        let (oldest_logged, mut first) = (past::oldest_logged(self.table)?, since.unwrap_or(0));
        if first >= oldest_logged {
            return Ok(since);
        }
        let (last, mut previous) = (self.until.min(oldest_logged), None::<TableState>);
        while first <= last {
            let lacks = |table: &Table, version| reload(table, format!("the audit lacks version {version}"));
            let span =
                AuditedSpan::open(self.table, first..=last)?.ok_or_else(|| lacks(self.table, first))?;
            let (start, whole) = (first, span.whole_version(first)?);
            for facts in span.versions().take_while(|facts| facts.version <= last) {
                if facts.version != first {
                    return Err(lacks(self.table, first));
                } else if Some(first) == since {
                    self.columns.add(&whole, None)?;
                } else if first == start {
                    self.add_between(previous.as_ref(), &whole, facts)?;
                } else {
                    let [earlier, later] = span.around(first)?;
                    self.add_between(Some(&earlier), &later, facts)?;
                }
                first += 1;
            }
            previous = (first <= last).then(|| span.whole_version(first - 1)).transpose()?;
        }
        Ok(Some(last))
    }

    fn add_between(
        &mut self,
        earlier: Option<&TableState>,
        later: &TableState,
        facts: AuditedVersion,
    ) -> Result<()> {
        if facts.is_erasure {
            return self.pass_erasure(facts.version);
        }
        if earlier.is_none_or(|earlier| earlier.snapshot.schema != later.snapshot.schema) {
            self.columns.add(later, earlier)?;
        }
        let layout = |state| self.table.layout(state).map(Arc::new);
        let former = earlier
            .map(|earlier| layout(earlier).map(|layout| (earlier.snapshot.clone(), layout)))
            .transpose()?;
        let source = ChangeSource::between(former.as_ref(), &later.snapshot, &layout(later)?);
        self.commits.push(ChangingCommit { version: facts.version, time: facts.time, source });
        Ok(())
    }

    fn pass_erasure(&self, version: u64) -> Result<()> {
        let error = erased(self.table, version);
        let remedy = "If you erase those keys in your copy yourself, add --across-erasure";
        if self.across_erasure {
            Ok(())
        } else {
            Err(Error::usage(format!("{error}. {remedy}")).diagnosed(Diagnosis::Gone))
        }
    }

    fn add_logged(&mut self, since: Option<u64>) -> Result<()> {
        if since == Some(self.until) && !self.columns.0.is_empty() {
            return Ok(());
        }
        self.table.at(self.until)?;
        let mut previous: Option<(Snapshot, Arc<Layout>)> = None;
        if let Some(state) = since.map(|since| self.table.at(since)).transpose()? {
            self.columns.add(&state, None)?;
            previous = Some((state.snapshot.clone(), Arc::new(self.table.layout(&state)?)));
        }
        for version in since.map_or(0, |since| since + 1)..=self.until {
            let table = &mut *self.table;
            let (snapshot, entry) = table.log.next(previous.as_ref().map(|(snapshot, _)| snapshot))?;
            let layout = match &previous {
                Some((earlier, layout)) if earlier.schema == snapshot.schema => layout.clone(),
                _ => {
                    let (state, earlier) =
                        (table.at(version)?, version.checked_sub(1).map(|before| table.at(before)));
                    self.columns.add(&state, earlier.transpose()?.as_deref())?;
                    Arc::new(table.layout(&state)?)
                }
            };
            let is_remapped =
                previous.as_ref().is_some_and(|(earlier, _)| !earlier.reads_files_like(&snapshot));
            let time = table.log.time_of_entry(version, Some(&entry))?;
            let source = match entry.change_files.is_empty() || is_remapped {
                _ if entry.operation() == Operation::Forget.name() => {
                    self.pass_erasure(version).map(|()| None)?
                }
                false => Some(ChangeSource::ChangeFiles(entry.change_files.clone())),
                true => (entry.changes_data || is_remapped)
                    .then(|| ChangeSource::between(previous.as_ref(), &snapshot, &layout)),
            };
            let time = time.map(|time| time.timestamp_micros());
            self.commits.extend(source.map(|source| ChangingCommit { version, time, source }));
            previous = Some((snapshot, layout));
        }
        Ok(())
    }
}

impl ColumnsInRange {
    /// The columns of the newest version come first, and then those that it no longer has.
    fn add(&mut self, state: &TableState, previous: Option<&TableState>) -> Result<()> {
        let is_empty =
            |state: &TableState, name: &ColumnName| state.manifest.empty_columns.contains(name.folded());
        let mut former = std::mem::take(&mut self.0);
        for field in state.snapshot.schema.fields() {
            let (name, new) = (ColumnName::of(field), field.data_type());
            let known = former.iter().position(|old| ColumnName::of(old) == name).map(|at| former.remove(at));
            let data_type = match known.as_ref().map(|old| old.data_type()) {
                None => new,
                Some(_) if previous.is_some_and(|previous| is_empty(previous, &name)) => new,
                Some(old) if is_empty(state, &name) || types::is_wider(new, old) => old,
                Some(old) if types::is_wider(old, new) => new,
                Some(old) if [old, new].iter().all(|own| types::is_wider(own, &DataType::Utf8)) => {
                    &DataType::Utf8
                }
                Some(_) => {
                    let version = state.snapshot.version;
                    return Err(Error::usage(format!(
                        "column `{name}` has another type from version {version} on, and no type holds both. Reload your copy \
                         at that version, and then ask for the changes since"
                    )));
                }
            };
            self.0.push(types::field(field.name(), data_type.clone()));
        }
        self.0.append(&mut former);
        Ok(())
    }
}

impl ChangeSource {
    fn between(earlier: Option<&(Snapshot, Arc<Layout>)>, later: &Snapshot, layout: &Arc<Layout>) -> Self {
        let only_in = |files: Vec<&DataFile>, layout: &Arc<Layout>| ComparedVersion {
            files: files.into_iter().map(|file| DataFile { stats: None, ..file.clone() }).collect(),
            layout: layout.clone(),
        };
        Self::DataFiles(match earlier {
            Some((earlier, former_layout)) => [
                only_in(earlier.files_that_differ_from(later), former_layout),
                only_in(later.files_that_differ_from(earlier), layout),
            ],
            None => [only_in(Vec::new(), layout), only_in(later.files().collect(), layout)],
        })
    }

    /// As rows of a change file of a table with these columns.
    fn read(
        self,
        columns: &SchemaRef,
        log: &DeltaLog,
        tuning: Tuning,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
        Ok(match self {
            Self::DataFiles(versions) => {
                let changed = ChangedRows::between(&versions, columns, log, tuning)?;
                let changed = Arc::new(changed);
                let groups = changed.group_ids().into_iter().map(move |group_id| {
                    let changed = changed.clone();
                    Ok((changed.decoded_bytes_in(group_id), move || Ok(changed.read(group_id))))
                });
                Either::Left(read_ahead(tuning, groups))
            }
            Self::ChangeFiles(files) => {
                let (log, schema) = (log.clone(), change_feed::file_schema(columns));
                let groups_of = move |file: DataFile| {
                    let (parquet, schema) = (log.open_file(&file, &schema)?, schema.clone());
                    Ok(parquet.groups().map(move |group| {
                        let (parquet, schema) = (parquet.clone(), schema.clone());
                        Ok((parquet.decoded_bytes_in(group), move || parquet.stream_as(group, &schema, None)))
                    }))
                };
                Either::Right(read_ahead(tuning, files.into_iter().map(groups_of).flat_map(or_error)))
            }
        })
    }
}
