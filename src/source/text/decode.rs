//! From a file's bytes to UTF-8 with `\n` line ends, a block at a time.

use std::io::{self, Read};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use flate2::read::MultiGzDecoder;

use crate::base::{Blob, Error, Result, limits};

const BLOCK: u64 = 4 << 20;

/// Formats that people mistake for CSV, by their first bytes.
const OTHER_FORMATS: [(&[u8], &str); 9] = [
    (b"PK\x03\x04", "a ZIP archive or an Excel workbook"),
    (b"\xD0\xCF\x11\xE0", "an Excel workbook"),
    (b"\x28\xB5\x2F\xFD", "compressed with Zstandard"),
    (b"BZh91", "compressed with bzip2"),
    (b"Obj\x01", "an Avro file"),
    (b"ARROW1", "an Arrow file"),
    (b"{\"", "JSON"),
    (b"\xFF\xFE\0\0", "UTF-32 text"),
    (b"\0\0\xFE\xFF", "UTF-32 text"),
];

/// A blob from start to end.
struct ByteStream {
    blob: Arc<dyn Blob>,
    next: u64,
    block: Bytes,
}

impl Read for ByteStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.block.is_empty() {
            let end = self.blob.size().min(self.next + BLOCK);
            self.block = self.blob.read(self.next..end).map_err(io::Error::other)?;
            self.next = end;
        }
        (&mut self.block).reader().read(buffer)
    }
}

pub struct TextDecoder {
    bytes: Box<dyn Read>,
    /// How many more bytes the file may unpack to.
    allowance: u64,
    configured: Option<&'static Encoding>,
    decoder: Option<Decoder>,
    follows_return: bool,
    lines: usize,
    is_done: bool,
}

impl TextDecoder {
    pub fn new(blob: Arc<dyn Blob>, configured: Option<&'static Encoding>) -> Result<Self> {
        let (size, start) = (blob.size(), blob.read(0..blob.size().min(8))?);
        if let Some((_, format)) = OTHER_FORMATS.iter().find(|(magic, _)| start.starts_with(magic)) {
            return Err(Error::rejected(format!(
                "it is {format}. Deliver Parquet, or CSV in UTF-8, plain or gzipped"
            )));
        }
        let stream = ByteStream { blob, next: 0, block: Bytes::new() };
        Ok(Self {
            bytes: if start.starts_with(b"\x1f\x8b") {
                Box::new(MultiGzDecoder::new(stream))
            } else {
                Box::new(stream)
            },
            allowance: size.saturating_mul(limits::GZIP_RATIO).max(limits::GZIP_FREE_BYTES),
            configured,
            decoder: None,
            follows_return: false,
            lines: 0,
            is_done: false,
        })
    }

    /// `None` at the end.
    pub fn next_block(&mut self) -> Result<Option<String>> {
        if self.is_done {
            return Ok(None);
        }
        let mut bytes = Vec::new();
        self.bytes.by_ref().take(BLOCK).read_to_end(&mut bytes).map_err(|error| {
            let damaged = |error| {
                Error::rejected(format!("the gzip stream is damaged ({error}). Write it again"))
                    .caused_by(error)
            };
            error.downcast::<Error>().unwrap_or_else(damaged)
        })?;
        self.is_done = (bytes.len() as u64) < BLOCK;
        self.allowance = self.allowance.checked_sub(bytes.len() as u64).ok_or_else(|| {
            let ratio = limits::GZIP_RATIO;
            Error::rejected(format!(
                "it unpacks to over {ratio} times its size, the limit. Deliver it unpacked"
            ))
        })?;
        // A byte-order mark overrides the decoder's own encoding.
        let decoder = self
            .decoder
            .get_or_insert_with(|| self.configured.unwrap_or_else(|| guess(&bytes)).new_decoder());
        let mut text = String::with_capacity(
            decoder.max_utf8_buffer_length_without_replacement(bytes.len()).unwrap_or(0),
        );
        let (result, _) = decoder.decode_to_string_without_replacement(&bytes, &mut text, self.is_done);
        let encoding = decoder.encoding().name();
        let text = self.with_plain_line_ends(text);
        let fault = text.find('\0').or((result != DecoderResult::InputEmpty).then_some(text.len()));
        self.lines += text[..fault.unwrap_or(text.len())].matches('\n').count();
        match fault {
            None => Ok(Some(text)),
            Some(_) => Err(Error::rejected(format!(
                "line {} is not {encoding} text. Save the file as UTF-8, or name its encoding in `csv.encoding`, such as \
                 \"windows-1252\"",
                self.lines + 1
            ))),
        }
    }

    /// Within quotes too, so that a value doesn't depend on the system that saved the file.
    fn with_plain_line_ends(&mut self, mut text: String) -> String {
        if std::mem::replace(&mut self.follows_return, text.ends_with('\r')) && text.starts_with('\n') {
            text.remove(0);
        }
        if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text }
    }
}

/// UTF-16 without a byte-order mark shows in the zero half of each ASCII character of the header.
fn guess(start: &[u8]) -> &'static Encoding {
    let zeros = |half: usize| start.iter().take(32).skip(half).step_by(2).filter(|byte| **byte == 0).count();
    match (zeros(0), zeros(1)) {
        (0, 2..) => UTF_16LE,
        (2.., 0) => UTF_16BE,
        _ => UTF_8,
    }
}
