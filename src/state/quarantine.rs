//! The files that hold a commit's bad rows. They are written with the commit, and count once the ledger names its attempt.
//! No manifest lists them, so a vacuum can delete them, and an erasure rewrite them, without a commit.

use std::sync::{Arc, LazyLock};

use arrow::array::{ArrayRef, AsArray, FixedSizeBinaryArray, Int64Array, RecordBatch, StringArray};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{DataType, Schema, SchemaRef};
use chrono::{DateTime, Utc};

use super::attempt::Attempt;
use super::names::{QUARANTINE_FOLDER, attempt_of};
use crate::base::{BATCH_BYTES, Result};
use crate::parquet::{ParquetFile, encode};
use crate::schema::types;
use crate::storage::Store;

/// What `annals quarantine` prints.
pub static QUARANTINE_COLUMNS: LazyLock<SchemaRef> = LazyLock::new(|| {
    let names = ["drop", "file", "row", "column", "reason", "text"];
    let field = |name| types::field(name, if name == "row" { DataType::Int64 } else { DataType::Utf8 });
    Arc::new(Schema::new(names.map(field).to_vec()))
});

/// The printed columns, and then the hash of the row's key, or NULL if the row may be anyone's.
static STORED_COLUMNS: LazyLock<SchemaRef> = LazyLock::new(|| {
    let owner = [types::field("key", DataType::FixedSizeBinary(16))];
    Arc::new(Schema::new([&QUARANTINE_COLUMNS.fields()[..], &owner].concat()))
});

/// Whose row a bad row is.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum RowOwner {
    /// With the hash of that key.
    Key(u128),
    /// Its key is NULL, or cannot be read.
    #[default]
    Anyone,
}

pub struct QuarantinedRow {
    /// Its path in the drop's folder.
    pub file: Option<String>,
    /// Its line, record or row there.
    pub place: usize,
    pub column: Option<String>,
    pub reason: String,
    pub text: String,
    pub owner: RowOwner,
}

/// Writes one drop's bad rows, a file at a time.
pub struct QuarantineWriter<'a> {
    attempt: &'a Attempt,
    drop: &'a str,
    now: DateTime<Utc>,
    rows: Vec<QuarantinedRow>,
    bytes: usize,
}

impl<'a> QuarantineWriter<'a> {
    pub fn new(attempt: &'a Attempt, drop: &'a str, now: DateTime<Utc>) -> Self {
        Self { attempt, drop, now, rows: Vec::new(), bytes: 0 }
    }

    pub fn add(&mut self, row: QuarantinedRow) -> Result<()> {
        self.bytes += size_of_val(&row) + self.drop.len() + row.reason.len() + row.text.len();
        self.rows.push(row);
        if self.bytes >= BATCH_BYTES { self.flush() } else { Ok(()) }
    }

    pub fn flush(&mut self) -> Result<()> {
        let rows = std::mem::take(&mut self.rows);
        if std::mem::take(&mut self.bytes) == 0 {
            return Ok(());
        }
        let texts = |text: fn(&QuarantinedRow) -> Option<&str>| {
            Arc::new(rows.iter().map(text).collect::<StringArray>()) as ArrayRef
        };
        let key = |row: &QuarantinedRow| match row.owner {
            RowOwner::Key(key) => Some(key.to_be_bytes()),
            RowOwner::Anyone => None,
        };
        let columns: Vec<ArrayRef> = vec![
            Arc::new(StringArray::new_repeated(self.drop, rows.len())),
            texts(|row| row.file.as_deref()),
            Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| row.place as i64))),
            texts(|row| row.column.as_deref()),
            texts(|row| Some(&row.reason)),
            texts(|row| Some(&row.text)),
            Arc::new(FixedSizeBinaryArray::try_from_sparse_iter_with_size(rows.iter().map(key), 16)?),
        ];
        let batch = RecordBatch::try_new(STORED_COLUMNS.clone(), columns)?;
        // The names sort as the rows came.
        let (attempt, order, time) = (
            self.attempt.number(),
            self.attempt.written().iter().filter(|path| path.starts_with(QUARANTINE_FOLDER)).count(),
            self.now.timestamp_millis(),
        );
        let step = self.attempt.step();
        let path = format!("{QUARANTINE_FOLDER}/{attempt:019}-{step:06}-{order:08}-{time}.parquet");
        self.attempt.put(&path, encode(&STORED_COLUMNS, [Ok(batch)])?.bytes)
    }
}

