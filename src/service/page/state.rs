//! What the page's requests share, and how they read storage without hanging on it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::sync::Semaphore;

use super::access::Access;
use super::memory::TableMemory;
use crate::base::{Error, Result, catching_panics};
use crate::config::TableConfig;
use crate::ops::Catalog;
use crate::service::health::HealthBoard;

/// A read that hangs keeps its thread, so each table may have only so many.
const READS_PER_TABLE: usize = 5;

#[derive(Clone)]
pub struct PageState {
    /// Replaced by a reload.
    pub catalog: Arc<RwLock<Catalog>>,
    pub board: Arc<HealthBoard>,
    pub access: Arc<Access>,
    reads: Arc<Mutex<HashMap<String, Arc<Semaphore>>>>,
    memories: Arc<Mutex<HashMap<String, Arc<TableMemory>>>>,
}

impl PageState {
    pub fn new(catalog: Arc<RwLock<Catalog>>, board: Arc<HealthBoard>, is_loopback: bool) -> Self {
        Self {
            catalog,
            board,
            access: Arc::new(Access::new(is_loopback)),
            reads: Arc::default(),
            memories: Arc::default(),
        }
    }

    /// Runs `work` for a table on a thread of its own, and waits for it no longer than `patience`.
    pub async fn read<T: Send + 'static>(
        &self,
        table: &str,
        patience: Duration,
        work: impl FnOnce(&Catalog, &Arc<TableConfig>, &TableMemory) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let catalog = self.catalog.read().clone();
        let config = catalog.config.table(table)?.clone();
        let reads = self
            .reads
            .lock()
            .entry(table.to_owned())
            .or_insert_with(|| Arc::new(Semaphore::new(READS_PER_TABLE)))
            .clone();
        let memory = self.memories.lock().entry(table.to_owned()).or_default().clone();
        let read = async {
            let turn = reads.acquire_owned().await.map_err(Error::bug_by)?;
            let work = move || (catching_panics(|| work(&catalog, &config, &memory)), turn).0;
            tokio::task::spawn_blocking(work).await.map_err(Error::bug_by)?
        };
        let late = |_| {
            Error::unavailable(format!(
                "the storage of table `{table}` has not answered within {}s",
                patience.as_secs()
            ))
        };
        tokio::time::timeout(patience, read).await.map_err(late)?
    }
}
