//! The edits of earlier waves, put aside on disk so that each data file is written just once, at the end.

use std::collections::{BTreeMap, BTreeSet};

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::Edit;
use super::pool::Pool;
use crate::error::Result;
use crate::history::{Row, Span, Values, Version};
use crate::room::{Kept, Room, Shelved};
use crate::shards::Position;
use crate::table::{Indexed, Layout};
use crate::time::Time;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Packed {
    tracked: u128,
    /// The start and end before, and after.
    times: [[Time; 2]; 2],
    /// For both: whether it ends, is current, and is deleted.
    flags: [[u8; 3]; 2],
    is_removed: u8,
    has_values: u8,
    chunk: u32,
    row: u32,
}

/// One wave's edits to one chunk.
struct Piece {
    edits: Kept<Packed>,
    /// The columns that any of them changes, and the whole new values of those that change one.
    values: Option<(BTreeSet<usize>, Shelved)>,
}

pub struct Backlog {
    room: Room,
    chunks: BTreeMap<u32, Vec<Piece>>,
}

impl Backlog {
    pub fn new() -> Self {
        Self { room: Room::new(0), chunks: BTreeMap::new() }
    }

    pub fn has(&self, file: &Indexed) -> bool {
        self.chunks
            .range(file.first_chunk..file.first_chunk + file.parquet.groups().len() as u32)
            .next()
            .is_some()
    }

    /// Takes edits that are in order.
    pub(super) fn add(&mut self, edits: &[Edit], pool: &Pool) -> Result<()> {
        edits.chunk_by(|a, b| a.at.chunk == b.at.chunk).try_for_each(|own| self.add_to_chunk(own, pool))
    }

    fn add_to_chunk(&mut self, edits: &[Edit], pool: &Pool) -> Result<()> {
        let versions = edits.iter().flat_map(|edit| &edit.becomes);
        let changed: Vec<&Values> =
            versions.map(|version| &version.values).filter(|values| !values.borrowed.is_empty()).collect();
        changed.iter().try_for_each(|values| Pool::check_fetched(values, true))?;
        let columns: BTreeSet<usize> =
            changed.iter().flat_map(|values| &values.borrowed).map(|(column, _)| *column).collect();
        let shelved = (!changed.is_empty())
            .then(|| self.room.shelve(&pool.assemble(&changed, |values, at| values.source(at))?));
        let piece = Piece {
            edits: self.room.keep(edits.iter().map(pack).collect())?,
            values: Some(columns).zip(shelved.transpose()?),
        };
        self.chunks.entry(edits[0].at.chunk).or_default().push(piece);
        Ok(())
    }

    /// A chunk's edits in order, with the values that they refer to.
    pub(super) fn of<'a>(&self, chunk: u32, layout: &'a Layout) -> Result<(Vec<Edit>, Pool<'a>)> {
        let pieces = self.chunks.get(&chunk).map_or(&[][..], Vec::as_slice);
        let mut edits = Vec::with_capacity(pieces.iter().map(|piece| piece.edits.len()).sum());
        let mut pool = Pool::new(layout)?;
        for piece in pieces {
            let batch = piece
                .values
                .as_ref()
                .map(|(_, shelved)| pool.push(shelved.read()?))
                .transpose()?
                .unwrap_or(0);
            let mut rows = (0..).map(|index| Row { batch, index });
            edits.extend(piece.edits.all()?.iter().map(|packed| {
                let source = (packed.has_values != 0).then(|| rows.next()).flatten();
                let columns = piece.values.iter().flat_map(|(columns, _)| columns);
                unpack(packed, columns.filter_map(|column| Some((*column, source?))).collect())
            }));
        }
        edits.sort_unstable_by_key(|edit| edit.at);
        Ok((edits, pool))
    }
}

fn pack(edit: &Edit) -> Packed {
    let after = edit.becomes.as_ref();
    let spans = [edit.was, after.map_or(edit.was, |version| version.span)];
    Packed {
        tracked: after.map_or(0, |version| version.values.tracked),
        times: spans.map(|span| [span.start, span.end.unwrap_or_default()]),
        flags: spans.map(|span| [span.end.is_some(), span.current, span.deleted].map(u8::from)),
        is_removed: after.is_none().into(),
        has_values: after.is_some_and(|version| !version.values.borrowed.is_empty()).into(),
        chunk: edit.at.chunk,
        row: edit.at.row,
    }
}

fn unpack(packed: &Packed, borrowed: Vec<(usize, Row)>) -> Edit {
    let [was, span] = [0, 1].map(|side| {
        let ([start, end], [ends, current, deleted]) =
            (packed.times[side], packed.flags[side].map(|flag| flag != 0));
        Span { start, end: ends.then_some(end), current, deleted }
    });
    let values = Values { base: Row::UNREAD, borrowed, tracked: packed.tracked };
    Edit {
        at: Position { chunk: packed.chunk, row: packed.row },
        was,
        becomes: (packed.is_removed == 0).then_some(Version { span, values }),
    }
}
