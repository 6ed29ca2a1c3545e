//! Collecting the results of parallel work.

use rayon::prelude::*;

use super::error::Result;

/// Collects parallel results, failing with the first error in order so that messages don't vary.
pub fn in_order<T: Send>(results: impl IndexedParallelIterator<Item = Result<T>>) -> Result<Vec<T>> {
    results.collect::<Vec<_>>().into_iter().collect()
}
