//! Avro's container files. The blocks are unpacked here, within the limits, and a library decodes their records.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field};
use arrow_avro::codec::Tz as AvroZone;
use arrow_avro::reader::ReaderBuilder;

use super::avro_schema::{self, count_fields};
use super::compression::{self, Allowance, Compression};
use super::context::ReadContext;
use super::format::{self, Completeness, DecodedFile, Format};
use super::typed::TypedSpool;
use crate::base::{BATCH_BYTES, Blob, BlobReader, Error, GroupSize, Result, decoding, memory};
use crate::parquet::LegacyCalendar;
use crate::schema::printable;

const MAGIC: &[u8] = b"Obj\x01";
const AVRO_FILE: &str = "the Avro file";
const HEADER_BYTES: u64 = 16 << 20;

/// Follows the header and each block.
type SyncMarker = [u8; 16];

pub struct Avro;

impl Format for Avro {
    fn recognises(&self, name: &str, blob: &Arc<dyn Blob>) -> Result<bool> {
        Ok(blob.head(4)? == MAGIC || format::has_extension(name, &[".avro"]))
    }

    /// Nothing marks the last block, so a file that ends with a whole one may still grow.
    fn completeness(&self, blob: &Arc<dyn Blob>) -> Result<Completeness> {
        let is_whole = match Header::read(&mut BlobReader::new(blob.clone())) {
            Ok(header) => blob.tail(16)? == header.sync[..],
            Err(error) => error.kind() != io::ErrorKind::UnexpectedEof,
        };
        Ok(if is_whole { Completeness::Unknown } else { Completeness::Lacks("the end of an Avro block") })
    }

    fn read(&self, blob: Arc<dyn Blob>, _: &str, context: &ReadContext) -> Result<DecodedFile> {
        let (allowance, mut file) = (context.allowance, BufReader::new(BlobReader::new(blob)));
        let damaged = |error| compression::damage(AVRO_FILE, error);
        let header = Header::read(&mut file).map_err(damaged)?;
        let mut schema =
            serde_json::from_str(header.text("avro.schema").unwrap_or_default()).map_err(|cause| {
                Error::undecodable(format!("{AVRO_FILE} has no schema that can be read ({cause})"))
            })?;
        let cell_bytes = size_of::<u64>() * count_fields(&schema)?;
        avro_schema::make_decodable(&mut schema, context);
        let decodable = schema.to_string();
        let calendar = LegacyCalendar::of(|key| header.text(key));
        let schema = header.decode(&decodable, &Block::default())?.schema();
        let null_bytes = size_of::<u64>() * cells_per_null(&DataType::Struct(schema.fields().clone()), false);
        let mut spool = TypedSpool::new(schema, calendar, context)?;
        let mut gathered = Block::default();
        loop {
            let is_at_end = file.fill_buf().map_err(damaged)?.is_empty();
            let place = format!("the Avro block of record {}", spool.rows() + gathered.records + 1);
            let known = gathered.bytes.len();
            if !is_at_end {
                header.read_block(&mut file, &mut gathered, allowance, &place)?;
            }
            if null_bytes > 0 {
                gathered.nulls += memchr::memchr2_iter(0, 2, &gathered.bytes[known..]).count();
            }
            let bytes = (gathered.bytes.len() + gathered.nulls * null_bytes)
                .saturating_add(gathered.records.saturating_mul(cell_bytes));
            memory::check_fits(bytes, 7, || place, "Write the file with smaller blocks")?;
            if is_at_end || bytes >= BATCH_BYTES / 4 {
                let records = format!("records {} to {}", spool.rows() + 1, spool.rows() + gathered.records);
                let (size, block) =
                    (GroupSize { rows: gathered.records, bytes }, std::mem::take(&mut gathered));
                let (header, decodable) = (&header, &decodable);
                spool.add(size, move || {
                    header.decode(decodable, &block).map_err(|error| error.about(&records))
                })?;
            }
            if is_at_end {
                return Ok(DecodedFile {
                    avro_schema: header.text("avro.schema").map(str::to_owned),
                    ..spool.finish("record")?
                });
            }
        }
    }
}

struct Header {
    metadata: HashMap<Vec<u8>, Vec<u8>>,
    sync: SyncMarker,
}

/// Some records, unpacked.
#[derive(Default)]
struct Block {
    records: usize,
    bytes: Vec<u8>,
    /// How many of the bytes could choose a union's first or second branch, and so be a NULL.
    nulls: usize,
}

/// The most cells that one NULL within a list or a map can become. It takes one byte in the file.
fn cells_per_null(data_type: &DataType, is_in_list: bool) -> usize {
    match data_type {
        DataType::Struct(fields) => {
            fields.iter().map(|field| cells_of_member(field, is_in_list)).max().unwrap_or(0)
        }
        DataType::List(member) | DataType::Map(member, _) => cells_of_member(member, true),
        _ => usize::from(is_in_list),
    }
}

fn cells_of_member(field: &Field, is_in_list: bool) -> usize {
    fn cells(data_type: &DataType) -> usize {
        let DataType::Struct(fields) = data_type else { return 1 };
        fields.iter().map(|field| cells(field.data_type())).sum()
    }
    let own = if is_in_list && field.is_nullable() { cells(field.data_type()) } else { 0 };
    own.max(cells_per_null(field.data_type(), is_in_list))
}

fn invalid(problem: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, problem)
}

