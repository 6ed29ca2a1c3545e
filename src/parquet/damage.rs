//! What is said of a file that cannot be decoded.

use std::cell::Cell;
use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::base::{Error, ErrorKind, Result};

/// The remedy for a drop.
const WRITE_AGAIN: &str = "Write it again";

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
    outcome
        .unwrap_or_else(|_| Err(Error::failed("it cannot be decoded")))
        .map_err(|cause| damaged(format!("the Parquet file is damaged ({cause})")))
}

pub fn damaged(cause: impl Display) -> Error {
    Error::failed(format!("{cause}. {WRITE_AGAIN}"))
}

/// Names a table's file in an error about its content. Unlike a drop, nobody can write that again.
pub fn in_table_file(error: Error, name: &str) -> Error {
    match error.to_string().strip_suffix(WRITE_AGAIN) {
        _ if error.kind() != ErrorKind::Failed => error,
        Some(cause) => Error::failed(format!("{cause}Restore it from a backup")).about(name),
        None => error.about(name),
    }
}
