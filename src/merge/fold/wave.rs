//! Folds one wave: fetches what its keys need, runs the rules on them, and applies the guards on keys.

use rayon::prelude::*;

use super::changes::WaveChanges;
use super::context::FoldContext;
use super::key_guards;
use super::key_merger::{FetchedRecords, KeyMerger};
use super::needs::{self, ObservedBucket};
use super::observations::Observer;
use crate::base::{Result, RowAddress, progress};
use crate::merge::matching::MatchedBucket;
use crate::merge::values::{ValueCache, WaveValues};
use crate::schema::Time;
use crate::source::DropRowDigest;
use crate::state::{FoundRecord, FoundRecords};

/// The changes refer to values in the cache that comes with them. Their edits are in order of address.
pub fn fold_wave<'a>(
    context: &FoldContext<'a>,
    wave: usize,
    matched: Vec<MatchedBucket>,
    source: &mut WaveValues,
) -> Result<(WaveChanges, ValueCache<'a>)> {
    let (layout, mut values) = (context.layout, ValueCache::new(context.layout));
    values.truncations = context.known_snapshots.iter().flat_map(|known| known.positions.clone()).collect();
    let outdated: Vec<RowAddress> = matched.iter().flat_map(|bucket| &bucket.outdated).copied().collect();
    key_guards::check_not_outdated(&outdated, context)?;

    let drop_rows = matched.iter().flat_map(|bucket| bucket.drop_rows.iter().chain(&bucket.recorded));
    let drop_rows = drop_rows.map(DropRowDigest::address).collect();
    let drop_values = source.fetch_from_drop(wave, drop_rows, &mut values)?;
    let observer = Observer { context, values: &values, fetched: &drop_values };
    let (mut buckets, conflicts): (Vec<_>, Vec<Vec<_>>) =
        matched.par_iter().map(|bucket| ObservedBucket::new(bucket, &observer, context)).unzip();

    needs::find_late_keys(&mut buckets, context)?;
    let late_keys = buckets.iter().flat_map(ObservedBucket::keys).filter(|(_, needs)| needs.whole_history);
    let late_keys: Vec<u128> = late_keys.map(|(key, _)| key.key).collect();
    let new_times = matched.iter().flat_map(|bucket| &bucket.drop_rows).map(|row| row.time);
    let mut fetch = |found: FoundRecords| {
        let with_cells =
            found.found.iter().filter(|record| record.header.kind.has_cells()).map(FoundRecord::address);
        let values =
            values.fetch(with_cells.collect(), |group, rows| found.read(group, rows, &layout.values));
        values.map(|values| FetchedRecords { found, values })
    };
    let records = fetch(context.find_records(&late_keys, Time::MIN)?)?;
    let journal = fetch(context.find_journal(&late_keys, new_times)?)?;
    let table_rows = buckets.par_iter().flat_map_iter(|bucket| bucket.rows_to_fetch(layout)).collect();
    let table_values = source.fetch_from_table(wave, table_rows, &mut values)?;

    let corrected = &context.input.corrected.values;
    let corrections_batch = if corrected.num_rows() > 0 { values.push(corrected.clone())? } else { 0 };
    let merger = KeyMerger { context, values: &values, records, journal, table_values, corrections_batch };
    let bar = progress::bar("merging", matched.iter().map(|bucket| bucket.keys.len()).sum());
    let fold_bucket = |bucket: ObservedBucket| {
        bar.inc(bucket.matched.keys.len() as u64);
        merger.fold_bucket(&bucket)
    };
    // A few buckets at a time, so that the next ones use their memory again.
    let (mut changes, at_once) = (WaveChanges::default(), 4 * rayon::current_num_threads());
    let rounds = buckets.len().div_ceil(at_once);
    let mut buckets = buckets.into_iter();
    for round in 0..rounds {
        let some = Vec::from_iter(buckets.by_ref().take(at_once));
        let by_bucket: Vec<WaveChanges> = some.into_par_iter().map(fold_bucket).collect();
        changes = by_bucket.into_iter().fold(changes, WaveChanges::and);
        if round == 0 {
            changes.make_room(rounds - 1);
        }
    }
    changes.conflicts.extend(conflicts.concat());
    key_guards::check_none_too_short(&changes.too_short, context, &values)?;
    key_guards::check_log_continues(&changes.far_moved, context, &values)?;
    key_guards::check_erased(&changes.erased, context, &values)?;
    key_guards::warn_of_unfilled(changes.unfilled, context);
    changes.edits.par_sort_by_cached_key(|edit| edit.at);
    // New rows keep the drop's own order, and with it any clustering that the drop has.
    changes.added.par_sort_by_cached_key(|version| (version.values.base.batch, version.values.base.index));
    Ok((changes, values))
}