pub struct QuarantineFile {
    pub path: String,
    size: u64,
    pub attempt: i64,
    /// That of its drop.
    pub step: u64,
    /// When its rows were quarantined. An erasure changes the file's own time.
    pub written: DateTime<Utc>,
}

impl QuarantineFile {
    /// `None` for a file of any other kind.
    pub fn at(path: &str, size: u64) -> Option<Self> {
        let name = path.strip_prefix(QUARANTINE_FOLDER)?.strip_prefix('/')?.strip_suffix(".parquet")?;
        let written = DateTime::from_timestamp_millis(name.rsplit('-').next()?.parse().ok()?)?;
        Some(Self {
            path: path.to_owned(),
            size,
            attempt: attempt_of(name)?,
            step: name.split('-').nth(1)?.parse().ok()?,
            written,
        })
    }

    /// Oldest first, whether or not they were committed.
    pub fn list(store: &Store) -> Result<Vec<Self>> {
        let stored = store.list(QUARANTINE_FOLDER)?;
        let mut files: Vec<Self> =
            stored.iter().filter_map(|file| Self::at(file.location.as_ref(), file.size)).collect();
        files.sort_by(|a, b| a.path.cmp(&b.path));
        Ok(files)
    }

    /// Reads only its footer, unless it has been rewritten or deleted since it was listed.
    pub fn count(&self, store: &Store) -> Result<usize> {
        match ParquetFile::open(store.blob(&self.path, self.size)) {
            Ok(file) => Ok(file.rows()),
            Err(_) => Ok(self.read(store)?.iter().map(RecordBatch::num_rows).sum()),
        }
    }

    /// As [`QUARANTINE_COLUMNS`]. There are none if a vacuum has deleted the file.
    pub fn read(&self, store: &Store) -> Result<Vec<RecordBatch>> {
        self.read_as(store, &QUARANTINE_COLUMNS)
    }

    fn read_as(&self, store: &Store, columns: &SchemaRef) -> Result<Vec<RecordBatch>> {
        let Some(bytes) = store.get(&self.path)? else { return Ok(Vec::new()) };
        let groups = ParquetFile::open(Arc::new(bytes)).and_then(|file| {
            file.groups().map(|group| file.read_as(group, columns, None)).collect::<Result<Vec<_>>>()
        });
        groups.map(|groups| groups.concat()).map_err(|error| error.in_table_file(&store.name_of(&self.path)))
    }

    /// The name of the drop that its rows are from, unless a vacuum has deleted it.
    pub fn drop_name(&self, store: &Store) -> Result<Option<String>> {
        let batches = self.read_as(store, &Arc::new(QUARANTINE_COLUMNS.project(&[0])?))?;
        Ok(batches.first().map(|batch| batch.column(0).as_string::<i32>().value(0).to_owned()))
    }

    /// Whether it has a row of one of these keys.
    pub fn has_key(&self, store: &Store, is_wanted: impl Fn(u128) -> bool) -> Result<bool> {
        Ok(self.read_as(store, &STORED_COLUMNS)?.iter().flat_map(keys_in).flatten().any(is_wanted))
    }

    /// Takes out the rows of some keys, and those that may be anyone's. Returns whether there were any.
    pub fn erase(&self, store: &Store, is_erased: impl Fn(u128) -> bool) -> Result<bool> {
        let batches = self.read_as(store, &STORED_COLUMNS)?;
        let others = |batch: &RecordBatch| {
            let stays = keys_in(batch).map(|key| Some(key.is_some_and(|key| !is_erased(key))));
            Ok(filter_record_batch(batch, &stays.collect())?)
        };
        let mut kept: Vec<RecordBatch> = batches.iter().map(others).collect::<Result<_>>()?;
        if kept.iter().zip(&batches).all(|(kept, all)| kept.num_rows() == all.num_rows()) {
            return Ok(false);
        }
        kept.retain(|batch| batch.num_rows() > 0);
        match kept.is_empty() {
            true => store.delete(&self.path)?,
            false => store.put(&self.path, encode(&STORED_COLUMNS, kept.into_iter().map(Ok))?.bytes)?,
        }
        Ok(true)
    }
}

/// `None` for a row that may be anyone's.
fn keys_in(stored: &RecordBatch) -> impl Iterator<Item = Option<u128>> {
    let keys = stored.column(QUARANTINE_COLUMNS.fields().len()).as_fixed_size_binary();
    keys.iter().map(|key| key?.try_into().ok().map(u128::from_be_bytes))
}
