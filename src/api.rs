//! The Rust library's entry point.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::RecordBatchReader;

use crate::base::{Error, Result, thread_fault};
use crate::config::{Config, TableConfig};
use crate::inbox::Verdict;
use crate::ops::ingest::in_memory;
use crate::ops::query::{changes, diff, join, quarantine, read, status, verify, versions};
use crate::ops::repair::forget::Erasure;
use crate::ops::repair::{correct, rebuild, reconcile, rejected, retract, rollback};
use crate::ops::setup::{databases, demo, import, init};
use crate::ops::upkeep::{compact, migrate, vacuum};
use crate::ops::{
    ApplyOptions, ArrivalClock, Batch, Catalog, ChangesOptions, CheckReport, Compacted, CorrectOptions, Diff,
    ErasureEffects, Fault, ForgetOptions, HistoryOptions, ImportOptions, Imported, InitOptions, InitReport,
    JoinOptions, MigrateOptions, Migrated, ReadOptions, RebuildOptions, Rebuilt, Reconciled, Released,
    Repaired, Report, RetractOptions, RollbackOptions, RolledBack, Rows, SlotReleased, Status, VacuumOptions,
    Vacuumed, Verified, VersionInfo, apply_all,
};
use crate::service::{Worker, run_once};
use crate::source::{DropOpener, OwnFiles};
use crate::storage::{FileSet, StoreLayer};
use crate::table::Table;

/// The tables of one `annals.toml`. Each method is the command of that name, and takes a table's name in the configuration.
///
/// The examples use the table of [`Project::demo`].
#[derive(Clone)]
pub struct Project {
    catalog: Catalog,
    has_global_threads: bool,
}