fn read_long(file: &mut impl Read) -> io::Result<i64> {
    let mut zigzag = 0;
    for shift in (0..u64::BITS).step_by(7) {
        let mut byte = [0];
        file.read_exact(&mut byte)?;
        zigzag |= u64::from(byte[0] & 0x7f) << shift;
        if byte[0] < 0x80 {
            return Ok((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64));
        }
    }
    Err(invalid("a number has no end"))
}

fn read_count(file: &mut impl Read) -> io::Result<usize> {
    read_long(file)?.try_into().map_err(|_| invalid("a count is negative"))
}

fn read_bytes(file: &mut impl Read, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.take(length as u64).read_to_end(&mut bytes)?;
    if bytes.len() == length { Ok(bytes) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}

fn write_count(count: usize, out: &mut Vec<u8>) {
    let mut zigzag = 2 * count as u64;
    while zigzag >= 0x80 {
        out.push(zigzag as u8 | 0x80);
        zigzag >>= 7;
    }
    out.push(zigzag as u8);
}

impl Header {
    fn read(file: &mut impl Read) -> io::Result<Self> {
        let (file, mut header) =
            (&mut file.take(HEADER_BYTES), Self { metadata: HashMap::new(), sync: SyncMarker::default() });
        if read_bytes(file, MAGIC.len())? != MAGIC {
            return Err(invalid("it does not begin as an Avro container does"));
        }
        while let entries @ (..=-1 | 1..) = read_long(file)? {
            // A negative count is followed by the entries' length.
            if entries < 0 {
                read_long(file)?;
            }
            for _ in 0..entries.unsigned_abs() {
                let mut next = || read_count(file).and_then(|length| read_bytes(file, length));
                header.metadata.insert(next()?, next()?);
            }
        }
        file.read_exact(&mut header.sync).map(|()| header)
    }

    fn text(&self, key: &str) -> Option<&str> {
        str::from_utf8(self.metadata.get(key.as_bytes())?).ok()
    }

    /// Unpacks the next block onto the end of `gathered`. `place` names it.
    fn read_block(
        &self,
        file: &mut impl Read,
        gathered: &mut Block,
        allowance: &Allowance,
        place: &str,
    ) -> Result<()> {
        let damaged = |error| compression::damage(place, error);
        let check_fits =
            |bytes| memory::check_fits(bytes, 7, || place.to_owned(), "Write the file with smaller blocks");
        let (records, length) = (read_count(file).map_err(damaged)?, read_count(file).map_err(damaged)?);
        check_fits(length)?;
        let packed = read_bytes(file, length).map_err(damaged)?;
        if read_bytes(file, self.sync.len()).map_err(damaged)? != self.sync {
            return Err(damaged(invalid("it does not end with the file's marker")));
        }
        let mut stream: Box<dyn Read> = match self.text("avro.codec").unwrap_or("null") {
            "null" => Box::new(&packed[..]),
            "deflate" => Box::new(flate2::read::DeflateDecoder::new(&packed[..])),
            "bzip2" => Compression::Bzip2.reader(&packed[..]).map_err(damaged)?,
            "zstandard" => Compression::Zstandard.reader(&packed[..]).map_err(damaged)?,
            "xz" => Box::new(lzma_rust2::XzReader::new_mem_limit(
                &packed[..],
                false,
                (memory::limit() >> 11).try_into().unwrap_or(u32::MAX),
            )),
            "snappy" => {
                let (data, checksum) =
                    packed.split_last_chunk().ok_or_else(|| damaged(invalid("it has no checksum")))?;
                check_fits(snap::raw::decompress_len(data).unwrap_or(0))?;
                let bytes = snap::raw::Decoder::new()
                    .decompress_vec(data)
                    .ok()
                    .filter(|bytes| crc32fast::hash(bytes) == u32::from_be_bytes(*checksum));
                Box::new(io::Cursor::new(bytes.ok_or_else(|| damaged(invalid("its checksum is wrong")))?))
            }
            other => {
                return Err(Error::rejected(format!(
                    "its codec `{}` is unknown. Write it with deflate, snappy or zstandard",
                    printable(other)
                )));
            }
        };
        gathered.records = gathered.records.saturating_add(records);
        while let Some(part) = allowance.next_block(&mut stream, place)? {
            check_fits(gathered.bytes.len() + part.len())?;
            gathered.bytes.extend(part);
        }
        Ok(())
    }

    /// Has the library read the records as a file of one block. That block claims more records than it has, so
    /// that any bytes left over show as an error.
    fn decode(&self, schema: &str, block: &Block) -> Result<RecordBatch> {
        let mut file = MAGIC.to_vec();
        write_count(1, &mut file);
        for text in ["avro.schema", schema] {
            write_count(text.len(), &mut file);
            file.extend(text.bytes());
        }
        write_count(0, &mut file);
        file.extend(self.sync);
        write_count(2 * block.records + 1, &mut file);
        write_count(block.bytes.len(), &mut file);
        let file = file.as_slice().chain(&block.bytes[..]).chain(&self.sync[..]);
        let builder = ReaderBuilder::new().with_tz(AvroZone::Utc).with_batch_size(block.records.max(1));
        let mut reader = decoding(AVRO_FILE, || Ok(builder.build(file)))?.map_err(|cause| {
            Error::rejected(format!(
                "its Avro schema cannot be stored ({cause}). Write records that don't contain their own type"
            ))
        })?;
        decoding(AVRO_FILE, || {
            let batch = reader.next().transpose()?.unwrap_or_else(|| RecordBatch::new_empty(reader.schema()));
            match batch.num_rows() == block.records && reader.next().is_none() {
                true => Ok(batch),
                false => Err(Error::failed("a block does not have the records that it claims")),
            }
        })
    }
}
