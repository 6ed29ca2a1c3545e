//! The drops that a worker has listed and not yet dealt with, and what each of them waits for.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use chrono::{DateTime, Utc};

use crate::base::{Clock, Error, Result};
use crate::config::TableConfig;
use crate::inbox::{Wait, readiness};
use crate::schema::printable;
use crate::storage::{FileSet, FileStamp};

/// How often a drop is tried while it ends in an internal error, or while it cannot be read or moved.
pub const TRIES: u32 = 3;

/// How many drops the page gives the reason for.
const NAMED: usize = 10;

pub struct WaitingDrops {
    config: Arc<TableConfig>,
    clock: Clock,
    by_name: HashMap<String, WaitingDrop>,
    /// Whether staging has been listed before. In the first listing, only a drop's own times say how long it has been unchanged.
    has_listed: bool,
    /// Whether the last listing had a drop that was new or had changed.
    pub has_news: bool,
}

#[derive(Default)]
struct WaitingDrop {
    files: Vec<FileStamp>,
    since: DateTime<Utc>,
    /// What it was last logged as waiting for.
    logged: Option<Wait>,
    /// How often it could not be read, or staging has turned out not to hold it as it was listed.
    misses: u32,
    /// Whether it was read as it is now, and ended too early.
    is_cut_short: bool,
    /// Whether storage has refused to give or to move it.
    is_stuck: bool,
}

impl WaitingDrops {
    pub fn new(config: Arc<TableConfig>, clock: Clock) -> Self {
        Self { config, clock, by_name: HashMap::new(), has_listed: false, has_news: false }
    }

    /// Takes in a listing that is in order, and returns how many of its first drops may be taken.
    ///
    /// A listing can miss a file that lands while it runs and yet show a later one. So a drop is taken only once two listings have
    /// shown it: the second shows all that came before it.
    pub fn note_listing(&mut self, drops: &[FileSet]) -> usize {
        let now = self.clock.now();
        let mut known = std::mem::take(&mut self.by_name);
        // A large tree takes long to list, and rows that have their own times need no order.
        let is_order_free = (self.config.staging.files.is_some() && !self.config.needs_drop_time())
            || self.config.fetch.database.is_some();
        let listed_twice =
            drops.iter().take_while(|source| is_order_free || known.contains_key(&source.name)).count();
        self.has_news = false;
        for source in drops {
            let waiting = match known.remove(&source.name) {
                Some(waiting) if waiting.files == source.files => waiting,
                other => {
                    self.has_news = true;
                    WaitingDrop {
                        files: source.files.clone(),
                        since: if self.has_listed { now } else { source.changed.min(now) },
                        logged: other.and_then(|waiting| waiting.logged),
                        ..WaitingDrop::default()
                    }
                }
            };
            self.by_name.insert(source.name.clone(), waiting);
        }
        self.has_listed = true;
        listed_twice
    }

    pub fn is_empty(&self) -> bool {
        self.by_name.is_empty()
    }

    pub fn remove(&mut self, source: &FileSet) {
        self.by_name.remove(&source.name);
    }

    fn of(&mut self, source: &FileSet) -> &mut WaitingDrop {
        self.by_name.entry(source.name.clone()).or_default()
    }

    fn unchanged_for(&self, source: &FileSet) -> Duration {
        let waiting = self.by_name.get(&source.name);
        waiting.and_then(|waiting| (self.clock.now() - waiting.since).to_std().ok()).unwrap_or_default()
    }

    /// Whether the drop is ready, or else waits. One that has waited for too long is rejected.
    pub fn is_ready(&mut self, source: &FileSet) -> Result<bool> {
        let config = self.config.clone();
        let unchanged = self.unchanged_for(source);
        let waiting = self.of(source);
        let wait = match waiting.is_cut_short {
            true => Some(Wait::For("the rest of the file".to_owned())),
            false => readiness::waits_for(source, &config.staging, unchanged)?,
        };
        if let Some(wait) = &wait {
            if !matches!(wait, Wait::Renaming(_))
                && unchanged >= config.staging.stale.max(config.staging.settle_in_doubt)
            {
                return Err(Error::rejected_plainly(format!(
                    "{}: it has not changed for {} (`stale`), and the worker is still {wait}. Deliver the complete drop again",
                    printable(&source.name),
                    humantime::format_duration(config.staging.stale)
                )));
            }
            if waiting.logged.as_ref() != Some(wait) {
                tracing::info!(table = %config.name, drop = ?source.name, "{wait}");
            }
        }
        waiting.logged = wait;
        Ok(waiting.logged.is_none())
    }

    /// The first of these drops, if it is ready, and the ready ones that may follow it now.
    pub fn ready_among<'a>(&self, drops: &'a [FileSet]) -> Vec<&'a FileSet> {
        let config = &self.config;
        let mut ready = Vec::new();
        for source in drops {
            let Some(waiting) = self.by_name.get(&source.name) else { break };
            let unchanged = self.unchanged_for(source);
            match readiness::waits_for(source, &config.staging, unchanged) {
                Ok(None) if !waiting.is_cut_short && !waiting.is_stuck => ready.push(source),
                Ok(_)
                    if !ready.is_empty() && !config.is_clock_timed() && unchanged < config.staging.stale => {}
                _ => break,
            }
        }
        ready
    }

    /// Packed text and JSON show only when they are read that their writer has stalled. Returns whether the drop may yet be finished.
    pub fn note_cut_short(&mut self, source: &FileSet) -> bool {
        let may_grow = !source.is_folder && self.unchanged_for(source) < self.config.staging.stale;
        self.of(source).is_cut_short = may_grow;
        may_grow
    }

    /// Returns whether that was its last try.
    pub fn note_miss(&mut self, source: &FileSet) -> bool {
        let waiting = self.of(source);
        waiting.misses += 1;
        waiting.misses >= TRIES
    }

    pub fn note_stuck(&mut self, source: &FileSet) {
        self.of(source).is_stuck = true;
    }

    /// Whether a folder that has its marker is being given time to settle.
    pub fn has_marked_folder(&self) -> bool {
        self.by_name.values().any(|drop| matches!(drop.logged, Some(Wait::EarlyMarker(_))))
    }

    /// The first few drops that are not ready, each with the reason.
    pub fn unready(&self) -> Vec<(String, String)> {
        let mut unready: Vec<_> = self
            .by_name
            .iter()
            .filter_map(|(name, drop)| Some((drop.since, name, drop.logged.as_ref()?)))
            .collect();
        unready.sort_by_key(|(since, name, _)| (*since, *name));
        unready.into_iter().take(NAMED).map(|(_, name, wait)| (name.clone(), wait.to_string())).collect()
    }
}
