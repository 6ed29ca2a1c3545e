//! Looks over a file's Thrift structures before the decoder does, which trusts the sizes and depths that
//! they claim: a wrong one would overflow its stack or exhaust memory, and neither can be caught.

use crate::base::{Error, Result, limits, memory};

/// What messages call the file.
pub const PARQUET_FILE: &str = "the Parquet file";

/// Parquet's own structures nest only a few levels deep.
const DEEPEST_STRUCT: u8 = 16;

/// What the footer's entry for one column of one row group takes once it is decoded.
pub const CHUNK_FOOTER_BYTES: usize = 450;

const I32: u8 = 5;
const LIST: u8 = 9;
const STRUCT: u8 = 12;

/// Thrift's compact protocol. `None` says that it is malformed.
struct ThriftReader<'a>(&'a [u8]);

impl ThriftReader<'_> {
    fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    fn unsigned(&mut self) -> Option<u64> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(value);
            }
        }
        None
    }

    fn signed(&mut self) -> Option<i64> {
        self.unsigned().map(|zigzag| (zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed())
    }

    fn advance(&mut self, bytes: u64) -> Option<()> {
        self.0.split_off(..usize::try_from(bytes).ok()?).map(drop)
    }

    /// A list's length and the kind of its elements.
    fn list(&mut self) -> Option<(u64, u8)> {
        let head = self.byte()?;
        Some((if head >> 4 == 15 { self.unsigned()? } else { (head >> 4).into() }, head & 15))
    }

    /// Calls `read` with each field's id and kind.
    fn fields(&mut self, mut read: impl FnMut(&mut Self, i64, u8) -> Option<()>) -> Option<()> {
        let mut id = 0i64;
        loop {
            let head = self.byte()?;
            if head & 15 == 0 {
                return Some(());
            }
            id = if head >> 4 == 0 { self.signed()? } else { id.checked_add((head >> 4).into())? };
            read(self, id, head & 15)?;
        }
    }

    fn skip(&mut self, kind: u8, depth: u8) -> Option<()> {
        let deeper = depth.checked_sub(1)?;
        match kind {
            // A field's boolean is in its head.
            1 | 2 => Some(()),
            3 => self.advance(1),
            4..=6 => self.unsigned().map(drop),
            7 => self.advance(8),
            8 => self.unsigned().and_then(|length| self.advance(length)),
            LIST | 10 => match self.list()? {
                (length, 1 | 2) => self.advance(length),
                (length, element) => (0..length).try_for_each(|_| self.skip(element, deeper)),
            },
            STRUCT => self.fields(|thrift, _, kind| thrift.skip(kind, deeper)),
            _ => None,
        }
    }

    /// Reads a struct, and returns some of its integer fields, or zero for those that it lacks.
    fn integers<const N: usize>(&mut self, ids: [i64; N]) -> Option<[i64; N]> {
        let mut values = [0; N];
        self.fields(|thrift, id, kind| match ids.iter().position(|wanted| *wanted == id) {
            Some(at) => thrift.signed().filter(|_| kind == I32).map(|value| values[at] = value),
            None => thrift.skip(kind, DEEPEST_STRUCT),
        })?;
        Some(values)
    }
}

pub fn footer(bytes: &[u8]) -> Result<()> {
    const SCHEMA: i64 = 2;
    const ROW_GROUPS: i64 = 4;
    const CHILDREN: i64 = 5;
    let mut row_groups = 0;
    // For each group that is open, how many of its children are still to come.
    let (mut open, mut deepest, mut leaves) = (Vec::<i64>::new(), 0, 0);
    let is_sound = ThriftReader(bytes).fields(|thrift, id, kind| {
        if id == ROW_GROUPS {
            row_groups = ThriftReader(thrift.0).list()?.0 as usize;
        }
        if id != SCHEMA {
            return thrift.skip(kind, DEEPEST_STRUCT);
        }
        let (length, _) = thrift.list().filter(|(_, element)| (kind, *element) == (LIST, STRUCT))?;
        for _ in 0..length {
            let [children] =
                thrift.integers([CHILDREN]).filter(|[children]| (0..length as i64).contains(children))?;
            open.last_mut().into_iter().for_each(|left| *left -= 1);
            leaves += usize::from(children == 0);
            open.push(children);
            deepest = deepest.max(open.len() - 1);
            while open.pop_if(|left| *left == 0).is_some() {}
            (deepest <= limits::NESTING && leaves <= limits::COLUMNS).then_some(())?;
        }
        Some(())
    });
    let beyond =
        |what: String| Err(Error::failed(format!("{what}, the limit. Leave columns out of the file")));
    match is_sound {
        _ if deepest > limits::NESTING => {
            beyond(format!("its columns nest more than {} deep", limits::NESTING))
        }
        _ if leaves > limits::COLUMNS => beyond(format!("it has more than {} columns", limits::COLUMNS)),
        Some(()) => check_footers_fit(row_groups.saturating_mul(leaves)),
        None => Err(Error::undecodable("the Parquet file's footer is damaged")),
    }
}

/// Whether the bytes begin with a whole structure, such as one column chunk's part of a page index.
pub fn is_struct(bytes: &[u8]) -> bool {
    ThriftReader(bytes).skip(STRUCT, DEEPEST_STRUCT).is_some()
}

/// Fails if the footers of so many column chunks would take too much memory.
pub fn check_footers_fit(chunks: usize) -> Result<()> {
    let what = || format!("a footer that lists {chunks} column chunks");
    memory::check_fits(chunks.saturating_mul(CHUNK_FOOTER_BYTES), 2, what, "Write fewer, larger row groups")
}

/// What a page's header says.
#[derive(Debug, Default)]
pub struct PageSummary {
    pub is_dictionary: bool,
    /// The page's bytes in the file, with its header.
    pub stored: u64,
    pub unpacked: usize,
    pub values: usize,
    /// The encoding of its values, by Parquet's number for it.
    pub encoding: i64,
}

/// Checks the header that `bytes` begin with. `None` for one that it cannot read past, whose damage is the
/// decoder's to report.
pub fn page(bytes: &[u8]) -> Result<Option<PageSummary>> {
    let (mut thrift, mut page) = (ThriftReader(bytes), PageSummary::default());
    let is_whole = thrift.fields(|thrift, id, kind| {
        let size = |number: i64| usize::try_from(number).ok();
        match (id, kind) {
            (2, I32) => page.unpacked = size(thrift.signed()?)?,
            (3, I32) => page.stored = size(thrift.signed()?)? as u64,
            // The own header of a data page, a dictionary, and a data page of version 2.
            (5 | 7 | 8, STRUCT) => {
                let [values, encoding] = thrift.integers([1, if id == 8 { 4 } else { 2 }])?;
                (page.is_dictionary, page.values, page.encoding) = (id == 7, size(values)?, encoding);
            }
            _ => thrift.skip(kind, DEEPEST_STRUCT)?,
        }
        Some(())
    });
    if page.unpacked > limits::PAGE_BYTES {
        return Err(Error::failed(format!(
            "it has a page or a cell of over {} MiB, the limit. Write the file with smaller pages or values",
            limits::PAGE_BYTES >> 20
        )));
    }
    Ok(is_whole.map(|()| PageSummary { stored: page.stored + (bytes.len() - thrift.0.len()) as u64, ..page }))
}
