//! The small pieces of files that a worker has read from servers: footers, page indexes, dictionaries and pages. These files
//! never change, and each small drop needs many of the same pieces.

use std::ops::Range;
use std::sync::LazyLock;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use crate::base::memory;

/// Whole columns are seldom read twice, and would push all else out.
const LARGEST_PIECE: usize = 1 << 20;

/// What a piece takes beside its bytes.
const OVERHEAD_BYTES: usize = 256;

/// The number that its store has now, a file's path, and a range in that.
pub type Piece = (u64, String, Range<u64>);

/// For all tables together, with the bytes that they take.
static SEEN: LazyLock<Mutex<(LruCache<Piece, Bytes>, usize)>> =
    LazyLock::new(|| Mutex::new((LruCache::unbounded(), 0)));

pub fn get(piece: &Piece) -> Option<Bytes> {
    SEEN.lock().0.get(piece).cloned()
}

pub fn put(piece: Piece, bytes: &[u8]) {
    if bytes.len() > LARGEST_PIECE {
        return;
    }
    // A copy, since a reply may lie in a far larger buffer.
    let copy = Bytes::copy_from_slice(bytes);
    let (pieces, held) = &mut *SEEN.lock();
    if pieces.put(piece, copy).is_none() {
        *held += bytes.len() + OVERHEAD_BYTES;
    }
    while *held > memory::limit() / 32
        && let Some((_, oldest)) = pieces.pop_lru()
    {
        *held -= oldest.len() + OVERHEAD_BYTES;
    }
}