impl Project {
    /// Reads and checks a configuration file. It touches no table.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        Ok(Self { catalog: Catalog::load(path)?, has_global_threads: false })
    }

    /// As [`Self::load`], with only the tables of these names, or with all if there are none.
    pub fn load_only(path: impl AsRef<Path>, tables: &[String]) -> Result<Self> {
        Ok(Self {
            catalog: Catalog::of(Config::load(path.as_ref())?.only(tables)?)?,
            has_global_threads: false,
        })
    }

    /// Checks the settings and the migrations of these tables, or of all. It needs no storage and no secret.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let config = folder.path().join("annals.toml");
    /// std::fs::write(&config, "tables.stores = { location = 's3://lake/stores', key = ['id'], mode = 'snapshot' }")?;
    /// assert!(annals::Project::check_offline(config, &[])?[0].ok);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn check_offline(path: impl AsRef<Path>, tables: &[String]) -> Result<Vec<CheckReport>> {
        let catalog = Catalog::of(Config::load_as(path.as_ref(), true)?.only(tables)?)?;
        Ok(catalog.config.tables.iter().map(|config| CheckReport::offline(&catalog, config)).collect())
    }

    /// Builds a small project in an empty folder.
    ///
    /// Its table `customers` has had snapshots of January and March 2025, as versions 0 and 1. Those of February and April are in
    /// `samples/`.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let project = annals::Project::demo(folder.path())?;
    /// assert_eq!(project.status("customers")?.version, Some(1));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn demo(folder: impl AsRef<Path>) -> Result<Self> {
        Self::demo_reporting(folder.as_ref(), |_| {})
    }

    pub(crate) fn demo_reporting(folder: &Path, report: impl Fn(&Report) + Sync) -> Result<Self> {
        let project = Self { catalog: demo::create(folder)?, has_global_threads: false };
        project.run_once(report).map(|()| project)
    }

    /// Writes a configuration file or adds a table to one, with the settings that a sample drop or an existing history suggests.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let sample = folder.path().join("stores.csv");
    /// std::fs::write(&sample, "store_id,city\n1,Oslo\n2,Bern\n")?;
    /// let mut options = annals::InitOptions::default();
    /// options.sample = Some(sample);
    /// let written = annals::Project::init(folder.path().join("annals.toml"), &options)?;
    /// assert_eq!(written.proposed[0].setting, r#"key = ["store_id"]"#);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn init(config: impl AsRef<Path>, options: &InitOptions) -> Result<InitReport> {
        init::init(config.as_ref(), options)
    }

    /// Checks whether each table could take a drop, and changes none.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let project = annals::Project::demo(folder.path())?;
    /// assert!(project.check().iter().all(|table| table.ok));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn check(&self) -> Vec<CheckReport> {
        let tables = self.catalog.config.tables.iter();
        tables.map(|config| CheckReport::of(&self.catalog, config)).collect()
    }

    /// Applies one drop as one commit, and leaves the file where it is.
    ///
    /// A rejected drop is an error of the kind [`Rejected`](crate::ErrorKind::Rejected). `split_by` needs [`Self::apply_all`].
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let project = annals::Project::demo(folder.path())?;
    /// let april = folder.path().join("samples/2025-04-01.parquet");
    /// let report = project.apply("customers", april, &Default::default())?;
    /// assert_eq!((report.counts.inserted, report.counts.changed), (1, 1));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn apply(&self, table: &str, drop: impl AsRef<Path>, options: &ApplyOptions) -> Result<Report> {
        let source = self.catalog.find_drop(self.settings(table)?, drop.as_ref())?;
        self.apply_one(table, &source, &OwnFiles, options)
    }

    /// Applies record batches as one drop, which the table's history calls `name`.
    ///
    /// The same batches under the same name and time are [already applied](crate::Outcome::AlreadyApplied).
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let project = annals::Project::demo(folder.path())?;
    /// use std::sync::Arc;
    /// use annals::arrow::array::{ArrayRef, Int64Array, RecordBatch, RecordBatchIterator, StringArray};
    ///
    /// let rows = RecordBatch::try_from_iter([
    ///     ("customer_id", Arc::new(Int64Array::from(vec![1])) as ArrayRef),
    ///     ("name", Arc::new(StringArray::from(vec!["Ada"]))),
    ///     ("city", Arc::new(StringArray::from(vec!["Porto"]))),
    /// ])?;
    /// let batches = RecordBatchIterator::new([Ok(rows.clone())], rows.schema());
    /// let report = project.apply_batches("customers", "2025-05-01", batches, &Default::default())?;
    /// assert_eq!((report.counts.changed, report.counts.deleted), (1, 2));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn apply_batches(
        &self,
        table: &str,
        name: &str,
        batches: impl RecordBatchReader,
        options: &ApplyOptions,
    ) -> Result<Report> {
        let (source, _folder) = in_memory::store(&self.catalog, name, batches)?;
        self.apply_one(table, &source, &in_memory::StoredBatches, options)
    }

    fn apply_one(
        &self,
        table: &str,
        source: &FileSet,
        opener: &dyn DropOpener,
        options: &ApplyOptions,
    ) -> Result<Report> {
        if options.split_by.is_some() {
            return Err(Error::usage("`split_by` makes several drops of a file. Call `apply_all`"));
        }
        self.with(table, |table| Batch::new(&[source], opener, options, ArrivalClock::Now).apply_one(table))
    }

    /// Applies drops in order, and reports each. The first that is rejected is reported, and is then the error.
    ///
    /// Without drops, a table that has a `database` takes them from there.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let project = annals::Project::demo(folder.path())?;
    /// let drops = ["2025-02-01", "2025-04-01"].map(|day| folder.path().join(format!("samples/{day}.parquet")));
    /// let (mut options, mut versions) = (annals::ApplyOptions::default(), Vec::new());
    /// options.batch = true;
    /// project.apply_all("customers", &drops, &options, |report| versions.push(report.version))?;
    /// assert_eq!(versions, [Some(2), Some(2)]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn apply_all(
        &self,
        table: &str,
        drops: &[impl AsRef<Path> + Sync],
        options: &ApplyOptions,
        mut report: impl FnMut(&Report) + Send,
    ) -> Result<()> {
        self.with(table, |table| {
            apply_all(&self.catalog, &OwnFiles, None, table, drops, options, &mut report)
        })
    }

    /// Applies and archives every drop that is ready in staging, and reports each, rejected or not.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let project = annals::Project::demo(folder.path())?;
    /// let april = folder.path().join("samples/2025-04-01.parquet");
    /// std::fs::rename(april, folder.path().join("staging/customers/2025-04-01.parquet"))?;
    /// project.run_once(|report| println!("{}: {:?}", report.drop, report.outcome))?;
    /// assert_eq!(project.status("customers")?.version, Some(2));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn run_once(&self, report: impl Fn(&Report) + Sync) -> Result<()> {
        run_once(&self.catalog, &report)
    }

    /// Starts a worker, which watches the staging folders and reports each drop. It handles no signal.
    ///
    /// With the Cargo feature `http`, it also listens at `service.listen`.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let project = annals::Project::demo(folder.path())?;
    /// # let config = folder.path().join("annals.toml");
    /// # std::fs::write(&config, std::fs::read_to_string(&config)? + "[service]\nlisten = 'off'")?;
    /// # let project = annals::Project::load(config)?;
    /// let (reports, inbox) = std::sync::mpsc::channel();
    /// let worker = project.run(move |report| drop(reports.send(report.clone())))?;
    /// let april = folder.path().join("samples/2025-04-01.parquet");
    /// std::fs::rename(april, folder.path().join("staging/customers/2025-04-01.parquet"))?;
    /// assert_eq!(inbox.recv()?.version, Some(2));
    /// worker.stop()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn run(&self, report: impl Fn(&Report) + Send + Sync + 'static) -> Result<Worker> {
        Worker::start(self.catalog.clone(), report)
    }

    /// Creates a table from an existing history, history columns included.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let (config, history) = (folder.path().join("annals.toml"), folder.path().join("old.csv"));
    /// std::fs::write(&config, "tables.stores = { location = 'lake', key = ['id'], mode = 'snapshot' }")?;
    /// std::fs::write(&history, "id,city,valid_from,valid_to\n1,Oslo,2024-01-01,2024-06-01\n1,Bern,2024-06-01,\n")?;
    /// let imported = annals::Project::load(config)?.import("stores", history, &Default::default())?;
    /// assert_eq!(imported.report.counts.inserted, 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn import(
        &self,
        table: &str,
        history: impl AsRef<Path>,
        options: &ImportOptions,
    ) -> Result<Imported> {
        let source = self.catalog.stores.find(history.as_ref())?;
        self.with(table, |table| import::import(table, &source, options))
    }

    /// Reads a table's rows, in no particular order.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let project = annals::Project::demo(folder.path())?;
    /// let mut options = annals::ReadOptions::default();
    /// options.validity = annals::Validity::AsOf("2025-02-15".into());
    /// let batches = project.read("customers", &options)?.collect::<Result<Vec<_>, _>>()?;
    /// assert_eq!(batches.iter().map(|batch| batch.num_rows()).sum::<usize>(), 3);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn read(&self, table: &str, options: &ReadOptions) -> Result<Rows> {
        let (path, _folder) = in_memory::key_file(&self.catalog, &options.keys_from, &options.key_rows)?;
        let listed = path.map(|path| self.catalog.stores.find(&path)).transpose()?;
        read::read(&mut self.catalog.table(table)?, options, listed.as_ref())
    }

    /// Gives the facts in a file, a folder or a Delta table, in their order, each with columns of the version that held for its key at its time.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let project = annals::Project::demo(folder.path())?;
    /// let sales = folder.path().join("sales.csv");
    /// std::fs::write(&sales, "customer_id,sold_on\n1,2025-02-10\n1,2024-12-24\n")?;
    /// let mut options = annals::JoinOptions::default();
    /// (options.at, options.take) = ("sold_on".into(), vec![("city".into(), "city_then".into())]);
    /// let batches = project.join("customers", sales, &options)?.collect::<Result<Vec<_>, _>>()?;
    /// // The second sale is from before the customer's first version.
    /// assert_eq!((batches[0].num_rows(), batches[0]["city_then"].null_count()), (2, 1));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn join(&self, table: &str, facts: impl AsRef<Path>, options: &JoinOptions) -> Result<Rows> {
        let source = self.catalog.stores.find(facts.as_ref())?;
        self.with(table, |table| join::join(table, &source, None, options))
    }

    /// As [`Self::join`], for facts in record batches.
    pub fn join_batches(
        &self,
        table: &str,
        facts: impl RecordBatchReader,
        options: &JoinOptions,
    ) -> Result<Rows> {
        let (source, folder) = in_memory::store(&self.catalog, "facts", facts)?;
        self.with(table, |table| join::join(table, &source, Some(folder), options))
    }

    /// Reads the rows that each commit has changed, as Delta's change data feed has them. The commits come in order.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let project = annals::Project::demo(folder.path())?;
    /// let mut options = annals::ChangesOptions::default();
    /// options.since = Some(annals::TableVersion::Number(0));
    /// let batches = project.changes("customers", &options)?.collect::<Result<Vec<_>, _>>()?;
    /// // Two versions have ended, which is two rows each, and two have begun.
    /// assert_eq!(batches.iter().map(|batch| batch.num_rows()).sum::<usize>(), 6);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn changes(&self, table: &str, options: &ChangesOptions) -> Result<Rows> {
        changes::changes(&mut self.catalog.table(table)?, options)
    }

    /// Reports the keys whose current version differs between two Delta versions, some at a time and in order of key.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let project = annals::Project::demo(folder.path())?;
    /// use annals::Difference::{Changed, Deleted, Inserted};
    ///
    /// let mut found = Vec::new();
    /// project.diff("customers", 0, 1, |diff| found.extend(diff.differences))?;
    /// assert_eq!(found, [Changed(vec!["city".into()]), Deleted, Inserted]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn diff(&self, table: &str, from: u64, to: u64, report: impl FnMut(Diff) + Send) -> Result<()> {
        self.with(table, |table| diff::of_versions(table, from, to, report))
    }

    /// As [`Self::diff`], for the versions that held at two times. Without `to`, the second are the current ones.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let project = annals::Project::demo(folder.path())?;
    /// let mut summary = annals::DiffSummary::default();
    /// project.diff_times("customers", "2025-02-01", None, |diff| summary.add(&diff))?;
    /// assert_eq!((summary.inserted, summary.deleted, summary.columns["city"]), (1, 1, 1));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn diff_times(
        &self,
        table: &str,
        from: &str,
        to: Option<&str>,
        report: impl FnMut(Diff) + Send,
    ) -> Result<()> {
        self.with(table, |table| diff::of_times(table, from, to, report))
    }

    /// Lists a table's Delta versions, oldest first.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let project = annals::Project::demo(folder.path())?;
    /// let versions = project.history("customers", &Default::default())?;
    /// assert_eq!(versions[1].drop.as_deref(), Some("2025-03-01.parquet"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn history(&self, table: &str, options: &HistoryOptions) -> Result<Vec<VersionInfo>> {
        versions::list(&mut self.catalog.table(table)?, options)?.collect()
    }

    /// Counts a table's rows and bytes, and the drops that wait or were rejected.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let project = annals::Project::demo(folder.path())?;
    /// assert_eq!(project.status("customers")?.live_keys, 3);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn status(&self, table: &str) -> Result<Status> {
        status::status(&self.catalog, self.catalog.config.table(table)?)
    }

    /// Puts rejected drops back in staging, with the names and times that they had: all, or the one of this name.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let project = annals::Project::demo(folder.path())?;
    /// let undated = folder.path().join("staging/customers/april.parquet");
    /// std::fs::rename(folder.path().join("samples/2025-04-01.parquet"), &undated)?;
    /// project.run_once(|_| {})?;
    /// assert_eq!(project.retry("customers", None)?[0].drop, "april.parquet");
    /// assert!(undated.exists());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn retry(&self, table: &str, drop: Option<&str>) -> Result<Vec<Released>> {
        rejected::release(&self.catalog, table, drop, Verdict::Retry)
    }

    /// Drops a database's replication slot, so that the server keeps no more log for annals. No worker may be reading it.
    ///
    /// ```no_run
    /// let released = annals::Project::load("annals.toml")?.release("shop")?;
    /// println!("{:?} bytes of log are free", released.bytes);
    /// # Ok::<(), annals::Error>(())
    /// ```
    pub fn release(&self, database: &str) -> Result<SlotReleased> {
        databases::release(&self.catalog, database)
    }

    /// Gives rejected drops up, and moves them to `_dismissed/`: all, or the one of this name.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let project = annals::Project::demo(folder.path())?;
    /// let undated = folder.path().join("staging/customers/april.parquet");
    /// std::fs::rename(folder.path().join("samples/2025-04-01.parquet"), undated)?;
    /// project.run_once(|_| {})?;
    /// assert_eq!(project.status("customers")?.troubles(), ["1 rejected drop"]);
    /// project.dismiss("customers", Some("april.parquet"))?;
    /// assert!(project.status("customers")?.troubles().is_empty());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn dismiss(&self, table: &str, drop: Option<&str>) -> Result<Vec<Released>> {
        rejected::release(&self.catalog, table, drop, Verdict::Dismiss)
    }

    /// Reads the bad rows that were set aside: all, or those of one drop.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let project = annals::Project::demo(folder.path())?;
    /// let config = folder.path().join("annals.toml");
    /// std::fs::write(&config, std::fs::read_to_string(&config)? + "[tables.customers.checks]\nbad_rows = 'quarantine'\nmax_bad_share = 0.5")?;
    /// let project = annals::Project::load(config)?;
    /// let may = folder.path().join("2025-05-01.csv");
    /// std::fs::write(&may, "customer_id,name,city\n1,Ada,Porto\n,Eve,Rome\n")?;
    /// project.apply("customers", may, &Default::default())?;
    /// let batches = project.quarantine("customers", Some("2025-05-01.csv"))?.collect::<Result<Vec<_>, _>>()?;
    /// assert_eq!(batches[0].num_rows(), 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn quarantine(&self, table: &str, drop: Option<&str>) -> Result<Rows> {
        quarantine::read(&mut self.catalog.table(table)?, drop)
    }

    /// Checks a whole table, and reports each fault. Faults are no error.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let project = annals::Project::demo(folder.path())?;
    /// let verified = project.verify("customers", |fault| eprintln!("{fault}"))?;
    /// assert_eq!((verified.rows, verified.faults), (5, 0));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn verify(&self, table: &str, mut report: impl FnMut(Fault) + Send) -> Result<Verified> {
        self.with(table, |table| {
            verify::verify(table, &mut |fault| {
                report(fault);
                Ok(())
            })
        })
    }

    /// Applies the migrations that were pending when the project was loaded, each as one commit.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let project = annals::Project::demo(folder.path())?;
    /// let migrations = folder.path().join("migrations/customers");
    /// std::fs::create_dir_all(&migrations)?;
    /// std::fs::write(migrations.join("0001_tier.toml"), "[[step]]\nadd = 'tier'\ntype = 'string'")?;
    /// let project = annals::Project::load(folder.path().join("annals.toml"))?;
    /// assert_eq!(project.migrate("customers", &Default::default())?[0].version, Some(2));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn migrate(&self, table: &str, options: &MigrateOptions) -> Result<Vec<Migrated>> {
        let mut done = Vec::new();
        self.migrate_each(table, options, |migrated| done.push(migrated))?;
        Ok(done)
    }

    /// Reports each migration as it is applied. Returns whether the table exists.
    pub(crate) fn migrate_each(
        &self,
        table: &str,
        options: &MigrateOptions,
        report: impl FnMut(Migrated) + Send,
    ) -> Result<bool> {
        self.with(table, |table| migrate::run(table, options, report))
    }

    /// Merges small files, separates closed versions from current ones, and sorts by key. No row changes.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let project = annals::Project::demo(folder.path())?;
    /// assert_eq!(project.compact("customers")?.version, Some(2));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn compact(&self, table: &str) -> Result<Compacted> {
        self.with(table, compact::compact)
    }

    /// Deletes the files that no retained Delta version needs.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let project = annals::Project::demo(folder.path())?;
    /// let mut options = annals::VacuumOptions::default();
    /// options.retain = Some(std::time::Duration::ZERO);
    /// assert_eq!(project.vacuum("customers", &options)?.oldest_version, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn vacuum(&self, table: &str, options: &VacuumOptions) -> Result<Vacuumed> {
        self.with(table, |table| vacuum::vacuum(table, *options))
    }

    /// Makes a table what it would be if a drop or a correction had never come.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let project = annals::Project::demo(folder.path())?;
    /// let done = project.retract("customers", "2025-03-01.parquet", &Default::default())?;
    /// assert_eq!((done.rows.rows_changed, done.rows.rows_removed), (2, 2));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn retract(&self, table: &str, drop: &str, options: &RetractOptions) -> Result<Repaired> {
        self.with(table, |table| retract::retract(table, drop, options))
    }

    /// Sets some of a key's values for a period, whatever drops say before or afterwards.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let project = annals::Project::demo(folder.path())?;
    /// let mut options = annals::CorrectOptions::default();
    /// options.key = vec![("customer_id".into(), "3".into())];
    /// options.set = vec![("city".into(), Some("Nice".into()))];
    /// (options.from, options.reason) = ("2025-02-01".into(), "ticket 4711".into());
    /// assert_eq!(project.correct("customers", &options)?.drop, "correction 1");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn correct(&self, table: &str, options: &CorrectOptions) -> Result<Repaired> {
        self.with(table, |table| correct::correct(table, options))
    }

    /// Converts a table to the mode, the time column, the history columns and the deletion style that the configuration now has.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let project = annals::Project::demo(folder.path())?;
    /// let config = folder.path().join("annals.toml");
    /// std::fs::write(&config, std::fs::read_to_string(&config)? + "[tables.customers.columns]\nsurrogate = 'sk'")?;
    /// let project = annals::Project::load(config)?;
    /// assert_eq!(project.rebuild("customers", &Default::default())?.settings[0].to, "sk");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn rebuild(&self, table: &str, options: &RebuildOptions) -> Result<Rebuilt> {
        self.with(table, |table| rebuild::rebuild(table, options))
    }

    /// Says what [`Self::forget`] would erase, and what it cannot reach. It changes nothing.
    pub fn erasure_effects(&self, table: &str, options: &ForgetOptions) -> Result<ErasureEffects> {
        self.with_erasure(table, options, |_, erasure| Ok(erasure.effects))
    }

    fn with_erasure<T: Send>(
        &self,
        table: &str,
        options: &ForgetOptions,
        work: impl FnOnce(&mut Table, Erasure) -> Result<T> + Send,
    ) -> Result<T> {
        let (keys_from, _folder) = in_memory::key_file(&self.catalog, &options.keys_from, &options.key_rows)?;
        let options = ForgetOptions { keys_from, ..options.clone() };
        self.with(table, |table| {
            Erasure::plan(&self.catalog, table, &options).and_then(|erasure| work(table, erasure))
        })
    }

    /// Erases keys from every file of a table, after which only the audit has its earlier Delta versions. Returns the oldest in the log.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let project = annals::Project::demo(folder.path())?;
    /// let mut options = annals::ForgetOptions::default();
    /// options.key = vec![("customer_id".into(), "1".into())];
    /// options.archive = Some(annals::ArchiveChoice::Delete);
    /// assert_eq!(project.erasure_effects("customers", &options)?.rows, 2);
    /// assert_eq!(project.forget("customers", &options)?, 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn forget(&self, table: &str, options: &ForgetOptions) -> Result<u64> {
        self.forget_if(table, options, |_| Ok(()))
    }

    /// As [`Self::forget`], unless `confirm` fails.
    pub(crate) fn forget_if(
        &self,
        table: &str,
        options: &ForgetOptions,
        confirm: impl FnOnce(&ErasureEffects) -> Result<()> + Send,
    ) -> Result<u64> {
        self.with_erasure(table, options, |table, erasure| {
            confirm(&erasure.effects)?;
            erasure.carry_out(table)
        })
    }

    /// Restores an earlier Delta version as a new one, and returns that.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let project = annals::Project::demo(folder.path())?;
    /// assert_eq!(project.rollback("customers", 0)?, 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn rollback(&self, table: &str, to_version: u64) -> Result<u64> {
        Ok(self.rollback_with(table, to_version, &RollbackOptions::default())?.version.unwrap_or_default())
    }

    /// As [`Self::rollback`], and says which drops and corrections that undoes.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let project = annals::Project::demo(folder.path())?;
    /// let mut options = annals::RollbackOptions::default();
    /// options.dry_run = true;
    /// let would = project.rollback_with("customers", 0, &options)?;
    /// assert_eq!((would.version, would.undone), (None, Some(vec!["2025-03-01.parquet".into()])));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn rollback_with(
        &self,
        table: &str,
        to_version: u64,
        options: &RollbackOptions,
    ) -> Result<RolledBack> {
        self.with(table, |table| rollback::rollback(table, to_version, *options))
    }

    /// Accepts another writer's change to the rows, so that the table takes drops again.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let project = annals::Project::demo(folder.path())?;
    /// // No other writer has touched this table.
    /// assert_eq!(project.reconcile("customers")?.version, None);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn reconcile(&self, table: &str) -> Result<Reconciled> {
        self.with(table, reconcile::reconcile)
    }

    /// As [`Self::apply_all`], for files into which the Python package has just written its frames.
    pub(crate) fn apply_frames(
        &self,
        table: &str,
        drops: &[PathBuf],
        options: &ApplyOptions,
        mut report: impl FnMut(&Report) + Send,
    ) -> Result<()> {
        self.with(table, |table| {
            apply_all(&self.catalog, &in_memory::StoredBatches, None, table, drops, options, &mut report)
        })
    }

    /// As [`Self::apply_all`], as the driver of a cluster with so many slots.
    #[cfg(feature = "cli")]
    pub(crate) fn drive(
        &self,
        table: &str,
        drops: &[PathBuf],
        options: &ApplyOptions,
        (slots, shards): (usize, Option<u32>),
        mut report: impl FnMut(&Report) + Send,
    ) -> Result<()> {
        let unsupported = [
            ("--split-by", options.split_by.is_some()),
            ("--batch", options.batch),
            ("--replaces", options.replaces.is_some()),
        ];
        if let Some((flag, _)) = unsupported.iter().find(|(_, is_given)| *is_given) {
            return Err(Error::usage(format!("a cluster does not take {flag}. Use `annals apply`")));
        }
        let cluster = crate::cluster::Cluster { catalog: &self.catalog, slots, shards };
        self.with(table, |table| {
            apply_all(&self.catalog, &cluster, Some(&cluster), table, drops, options, &mut report)
        })
    }

    /// Runs one of a cluster's tasks, on standard input and output.
    #[cfg(feature = "cli")]
    pub(crate) fn run_task(cores: usize) -> Result<()> {
        crate::cluster::task::run(cores)
    }

    pub(crate) fn tables(&self) -> &[Arc<TableConfig>] {
        &self.catalog.config.tables
    }

    pub(crate) fn settings(&self, table: &str) -> Result<&Arc<TableConfig>> {
        self.catalog.config.table(table)
    }

    /// For a process that does nothing else: sizes the global thread pool by `memory_limit`.
    pub(crate) fn take_global_threads(self) -> Result<Self> {
        rayon::ThreadPoolBuilder::new()
            .num_threads(self.catalog.tuning.threads)
            .build_global()
            .map_err(thread_fault)?;
        Ok(Self { has_global_threads: true, ..self })
    }

    /// Runs `work` on as many threads as `memory_limit` allows.
    fn with<T: Send>(&self, table: &str, work: impl FnOnce(&mut Table) -> Result<T> + Send) -> Result<T> {
        let mut table = self.catalog.table(table)?;
        if self.has_global_threads {
            return work(&mut table);
        }
        self.catalog.tuning.thread_pool()?.install(|| work(&mut table))
    }

    /// For tests only, and not a stable API. `sizes` has the syntax of `$ANNALS_TUNING`.
    #[doc(hidden)]
    pub fn with_tuning(mut self, sizes: &str) -> Result<Self> {
        self.catalog.tuning = self.catalog.tuning.with(sizes)?;
        Ok(self)
    }

    /// For tests, and no promise.
    #[doc(hidden)]
    pub fn with_store_layer(mut self, layer: StoreLayer) -> Self {
        self.catalog.stores.layer = Some(layer);
        self
    }
}
