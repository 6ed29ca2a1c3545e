//! How the rules refer to values without holding them: by handles, and hashes of cells.

/// A handle to one row of values, which [`CellLookup`] can look into.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RowRef {
    pub batch: u32,
    pub index: u32,
}

impl RowRef {
    /// A row whose values were not fetched, or that has none.
    pub const UNREAD: Self = Self { batch: u32::MAX, index: 0 };

    /// Stands for a cell that nothing has kept. It is NULL, and is never filled.
    pub const UNKNOWN: Self = Self { batch: u32::MAX, index: 1 };

    const TRUNCATIONS: u32 = u32::MAX - 1;

    /// Has only a tiebreak: the position in the log of the truncation with this number.
    pub fn of_truncation(number: u32) -> Self {
        Self { batch: Self::TRUNCATIONS, index: number }
    }

    pub fn as_truncation(self) -> Option<usize> {
        (self.batch == Self::TRUNCATIONS).then_some(self.index as usize)
    }
}

/// What the rules need to know about values.
pub trait CellLookup {
    /// A hash of the cell's content, zero for NULL. A row's tracked hash is the sum of these.
    fn hash(&self, row: RowRef, column: usize) -> u128;
    fn is_null(&self, row: RowRef, column: usize) -> bool {
        self.hash(row, column) == 0
    }
    /// False if the row's drop lacked no column.
    fn lacks_any(&self, _row: RowRef) -> bool {
        true
    }
    /// Whether the row's drop lacked the column, which was to keep its value.
    fn lacks(&self, row: RowRef, column: usize) -> bool;
    /// The row's tiebreak as bytes that sort like it, if it has one.
    fn tiebreak(&self, row: RowRef) -> Option<&[u8]>;
    /// The hash of the row's scope value. It is asked only where scopes are journaled or retracted.
    fn scope(&self, _row: RowRef) -> u128 {
        0
    }
}

/// A row of values, some of whose cells come from other rows.
#[derive(Debug, Clone, PartialEq)]
pub struct RowValues {
    pub base: RowRef,
    pub borrowed: Vec<(usize, RowRef)>,
    pub tracked: u128,
}

impl RowValues {
    pub fn new(base: RowRef, tracked: u128) -> Self {
        Self { base, borrowed: Vec::new(), tracked }
    }

    /// The row that holds this column's cell.
    pub fn source(&self, column: usize) -> RowRef {
        self.borrowed.iter().find(|(at, _)| *at == column).map_or(self.base, |(_, row)| *row)
    }

    pub fn borrow(&mut self, column: usize, from: RowRef) {
        self.borrowed.retain(|(at, _)| *at != column);
        if from != self.base {
            self.borrowed.push((column, from));
        }
    }
}
