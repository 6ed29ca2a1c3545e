//! Chooses how to read the drop and the table, by the kind of drop, and reads both.

use std::collections::HashSet;

use arrow::array::RecordBatch;
use arrow::compute::concat;
use parking_lot::Mutex;
use rayon::prelude::*;

use super::awaited::AwaitedKeys;
use super::copyable;
use super::drop::{DropScan, DropScanner, Sift};
use super::sieve::Sieve;
use crate::base::{Bucketer, Error, HashBuckets, Result, SpillBudget};
use crate::merge::among_changes::Reach;
use crate::merge::guards;
use crate::merge::input::Merge;
use crate::merge::repair::Repair;
use crate::merge::snapshot::SnapshotTiming;
use crate::state::RecordHeader;
use crate::table::scan::current::{self, NewerKeys};
use crate::table::{ExactKeys, KeyFilter, ScanRequest, ScopeValues, TableRowDigest, TableScan, ValueLookup};

/// For a drop of up to this many rows, the table scan looks each key up, and skips the files and pages that have none.
const FEW_KEYS: usize = 10_000;

/// A drop that has been checked row by row, beside the table's rows that it may concern.
pub struct Scans {
    pub drop: DropScan,
    pub table: TableScan,
    /// How both were bucketed.
    pub bucketer: Bucketer,
    /// The row groups of a first drop that are stored as they are, in order. They take no part in matching.
    pub copied_groups: Vec<u32>,
    /// How many rows of a snapshot are known to repeat the table. They are in no bucket.
    pub repeats: u64,
    pub awaited: AwaitedKeys,
    /// The scope values of the table's snapshots that have the same time as this one.
    pub peer_scopes: HashSet<u128>,
}

impl Scans {
    fn new(drop: DropScan, table: TableScan, bucketer: Bucketer) -> Self {
        Self {
            drop,
            table,
            bucketer,
            copied_groups: Vec::new(),
            repeats: 0,
            awaited: AwaitedKeys::default(),
            peer_scopes: HashSet::new(),
        }
    }

    /// Frees the digests, once every key has been matched.
    pub fn free_digests(&mut self) {
        self.drop.rows = HashBuckets::default();
        self.awaited = AwaitedKeys { period: self.awaited.period, ..AwaitedKeys::default() };
        self.table.free_digests();
    }
}

#[derive(Clone, Copy)]
pub struct ScanPlanner<'a> {
    pub input: &'a Merge<'a>,
    /// The bytes that the scans may hold.
    pub memory: usize,
    /// How many touched rows fit in a wave.
    pub wave_rows: usize,
}

