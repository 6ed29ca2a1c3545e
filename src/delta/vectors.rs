//! Deletion vectors: bitmaps of the rows of a data file that no longer count.

use bytes::{Buf, Bytes};
use delta_kernel::actions::deletion_vector_writer::{KernelDeletionVector, StreamingDeletionVectorWriter};
use roaring::RoaringTreemap;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::data_file::DataFile;
use super::stats;
use crate::base::{Error, Result};
use crate::state::{Attempt, random_bits};
use crate::storage::Store;

/// Begins a bitmap in the portable format.
const MAGIC: u32 = 1_681_511_377;

/// A vector's file must be named by a UUID. In annals' own, this follows the attempt's number.
const OWN: u64 = u32::from_be_bytes(*b"anna") as u64;

const PREFIX: &str = "deletion_vector_";

/// Where a vector is, as the log has it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DeletionVector {
    /// "u" in a file of the table, "i" inline, "p" at an absolute path.
    storage_type: String,
    path_or_inline_dv: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    offset: Option<u64>,
    size_in_bytes: u64,
    pub cardinality: u64,
}

/// The attempt that wrote a file of this name, if it is one of annals' vectors.
pub fn attempt_of(name: &str) -> Option<i64> {
    let (attempt, rest) = Uuid::parse_str(name.strip_prefix(PREFIX)?.get(..36)?).ok()?.as_u64_pair();
    (rest >> 32 == OWN).then_some(attempt.cast_signed())
}

impl DeletionVector {
    /// Its file in the table's folder, if it has one.
    pub fn object(&self) -> Option<String> {
        let text = Some(&self.path_or_inline_dv).filter(|_| self.storage_type == "u")?;
        let (folder, id) = text.split_at_checked(text.len().checked_sub(20)?)?;
        let id = Uuid::from_slice(&z85::decode(id).ok()?).ok()?;
        Some(format!("{folder}{}{PREFIX}{id}.bin", if folder.is_empty() { "" } else { "/" }))
    }

    pub fn is_elsewhere(&self) -> bool {
        self.storage_type == "p"
    }

    pub fn read(&self, store: &Store) -> Result<RoaringTreemap> {
        let damaged = || Error::failed("its deletion vector is damaged. Restore the table from a backup");
        let mut bitmap = match self.object() {
            None => Bytes::from(z85::decode(&self.path_or_inline_dv).map_err(|_| damaged())?),
            Some(path) => {
                let file = store.get(&path)?.ok_or_else(|| store.missing(&path))?;
                // The bitmap stands between its length and its checksum.
                let start = self.offset.unwrap_or(1).saturating_add(4) as usize;
                let framed =
                    file.get(start..).and_then(|rest| rest.split_at_checked(self.size_in_bytes as usize));
                let (bitmap, rest) = framed.ok_or_else(damaged)?;
                let mut checksum = flate2::Crc::new();
                checksum.update(bitmap);
                rest.starts_with(&checksum.sum().to_be_bytes())
                    .then(|| file.slice_ref(bitmap))
                    .ok_or_else(damaged)?
            }
        };
        bitmap.try_get_u32_le().ok().filter(|magic| *magic == MAGIC).ok_or_else(damaged)?;
        RoaringTreemap::deserialize_from(bitmap.reader())
            .ok()
            .filter(|rows| rows.len() == self.cardinality)
            .ok_or_else(damaged)
    }
}

/// Writes one file with a vector for each data file, and returns those files as the log is to have them.
/// Each comes with its number of rows and all of its deleted ones.
pub fn mark(attempt: &Attempt, files: Vec<(&DataFile, usize, RoaringTreemap)>) -> Result<Vec<DataFile>> {
    let id = Uuid::from_u64_pair(attempt.number().cast_unsigned(), OWN << 32 | random_bits() >> 32);
    let (mut bytes, mut marked) = (Vec::new(), Vec::new());
    let mut writer = StreamingDeletionVectorWriter::new(&mut bytes);
    for (file, rows, deleted) in files {
        let mut bitmap = KernelDeletionVector::new();
        bitmap.add_deleted_row_indexes(deleted);
        let written = writer.write_deletion_vector(bitmap).map_err(Error::bug_by)?;
        let vector = DeletionVector {
            storage_type: "u".to_owned(),
            path_or_inline_dv: z85::encode(id.as_bytes()),
            offset: Some(written.offset.unsigned_abs().into()),
            size_in_bytes: written.size_in_bytes.unsigned_abs().into(),
            cardinality: written.cardinality.unsigned_abs(),
        };
        let stats = Some(stats::loosened(file.stats.as_deref(), rows));
        marked.push(DataFile { deletion_vector: Some(vector), stats, ..file.clone() });
    }
    writer.finalize().map_err(Error::bug_by)?;
    if !marked.is_empty() {
        attempt.put(&format!("{PREFIX}{id}.bin"), bytes.into())?;
    }
    Ok(marked)
}
