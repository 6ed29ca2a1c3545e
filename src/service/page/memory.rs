//! What the page has worked out of a table, and need not read again for each request.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::base::{Error, Result};
use crate::ops::VersionInfo;
use crate::ops::query::column_changes::{self, ColumnChanges};
use crate::ops::query::versions::RepairIndex;
use crate::table::Table;

/// A busy table's columns are counted again only after so many times as long as the last count took.
const REST: u32 = 50;

/// Each with the id of the Delta table that it is about.
#[derive(Default)]
pub struct TableMemory {
    repairs: Mutex<(String, RepairIndex)>,
    columns: Mutex<Option<CountedColumns>>,
}

struct CountedColumns {
    table_id: String,
    version: u64,
    stands_until: Instant,
    changes: ColumnChanges,
}

impl TableMemory {
    pub fn repairs(&self, table: &mut Table) -> Result<Vec<VersionInfo>> {
        let Some(state) = table.newest()? else { return Ok(Vec::new()) };
        let mut known = self.repairs.lock();
        if known.0 != state.snapshot.metadata.id() {
            *known = (state.snapshot.metadata.id().to_owned(), RepairIndex::default());
        }
        known.1.update(table)
    }

    pub fn columns(&self, table: &mut Table) -> Result<ColumnChanges> {
        let state = table.existing()?;
        let table_id = state.snapshot.metadata.id().to_owned();
        // A request that waited longer would keep one of the table's few threads from the others.
        let mut known = (self.columns.try_lock_for(Duration::from_secs(1)))
            .ok_or_else(|| Error::unavailable("the changes are still being counted"))?;
        let stands = |known: &&CountedColumns| {
            known.table_id == table_id
                && (known.version == state.snapshot.version || Instant::now() < known.stands_until)
        };
        if let Some(known) = known.as_ref().filter(stands) {
            return Ok(known.changes.clone());
        }
        let started = Instant::now();
        let changes = column_changes::count(table, &state)?;
        let rest = (started.elapsed() * REST).min(Duration::from_secs(600));
        *known = Some(CountedColumns {
            table_id,
            version: state.snapshot.version,
            stands_until: Instant::now() + rest,
            changes: changes.clone(),
        });
        Ok(changes)
    }
}
