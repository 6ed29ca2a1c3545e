//! Finds a drop that ends the process each time that it is applied, as by taking all of a container's memory.
//!
//! After a crash such a drop is the first that the table is given. So only a worker's first drop is noted, and other drops cost nothing.

use parking_lot::RwLock;

use crate::base::{Error, Result};
use crate::schema::printable;
use crate::state::StagingNotes;
use crate::storage::{FileSet, Store};

/// How many starts may end within one drop before it is set aside.
const MOST_STARTS: u32 = 5;

/// A drop that was under way in a crash runs by itself, so that another table's drop is not blamed with it.
static APPLYING: RwLock<()> = RwLock::new(());

pub struct CrashLoop {
    notes: StagingNotes,
    /// Whether a drop has come to an end, good or bad, since the worker started.
    has_survived: bool,
}

impl CrashLoop {
    /// `store` is the table's.
    pub fn new(store: Store) -> Self {
        Self { notes: StagingNotes::new(store), has_survived: false }
    }

    /// Whether the process has ended in the midst of this drop, or of a batch that began with it.
    pub fn suspects(&self, source: &FileSet) -> Result<bool> {
        Ok(!self.has_survived && self.notes.starts_with(source)? > 0)
    }

    /// For when no drop waits. A note is then left from one that has ended while storage was away.
    pub fn clear(&self) -> Result<()> {
        self.notes.clear_starts()
    }

    /// Runs `apply`, which begins with this drop, unless too many starts have ended there.
    pub fn guard<T>(&mut self, source: &FileSet, apply: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.has_survived {
            let _beside_others = APPLYING.read_recursive();
            return apply();
        }
        let starts = self.notes.starts_with(source)?;
        let _alone = (starts > 1).then(|| APPLYING.write());
        let _beside_others = (starts <= 1).then(|| APPLYING.read_recursive());
        let outcome = if starts < MOST_STARTS {
            self.notes.note_start(source, starts + 1)?;
            apply()
        } else {
            Err(Error::rejected_plainly(format!(
                "{}: set aside, since the process has ended {starts} times while applying it. If it was killed for its memory, give it \
                 1.5 times `memory_limit`, or split the drop. Then run `annals retry`",
                printable(&source.name)
            )))
        };
        // If storage is away, the note is deleted after the next drop, or at the next start.
        self.has_survived = self.notes.clear_starts().is_ok() && starts == 0;
        outcome
    }
}
