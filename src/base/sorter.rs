//! Sorts byte strings. If they do not fit in memory, it spills sorted runs and merges them.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};

use rayon::iter::Either;
use rayon::prelude::*;

use super::error::Result;
use super::spill_file::SpillFile;

/// What a string takes beside its bytes.
const OVERHEAD_BYTES: usize = 40;

/// The positions of so many strings, in their order. Equal strings go by `tie`, and then by position.
pub fn byte_order<'a, K: Ord>(
    count: usize,
    bytes: impl Fn(usize) -> &'a [u8],
    tie: impl Fn(usize) -> K,
) -> impl Iterator<Item = usize> {
    let mut order: Vec<(u64, usize)> = (0..count).map(|at| (0, at)).collect();
    sort_from(0, &mut order, &bytes, &tie);
    order.into_iter().map(|(_, at)| at)
}

/// Sorts strings that agree before `start`. It takes eight bytes at a time, so that no comparison has to fetch a string.
fn sort_from<'a, K: Ord>(
    start: usize,
    order: &mut [(u64, usize)],
    bytes: &impl Fn(usize) -> &'a [u8],
    tie: &impl Fn(usize) -> K,
) {
    const FEW: usize = 16;
    const MANY: usize = 1 << 21;
    const DEEPEST: usize = 256;
    let rest = |at: usize| bytes(at).get(start..).unwrap_or_default();
    if order.len() <= FEW || start > DEEPEST || order.iter().all(|(_, at)| rest(*at).is_empty()) {
        return order.sort_unstable_by_key(|(_, at)| (bytes(*at), tie(*at), *at));
    }
    let shared = order.iter().fold(rest(order[0].1), |shared, (_, at)| {
        &shared[..shared.iter().zip(rest(*at)).take_while(|(one, other)| one == other).count()]
    });
    for (word, at) in order.iter_mut() {
        let (next, mut padded) = (&rest(*at)[shared.len()..], [0; 8]);
        padded.iter_mut().zip(next).for_each(|(to, byte)| *to = *byte);
        *word = u64::from_be_bytes(padded);
    }
    // The rows of one file stay on their thread, which would otherwise take on another file while it waits.
    match order.len() > MANY {
        true => order.par_sort_unstable_by_key(|(word, _)| *word),
        false => order.sort_unstable_by_key(|(word, _)| *word),
    }
    for run in order.chunk_by_mut(|a, b| a.0 == b.0).filter(|run| run.len() > 1) {
        sort_from(start + shared.len() + 8, run, bytes, tie);
    }
}

pub struct ByteSorter {
    memory: usize,
    pending: Vec<Vec<u8>>,
    pending_bytes: usize,
    runs: Vec<File>,
}

impl ByteSorter {
    pub fn new(memory: usize) -> Self {
        Self { memory, pending: Vec::new(), pending_bytes: 0, runs: Vec::new() }
    }

    pub fn add(&mut self, strings: Vec<Vec<u8>>) -> Result<()> {
        self.pending_bytes += strings.iter().map(|string| string.len() + OVERHEAD_BYTES).sum::<usize>();
        self.pending.extend(strings);
        if self.pending_bytes > self.memory {
            let run = self.spill().map_err(SpillFile::fault)?;
            self.runs.push(run);
        }
        Ok(())
    }

    fn spill(&mut self) -> io::Result<File> {
        self.pending.sort_unstable();
        self.pending_bytes = 0;
        let mut run = BufWriter::new(tempfile::tempfile()?);
        for string in self.pending.drain(..) {
            run.write_all(&string.len().to_le_bytes())?;
            run.write_all(&string)?;
        }
        run.rewind()?;
        Ok(run.into_inner()?)
    }

    /// All strings, in order.
    pub fn finish(mut self) -> Result<impl Iterator<Item = Result<Vec<u8>>>> {
        self.pending.par_sort_unstable();
        let mut runs: Vec<_> = self.runs.into_iter().map(read_run).map(Either::Left).collect();
        runs.push(Either::Right(self.pending.into_iter().map(Ok)));
        let mut heads = BinaryHeap::new();
        for (at, run) in runs.iter_mut().enumerate() {
            heads.extend(run.next().transpose()?.map(|head| Reverse((head, at))));
        }
        Ok(std::iter::from_fn(move || {
            let Reverse((least, at)) = heads.pop()?;
            let next = runs[at].next().transpose();
            Some(next.map(|next| heads.extend(next.map(|head| Reverse((head, at))))).map(|()| least))
        }))
    }
}

fn read_run(file: File) -> impl Iterator<Item = Result<Vec<u8>>> {
    let mut run = BufReader::new(file);
    let mut next = move || -> io::Result<Option<Vec<u8>>> {
        if run.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let mut length = [0; size_of::<usize>()];
        run.read_exact(&mut length)?;
        let mut string = vec![0; usize::from_le_bytes(length)];
        run.read_exact(&mut string).map(|()| Some(string))
    };
    std::iter::from_fn(move || next().map_err(SpillFile::fault).transpose())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_order_is_that_of_a_plain_sort() {
        let string = |number: usize| {
            let piece: &[u8] = [&b""[..], b"\0", b"a", b"a long common piece", b"\xff"][number % 5];
            [&piece.repeat(number / 5 % 20)[..], &[(number * 7919 % 3) as u8][..number % 2]].concat()
        };
        let strings: Vec<Vec<u8>> = (0..5000).map(string).collect();
        let mut expected = Vec::from_iter(0..strings.len());
        expected.sort_by_key(|at| (&strings[*at], at % 7));
        assert_eq!(Vec::from_iter(byte_order(strings.len(), |at| &strings[at], |at| at % 7)), expected);
    }

    #[test]
    fn strings_come_out_in_order_however_many_runs_they_took() {
        let strings: Vec<Vec<u8>> =
            (0..500u32).map(|number| (number * 7919 % 101).to_string().into()).collect();
        let mut expected = strings.clone();
        expected.sort();
        for memory in [0, 1000, usize::MAX] {
            let mut sorter = ByteSorter::new(memory);
            strings.chunks(7).for_each(|some| sorter.add(some.to_vec()).unwrap());
            assert_eq!(sorter.finish().unwrap().collect::<Result<Vec<_>>>().unwrap(), expected);
        }
    }
}
