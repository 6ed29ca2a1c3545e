//! The large values of rows whose key has changed.
//!
//! PostgreSQL does not send a large value that an update leaves alone, and a new key has no earlier row to take it from. So it comes
//! from the old key: from an earlier change in the same drop, or else from the table.

use std::collections::HashMap;

use arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::FieldRef;

use crate::base::{KeptBatch, Result, SpillBudget};
use crate::schema::{CellPrinter, ColumnName, Time, convert};
use crate::table::{Layout, Table};

/// The printed values of a key's columns.
pub type PrintedKey = Vec<Option<Vec<u8>>>;

/// A key that an update replaces.
pub struct ReplacedKey {
    /// A row for each of its columns.
    pub cells: Vec<ArrayRef>,
    /// When that first happens in the drop.
    pub time: Time,
}

pub struct InheritedValues {
    /// For each replaced key, its last known value in each column. A column is known by its position among the drop's.
    values: HashMap<PrintedKey, HashMap<usize, KeptBatch>>,
    budget: SpillBudget,
}

impl InheritedValues {
    /// Begins with what the table has for these keys. `columns` are the wanted ones, under the table's names and in the drop's types.
    pub fn read(
        table: &Table,
        keys: HashMap<PrintedKey, ReplacedKey>,
        columns: &[(usize, FieldRef)],
    ) -> Result<Self> {
        let values = keys.keys().map(|key| (key.clone(), HashMap::new())).collect();
        let mut inherited = Self { values, budget: SpillBudget::new(table.tuning.file_bytes) };
        let Some(state) = table.last_seen().filter(|_| !keys.is_empty()) else { return Ok(inherited) };
        let layout = table.layout(&state)?;
        let mut wanted: HashMap<u128, (&PrintedKey, Time, Time)> = keys
            .iter()
            .filter_map(|(printed, key)| {
                Some((hash_of(&key.cells, &layout)?, (printed, key.time, Time::MIN)))
            })
            .collect();
        // A hashed value cannot be hashed again, and an untracked one may have changed since its version began.
        let stored = |(at, field): &(usize, FieldRef)| {
            let name = ColumnName::of(field);
            let own = name.position(layout.values.fields())?;
            let is_newest = layout.tracked.contains(&own) || layout.rules.overwrite.contains(&own);
            (is_newest && !table.config.hashes(&name)).then(|| (own, (*at, field.clone())))
        };
        let (stored, columns): (Vec<usize>, Vec<_>) = columns.iter().filter_map(stored).unzip();
        for file in state.snapshot.files() {
            let parquet = table.log.open_file(file, &layout.schema)?;
            for group in parquet.groups() {
                let live = parquet.live(group, None);
                let keys = parquet.stream_as(group, &layout.subset(&layout.key), live.as_deref())?;
                let keys: Vec<Vec<u128>> = keys
                    .map(|batch| batch.map(|batch| layout.hash_keys(batch.columns(), batch.num_rows())))
                    .collect::<Result<_>>()?;
                let numbered =
                    keys.into_iter().flatten().enumerate().filter(|(_, key)| wanted.contains_key(key));
                let (rows, keys): (Vec<u32>, Vec<u128>) =
                    numbered.map(|(at, key)| (live.as_ref().map_or(at as u32, |live| live[at]), key)).unzip();
                if rows.is_empty() {
                    continue;
                }
                let mut spans = Vec::new();
                for batch in parquet.stream_as(group, &layout.history.spans, Some(&rows))? {
                    spans.extend(layout.history.read(batch?.columns())?);
                }
                let mut versions = keys.iter().zip(spans);
                for batch in parquet.stream_as(group, &layout.subset(&stored), Some(&rows))? {
                    let batch = batch?;
                    for (row, (key, span)) in (0..batch.num_rows() as u32).zip(&mut versions) {
                        let Some((printed, until, latest)) = wanted.get_mut(key) else { continue };
                        if !(*latest..=*until).contains(&span.start) {
                            continue;
                        }
                        *latest = span.start;
                        for (cells, (at, field)) in batch.columns().iter().zip(&columns) {
                            if let Ok(value) =
                                convert(&take(cells, &UInt32Array::from(vec![row]), None)?, field.data_type())
                            {
                                inherited.set(printed, *at, value)?;
                            }
                        }
                    }
                }
            }
        }
        Ok(inherited)
    }

    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    /// Whether an update in the drop replaces this key.
    pub fn follows(&self, key: &PrintedKey) -> bool {
        self.values.contains_key(key)
    }

    pub fn set(&mut self, key: &PrintedKey, column: usize, value: ArrayRef) -> Result<()> {
        if let Some(values) = self.values.get_mut(key) {
            values.insert(column, self.budget.keep_batch(RecordBatch::try_from_iter([("", value)])?)?);
        }
        Ok(())
    }

    pub fn get(&self, key: &PrintedKey, column: usize) -> Result<Option<ArrayRef>> {
        let kept = self.values.get(key).and_then(|values| values.get(&column));
        kept.map(|kept| Ok(kept.read()?.column(0).clone())).transpose()
    }
}

/// `None` if the table cannot have such a key.
fn hash_of(cells: &[ArrayRef], layout: &Layout) -> Option<u128> {
    let as_stored = |(cell, at): (&ArrayRef, &usize)| {
        let field = &layout.values.fields()[*at];
        match layout.transform_of(field).is_some() {
            true => layout.parse_value(&CellPrinter::new(cell).text(0)?, field).ok(),
            false => convert(cell, field.data_type()).ok(),
        }
    };
    let cells: Vec<ArrayRef> = cells.iter().zip(&layout.key).map(as_stored).collect::<Option<_>>()?;
    layout.hash_keys(&cells, 1).pop()
}
