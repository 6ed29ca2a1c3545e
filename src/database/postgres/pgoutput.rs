//! The messages of PostgreSQL's logical replication protocol, version 1.

use bytes::{Buf, BufMut};

use super::kinds::ServerColumn;
use crate::base::{Error, Result};

#[derive(Clone, Copy, Default)]
pub struct SourceCommit {
    /// Where it begins in the log.
    pub position: u64,
    /// In microseconds since 1970.
    pub time: i64,
    pub id: u32,
}

#[derive(Clone, Copy, PartialEq)]
pub enum SentCell<'a> {
    Null,
    /// A large value that the update has left alone.
    Unchanged,
    Printed(&'a [u8]),
}

pub type SentRow<'a> = Vec<SentCell<'a>>;

pub enum LogMessage<'a> {
    Begin(SourceCommit),
    /// The columns of the rows that follow.
    Relation(Vec<ServerColumn>),
    Insert(SentRow<'a>),
    /// The old row is there if its identity has changed, and may then have only that.
    Update {
        old: Option<SentRow<'a>>,
        new: SentRow<'a>,
    },
    Delete(SentRow<'a>),
    Truncate,
}

impl SourceCommit {
    /// As [`LogMessage::parse`] reads it.
    pub fn encode(self) -> Vec<u8> {
        let mut message = vec![b'B'];
        message.put_u64(self.position);
        message.put_i64(self.time);
        message.put_u32(self.id);
        message
    }
}

/// The OIDs of the tables that a message is about.
pub fn relations_in(message: &[u8]) -> impl Iterator<Item = u32> {
    let ids = match message.first() {
        Some(b'R' | b'I' | b'U' | b'D') => message.get(1..5),
        Some(b'T') => message.get(6..),
        _ => None,
    };
    ids.unwrap_or_default().chunks_exact(4).map(|mut id| id.get_u32())
}

pub fn is_relation(message: &[u8]) -> bool {
    message.first() == Some(&b'R')
}

/// Whether a message is a row's change that is sure to change no key.
pub fn is_plain_change(message: &[u8]) -> bool {
    matches!(message, [b'I' | b'D', ..] | [b'U', _, _, _, _, b'N', ..])
}

impl<'a> LogMessage<'a> {
    pub fn parse(message: &'a [u8]) -> Result<Self> {
        Self::read(message)
            .ok_or_else(|| Error::failed("the database has sent a change that annals cannot read"))
    }

    fn read(mut rest: &'a [u8]) -> Option<Self> {
        let tag = rest.try_get_u8().ok()?;
        if tag == b'B' {
            return Some(Self::Begin(SourceCommit {
                position: rest.try_get_u64().ok()?,
                time: rest.try_get_i64().ok()?,
                id: rest.try_get_u32().ok()?,
            }));
        }
        let relation = rest.try_get_u32().ok()?;
        Some(match tag {
            b'R' => Self::Relation(columns(relation, rest)?),
            b'I' => Self::Insert(row(&mut rest)?),
            b'U' => {
                let old = if *rest.first()? == b'N' { None } else { Some(row(&mut rest)?) };
                Self::Update { old, new: row(&mut rest)? }
            }
            b'D' => Self::Delete(row(&mut rest)?),
            b'T' => Self::Truncate,
            _ => return None,
        })
    }
}

fn text<'a>(rest: &mut &'a [u8]) -> Option<&'a str> {
    let text = std::ffi::CStr::from_bytes_until_nul(rest).ok()?.to_str().ok()?;
    rest.advance(text.len() + 1);
    Some(text)
}

fn columns(relation: u32, mut rest: &[u8]) -> Option<Vec<ServerColumn>> {
    let (_schema, _table, _identity) = (text(&mut rest)?, text(&mut rest)?, rest.try_get_u8().ok()?);
    let count = rest.try_get_u16().ok()?;
    let column = |_| {
        let _flags = rest.try_get_u8().ok()?;
        let name = text(&mut rest)?.to_owned();
        let origin = Some((relation, name.clone()));
        Some(ServerColumn {
            name,
            type_id: rest.try_get_u32().ok()?,
            modifier: rest.try_get_i32().ok()?,
            origin,
        })
    };
    (0..count).map(column).collect()
}

fn row<'a>(rest: &mut &'a [u8]) -> Option<SentRow<'a>> {
    let _which = rest.try_get_u8().ok()?;
    let count = rest.try_get_u16().ok()?;
    let mut cells = Vec::with_capacity(count.into());
    for _ in 0..count {
        cells.push(match rest.try_get_u8().ok()? {
            b'n' => SentCell::Null,
            b'u' => SentCell::Unchanged,
            b't' => {
                let length = rest.try_get_u32().ok()? as usize;
                SentCell::Printed(rest.split_off(..length)?)
            }
            _ => return None,
        });
    }
    Some(cells)
}
