//! A pass over a table's current rows that gives only the hashes of their keys and contents.

use arrow::datatypes::{Schema, SchemaRef};
use rayon::prelude::*;

use super::request::KnownKeys;
use crate::base::{Result, progress};
use crate::delta::DataFile;
use crate::parquet::ParquetFile;
use crate::state::RowHashes;
use crate::table::data_files::DataFiles;
use crate::table::layout::Layout;

/// Receives a batch of rows, each as its key's hash and its
/// [`TableRowDigest::content`](super::TableRowDigest::content).
type ContentVisitor<'a> = &'a (dyn Fn(&[(u128, u128)]) + Sync);

/// Shows all current rows to `visit`, in no order. It stores the hash caches that it finds missing, if it
/// may. With `keeps_keys` it returns the keys of all rows, and otherwise none.
pub fn for_each(
    data: &DataFiles,
    files: &[&DataFile],
    keeps_keys: bool,
    visit: ContentVisitor,
) -> Result<KnownKeys> {
    let bar = progress::bar("reading the table", files.iter().filter_map(|file| file.rows()).sum());
    let scan = |file: &&DataFile| {
        data.with(file, |parquet| {
            let tracked = data.hashes(file, &parquet, !data.is_read_only)?;
            bar.inc(file.rows().unwrap_or(0) as u64);
            let of_group = |group| {
                let mut keys = keeps_keys.then(|| Vec::with_capacity(parquet.rows_in(group)));
                in_group(data.layout, &parquet, group, &tracked, keys.as_mut(), visit).map(|()| keys)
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
    visit: ContentVisitor,
) -> Result<()> {
    let parts =
        [layout.subset(&layout.key), layout.subset(&layout.watched), layout.history.current_columns()];
    let schema = SchemaRef::new(Schema::new(parts.each_ref().map(|part| &part.fields()[..]).concat()));
    let (mut deleted, mut offset) = (file.deleted_in(group).into_iter().peekable(), 0);
    for batch in file.stream_as(group, &schema, None)? {
        let batch = batch?;
        let (key, rest) = batch.columns().split_at(layout.key.len());
        let (watched, current_columns) = rest.split_at(layout.watched.len());
        let keys = layout.hash_keys(key, batch.num_rows());
        if let Some(all) = &mut all_keys {
            all.extend_from_slice(&keys);
        }
        let watched = layout.hash(&layout.watched, watched, batch.num_rows());
        let contents = tracked
            .starting_at(file.offset_of(group) + offset)
            .zip(watched)
            .map(|(tracked, watched)| Layout::content(tracked, watched));
        let mut found: Vec<(u128, u128)> = keys.into_iter().zip(contents).collect();
        let current = layout.history.read_current(current_columns)?;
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
