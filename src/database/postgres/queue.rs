//! One table's changes that have been read from the slot, and wait to become drops. All but the last few are on disk.

use std::collections::VecDeque;
use std::time::Instant;

use bytes::{Buf, BufMut, Bytes};

use super::pgoutput::{self, SourceCommit};
use crate::base::{Blob, Result, SpillFile, or_error};

const BLOCK_BYTES: usize = 256 << 10;

/// The messages of whole transactions, which make one drop. The first describes the table's columns.
#[derive(Default)]
pub struct TransactionRun {
    /// The last description of the columns in it.
    pub relation: Vec<u8>,
    /// The position in the log up to which it has all of the table's changes.
    pub end: u64,
    file: Option<SpillFile>,
    /// Where each block ends in the file. A block has whole messages, each after its length.
    block_ends: Vec<u64>,
    last_block: Vec<u8>,
}

impl TransactionRun {
    fn add(&mut self, message: &[u8]) -> Result<()> {
        if pgoutput::is_relation(message) {
            message.clone_into(&mut self.relation);
        }
        self.last_block.put_u32(message.len() as u32);
        self.last_block.put_slice(message);
        if self.last_block.len() >= BLOCK_BYTES {
            let file = match &mut self.file {
                Some(file) => file,
                none => none.insert(SpillFile::new()?),
            };
            file.append(&std::mem::take(&mut self.last_block))?;
            self.block_ends.push(file.size());
        }
        Ok(())
    }

    fn bytes(&self) -> usize {
        self.file.as_ref().map_or(0, Blob::size) as usize + self.last_block.len()
    }

    pub fn messages(&self) -> impl Iterator<Item = Result<Bytes>> {
        let starts = std::iter::once(&0).chain(&self.block_ends);
        let stored = starts
            .zip(&self.block_ends)
            .filter_map(|(start, end)| Some(self.file.as_ref()?.read(*start..*end)));
        let blocks = stored.chain(std::iter::once_with(|| Ok(Bytes::copy_from_slice(&self.last_block))));
        let split = |mut block: Bytes| {
            std::iter::from_fn(move || {
                let length = block.try_get_u32().ok()?;
                Some(Ok(block.split_to(length as usize)))
            })
        };
        blocks.map(move |block| block.map(split)).flat_map(or_error)
    }
}

pub struct ChangeQueue {
    pub relation_id: u32,
    /// It has the transactions whose commits begin at this position or later.
    pub start: u64,
    pub last_taken: Instant,
    runs: VecDeque<TransactionRun>,
    /// The server's last description of the table's columns.
    relation: Vec<u8>,
    /// The commit of the last message in it.
    last_commit: Option<u64>,
}

impl ChangeQueue {
    pub fn new(relation_id: u32, start: u64) -> Self {
        Self {
            relation_id,
            start,
            last_taken: Instant::now(),
            runs: VecDeque::new(),
            relation: Vec::new(),
            last_commit: None,
        }
    }

    /// A new drop begins with a transaction that has other columns, or that follows `most_bytes` of changes.
    pub fn add(&mut self, commit: SourceCommit, message: &[u8], most_bytes: usize) -> Result<()> {
        if pgoutput::is_relation(message) {
            message.clone_into(&mut self.relation);
            return Ok(());
        }
        if commit.position < self.start {
            return Ok(());
        }
        let is_first = self.last_commit.replace(commit.position) != Some(commit.position);
        if is_first
            && self.runs.back().is_none_or(|run| run.relation != self.relation || run.bytes() >= most_bytes)
        {
            if let Some(previous) = self.runs.back_mut() {
                previous.end = commit.position;
            }
            self.runs.push_back(TransactionRun::default());
        }
        let Some(run) = self.runs.back_mut() else { return Ok(()) };
        if run.relation != self.relation {
            run.add(&self.relation)?;
        }
        if is_first {
            run.add(&commit.encode())?;
        }
        run.add(message)
    }

    /// Whether its first drop can grow no more.
    pub fn has_full_run(&self) -> bool {
        self.runs.len() > 1
    }

    /// The first drop's worth, when the log has been read up to `reached` and no further transaction has begun.
    pub fn take(&mut self, reached: u64) -> Option<TransactionRun> {
        let mut run = self.runs.pop_front();
        if let Some(last) = run.as_mut().filter(|_| self.runs.is_empty()) {
            last.end = reached;
        }
        self.start = self.start.max(run.as_ref().map_or(reached, |run| run.end));
        self.last_taken = Instant::now();
        run
    }
}
