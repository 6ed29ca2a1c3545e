//! What two versions of the table say differently about each key.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Fields, Schema};
use rayon::prelude::*;

use crate::base::{Bucketer, Result, RowAddress, join_by_key};
use crate::config::MigrationStep;
use crate::merge::ValueCache;
use crate::rules::{CellLookup, RowRef};
use crate::schema::ColumnName;
use crate::table::{DataFiles, Layout, ScanRequest, Table, TableRowDigest, TableScan, TableState};

/// The rows of the files that one version has and the other lacks. Rows in shared files are the same.
pub struct VersionComparison {
    bucketer: Bucketer,
    sides: [TableScan; 2],
}

impl VersionComparison {
    /// The layout that holds the columns of both versions.
    pub fn layout(table: &Table, [from, to]: [&TableState; 2]) -> Result<Layout> {
        let age = |state: &TableState| (state.manifest.migrations.len(), state.snapshot.version);
        let [older, newer] = if age(from) < age(to) { [from, to] } else { [to, from] };
        let (old_fields, new_fields) = (older.snapshot.schema.fields(), newer.snapshot.schema.fields());
        let only_older =
            old_fields.iter().filter(|field| ColumnName::of(field).position(new_fields).is_none());
        let migrations = table
            .config
            .migrations
            .iter()
            .take(newer.manifest.migrations.len())
            .skip(older.manifest.migrations.len());
        let renamed: Vec<(ColumnName, ColumnName)> = (migrations.flat_map(|migration| &migration.steps))
            .filter_map(|step| {
                if let MigrationStep::Rename(old, new) = step {
                    Some((old.clone(), new.clone()))
                } else {
                    None
                }
            })
            .collect();
        let only_older =
            only_older.filter(|field| renamed.iter().all(|(old, _)| *old != ColumnName::of(field)));
        let fields: Fields = new_fields.iter().chain(only_older).cloned().collect();
        let config = table.config.after_migrations(newer.manifest.migrations.len());
        let layout =
            Layout::new(&config, Arc::new(Schema::new(fields)), &Fields::empty(), newer.manifest.time_type)?;
        Ok(Layout { former_names: renamed, ..layout })
    }

    pub fn new(data: &DataFiles, [from, to]: [&TableState; 2]) -> Result<Self> {
        let layout = data.layout;
        let untracked = |at: &usize| !layout.tracked.contains(at) && !layout.key.contains(at);
        let untracked: Vec<usize> = (0..layout.values.fields().len()).filter(untracked).collect();
        let request = ScanRequest { tracked: true, watched: &untracked, ..ScanRequest::default() };
        let bucketer = Bucketer::new(
            from.manifest.rows.max(to.manifest.rows) as usize,
            data.tuning.bucket_rows,
            data.tuning.spare_bytes,
        );
        let as_named_now = Layout { former_names: Vec::new(), ..layout.clone() };
        let side = |state: &TableState, other: &TableState| {
            let layout = if state.manifest.migrations.len() < other.manifest.migrations.len() {
                layout
            } else {
                &as_named_now
            };
            TableScan::run(
                &DataFiles { layout, ..*data },
                &state.snapshot.files_not_in(&other.snapshot),
                &request,
                &bucketer,
            )
        };
        let sides = [side(from, to)?, side(to, from)?];
        Ok(Self { bucketer, sides })
    }

    /// What `compare` finds for each key, given its rows on either side, in order of key hash.
    pub fn each_key<T: Send>(
        &self,
        compare: impl Fn(u128, &[TableRowDigest], &[TableRowDigest]) -> Option<T> + Sync,
    ) -> Result<Vec<T>> {
        let in_bucket = |bucket| {
            let (from, to) = (self.sides[0].bucket(bucket)?, self.sides[1].bucket(bucket)?);
            Ok(join_by_key(&from, &to)
                .filter_map(|(key, from, to)| compare(key, from, to))
                .collect::<Vec<T>>())
        };
        Ok(self
            .bucketer
            .buckets()
            .into_par_iter()
            .map(in_bucket)
            .collect::<Result<Vec<_>>>()?
            .into_iter()
            .flatten()
            .collect())
    }
}

pub enum Difference {
    Inserted,
    /// With the columns that differ.
    Changed(Vec<String>),
    Deleted,
}

pub struct Diff {
    /// The key's columns, with a row for each difference.
    pub keys: RecordBatch,
    /// In order of key, each with its row in `keys`.
    pub differences: Vec<(usize, Difference)>,
}

/// Compares each key's current version.
pub fn diff(table: &mut Table, from: u64, to: u64) -> Result<Diff> {
    let (from, to) = (table.at(from)?, table.at(to)?);
    let layout = VersionComparison::layout(table, [&from, &to])?;
    let comparison = VersionComparison::new(&table.data(&layout), [&from, &to])?;
    let pairs: Vec<[Option<RowAddress>; 2]> = comparison.each_key(|_, from, to| {
        let current = [from, to].map(|rows| rows.iter().rfind(|row| row.span().current));
        (current[0].map(TableRowDigest::content) != current[1].map(TableRowDigest::content))
            .then(|| current.map(|row| row.map(TableRowDigest::address)))
    })?;
    let mut values = ValueCache::new(&layout)?;
    let mut fetch = |side: usize| {
        let rows = pairs.iter().filter_map(|pair| pair[side]).collect();
        values.fetch(rows, |group_id, rows| comparison.sides[side].read(group_id, rows, &layout.values))
    };
    let fetched = [fetch(0)?, fetch(1)?];
    let rows: Vec<[Option<RowRef>; 2]> =
        pairs.iter().map(|pair| [0, 1].map(|side| pair[side].map(|at| fetched[side].row(at)))).collect();
    let key_column =
        |at: &usize| values.column(*at, rows.iter().map(|[from, to]| to.or(*from).unwrap_or(RowRef::UNREAD)));
    let keys = RecordBatch::try_new(
        layout.subset(&layout.key),
        layout.key.iter().map(key_column).collect::<Result<_>>()?,
    )?;
    let difference = |pair: &[Option<RowRef>; 2]| match *pair {
        [Some(from), Some(to)] => {
            let differing = layout
                .values
                .fields()
                .iter()
                .enumerate()
                .filter(|(at, _)| values.hash(from, *at) != values.hash(to, *at));
            Difference::Changed(differing.map(|(_, field)| field.name().clone()).collect())
        }
        [None, _] => Difference::Inserted,
        [_, None] => Difference::Deleted,
    };
    let mut differences: Vec<(usize, Difference)> = rows.iter().map(difference).enumerate().collect();
    // Two columns that swapped names leave cached hashes that differ.
    differences
        .retain(|(_, difference)| !matches!(difference, Difference::Changed(columns) if columns.is_empty()));
    let order = layout.sorter(&layout.key)?.convert_columns(keys.columns())?;
    differences.sort_unstable_by_key(|(row, _)| order.row(*row));
    Ok(Diff { keys, differences })
}
