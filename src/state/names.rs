//! The names of the files that annals writes, and what can be read back from a name.
//!
//! Each name holds the number of the attempt that wrote it, and that number holds the version that the
//! attempt aimed at. So once another attempt has taken that version, whatever a crash left behind is known to
//! be garbage.
//!
//! A data file's name also holds a *rows id*. A splice that changes only history columns keeps the id, and
//! with it the file's hash cache.

use uuid::Uuid;
use xxhash_rust::xxh3::xxh3_64;

use crate::delta::vectors;

pub const MANIFESTS_FOLDER: &str = "_annals/manifests";
pub const DROPS_FOLDER: &str = "_annals/drops";
pub const RECORDS_FOLDER: &str = "_annals/records";
pub const JOURNAL_FOLDER: &str = "_annals/journal";
pub const LISTS_FOLDER: &str = "_annals/lists";
pub const HASHES_FOLDER: &str = "_annals/hashes";
pub const QUARANTINE_FOLDER: &str = "_annals/quarantine";

const ATTEMPTS_PER_VERSION: u64 = 1_000_000_000;

/// A file of deletion vectors must be named by a UUID. In those of annals, this follows the attempt's number.
const VECTOR_SIGNATURE: u64 = u32::from_be_bytes(*b"anna") as u64;

pub fn random_bits() -> u64 {
    let (high, low) = Uuid::new_v4().as_u64_pair();
    high ^ low
}

pub fn new_attempt_number(version: u64) -> i64 {
    (version * ATTEMPTS_PER_VERSION + random_bits() % ATTEMPTS_PER_VERSION).cast_signed()
}

/// The Delta version that an attempt aims at.
pub fn version_of(attempt: i64) -> u64 {
    attempt.unsigned_abs() / ATTEMPTS_PER_VERSION
}

pub fn data_file_name(attempt: i64, rows_id: u64, suffix: &str) -> String {
    format!("part-{attempt:019}-{rows_id:016x}{suffix}")
}

pub fn new_vector_id(attempt: i64) -> Uuid {
    Uuid::from_u64_pair(attempt.cast_unsigned(), VECTOR_SIGNATURE << 32 | random_bits() >> 32)
}

/// `recipe` stands for the columns that were hashed.
pub fn hash_cache_path(data_file: &str, recipe: u64) -> String {
    format!("{HASHES_FOLDER}/{:016x}-{recipe:016x}.bin", rows_id(data_file))
}

/// The attempt that wrote a file of this name, or its temporary form. `None` for another tool's file.
pub fn attempt_of(name: &str) -> Option<i64> {
    let name = name.trim_start_matches('.');
    if let Some((attempt, rest)) = vectors::id_in(name).map(|id| id.as_u64_pair()) {
        return (rest >> 32 == VECTOR_SIGNATURE).then_some(attempt.cast_signed());
    }
    let (digits, rest) = name.strip_prefix("part-").unwrap_or(name).split_at_checked(19)?;
    (digits.bytes().all(|byte| byte.is_ascii_digit()) && rest.starts_with(['-', '.']))
        .then(|| digits.parse().ok())?
}

/// Another tool's file gets an id from its whole path.
pub fn rows_id(path: &str) -> u64 {
    let in_name = || {
        let mut words = path.strip_prefix("part-")?.strip_suffix(".parquet")?.split('-');
        let (attempt, id) = words.next().zip(words.next())?;
        (attempt.len() == 19 && id.len() == 16).then(|| u64::from_str_radix(id, 16).ok())?
    };
    in_name().unwrap_or_else(|| xxh3_64(path.as_bytes()))
}

/// The rows id of a hash cache of this name.
pub fn cached_id(name: &str) -> Option<u64> {
    u64::from_str_radix(name.trim_start_matches('.').split('-').next()?, 16).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_tells_which_attempt_at_which_version_wrote_the_file() {
        let attempt = new_attempt_number(17);
        let data_file = data_file_name(attempt, 0xabc, ".parquet");
        for name in
            [format!(".{data_file}.1234.tmp"), vectors::file_name(new_vector_id(attempt)), data_file.clone()]
        {
            assert_eq!(attempt_of(&name), Some(attempt), "{name}");
        }
        assert_eq!((version_of(attempt), rows_id(&data_file)), (17, 0xabc));
    }

    #[test]
    fn another_tools_files_belong_to_no_attempt() {
        for name in [
            "part-00000-1f2e.c000.snappy.parquet",
            "deletion_vector_0f4a2b9c-1111-4222-8333-444455556666.bin",
        ] {
            assert_eq!(attempt_of(name), None);
        }
    }
}
