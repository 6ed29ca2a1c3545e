//! Unpacks gzip, Zstandard and bzip2, within the limit on expansion.

use std::io::{self, Read};
use std::sync::atomic::{AtomicU64, Ordering};

use crate::base::{Error, Result, limits, memory};

const BLOCK_BYTES: u64 = 4 << 20;

#[derive(Clone, Copy)]
pub enum Compression {
    Gzip,
    Zstandard,
    Bzip2,
}

impl Compression {
    /// By a file's first bytes.
    pub fn of(start: &[u8]) -> Option<Self> {
        match start {
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            // The second is a frame that is skipped, with which `pzstd` begins.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstandard),
            [b'B', b'Z', b'h', b'1'..=b'9', 0x31, 0x41, 0x59, ..]
            | [b'B', b'Z', b'h', b'1'..=b'9', 0x17, 0x72, ..] => Some(Self::Bzip2),
            _ => None,
        }
    }

    /// Such as "the gzip stream".
    pub fn stream(self) -> &'static str {
        match self {
            Self::Gzip => "the gzip stream",
            Self::Zstandard => "the Zstandard stream",
            Self::Bzip2 => "the bzip2 stream",
        }
    }

    pub fn reader<'a>(self, packed: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
        Ok(match self {
            Self::Gzip => Box::new(flate2::read::MultiGzDecoder::new(packed)),
            Self::Bzip2 => Box::new(bzip2::read::MultiBzDecoder::new(packed)),
            Self::Zstandard => {
                let mut decoder = zstd::Decoder::new(packed)?;
                decoder.window_log_max((memory::limit() / 8).ilog2().min(31))?;
                Box::new(decoder)
            }
        })
    }
}

/// How many more bytes some files may unpack to.
pub struct Allowance(AtomicU64);

impl Allowance {
    /// For files of these sizes.
    pub fn of_files(sizes: impl IntoIterator<Item = u64>) -> Self {
        let of_file = |size: u64| size.saturating_mul(limits::EXPANSION).max(limits::FREELY_UNPACKED_BYTES);
        Self(sizes.into_iter().map(of_file).fold(0, u64::saturating_add).into())
    }

    pub fn of_bytes(bytes: u64) -> Self {
        Self(bytes.into())
    }

    pub fn take(&self, bytes: u64) -> Result<()> {
        let taken = self.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |left| left.checked_sub(bytes));
        taken.map(drop).map_err(|_| {
            Error::rejected(format!(
                "it unpacks to over {} times its size, the limit. Deliver it without compression",
                limits::EXPANSION
            ))
        })
    }

    /// The next part of a stream, or `None` at its end. `what` names the stream.
    pub fn next_block(&self, stream: &mut dyn Read, what: &str) -> Result<Option<Vec<u8>>> {
        let mut block = Vec::new();
        stream.take(BLOCK_BYTES).read_to_end(&mut block).map_err(|error| damage(what, error))?;
        self.take(block.len() as u64)?;
        Ok(Some(block).filter(|block| !block.is_empty()))
    }
}

pub fn damage(what: &str, cause: io::Error) -> Error {
    match cause.kind() {
        io::ErrorKind::UnexpectedEof => Error::cut_short(what),
        _ => Error::undecodable(format!("{what} is damaged ({cause})")).caused_by(cause),
    }
}
