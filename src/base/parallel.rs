//! Parallel work whose results are wanted in order.

use std::collections::VecDeque;
use std::sync::mpsc::{Receiver, channel, sync_channel};

use arrow::array::RecordBatch;
use rayon::prelude::*;

use super::batches::{decoded_bytes, or_error};
use super::error::{Error, Result, catching_panics, thread_fault};
use super::tuning::Tuning;

/// Collects parallel results, failing with the first error in order so that messages don't vary.
pub fn in_order<T: Send>(results: impl IndexedParallelIterator<Item = Result<T>>) -> Result<Vec<T>> {
    results.collect::<Vec<_>>().into_iter().collect()
}

/// Gives the results of jobs in order, and runs the next few meanwhile. Each job comes with about how many bytes it holds.
///
/// It has threads of its own, since the caller waits for them and may itself be in any pool.
pub fn run_ahead<T: Send + 'static, Job: FnOnce() -> Result<T> + Send + 'static>(
    tuning: Tuning,
    jobs: impl Iterator<Item = Result<(usize, Job)>>,
) -> impl Iterator<Item = Result<T>> {
    let mut jobs = jobs.fuse().peekable();
    let mut running = VecDeque::<(usize, Receiver<Result<T>>)>::new();
    let mut pool = None;
    let mut next = move || {
        while running.len() < tuning.threads {
            let room = tuning.ahead_bytes().saturating_sub(running.iter().map(|(bytes, _)| bytes).sum());
            let may_start = |job: &Result<(usize, Job)>| {
                running.is_empty() || job.as_ref().is_ok_and(|(bytes, _)| *bytes <= room)
            };
            let Some((bytes, job)) = jobs.next_if(may_start).transpose()? else { break };
            if running.is_empty() && (bytes > room || jobs.peek().is_none()) {
                return job().map(Some);
            }
            let (done, result) = channel();
            let pool = match &mut pool {
                Some(pool) => pool,
                none => none.insert(tuning.thread_pool()?),
            };
            pool.spawn(move || drop(done.send(catching_panics(job))));
            running.push_back((bytes, result));
        }
        running.pop_front().map(|(_, result)| result.recv().map_err(Error::bug_by)?).transpose()
    };
    std::iter::from_fn(move || next().transpose())
}

/// Gives the items to `take` on another thread, while this one makes the next. The error is the first in their order.
pub fn hand_over<T: Send>(
    mut items: impl Iterator<Item = Result<T>>,
    bytes_of: fn(&T) -> usize,
    mut take: impl FnMut(T) -> Result<()> + Send,
) -> Result<()> {
    const PARCEL_BYTES: usize = 256 << 10;
    let (sender, parcels) = sync_channel::<Vec<Result<T>>>(1);
    std::thread::scope(|scope| {
        let take_all =
            move || catching_panics(|| parcels.into_iter().flatten().try_for_each(|item| take(item?)));
        let taker = std::thread::Builder::new().spawn_scoped(scope, take_all).map_err(thread_fault)?;
        let mut goes_on = true;
        while goes_on {
            let (mut parcel, mut bytes) = (Vec::new(), 0);
            while goes_on && bytes < PARCEL_BYTES {
                let item = items.next();
                goes_on = matches!(item, Some(Ok(_)));
                bytes += item.iter().flatten().map(bytes_of).sum::<usize>();
                parcel.extend(item);
            }
            goes_on &= sender.send(parcel).is_ok();
        }
        drop(sender);
        taker.join().map_err(|_| Error::bug("a thread has died"))?
    })
}

/// What [`read_ahead`] can hold.
pub trait Weighed: Send + 'static {
    fn bytes(&self) -> usize;
}

impl Weighed for RecordBatch {
    fn bytes(&self) -> usize {
        decoded_bytes(self)
    }
}

/// As [`run_ahead`], for jobs that each open a stream of batches. What a stream has beyond its share of memory is read only
/// when it is asked for.
pub fn read_ahead<Batch: Weighed, Batches, Open>(
    tuning: Tuning,
    streams: impl Iterator<Item = Result<(usize, Open)>>,
) -> impl Iterator<Item = Result<Batch>>
where
    Batches: Iterator<Item = Result<Batch>> + Send + 'static,
    Open: FnOnce() -> Result<Batches> + Send + 'static,
{
    let job = move |(bytes, open): (usize, Open)| {
        let mut room = match tuning.ahead_bytes() {
            all if bytes > all => 0,
            all => (2 * bytes).max(all / tuning.threads),
        };
        let read = move || {
            let mut rest = open()?.fuse();
            let mut first = Vec::new();
            while room > 0
                && let Some(batch) = rest.next().transpose()?
            {
                room = room.saturating_sub(batch.bytes());
                first.push(Ok(batch));
            }
            Ok(first.into_iter().chain(rest))
        };
        (bytes, read)
    };
    run_ahead(tuning, streams.map(move |stream| stream.map(job))).flat_map(or_error)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;

    #[test]
    fn handed_over_items_come_in_order_until_the_first_error_on_either_side() {
        for (made_until, taken_until, cause) in
            [(9000, 9000, None), (5000, 6000, Some("made")), (6000, 5000, Some("taken"))]
        {
            let items =
                (0..8000).map(|item| if item < made_until { Ok(item) } else { Err(Error::failed("made")) });
            let mut taken = Vec::new();
            let take =
                |item| (item < taken_until).then(|| taken.push(item)).ok_or_else(|| Error::failed("taken"));
            let outcome = hand_over(items, |_| 1000, take);
            assert_eq!(outcome.err().map(|error| error.to_string()).as_deref(), cause);
            assert_eq!(taken, Vec::from_iter(0..made_until.min(taken_until).min(8000)));
        }
    }

    #[test]
    fn results_and_errors_come_in_order_and_only_so_many_bytes_run_ahead() {
        let tuning = Tuning { threads: 4, spare_bytes: 400, ..Tuning::within(1 << 30) };
        for (bytes, most_ahead) in [(1, 3), (50, 1), (101, 0)] {
            let started = Arc::new(AtomicUsize::new(0));
            let job = |number: usize| {
                let started = started.clone();
                let run = move || {
                    started.fetch_add(1, Ordering::SeqCst);
                    assert!(number != 7 || most_ahead == 0, "a job has panicked");
                    if number == 7 { Err(Error::failed("")) } else { Ok(number) }
                };
                if number == 9 { Err(Error::failed("")) } else { Ok((bytes, run)) }
            };
            let mut results = 0;
            for (number, result) in run_ahead(tuning, (0..20).map(job)).enumerate() {
                assert_eq!(result.ok(), Some(number).filter(|number| ![7, 9].contains(number)));
                assert!(started.load(Ordering::SeqCst) <= number + 1 + most_ahead);
                results += 1;
            }
            assert_eq!(results, 20);
        }
    }
}
