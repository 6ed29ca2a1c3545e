//! What the engine keeps of a table's row while its values stay in the file.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::base::{KeyHashed, RowAddress};
use crate::rules::Span;
use crate::schema::Time;
use crate::table::layout::Layout;

const ENDS: u32 = 1 << 31;
const CURRENT: u32 = 1 << 30;
const DELETED: u32 = 1 << 29;
const IN_SCOPE: u32 = 1 << 28;
const IN_NEWER_SCOPE: u32 = 1 << 27;
const GROUP_ID: u32 = IN_NEWER_SCOPE - 1;

/// A row of the table without its values.
#[derive(Debug, Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct TableRowDigest {
    /// The hash of the key.
    pub key: u128,
    /// The hash of the tracked columns, or zero if the scan did not ask for it.
    pub tracked: u128,
    /// The low half of the hash of the watched columns.
    pub watched: u64,
    start: Time,
    end: Time,
    /// With the flags above in its high bits.
    group_id: u32,
    row: u32,
}

impl TableRowDigest {
    /// `scope` says where the row's scope value is: among the drop's, and among those of a later snapshot.
    #[inline]
    pub fn new(key: u128, watched: u128, span: Span, at: RowAddress, scope: [bool; 2]) -> Self {
        let flag = |is_set: bool, flag: u32| if is_set { flag } else { 0 };
        let flags = flag(span.end.is_some(), ENDS)
            | flag(span.current, CURRENT)
            | flag(span.deleted, DELETED)
            | flag(scope[0], IN_SCOPE)
            | flag(scope[1], IN_NEWER_SCOPE);
        let (start, end) = (span.start, span.end.unwrap_or_default());
        Self {
            key,
            tracked: 0,
            watched: watched as u64,
            start,
            end,
            group_id: at.group_id | flags,
            row: at.row,
        }
    }

    /// Sorts a key's rows by start. Of rows that start together, an open one comes last.
    pub fn time_order(&self) -> impl Ord + use<> {
        (self.start, self.group_id & ENDS == 0, self.end)
    }

    pub fn span(&self) -> Span {
        let has = |flag| self.group_id & flag != 0;
        Span {
            start: self.start,
            end: has(ENDS).then_some(self.end),
            current: has(CURRENT),
            deleted: has(DELETED),
        }
    }

    pub fn address(&self) -> RowAddress {
        RowAddress { group_id: self.group_id & GROUP_ID, row: self.row }
    }

    /// Comparable with a drop's `DropRowDigest::content`.
    pub fn content(&self) -> u128 {
        Layout::content(self.tracked, self.watched.into())
    }

    /// Whether a snapshot that lacks its key deletes it.
    pub fn is_in_scope(&self) -> bool {
        self.group_id & IN_SCOPE != 0
    }

    pub fn leave_scope(&mut self) {
        self.group_id &= !IN_SCOPE;
    }

    /// Whether a snapshot after the drop has covered its scope value.
    pub fn is_in_newer_scope(&self) -> bool {
        self.group_id & IN_NEWER_SCOPE != 0
    }
}

impl KeyHashed for TableRowDigest {
    fn key(&self) -> u128 {
        self.key
    }
}
