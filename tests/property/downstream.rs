//! What a job downstream sees: each commit's changes, and the stamps of the versions.

use std::collections::BTreeMap;
use std::sync::Mutex;

use annals::{ChangesOptions, ReadOptions, Rows, TableVersion};
use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use rand::prelude::*;

use super::model::{self, Correction, Drop, Settings};
use crate::support::{Sandbox, grid};

pub struct Downstream {
    has_feed: bool,
    maps_columns: bool,
    pub is_partitioned: bool,
    has_stamps: bool,
    pub has_uuid: bool,
    /// The last version that it has followed, with its rows.
    seen: Option<(u64, RowsByIdentity)>,
}

/// Rows as lines, each under its key and its `valid_from`.
type RowsByIdentity = BTreeMap<String, String>;

pub fn all_of(rows: Rows) -> RecordBatch {
    concat_batches(&rows.schema().clone(), &rows.collect::<Result<Vec<_>, _>>().unwrap()).unwrap()
}

impl Downstream {
    pub fn new(random: &mut StdRng) -> Self {
        let has_stamps = random.random_bool(0.4);
        let (has_feed, has_uuid) = (random.random(), has_stamps && random.random());
        let (maps_columns, is_partitioned) = (random.random_bool(0.3), random.random_bool(0.15));
        Self { has_feed, maps_columns, is_partitioned, has_stamps, has_uuid, seen: None }
    }

    pub fn toml(&self) -> String {
        let lines = [
            (self.has_feed, "change_feed = true"),
            (self.maps_columns, "column_mapping = true"),
            (self.is_partitioned, "partition_by = ['id']"),
            (self.has_stamps, "columns.updated = 'began'"),
            (self.has_uuid, "columns.surrogate_type = 'uuid'"),
        ];
        lines.into_iter().filter(|(is_on, _)| *is_on).map(|(_, line)| format!("{line}\n")).collect()
    }

    /// For a new table with the same settings.
    pub fn start_again(&mut self) {
        self.seen = None;
    }

    /// Goes on from a copy of the newest version.
    pub fn reload(&mut self, sandbox: &Sandbox) {
        let rows = all_of(sandbox.project().read("t", &ReadOptions::default()).unwrap());
        self.seen = Some((sandbox.delta().version().unwrap(), by_identity(&rows)));
    }

    /// The changes since the last call must be the differences between the versions.
    pub fn follow(&mut self, sandbox: &Sandbox) {
        let (project, mut options) = (sandbox.project(), ChangesOptions::default());
        options.since = self.seen.as_ref().map(|(version, _)| TableVersion::Number(*version));
        let changes = all_of(project.changes("t", &options).unwrap());
        let (first, mut before) =
            self.seen.take().map_or_else(Default::default, |(version, rows)| (version + 1, rows));
        let (newest, mut expected) = (sandbox.delta().version().unwrap(), Vec::new());
        for version in first..=newest {
            let mut options = ReadOptions::default();
            options.version = TableVersion::Number(version);
            let after = by_identity(&all_of(project.read("t", &options).unwrap()));
            for (rows, others, [alone, differing]) in [
                (&before, &after, ["delete", "update_preimage"]),
                (&after, &before, ["insert", "update_postimage"]),
            ] {
                for (identity, row) in
                    rows.iter().filter(|(identity, row)| others.get(*identity) != Some(row))
                {
                    let kind = if others.contains_key(identity) { differing } else { alone };
                    expected.push(format!("{row} | {kind} | {version}"));
                }
            }
            before = after;
        }
        expected.sort();
        let without_time = changes.project(&Vec::from_iter(0..changes.num_columns() - 1)).unwrap();
        assert_eq!(grid::lines(&without_time), expected);
        self.seen = Some((newest, before));
    }

    /// `began` must be the start that the version has without `first_start`, and a UUID must follow from that and the key.
    pub fn check_stamps(
        &self,
        rows: &RecordBatch,
        settings: &Settings,
        drops: &[Drop],
        corrections: &[Correction],
    ) {
        if !self.has_stamps {
            return;
        }
        let key_and_start = |line: String| {
            let cells: Vec<&str> = line.split(" | ").collect();
            format!("{} | {}", cells[0], cells[cells.len() - 4])
        };
        let plain = model::table(&Settings { first_start: None, ..settings.clone() }, drops, corrections);
        let mut expected: Vec<String> = plain.into_iter().map(key_and_start).collect();
        expected.sort();
        assert_eq!(grid::lines(&grid::select(rows, &["id", "began"])), expected);

        static OF_ALL_TABLES: Mutex<BTreeMap<String, String>> = Mutex::new(BTreeMap::new());
        for line in grid::lines(&grid::select(rows, &["sk", "id", "began"])).iter().filter(|_| self.has_uuid)
        {
            let (uuid, version) = line.split_once(" | ").unwrap();
            for (one, other) in [(uuid, version), (version, uuid)] {
                let known =
                    OF_ALL_TABLES.lock().unwrap().entry(one.to_owned()).or_insert(other.to_owned()).clone();
                assert_eq!(known, other);
            }
        }
    }
}

fn by_identity(rows: &RecordBatch) -> RowsByIdentity {
    let identity = grid::select(rows, &["id", "valid_from"]);
    let line = |batch: &RecordBatch, row| grid::lines(&batch.slice(row, 1)).remove(0);
    (0..rows.num_rows()).map(|row| (line(&identity, row), line(rows, row))).collect()
}
