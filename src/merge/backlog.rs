//! The edits of earlier waves, put aside on disk so that each data file is written just once, at the end.

use std::collections::{BTreeMap, BTreeSet};

use super::edit::{Edit, Packed};
use super::pool::ValueCache;
use crate::base::{Result, SpillBudget, SpillVec, SpilledBatch};
use crate::rules::{RowRef, RowValues};
use crate::table::{Layout, OpenFile};

/// One wave's edits to one chunk.
struct Piece {
    edits: SpillVec<Packed>,
    /// The columns that any of them changes, and the whole new values of those that change one.
    values: Option<(BTreeSet<usize>, SpilledBatch)>,
}

pub struct Backlog {
    room: SpillBudget,
    chunks: BTreeMap<u32, Vec<Piece>>,
}

impl Backlog {
    pub fn new() -> Self {
        Self { room: SpillBudget::new(0), chunks: BTreeMap::new() }
    }

    pub fn has(&self, file: &OpenFile) -> bool {
        self.chunks
            .range(file.first_chunk..file.first_chunk + file.parquet.groups().len() as u32)
            .next()
            .is_some()
    }

    /// Takes edits that are in order.
    pub fn add(&mut self, edits: &[Edit], pool: &ValueCache) -> Result<()> {
        edits.chunk_by(|a, b| a.at.chunk == b.at.chunk).try_for_each(|own| self.add_to_chunk(own, pool))
    }

    fn add_to_chunk(&mut self, edits: &[Edit], pool: &ValueCache) -> Result<()> {
        let versions = edits.iter().flat_map(|edit| &edit.becomes);
        let changed: Vec<&RowValues> =
            versions.map(|version| &version.values).filter(|values| !values.borrowed.is_empty()).collect();
        changed.iter().try_for_each(|values| ValueCache::check_fetched(values, true))?;
        let columns: BTreeSet<usize> =
            changed.iter().flat_map(|values| &values.borrowed).map(|(column, _)| *column).collect();
        let shelved = (!changed.is_empty())
            .then(|| self.room.shelve(&pool.assemble(&changed, |values, at| values.source(at))?));
        let piece = Piece {
            edits: self.room.keep(edits.iter().map(Edit::pack).collect())?,
            values: Some(columns).zip(shelved.transpose()?),
        };
        self.chunks.entry(edits[0].at.chunk).or_default().push(piece);
        Ok(())
    }

    /// A chunk's edits in order, with the values that they refer to.
    pub fn of<'a>(&self, chunk: u32, layout: &'a Layout) -> Result<(Vec<Edit>, ValueCache<'a>)> {
        let pieces = self.chunks.get(&chunk).map_or(&[][..], Vec::as_slice);
        let mut edits = Vec::with_capacity(pieces.iter().map(|piece| piece.edits.len()).sum());
        let mut pool = ValueCache::new(layout)?;
        for piece in pieces {
            let batch = piece
                .values
                .as_ref()
                .map(|(_, shelved)| pool.push(shelved.read()?))
                .transpose()?
                .unwrap_or(0);
            let mut rows = (0..).map(|index| RowRef { batch, index });
            edits.extend(piece.edits.all()?.iter().map(|packed| {
                let source = packed.has_values().then(|| rows.next()).flatten();
                let columns = piece.values.iter().flat_map(|(columns, _)| columns);
                packed.unpack(columns.filter_map(|column| Some((*column, source?))).collect())
            }));
        }
        edits.sort_unstable_by_key(|edit| edit.at);
        Ok((edits, pool))
    }
}
