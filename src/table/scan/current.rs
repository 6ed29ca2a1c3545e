//! A pass over a table's current rows that gives only the hashes of their keys and contents.

use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{Schema, SchemaRef};
use parking_lot::Mutex;
use rayon::prelude::*;

use super::key_filter::KeyFilter;
use super::request::KnownKeys;
use crate::base::{Result, progress};
use crate::delta::DataFile;
use crate::parquet::ParquetFile;
use crate::rules::Span;
use crate::schema::Time;
use crate::state::RowHashes;
use crate::table::data_files::DataFiles;
use crate::table::layout::Layout;

/// Receives a batch of rows, each as its key's hash and its
/// [`TableRowDigest::content`](super::TableRowDigest::content).
type ContentVisitor<'a> = &'a (dyn Fn(&[(u128, u128)]) + Sync);

/// For a snapshot among changes: the keys of which the table may know something from its time on. Their current rows say nothing of it.
pub struct NewerKeys {
    pub since: Time,
    /// Those that have such records.
    pub recorded: KeyFilter,
    /// The low bits of all that the pass has come across.
    pub found: Mutex<Vec<u32>>,
}

impl NewerKeys {
    /// Which of these rows are current, and not of such a key.
    fn others_among(&self, keys: &[u128], spans: &[Span]) -> BooleanBuffer {
        let mut is_newer: Vec<bool> = spans.iter().map(|span| span.newest() >= self.since).collect();
        self.recorded.passing(keys).into_iter().for_each(|at| is_newer[at] = true);
        let found = keys.iter().zip(&is_newer).filter(|(_, is_newer)| **is_newer);
        let found: Vec<u32> = found.map(|(key, _)| *key as u32).collect();
        self.found.lock().extend(found);
        BooleanBuffer::collect_bool(keys.len(), |at| spans[at].current && !is_newer[at])
    }
}

/// Shows all current rows to `visit`, in no order, except those of `newer` keys. It stores the hash caches that it finds missing, if it
/// may. With `keeps_keys` it returns the keys of all rows, and otherwise none.
pub fn for_each(
    data: &DataFiles,
    files: &[&DataFile],
    keeps_keys: bool,
    newer: Option<&NewerKeys>,
    visit: ContentVisitor,
) -> Result<KnownKeys> {
    let bar = progress::bar("reading the table", files.iter().filter_map(|file| file.rows()).sum());
    let scan = |file: &&DataFile| {
        data.with(file, |parquet| {
            let tracked = data.hashes(file, &parquet, !data.is_read_only)?;
            bar.inc(file.rows().unwrap_or(0) as u64);
            let of_group = |group| {
                let mut keys = keeps_keys.then(|| Vec::with_capacity(parquet.rows_in(group)));
                in_group(data.layout, &parquet, group, &tracked, keys.as_mut(), newer, visit).map(|()| keys)
            };
            let keys: Vec<_> = parquet.groups().into_par_iter().map(of_group).collect::<Result<_>>()?;
            Ok((file.path.clone(), keys.into_iter().flatten().collect()))
        })
    };
    // Each thread holds a file's hashes.
    let most_rows = files.iter().map(|file| file.likely_rows()).max().unwrap_or(0);
    let threads = data.tuning.waiting_threads(most_rows.saturating_mul(2 * size_of::<u128>()));
    data.log.store.overlapping(threads, || files.par_iter().with_max_len(1).map(scan).collect())
}

fn in_group(
    layout: &Layout,
    file: &ParquetFile,
    group: usize,
    tracked: &RowHashes,
    mut all_keys: Option<&mut Vec<u128>>,
    newer: Option<&NewerKeys>,
    visit: ContentVisitor,
) -> Result<()> {
    let history =
        if newer.is_some() { layout.history.spans.clone() } else { layout.history.current_columns() };
    let parts = [layout.subset(&layout.key), layout.subset(&layout.watched), history];
    let schema = SchemaRef::new(Schema::new(parts.each_ref().map(|part| &part.fields()[..]).concat()));
    let (mut deleted, mut offset) = (file.deleted_in(group).into_iter().peekable(), 0);
    for batch in file.stream_as(group, &schema, None)? {
        let batch = batch?;
        let (key, rest) = batch.columns().split_at(layout.key.len());
        let (watched, history) = rest.split_at(layout.watched.len());
        let keys = layout.hash_keys(key, batch.num_rows());
        if let Some(all) = &mut all_keys {
            all.extend_from_slice(&keys);
        }
        let watched = layout.hash(&layout.watched, watched, batch.num_rows());
        let contents = tracked
            .starting_at(file.offset_of(group) + offset)
            .zip(watched)
            .map(|(tracked, watched)| Layout::content(tracked, watched));
        let current = match newer {
            Some(newer) => newer.others_among(&keys, &layout.history.read(history)?),
            None => layout.history.read_current(history)?,
        };
        let mut found: Vec<(u128, u128)> = keys.into_iter().zip(contents).collect();
        if deleted.peek().is_some() || current.count_set_bits() < found.len() {
            let mut rows = current.iter().zip(offset as u32..);
            found.retain(|_| {
                rows.next().is_some_and(|(is_current, row)| deleted.next_if_eq(&row).is_none() && is_current)
            });
        }
        visit(&found);
        offset += batch.num_rows();
    }
    Ok(())
}
