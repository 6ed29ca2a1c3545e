//! Arrow IPC, as a file (also called Feather) or as a stream. Each message's size is checked before it is decoded.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::buffer::Buffer;
use arrow::datatypes::SchemaRef;
use arrow::ipc::{self, Message};
use bytes::{Buf, Bytes};

use super::compression::Allowance;
use super::context::ReadContext;
use super::format::{self, Completeness, DecodedFile, Format};
use super::typed::TypedSpool;
use crate::base::{Blob, Error, GroupSize, Result, decoding, memory};

const FILE_MAGIC: &[u8] = b"ARROW1";
const ARROW_FILE: &str = "the Arrow file";

/// Begins each message.
const CONTINUATION: [u8; 4] = [0xff; 4];
const END_OF_STREAM: [u8; 8] = [0xff, 0xff, 0xff, 0xff, 0, 0, 0, 0];

pub struct ArrowIpc;

impl Format for ArrowIpc {
    fn recognises(&self, name: &str, blob: &Arc<dyn Blob>) -> Result<bool> {
        let start = blob.head(7)?;
        Ok(start == b"ARROW1\0"[..]
            || start.starts_with(&CONTINUATION)
            || format::has_extension(name, &[".arrow", ".arrows", ".feather", ".ipc"]))
    }

    fn completeness(&self, blob: &Arc<dyn Blob>) -> Result<Completeness> {
        let end = blob.tail(8)?;
        Ok(match blob.head(6)? == FILE_MAGIC {
            true if blob.size() > 16 && end.ends_with(FILE_MAGIC) => Completeness::Whole,
            true => Completeness::Lacks("a whole Arrow footer"),
            // A stream need not mark its end, and its data may look like that mark.
            false => Completeness::Unknown,
        })
    }

    fn read(&self, blob: Arc<dyn Blob>, _: &str, context: &ReadContext) -> Result<DecodedFile> {
        let (messages, start) = (Messages { allowance: context.allowance, blob: &*blob }, blob.head(6)?);
        let (schema, starts) = match start == FILE_MAGIC {
            true => messages.of_file()?,
            false if CONTINUATION.starts_with(&start[..start.len().min(4)]) => messages.of_stream()?,
            false => {
                return Err(Error::rejected(
                    "it is no Arrow IPC file or stream. Write it again, in Feather's version 2",
                ));
            }
        };
        let (mut spool, mut dictionaries) = (TypedSpool::new(schema.clone(), None, context)?, HashMap::new());
        // Dictionaries stay in memory while later messages are read.
        let mut held = HashMap::new();
        for start in starts {
            let (header, body) = messages.at(start)?.ok_or_else(|| Error::cut_short("an Arrow message"))?;
            let message = parse(&header)?;
            let (dictionary, version) = (message.header_as_dictionary_batch(), message.version());
            let batch = dictionary.map_or(message.header_as_record_batch(), |dictionary| dictionary.data());
            let batch = batch.ok_or_else(|| {
                Error::undecodable(format!("{ARROW_FILE} is damaged (a message holds no rows)"))
            })?;
            let what = format!("the Arrow batch of record {}", spool.rows() + 1);
            let (body, bytes) = messages.read_body(batch, body, held.values().sum(), &what)?;
            if let Some(dictionary) = dictionary {
                let before =
                    held.get(&dictionary.id()).filter(|_| dictionary.isDelta()).copied().unwrap_or(0);
                held.insert(dictionary.id(), before + bytes);
                decoding(&what, || {
                    Ok(ipc::reader::read_dictionary(&body, dictionary, &schema, &mut dictionaries, &version)?)
                })?;
            } else {
                let size = GroupSize { rows: usize::try_from(batch.length()).unwrap_or_default(), bytes };
                let (header, schema, dictionaries) = (header.clone(), schema.clone(), dictionaries.clone());
                spool.add(size, move || {
                    let batch = parse(&header)?
                        .header_as_record_batch()
                        .ok_or_else(|| Error::bug("a message has changed"))?;
                    decoding(&what, || {
                        Ok(ipc::reader::read_record_batch(
                            &body,
                            batch,
                            schema.clone(),
                            &dictionaries,
                            None,
                            &version,
                        )?)
                    })
                })?;
            }
            memory::release_if_over_limit();
        }
        spool.finish("row")
    }
}

fn parse(header: &[u8]) -> Result<Message<'_>> {
    decoding(ARROW_FILE, || ipc::root_as_message(header).map_err(Error::failed))
}

