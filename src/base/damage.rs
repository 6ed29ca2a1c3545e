//! Turns a decoder's errors and panics into errors about a damaged file.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::error::{Error, Result};

thread_local! {
    static IS_DECODING: Cell<bool> = const { Cell::new(false) };
}

/// Whether a panic on this thread would be a damaged file's, and be reported as an error.
pub fn is_expected_panic() -> bool {
    IS_DECODING.get()
}

/// Decoders panic on some kinds of damage. `what` is the thing decoded, such as "the Parquet file".
pub fn decoding<T>(what: &str, decode: impl FnOnce() -> Result<T>) -> Result<T> {
    let outer = IS_DECODING.replace(true);
    let outcome = catch_unwind(AssertUnwindSafe(decode));
    IS_DECODING.set(outer);
    outcome
        .unwrap_or_else(|_| Err(Error::failed("it cannot be decoded")))
        .map_err(|cause| Error::undecodable(format!("{what} is damaged ({cause})")).caused_by(cause))
}
