//! Takes out of the audit what has expired, what it has twice, and the keys that were erased after it was written.

use std::collections::HashSet;
use std::sync::Arc;

use chrono::{DateTime, Utc};
use object_store::ObjectMeta;
use rayon::prelude::*;
use roaring::RoaringTreemap;

use super::keep::another_vacuum;
use super::writer::SegmentWriter;
use crate::base::{Diagnosis, Error, ErrorKind, Result};
use crate::parquet::ParquetFile;
use crate::state::ForgottenKeys;
use crate::state::audit_segments::{AuditSegment, ListedSegment, SEGMENTS_FOLDER, SegmentId};
use crate::table::Table;

pub struct AuditUpkeep<'a> {
    pub table: &'a Table,
    pub forgotten: &'a ForgottenKeys,
    /// A version has expired if the next was committed by then.
    pub horizon: Option<DateTime<Utc>>,
    /// A file from before this is no running vacuum's.
    pub abandoned_before: DateTime<Utc>,
    pub is_dry_run: bool,
}

impl AuditUpkeep<'_> {
    /// Returns the files that go, apart from those that are written anew.
    pub fn run(&self) -> Result<Vec<ObjectMeta>> {
        let (store, erasure) = (&self.table.store, self.forgotten.last_erasure());
        let files = store.list(SEGMENTS_FOLDER)?;
        let (listed, mut covered) = (ListedSegment::among(&files), RoaringTreemap::new());
        let mut kept = listed.clone();
        kept.retain(|segment| covered.insert_range(segment.versions()) > 0);
        kept.sort_by_key(|segment| segment.id.until);
        let kept = &kept[self.count_expired(&kept)?..];
        let ids = |segments: &[ListedSegment]| {
            HashSet::<SegmentId>::from_iter(segments.iter().map(|segment| segment.id))
        };
        let (whole, needed) = (ids(&listed), ids(kept));
        let (mut garbage, mut replaced) = (Vec::new(), Vec::new());
        for file in files {
            let Some((id, _)) = SegmentId::of_file(&file) else { continue };
            let is_stale = id.erasure < erasure;
            match needed.contains(&id) {
                true if is_stale => replaced.push(file),
                false if is_stale || whole.contains(&id) || file.last_modified < self.abandoned_before => {
                    garbage.push(file)
                }
                _ => {}
            }
        }
        if !self.is_dry_run {
            kept.iter()
                .filter(|segment| segment.id.erasure < erasure)
                .try_for_each(|segment| self.write_anew(segment))?;
            let (notes, others): (Vec<_>, Vec<_>) =
                garbage.iter().chain(&replaced).partition(|file| file.location.extension() == Some("json"));
            for files in [notes, others] {
                files.par_iter().try_for_each(|file| store.delete(file.location.as_ref()))?;
            }
        }
        Ok(garbage)
    }

    /// Of segments that are in order.
    fn count_expired(&self, segments: &[ListedSegment]) -> Result<usize> {
        let Some(horizon) = self.horizon else { return Ok(0) };
        if horizon == DateTime::<Utc>::MAX_UTC {
            return Ok(segments.len());
        }
        for (at, listed) in segments.iter().enumerate() {
            let segment = listed.read(&self.table.store).map_err(|error| self.fault(listed, error))?;
            if segment.ended_at > Some(horizon.timestamp_micros()) {
                return Ok(at);
            }
        }
        Ok(segments.len())
    }

    fn write_anew(&self, listed: &ListedSegment) -> Result<()> {
        match self.copy_without_erased(listed) {
            // The erasure has overtaken its writer, which has therefore left its versions in the log.
            Err(error)
                if error.is(Diagnosis::Gone) && self.table.log.versions()?.first() <= Some(&listed.first) =>
            {
                Ok(())
            }
            other => other.map_err(|error| self.fault(listed, error)),
        }
    }

    fn copy_without_erased(&self, listed: &ListedSegment) -> Result<()> {
        let (store, old) = (&self.table.store, listed.read(&self.table.store)?);
        let id = SegmentId::new(old.id.until, self.forgotten.last_erasure());
        let mut writer = SegmentWriter::new(
            self.table,
            self.forgotten,
            AuditSegment { id, files: Vec::new(), ..old.clone() },
        )?;
        for (file, data_file) in old.files.iter().zip(old.data_files()) {
            let bytes = file.checksums.read(store, &data_file.path)?;
            let (parquet, mut kept) = (ParquetFile::open(Arc::new(bytes.clone()))?, Vec::new());
            for group in parquet.groups() {
                for rows in parquet.stream_as(group, &writer.schema, None)? {
                    kept.push(writer.without_erased(rows?)?);
                }
            }
            match kept.iter().map(|rows| rows.num_rows()).sum::<usize>() == file.rows {
                true => writer.add_file(bytes, file.rows)?,
                false => kept.into_iter().try_for_each(|rows| writer.add(rows))?,
            }
        }
        writer.finish()
    }

    fn fault(&self, listed: &ListedSegment, error: Error) -> Error {
        let (store, note) = (&self.table.store, listed.note_path());
        match store.head(&note) {
            _ if error.kind() == ErrorKind::Unavailable => error,
            Err(other) => other,
            Ok(None) => another_vacuum().caused_by(error),
            Ok(Some(_)) => Error::failed(format!(
                "{error}. Otherwise delete {}, which ends the audit before version {}",
                store.name_of(&note),
                listed.id.until
            )),
        }
    }
}
