//! What the driver tells its tasks, and what they answer. A scheduler passes both on as text.

use std::collections::HashSet;
use std::path::PathBuf;

use chrono::{DateTime, Utc};
use deltalake_core::kernel::StructType;
use deltalake_core::kernel::engine::arrow_conversion::TryIntoKernel;
use serde::{Deserialize, Serialize};

use crate::actions::engine::Plan;
use crate::columns::Name;
use crate::config::{Portable, TableConfig};
use crate::drops::identity::Block;
use crate::drops::{Origin, Source, Stamp};
use crate::error::{Error, ErrorKind, Result};
use crate::merge::{Arrival, Tally};
use crate::project::Project;
use crate::storage::Location;
use crate::table::records::Segment;
use crate::table::{DataFile, Layout, Manifest, Shard, arrow_schema};

pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// What all tasks of a stage share.
#[derive(Serialize, Deserialize)]
pub struct Job {
    pub version: String,
    pub config: Portable,
    pub table: String,
    pub drop: SharedSource,
    /// `None` until the drop is known to be new.
    pub planned: Option<Planned>,
}

impl Job {
    pub fn new(project: &Project, table: &TableConfig, source: &Source) -> Result<Self> {
        let (config, drop) = (Portable::of(&project.config, table)?, SharedSource::of(source)?);
        Ok(Self { version: VERSION.to_owned(), config, table: table.name.clone(), drop, planned: None })
    }
}

/// A drop's files as the driver found them, so that every task reads the same bytes.
#[derive(Serialize, Deserialize)]
pub struct SharedSource {
    name: String,
    bucket: Option<String>,
    path: PathBuf,
    is_folder: bool,
    files: Vec<Stamp>,
    modified: DateTime<Utc>,
}

impl SharedSource {
    fn of(source: &Source) -> Result<Self> {
        let Source { name, origin, is_folder, files, modified } = source.clone();
        let (bucket, path) = match origin {
            Origin::Disk(path) => (None, std::path::absolute(path).map_err(Error::usage)?),
            Origin::S3(store, path) => match store.location() {
                Location::S3 { bucket, prefix } => (Some(bucket.clone()), PathBuf::from(prefix).join(path)),
                Location::Disk(folder) => (None, folder.join(path)),
            },
        };
        let files = if bucket.is_some() { files } else { files.into_iter().map(Stamp::portable).collect() };
        Ok(Self { name, bucket, path, is_folder, files, modified })
    }

    pub fn open(self, project: &Project) -> Result<Source> {
        let Self { name, bucket, path, is_folder, files, modified } = self;
        let origin = match bucket {
            Some(bucket) => Origin::S3(
                project.store(&Location::S3 { bucket, prefix: String::new() })?,
                path.to_string_lossy().into_owned(),
            ),
            None => Origin::Disk(path),
        };
        Ok(Source { name, origin, is_folder, files, modified })
    }
}

/// A [`Plan`], as far as tasks need it.
#[derive(Serialize, Deserialize)]
pub struct Planned {
    schema: StructType,
    backfilled: Vec<String>,
    pub manifest: Manifest,
    pub arrival: Arrival,
    pub is_new_table: bool,
    pub shards: u32,
    /// The scope values of the whole drop, once it has been routed.
    pub scopes: HashSet<u128>,
}

impl Planned {
    pub fn of(plan: &Plan, shards: u32) -> Result<Self> {
        let mut manifest = plan.manifest.clone();
        manifest.set_hidden_fields(plan.shape.layout.hidden())?;
        Ok(Self {
            schema: plan.shape.layout.schema.as_ref().try_into_kernel()?,
            backfilled: plan.shape.backfilled.iter().map(Name::to_string).collect(),
            manifest,
            arrival: plan.arrival.clone(),
            is_new_table: plan.base.is_none(),
            shards,
            scopes: HashSet::new(),
        })
    }

    pub fn layout(&self, config: &TableConfig) -> Result<Layout> {
        let backfilled: Vec<Name> = self.backfilled.iter().map(|name| Name::new(name)).collect();
        let (schema, hidden) = (arrow_schema(&self.schema)?, self.manifest.hidden_fields()?);
        Layout::new(&config.backfilling(&backfilled), schema, &hidden, self.manifest.time_type)
    }
}

#[derive(Serialize, Deserialize)]
pub enum Task {
    /// Answers with each block's hash.
    Hash(Vec<Block>),
    /// Checks these row groups of the drop and sends their rows to their shards. Answers with a survey.
    Route(Vec<(usize, usize)>),
    /// Sends the rows of files that span shards to theirs. Answers with an empty survey.
    Rehome(Vec<DataFile>),
    /// Answers with [`Merged`].
    Merge { shard: Shard, files: Vec<DataFile>, writing: Option<Writing> },
}

#[derive(Serialize, Deserialize)]
pub struct Writing {
    pub attempt: i64,
    pub partition_columns: Vec<String>,
    pub rewrites_all: bool,
    /// The shard's surrogates count on from this.
    pub highest_surrogate: i64,
}

/// What one shard adds to the commit.
#[derive(Default, Serialize, Deserialize)]
pub struct Merged {
    pub tally: Tally,
    /// Every file that it wrote.
    pub written: Vec<String>,
    pub added: Vec<DataFile>,
    pub removed: Vec<DataFile>,
    pub added_records: Vec<Segment>,
    pub removed_records: Vec<String>,
    /// By how much it changes each of [`Manifest::totals`].
    pub growth: [i64; 3],
}

/// An error that running the task again would not mend.
#[derive(Serialize, Deserialize)]
pub struct Failure {
    code: u8,
    message: String,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { code: error.kind().exit_code(), message: error.to_string() }
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self::new(ErrorKind::of_exit_code(failure.code), failure.message)
    }
}
