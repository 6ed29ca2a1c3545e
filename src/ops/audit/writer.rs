//! Writes a segment of the audit, without the keys that have been erased.

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{FieldRef, Int64Type, SchemaRef};
use parquet::basic::Compression;

use crate::base::{Error, Result, decoded_bytes, gathered};
use crate::parquet::ParquetWriter;
use crate::schema::ColumnName;
use crate::state::ForgottenKeys;
use crate::state::audit_segments::{AuditFile, AuditSegment};
use crate::table::{Layout, Table};

pub struct SegmentWriter<'a> {
    table: &'a Table,
    forgotten: &'a ForgottenKeys,
    layout: Layout,
    pub schema: SchemaRef,
    pub segment: AuditSegment,
    pending: Vec<RecordBatch>,
    pending_rows: usize,
    pending_bytes: usize,
}

impl<'a> SegmentWriter<'a> {
    /// The `segment` has no files yet.
    pub fn new(table: &'a Table, forgotten: &'a ForgottenKeys, segment: AuditSegment) -> Result<Self> {
        let layout = Layout::of_version(&table.config, &segment.columns()?, &segment.manifest)?;
        let schema = AuditSegment::file_schema(&layout.schema);
        Ok(Self {
            table,
            forgotten,
            layout,
            schema,
            segment,
            pending: Vec::new(),
            pending_rows: 0,
            pending_bytes: 0,
        })
    }

    /// A key that has come back after its erasure keeps the rows that it has had since.
    pub fn without_erased(&self, rows: RecordBatch) -> Result<RecordBatch> {
        if self.segment.id.erasure == 0 {
            return Ok(rows);
        }
        let column = |field: &FieldRef| {
            let at = ColumnName::of(field).position(self.schema.fields());
            at.map(|at| rows.column(at)).ok_or_else(|| Error::bug("rows lack their key"))
        };
        let key =
            self.layout.subset(&self.layout.key).fields().iter().map(column).collect::<Result<Vec<_>>>()?;
        let changed_in = rows.column(self.layout.schema.fields().len()).as_primitive::<Int64Type>().values();
        let keys = self.layout.hash_keys(key, rows.num_rows()).into_iter().zip(changed_in);
        let kept = keys.map(|(key, version)| !self.forgotten.is_erased_since(key, version.cast_unsigned()));
        Ok(filter_record_batch(&rows, &BooleanArray::new(kept.collect(), None))?)
    }

    pub fn add(&mut self, rows: RecordBatch) -> Result<()> {
        let (rows, tuning) = (self.without_erased(rows)?, self.table.tuning);
        self.pending_rows += rows.num_rows();
        self.pending_bytes += decoded_bytes(&rows);
        self.pending.extend(Some(rows).filter(|rows| rows.num_rows() > 0));
        let is_full = self.pending_rows >= tuning.file_rows() || self.pending_bytes >= 2 * tuning.file_bytes;
        if is_full { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        if self.pending.is_empty() {
            return Ok(());
        }
        let (tuning, codec) = (self.table.tuning, Compression::ZSTD(Default::default()));
        let mut file = ParquetWriter::new(&self.schema, 0)?.compressed(Some(codec));
        gathered(self.pending.drain(..).map(Ok), tuning.row_group_rows, tuning.file_bytes)
            .try_for_each(|group| file.add_batches(&group?))?;
        self.pending_bytes = 0;
        let (bytes, rows) = (file.finish()?.bytes, std::mem::take(&mut self.pending_rows));
        self.add_file(bytes, rows)
    }

    /// One that has no erased key.
    pub fn add_file(&mut self, bytes: bytes::Bytes, rows: usize) -> Result<()> {
        let path = self.segment.id.path(self.segment.files.len() as u64, "parquet");
        self.segment.files.push(AuditFile::of(&bytes, rows));
        self.table.store.put(&path, bytes)
    }

    pub fn finish(mut self) -> Result<()> {
        self.flush()?;
        self.segment.versions.sort_by_key(|kept| kept.version);
        self.segment.records.sort_by_key(|replaced| replaced.changed_in);
        self.segment
            .records
            .retain(|replaced| !self.forgotten.is_erased_since(replaced.key, replaced.changed_in));
        self.segment.put(&self.table.store)
    }
}