fn schema_of(schema: Option<ipc::Schema>) -> Result<SchemaRef> {
    let schema = schema.filter(|schema| schema.endianness().equals_to_target_endianness());
    decoding(ARROW_FILE, || {
        schema
            .map(|schema| Arc::new(ipc::convert::fb_to_schema(schema)))
            .ok_or_else(|| Error::failed("it has no schema in this byte order"))
    })
}

struct Messages<'a> {
    blob: &'a dyn Blob,
    allowance: &'a Allowance,
}

impl Messages<'_> {
    fn read(&self, start: u64, length: u64) -> Result<Bytes> {
        let end = start.checked_add(length).filter(|end| *end <= self.blob.size());
        let end = end.ok_or_else(|| Error::cut_short("an Arrow message"))?;
        memory::check_fits(
            length as usize,
            3,
            || "an Arrow message".to_owned(),
            "Write the file in smaller batches",
        )?;
        self.blob.read(start..end)
    }

    /// A message's header, and where its body is. `None` at the end of a stream.
    fn at(&self, start: u64) -> Result<Option<(Bytes, Range<u64>)>> {
        let mut prefix =
            if start == self.blob.size() { Bytes::from_static(&END_OF_STREAM) } else { self.read(start, 8)? };
        if prefix == END_OF_STREAM[..] {
            return Ok(None);
        }
        if prefix.split_to(4) != CONTINUATION[..] {
            return Err(Error::undecodable(format!("{ARROW_FILE} is damaged, or older than Arrow 0.15")));
        }
        let header = self.read(start + 8, prefix.get_u32_le().into())?;
        let body_start = start + 8 + header.len() as u64;
        let body = body_start..body_start.saturating_add(parse(&header)?.bodyLength() as u64);
        Ok(Some((header, body)))
    }

    /// The schema, and where the dictionaries and batches start.
    fn of_file(&self) -> Result<(SchemaRef, Vec<u64>)> {
        let end = self.blob.tail(10)?;
        let length = end.clone().try_get_u32_le().ok().filter(|_| end.ends_with(FILE_MAGIC)).map(u64::from);
        let footer = length.and_then(|length| Some((self.blob.size().checked_sub(10 + length)?, length)));
        let (start, length) = footer.ok_or_else(|| Error::cut_short("its Arrow footer"))?;
        let footer = self.read(start, length)?;
        let footer = decoding(ARROW_FILE, || ipc::root_as_footer(&footer).map_err(Error::failed))?;
        let blocks = [footer.dictionaries(), footer.recordBatches()].into_iter().flatten().flatten();
        Ok((schema_of(footer.schema())?, blocks.map(|block| block.offset() as u64).collect()))
    }

    fn of_stream(&self) -> Result<(SchemaRef, Vec<u64>)> {
        let (header, mut body) = self.at(0)?.ok_or_else(|| Error::cut_short("its Arrow schema"))?;
        let (schema, mut starts) = (schema_of(parse(&header)?.header_as_schema())?, Vec::new());
        while let Some((_, next)) = self.at(body.end)? {
            starts.push(std::mem::replace(&mut body, next).end);
        }
        match self.blob.size() - body.end {
            ..=8 => Ok((schema, starts)),
            _ => Err(Error::rejected(
                "more follows the end of its Arrow stream. Deliver each stream as a file of its own",
            )),
        }
    }

    /// A batch's body, and what it takes once it is unpacked, if that fits beside the bytes that are `held`.
    fn read_body(
        &self,
        batch: ipc::RecordBatch,
        range: Range<u64>,
        held: usize,
        what: &str,
    ) -> Result<(Buffer, usize)> {
        let body = self.read(range.start, range.end - range.start)?;
        // A packed buffer begins with its unpacked length.
        let claimed = |buffer: &ipc::Buffer| {
            let length = body
                .get(buffer.offset() as usize..)
                .and_then(<[u8]>::first_chunk)
                .filter(|_| buffer.length() >= 8);
            length.map_or(0, |length| i64::from_le_bytes(*length).max(0) as usize)
        };
        let packed = batch.buffers().into_iter().flatten().filter(|_| batch.compression().is_some());
        let bytes = packed.map(claimed).fold(body.len(), usize::saturating_add);
        // NULLs and runs take no bytes, however many rows they claim.
        let cells = batch
            .nodes()
            .into_iter()
            .flatten()
            .map(|node| node.length() as u64)
            .fold(batch.length() as u64, u64::saturating_add);
        self.allowance.take((bytes as u64).max(cells / 8))?;
        memory::check_fits(
            bytes.saturating_add(held),
            3,
            || what.to_owned(),
            "Write the file in smaller batches",
        )?;
        Ok((body.into(), bytes))
    }
}
