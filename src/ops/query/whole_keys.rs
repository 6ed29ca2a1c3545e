//! Some keys to read, out of all.

use arrow::array::ArrayRef;
use arrow::buffer::BooleanBuffer;
use arrow::compute::concat;

use crate::base::Result;
use crate::table::{KeyFilter, Layout, ValueLookup};

/// With more keys than this, the bounds of files and pages rule out too little to be worth a look.
const FEW_KEYS: usize = 10_000;

#[derive(Default)]
pub struct WholeKeys {
    hashes: Vec<u128>,
    /// While they are few, the key's columns for each batch of them.
    batches: Vec<Vec<ArrayRef>>,
}

impl WholeKeys {
    pub fn add(&mut self, layout: &Layout, columns: &[ArrayRef]) {
        self.hashes.extend(layout.hash_keys(columns, columns.first().map_or(0, |column| column.len())));
        if self.hashes.len() <= FEW_KEYS {
            self.batches.push(columns.to_vec());
        }
    }

    /// The keys, and if they are few a way to find where they may be.
    pub fn prepare(self, layout: &Layout) -> Result<(KeySet, Option<ValueLookup>)> {
        let Self { mut hashes, batches } = self;
        let (mut lookup, fields) = (None, layout.subset(&layout.key));
        if (1..=FEW_KEYS).contains(&hashes.len()) {
            let column = |at: usize| concat(&Vec::from_iter(batches.iter().map(|columns| &*columns[at])));
            let columns = (0..layout.key.len()).map(column).collect::<Result<Vec<_>, _>>()?;
            lookup = Some(
                ValueLookup::new(fields.fields().iter().cloned().zip(columns).collect())
                    .of_keys(hashes.clone()),
            );
        }
        hashes.sort_unstable();
        let mut filter = KeyFilter::new(hashes.len());
        hashes.iter().for_each(|key| filter.add(*key as u32));
        Ok((KeySet { sorted: hashes, filter }, lookup))
    }
}

pub struct KeySet {
    sorted: Vec<u128>,
    filter: KeyFilter,
}

impl KeySet {
    pub fn rows_in(&self, keys: &[u128]) -> BooleanBuffer {
        let mut is_wanted = vec![false; keys.len()];
        for at in self.filter.passing(keys) {
            is_wanted[at] = self.sorted.binary_search(&keys[at]).is_ok();
        }
        is_wanted.into()
    }
}
