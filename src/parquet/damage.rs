//! Turns the Parquet decoder's errors and panics into errors about a damaged file.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::base::{Error, Result};

thread_local! {
    static IS_DECODING: Cell<bool> = const { Cell::new(false) };
}

/// Whether a panic on this thread would be a damaged file's, and be reported as an error.
pub fn is_expected_panic() -> bool {
    IS_DECODING.get()
}

/// The decoder panics on some kinds of damage.
pub fn decoding<T>(decode: impl FnOnce() -> Result<T>) -> Result<T> {
    let outer = IS_DECODING.replace(true);
    let outcome = catch_unwind(AssertUnwindSafe(decode));
    IS_DECODING.set(outer);
    outcome.unwrap_or_else(|_| Err(Error::failed("it cannot be decoded"))).map_err(|cause| {
        Error::undecodable(format!("the Parquet file is damaged ({cause})")).caused_by(cause)
    })
}
