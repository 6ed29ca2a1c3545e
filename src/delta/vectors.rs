//! Deletion vectors: bitmaps of the rows of a data file that no longer count.

use bytes::Bytes;
use delta_kernel::actions::deletion_vector::DeletionVectorDescriptor;
use delta_kernel::actions::deletion_vector_writer::{KernelDeletionVector, StreamingDeletionVectorWriter};
use roaring::RoaringTreemap;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::base::{Error, Result};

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

impl DeletionVector {
    /// Its file in the table's folder, if it has one.
    pub fn object(&self) -> Option<String> {
        let text = Some(&self.path_or_inline_dv).filter(|_| self.storage_type == "u")?;
        let (folder, id) = text.split_at_checked(text.len().checked_sub(20)?)?;
        let id = Uuid::from_slice(&z85::decode(id).ok()?).ok()?;
        Some(format!("{folder}{}{}", if folder.is_empty() { "" } else { "/" }, file_name(id)))
    }

    /// Whether it is at an absolute path, and so perhaps outside the table's folder.
    pub fn is_elsewhere(&self) -> bool {
        self.storage_type == "p"
    }

    /// As the kernel takes it. `None` if it is malformed.
    pub fn descriptor(&self) -> Option<DeletionVectorDescriptor> {
        // The kernel slices the first bytes of an inline vector without looking at its length.
        if self.storage_type == "i" && z85::decode(&self.path_or_inline_dv).ok()?.len() < size_of::<u32>() {
            return None;
        }
        Some(DeletionVectorDescriptor {
            storage_type: self.storage_type.parse().ok()?,
            path_or_inline_dv: self.path_or_inline_dv.clone(),
            offset: self.offset.map(i32::try_from).transpose().ok()?,
            size_in_bytes: self.size_in_bytes.try_into().ok()?,
            cardinality: self.cardinality.try_into().ok()?,
        })
    }
}

/// The name of the file of vectors that has this id.
pub fn file_name(id: Uuid) -> String {
    format!("{PREFIX}{id}.bin")
}

/// The id in the name of a file of vectors.
pub fn id_in(name: &str) -> Option<Uuid> {
    Uuid::parse_str(name.strip_prefix(PREFIX)?.get(..36)?).ok()
}

/// One file that holds all of these sets of deleted rows, and where in it each one is.
pub fn encode_file(
    id: Uuid,
    deleted: impl Iterator<Item = RoaringTreemap>,
) -> Result<(Bytes, Vec<DeletionVector>)> {
    let (mut bytes, mut vectors) = (Vec::new(), Vec::new());
    let mut writer = StreamingDeletionVectorWriter::new(&mut bytes);
    for rows in deleted {
        let mut bitmap = KernelDeletionVector::new();
        bitmap.add_deleted_row_indexes(rows);
        let written = writer.write_deletion_vector(bitmap).map_err(Error::bug_by)?;
        vectors.push(DeletionVector {
            storage_type: "u".to_owned(),
            path_or_inline_dv: z85::encode(id.as_bytes()),
            offset: Some(written.offset.unsigned_abs().into()),
            size_in_bytes: written.size_in_bytes.unsigned_abs().into(),
            cardinality: written.cardinality.unsigned_abs(),
        });
    }
    writer.finalize().map_err(Error::bug_by)?;
    Ok((bytes.into(), vectors))
}