impl ScanPlanner<'_> {
    pub fn run(self) -> Result<Scans> {
        match (&self.input.files, self.input.snapshot()) {
            (None, _) => self.sifted_first_drop()?.map_or_else(|| self.first_drop(), Ok),
            (Some(_), Some(snapshot)) => {
                self.sifted_snapshot(snapshot)?.map_or_else(|| self.snapshot(snapshot), Ok)
            }
            (Some(_), None) => self.changes(),
        }
    }

    /// There is no table to read. Row groups that share no key with any other row are copied.
    fn first_drop(self) -> Result<Scans> {
        let (mut copied_groups, bucketer) = (self.copy_candidates(), self.bucketer());
        let drop = self.scan_whole_drop(&bucketer, &copied_groups)?;
        copied_groups
            .retain(|group_id| drop.copyable(*group_id).is_some() && drop.stats.truncations.is_empty());
        let with_shared_keys = |bucket| {
            let rows = drop.rows.sorted(bucket)?;
            let shared = rows.chunk_by(|a, b| a.key == b.key).filter(|rows| rows.len() > 1).flatten();
            Ok(shared.map(|row| row.address().group_id).collect::<HashSet<u32>>())
        };
        if !copied_groups.is_empty() {
            let sets =
                bucketer.buckets().into_par_iter().map(with_shared_keys).collect::<Result<Vec<_>>>()?;
            let with_shared_keys: HashSet<u32> = sets.into_iter().flatten().collect();
            copied_groups.retain(|group_id| !with_shared_keys.contains(group_id));
        }
        Ok(Scans { copied_groups, ..Scans::new(drop, TableScan::default(), bucketer) })
    }

    /// A faster [`Self::first_drop`] for a drop in which each key occurs once, which a sieve can check
    /// without buckets. `None` if a key occurs twice, no row group or only some candidates can be copied, or
    /// the sieve does not fit in memory.
    fn sifted_first_drop(self) -> Result<Option<Scans>> {
        let copied_groups = self.copy_candidates();
        let sieve =
            (!copied_groups.is_empty()).then(|| self.with_sieve(self.input.reader.drop.rows())).flatten();
        let Some((sieve, planner)) = sieve else { return Ok(None) };
        let bucketer = planner.bucketer();
        let drop = planner.scan_drop(&bucketer, &copied_groups, Some(&|rows| sieve.sift_first(rows)))?;
        let drop = drop.filter(|drop| {
            drop.stats.truncations.is_empty()
                && copied_groups.iter().all(|group_id| drop.copyable(*group_id).is_some())
        });
        Ok(drop.map(|drop| Scans { copied_groups, ..Scans::new(drop, TableScan::default(), bucketer) }))
    }

    /// Of the table, only the rows of the drop's keys are needed, and of those that a repair concerns.
    fn changes(self) -> Result<Scans> {
        let bucketer = self.bucketer();
        let drop = self.scan_whole_drop(&bucketer, &self.copy_candidates())?;
        let reach = Reach::of(self.input, &drop.stats.truncations);
        let (awaited, mut awaited_keys) = (AwaitedKeys::find(self.input, &bucketer, reach)?, Vec::new());
        let is_filtered = !reach.has_all_rows && !self.input.repair.is_some_and(Repair::looks_at_all_rows);
        if is_filtered {
            awaited.keys.for_each(|key| awaited_keys.push(key.0 as u32))?;
        }
        let (filter, exact_keys) = (key_filter(&drop, &awaited_keys)?, self.exact_keys()?);
        let request = ScanRequest {
            filter: is_filtered.then_some(&filter),
            exact_keys: exact_keys.as_ref().filter(|_| is_filtered),
            ..ScanRequest::default()
        };
        Ok(Scans { awaited, ..Scans::new(drop, self.scan_table(&bucketer, request)?, bucketer) })
    }

    /// Every row of both sides goes into the buckets.
    fn snapshot(self, snapshot: SnapshotTiming) -> Result<Scans> {
        let (layout, bucketer) = (self.input.data.layout, self.bucketer());
        let drop = self.scan_whole_drop(&bucketer, &self.copy_candidates())?;
        let [peer_scopes, newer] = self.known_scopes(snapshot)?;
        guards::check_scopes(&drop.stats.scopes, &newer, layout, snapshot.time)?;
        let scopes =
            (!layout.scope.is_empty()).then_some(ScopeValues { of_drop: &drop.stats.scopes, newer: &newer });
        let table = self.scan_table(
            &bucketer,
            ScanRequest { watched: &layout.watched, scopes, ..ScanRequest::default() },
        )?;
        Ok(Scans {
            awaited: AwaitedKeys::find(self.input, &bucketer, Reach::of(self.input, &[]))?,
            peer_scopes,
            ..Scans::new(drop, table, bucketer)
        })
    }

    /// A snapshot in time order mostly repeats the table's current rows. A sieve removes those repeats on
    /// both sides, and only the other keys are looked up in the table. `None` if the settings or the
    /// snapshot's time rule that out, the sieve does not fit in memory, or a key occurs twice.
    fn sifted_snapshot(self, snapshot: SnapshotTiming) -> Result<Option<Scans>> {
        let Merge { data, reader, repair, .. } = self.input;
        let (layout, live_keys) = (data.layout, self.input.live_keys());
        // A snapshot of a small scope would leave most of the sieve unrepeated.
        let is_worthwhile =
            layout.scope.is_empty() || (repair.is_none() && 2 * reader.drop.rows() >= live_keys);
        let reach = Reach::of(self.input, &[]);
        let misses_keys = snapshot.is_among_changes && (reach.has_all_rows || repair.is_some());
        let sieve = (is_worthwhile && !misses_keys && snapshot.equal_content_is_a_repeat(layout))
            .then(|| self.with_sieve(live_keys));
        let Some((sieve, mut planner)) = sieve.flatten() else { return Ok(None) };
        // The keys are needed twice, and text is slow to decode.
        let key_bytes = self.input.table_rows_concerned() * size_of::<u128>();
        let keeps_keys = key_bytes <= planner.memory / 4
            && layout.key.iter().any(|at| !layout.values.field(*at).data_type().is_primitive());
        planner.memory -= if keeps_keys { key_bytes } else { 0 };
        // A corrected row does not show what a snapshot would repeat.
        let mut unrepeated: Vec<u32> = self.input.corrected.keys().map(|key| key as u32).collect();
        let files = self.input.files.as_deref().unwrap_or_default();
        let (bucketer, mut awaited, mut newer_keys) = (planner.bucketer(), AwaitedKeys::default(), None);
        if let Some(since) = reach.since {
            awaited = AwaitedKeys::find(self.input, &bucketer, reach)?;
            let mut recorded = KeyFilter::new(awaited.reached.len());
            awaited.reached.for_each(|key| recorded.add(key.0 as u32))?;
            newer_keys = Some(NewerKeys { since, recorded, found: Mutex::default() });
        }
        let known_keys =
            current::for_each(data, files, keeps_keys, newer_keys.as_ref(), &|rows| match unrepeated
                .is_empty()
            {
                true => sieve.add(rows.iter().copied()),
                false => {
                    sieve.add(rows.iter().copied().filter(|(key, _)| !self.input.corrected.contains(*key)))
                }
            })?;
        unrepeated.extend(newer_keys.into_iter().flat_map(|newer| newer.found.into_inner()));
        let Some(drop) =
            planner.scan_drop(&bucketer, &self.copy_candidates(), Some(&|rows| sieve.sift_repeats(rows)))?
        else {
            return Ok(None);
        };
        // The filter lets a few repeated keys through. Their rows are taken out of scope, or they would count
        // as deleted.
        unrepeated.extend(sieve.unrepeated());
        let filter = key_filter(&drop, &unrepeated)?;
        let repeated_keys = Mutex::new(Vec::new());
        let protect_repeats = |rows: &mut [TableRowDigest]| {
            for at in sieve.repeated_among(rows.iter().map(|row| (row.key, row.content()))) {
                if rows[at].span().current {
                    rows[at].leave_scope();
                    repeated_keys.lock().push(rows[at].key);
                }
            }
        };
        let newer = &HashSet::new();
        let request = ScanRequest {
            filter: Some(&filter),
            known_keys: Some(&known_keys),
            watched: &layout.watched,
            scopes: (!layout.scope.is_empty()).then_some(ScopeValues { of_drop: &drop.stats.scopes, newer }),
            adjust: Some(&protect_repeats),
            ..ScanRequest::default()
        };
        let table = self.scan_table(&bucketer, request)?;
        // A key that was repeated, and that has another row in the buckets, is in the drop twice.
        let (mut repeated_keys, mut has_key_twice) = (repeated_keys.into_inner(), false);
        if !repeated_keys.is_empty() {
            repeated_keys.par_sort_unstable();
            drop.rows.for_each(|row| has_key_twice |= repeated_keys.binary_search(&row.key).is_ok())?;
        }
        let scans = Scans { repeats: sieve.sifted(), awaited, ..Scans::new(drop, table, bucketer) };
        Ok((!has_key_twice && !sieve.has_given_up()).then_some(scans))
    }

    /// A sieve for `rows` rows, and a planner with the memory that is left. `None` if the sieve does not fit.
    fn with_sieve(self, rows: usize) -> Option<(Sieve, Self)> {
        let sieve = Sieve::new(rows, self.memory / 6 * 5)?;
        let memory = self.memory - sieve.bytes();
        Some((sieve, Self { memory, ..self }))
    }

    fn bucketer(&self) -> Bucketer {
        let Merge { reader, data, .. } = self.input;
        let rows = reader.drop.rows().max(self.input.table_rows_concerned());
        Bucketer::new(rows, data.tuning.bucket_rows.min(self.wave_rows / 4), self.memory / 2)
            .skipping(data.shard.bits())
    }

    /// The row groups that may be stored as they are: those of a first drop, or of one that may change keys in bulk.
    fn copy_candidates(&self) -> Vec<u32> {
        let (drop, data) = (self.input.reader.drop, self.input.data);
        let may_copy = match self.input.files {
            None => data.layout.rules.first_version_is_plain(),
            Some(_) => self.input.fewest_keys_in_bulk().is_some_and(|fewest| drop.rows() >= fewest),
        };
        drop.group_ids()
            .filter(|group_id| may_copy && copyable::is_worth_copying(drop, *group_id, data.tuning))
            .collect()
    }

    fn scan_whole_drop(&self, bucketer: &Bucketer, copy_candidates: &[u32]) -> Result<DropScan> {
        self.scan_drop(bucketer, copy_candidates, None)?
            .ok_or_else(|| Error::bug("a scan without a sieve was stopped"))
    }

    /// `None` if `sift` stopped it.
    fn scan_drop(
        &self,
        bucketer: &Bucketer,
        copy_candidates: &[u32],
        sift: Option<Sift>,
    ) -> Result<Option<DropScan>> {
        let (Merge { check, .. }, checks) = (self.input, self.input.row_checks());
        let scanner = DropScanner {
            checks,
            bucketer,
            value_budget: &SpillBudget::new(self.memory / 5),
            copy_candidates,
            has_table: self.input.files.is_some(),
            sift,
            least_encoded_rows: self.input.data.tuning.large_file_rows,
        };
        let Some(mut scan) = scanner.run()? else { return Ok(None) };
        let verdict = check(&scan.stats);
        // Otherwise they are judged once the fold has found the conflicts too.
        if scan.is_cut_off || verdict.is_err() {
            scan.bad_rows.check(checks)?;
        }
        verdict?;
        scan.rows.check_fit(bucketer).map_err(|error| error.in_drop(""))?;
        scan.stats.scopes.extend(&self.input.other_scopes);
        scan.stats.truncations.extend_from_slice(&self.input.arrival.truncations);
        Ok(Some(scan))
    }

    fn scan_table(&self, bucketer: &Bucketer, request: ScanRequest) -> Result<TableScan> {
        let Merge { data, .. } = self.input;
        let request = ScanRequest { tracked: true, stores_caches: !data.is_read_only, ..request };
        TableScan::run(data, self.input.files.as_deref().unwrap_or_default(), &request, bucketer)
    }

    /// `None` unless the drop is small, and the files without its keys can stay as they are.
    fn exact_keys(&self) -> Result<Option<ExactKeys>> {
        let Merge { reader, data, .. } = self.input;
        let has_unstored_file = self.input.files.iter().flatten().any(|file| file.uncommitted.is_some());
        let keys = match self.input.repair {
            _ if self.input.rewrites_all || has_unstored_file => return Ok(None),
            None if (1..=FEW_KEYS).contains(&reader.drop.rows()) => {
                let keys = reader.drop.group_ids().map(|group_id| reader.keys(group_id, None));
                keys.collect::<Result<Vec<_>>>()?.concat()
            }
            Some(Repair::Correct { number, .. }) => {
                let key_of = |(_, values): (_, RecordBatch)| {
                    data.layout.key.iter().map(|at| values.column(*at).clone()).collect()
                };
                self.input.corrected.find(*number).map(key_of).into_iter().collect()
            }
            _ => return Ok(None),
        };
        let column = |at: usize| concat(&keys.iter().map(|key| key[at].as_ref()).collect::<Vec<_>>());
        let columns = (0..data.layout.key.len()).map(column).collect::<Result<Vec<_>, _>>()?;
        let mut hashes = data.layout.hash_keys(&columns, columns.first().map_or(0, |column| column.len()));
        let fields = data.layout.subset(&data.layout.key);
        let values =
            ValueLookup::new(fields.fields().iter().cloned().zip(columns).collect()).of_keys(hashes.clone());
        hashes.sort_unstable();
        Ok(Some(ExactKeys { values, hashes, keeps_rows: reader.config.deletion_vectors }))
    }

    /// The scope values that the table's snapshots have covered at this one's time, and those after it if that makes it late.
    fn known_scopes(&self, snapshot: SnapshotTiming) -> Result<[HashSet<u128>; 2]> {
        let (Merge { data, arrival, .. }, mut known) = (self.input, [HashSet::new(), HashSet::new()]);
        if !data.layout.scope.is_empty()
            && (snapshot.may_be_late_for_scope || arrival.is_journaled || arrival.corrects.is_some())
        {
            for RecordHeader { key, time, sequence, .. } in
                data.records().scopes_since(&self.input.manifest.records, snapshot.time)?
            {
                if !self.input.manifest.drops.retracted.contains_key(&sequence)
                    && (time == snapshot.time || snapshot.may_be_late_for_scope)
                {
                    known[usize::from(time > snapshot.time)].insert(key);
                }
            }
        }
        Ok(known)
    }
}

/// A filter of the keys in a drop's buckets, and of these others.
fn key_filter(drop: &DropScan, others: &[u32]) -> Result<KeyFilter> {
    let mut filter = KeyFilter::new(drop.rows.len() + others.len());
    drop.rows.for_each(|row| filter.add(row.key as u32))?;
    others.iter().for_each(|key| filter.add(*key));
    Ok(filter)
}
