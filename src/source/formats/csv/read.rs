//! Delimited text as a [`Format`].

use std::sync::Arc;

use super::copy::CsvCopier;
use super::header;
use super::records::{CsvReader, CsvRecord};
use crate::base::{Blob, Error, Result};
use crate::config::TableConfig;
use crate::source::formats::format::{Completeness, DecodedFile, Format};
use crate::source::text::TextDecoder;

pub struct Csv;

impl Format for Csv {
    /// Text has no signature, so any file that no other format recognises is read as text.
    fn recognises(&self, _: &str, _: &dyn Blob) -> Result<bool> {
        Ok(true)
    }

    fn completeness(&self, _: &dyn Blob) -> Result<Completeness> {
        Ok(Completeness::Unknown)
    }

    fn read(&self, blob: Arc<dyn Blob>, name: &str, config: &TableConfig) -> Result<DecodedFile> {
        let mut decoded = TextDecoder::new(blob, config.csv.encoding)?;
        let first = decoded.next_block()?.unwrap_or_default();
        let start = header::find(&first, name, config);
        let (mut records, mut record) = (CsvReader::new(start.syntax, start.lines + 1), CsvRecord::default());
        let (mut block, mut copier) = (Some(first[start.bytes..].to_owned()), None);
        loop {
            records.feed(block.as_deref());
            while records.read(&mut record)? {
                match &mut copier {
                    _ if record.is_blank() => {}
                    None if config.csv.columns.is_empty() => {
                        copier = Some(CsvCopier::new(&record, start.syntax.separator, config)?)
                    }
                    None => copier
                        .insert(CsvCopier::new(&record, start.syntax.separator, config)?)
                        .add(&record)?,
                    Some(copier) => copier.add(&record)?,
                }
            }
            if block.is_none() {
                let copier =
                    copier.ok_or_else(|| Error::rejected("the file is blank. It needs at least a header"))?;
                return copier.finish(start.syntax.separator, config);
            }
            block = decoded.next_block()?;
        }
    }
}
