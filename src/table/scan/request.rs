//! Which rows a scan is for, and what it works out about them.

use std::collections::{HashMap, HashSet};

use super::digest::TableRowDigest;
use super::key_filter::KeyFilter;
use super::lookup::ValueLookup;

/// The keys of a small drop, by which a scan passes over files, row groups and pages.
pub struct ExactKeys {
    pub values: ValueLookup,
    /// In order.
    pub hashes: Vec<u128>,
    /// Whether the scan keeps their rows whole, since they will be moved to another file.
    pub keeps_rows: bool,
}

/// By a file's path and then by row group, the hash of each row's key.
pub type KnownKeys = HashMap<String, Vec<Vec<u128>>>;

/// The scope values of a snapshot with `scope`, as hashes.
#[derive(Clone, Copy)]
pub struct ScopeValues<'a> {
    pub of_drop: &'a HashSet<u128>,
    /// Those that a later snapshot has covered.
    pub newer: &'a HashSet<u128>,
}

/// A callback that may change digests before they go into the buckets.
pub type Adjust<'a> = &'a (dyn Fn(&mut [TableRowDigest]) + Sync);

/// The default asks for every row's key and span.
#[derive(Default)]
pub struct ScanRequest<'a> {
    /// Only the rows whose keys pass this. Some other keys pass too.
    pub filter: Option<&'a KeyFilter>,
    /// Only the rows of exactly these keys.
    pub exact_keys: Option<&'a ExactKeys>,
    /// Those that an earlier pass has decoded.
    pub known_keys: Option<&'a KnownKeys>,
    /// Whether to get each row's tracked hash.
    pub tracked: bool,
    /// Whether to store the hash caches that are found missing.
    pub stores_caches: bool,
    /// Further columns to hash.
    pub watched: &'a [usize],
    pub scopes: Option<ScopeValues<'a>>,
    pub adjust: Option<Adjust<'a>>,
}

impl ScanRequest<'_> {
    pub(super) fn keeps_rows(&self) -> bool {
        self.exact_keys.is_some_and(|keys| keys.keeps_rows)
    }

    /// The positions of the wanted ones among these keys.
    pub(super) fn wanted_among(&self, keys: &[u128]) -> Vec<usize> {
        let mut passing =
            self.filter.map_or_else(|| (0..keys.len()).collect(), |filter| filter.passing(keys));
        // One row that passes the filter by chance would cost the reading of its whole file's hashes.
        self.exact_keys.inspect(|exact| passing.retain(|at| exact.hashes.binary_search(&keys[*at]).is_ok()));
        passing
    }
}
