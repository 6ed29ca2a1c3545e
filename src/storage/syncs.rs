//! Files that are on their way to the disk while their writers go on with other work.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;

/// Each holds a thread and an open file. With more, the writer waits for the oldest.
const AT_ONCE: usize = 16;

#[derive(Debug, Clone, Default)]
pub struct PendingSyncs(Arc<Mutex<VecDeque<JoinHandle<io::Result<()>>>>>);

impl PendingSyncs {
    /// The error may be that of an earlier file.
    pub fn start(&self, sync: impl FnOnce() -> io::Result<()> + Send + 'static) -> io::Result<()> {
        let started = thread::Builder::new().name("annals-sync".into()).spawn(sync)?;
        let mut running = self.0.lock();
        running.push_back(started);
        let oldest = if running.len() > AT_ONCE { running.pop_front() } else { None };
        drop(running);
        oldest.map_or(Ok(()), join)
    }

    pub fn wait(&self) -> io::Result<()> {
        std::mem::take(&mut *self.0.lock()).into_iter().try_for_each(join)
    }
}

fn join(sync: JoinHandle<io::Result<()>>) -> io::Result<()> {
    sync.join().unwrap_or_else(|_| Err(io::Error::other("the thread that synced a file died")))
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;

    #[test]
    fn waiting_ends_only_when_every_file_is_synced() {
        let (syncs, done) = (PendingSyncs::default(), Arc::new(AtomicUsize::new(0)));
        for done in vec![done.clone(); 3 * AT_ONCE] {
            let slowly = move || {
                thread::sleep(std::time::Duration::from_millis(5));
                done.fetch_add(1, Ordering::SeqCst);
                Ok(())
            };
            syncs.start(slowly).unwrap();
        }
        syncs.wait().unwrap();
        assert_eq!(done.load(Ordering::SeqCst), 3 * AT_ONCE);
    }

    #[test]
    fn the_failure_of_any_one_file_is_reported() {
        for failing in 0..2 * AT_ONCE {
            let syncs = PendingSyncs::default();
            let sync =
                |file| move || if file == failing { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) };
            let all =
                (0..2 * AT_ONCE).try_for_each(|file| syncs.start(sync(file))).and_then(|()| syncs.wait());
            assert_eq!(all.unwrap_err().kind(), io::ErrorKind::StorageFull);
        }
    }
}
