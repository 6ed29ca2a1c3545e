//! What the driver tells its tasks, and what they answer. A scheduler passes both on as text.

use std::collections::HashSet;

use deltalake_core::kernel::StructType;
use serde::{Deserialize, Serialize};

use crate::base::{Error, ErrorKind, Result};
use crate::config::{PortableConfig, TableConfig};
use crate::delta::{ColumnMapping, DataFile, arrow_schema, delta_schema};
use crate::merge::{Arrival, Merge, Tally};
use crate::ops::{AdmittedDrop, Catalog};
use crate::schema::{ColumnName, TextLengths};
use crate::source::ContentBlock;
use crate::state::{AttemptTerms, Manifest, RecordSegment, Shard};
use crate::storage::{FileSet, PortableFileSet};
use crate::table::Layout;

pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// What all tasks of a stage share.
#[derive(Serialize, Deserialize)]
pub struct ClusterJob {
    pub version: String,
    pub config: PortableConfig,
    pub table: String,
    pub drop: PortableFileSet,
    /// Whether it is a snapshot in a table of changes.
    pub is_among_changes: bool,
    /// `None` until the drop is known to be new.
    pub preparation: Option<SharedPreparation>,
}

impl ClusterJob {
    pub fn new(catalog: &Catalog, table: &TableConfig, source: &FileSet) -> Result<Self> {
        let (config, drop) = (PortableConfig::of(&catalog.config, table)?, source.portable()?);
        let is_among_changes = table.is_among_changes();
        Ok(Self {
            version: VERSION.to_owned(),
            config,
            table: table.name.clone(),
            drop,
            is_among_changes,
            preparation: None,
        })
    }
}

/// A [`Merge`], as far as tasks need it.
#[derive(Serialize, Deserialize)]
pub struct SharedPreparation {
    schema: StructType,
    /// That of the version which the drop builds on.
    pub mapping: Option<ColumnMapping>,
    backfilled: Vec<String>,
    text_lengths: Vec<(usize, TextLengths)>,
    pub manifest: Manifest,
    pub arrival: Arrival,
    pub is_new_table: bool,
    /// Whether a column changes its type.
    pub rewrites_all: bool,
    pub shards: u32,
    /// The scope values of the whole drop, once it has been routed.
    pub scopes: HashSet<u128>,
}

impl SharedPreparation {
    pub fn of(admitted: &AdmittedDrop, merge: &Merge, shards: u32) -> Result<Self> {
        let mut manifest = merge.manifest.clone();
        manifest.set_hidden_fields(admitted.schema_plan.layout.hidden())?;
        Ok(Self {
            schema: delta_schema(&admitted.schema_plan.layout.schema)?,
            mapping: merge.files.iter().flatten().find_map(|file| file.mapping.as_deref().cloned()),
            backfilled: admitted.schema_plan.backfilled.iter().map(ColumnName::to_string).collect(),
            text_lengths: admitted.schema_plan.layout.text_lengths.clone(),
            manifest,
            arrival: admitted.arrival.clone(),
            is_new_table: merge.files.is_none(),
            rewrites_all: admitted.schema_plan.retypes,
            shards,
            scopes: HashSet::new(),
        })
    }

    pub fn layout(&self, config: &TableConfig) -> Result<Layout> {
        let backfilled: Vec<ColumnName> = self.backfilled.iter().map(|name| ColumnName::new(name)).collect();
        let (schema, hidden) = (arrow_schema(&self.schema)?, self.manifest.hidden_fields()?);
        let layout = Layout::new(&config.backfilling(&backfilled), schema, &hidden, &self.manifest)?;
        Ok(Layout { text_lengths: self.text_lengths.clone(), ..layout })
    }
}

#[derive(Serialize, Deserialize)]
pub enum Task {
    /// Answers with each block's hash.
    Hash(Vec<ContentBlock>),
    /// Checks these row groups of the drop and sends their rows to their shards. Answers with
    /// [`DropStats`](crate::source::DropStats).
    Route(Vec<(usize, usize)>),
    /// Reads table files that span several shards, and sends each row to its shard. Answers with empty
    /// `DropStats`.
    Rehome(Vec<DataFile>),
    /// Answers with [`ShardResult`].
    Merge { shard: Shard, files: Vec<DataFile>, writing: Option<Box<ShardWrite>> },
}

#[derive(Serialize, Deserialize)]
pub struct ShardWrite {
    pub attempt: AttemptTerms,
    /// The shard's new surrogates start just above this number.
    pub highest_surrogate: i64,
}

/// What one shard adds to the commit.
#[derive(Default, Serialize, Deserialize)]
pub struct ShardResult {
    pub tally: Tally,
    /// Every file that it wrote.
    pub written: Vec<String>,
    pub added: Vec<DataFile>,
    pub removed: Vec<DataFile>,
    /// See [`MergeOutput::change_files`](crate::merge::MergeOutput::change_files).
    pub change_files: Option<Vec<DataFile>>,
    /// For each of [`Manifest::record_lists`].
    pub added_records: [Vec<RecordSegment>; 2],
    pub removed_records: Vec<String>,
    /// By how much it changes each of [`Manifest::totals`].
    pub growth: [i64; 3],
}

/// An error that running the task again would not mend.
#[derive(Serialize, Deserialize)]
pub struct TaskFailure {
    code: u8,
    message: String,
}

impl From<Error> for TaskFailure {
    fn from(error: Error) -> Self {
        Self { code: error.kind().exit_code(), message: error.to_string() }
    }
}

impl From<TaskFailure> for Error {
    fn from(failure: TaskFailure) -> Self {
        Self::new(ErrorKind::of_exit_code(failure.code), failure.message)
    }
}
