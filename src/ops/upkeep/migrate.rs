//! Applies migrations, each as one commit.

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::Schema;
use serde::Serialize;

use super::migrated_schema::{AfterMigration, BeforeMigration};
use crate::base::{Diagnosis, Error, Result};
use crate::config::{Migration, MigrationStep, TableConfig};
use crate::ops::report::Outcome;
use crate::ops::takeover;
use crate::parquet::ParquetFile;
use crate::schema::{CellPrinter, ColumnName, hash, types};
use crate::table::{Commit, Operation, Step, Table, TableState, Transaction, file_sink};

/// The migrations that are still to be applied. Fails if an applied one has since been edited, removed or
/// reordered.
pub fn pending<'a>(config: &'a TableConfig, base: Option<&TableState>) -> Result<&'a [Migration]> {
    let Some(base) = base else {
        let creates = config.migrations.first().is_some_and(|first| {
            let key = config.after_migrations(1).key;
            key.iter().all(|name| {
                first.steps.iter().any(|step| matches!(step, MigrationStep::Add(added, _) if added == name))
            })
        });
        // Otherwise the first drop creates the table, in the shape that they describe.
        return Ok(if creates { &config.migrations } else { &[] });
    };
    for (at, applied) in base.manifest.migrations.iter().enumerate() {
        let path = config.migrations_folder.join(format!("{}.toml", applied.name));
        let problem = match config.migrations.iter().position(|migration| migration.name == applied.name) {
            None => format!(
                "{} has been applied, but was missing when the settings were read. Restore it if it is gone, and reload any worker with SIGHUP",
                path.display()
            ),
            Some(found) if found != at => {
                format!(
                    "{} comes before {}, which has been applied. Give it a later number",
                    config.migrations[at].path.display(),
                    applied.name
                )
            }
            Some(_) if config.migrations[at].checksum != applied.checksum => {
                format!(
                    "{} was edited after it had been applied. Restore it, and put the change in a new migration",
                    path.display()
                )
            }
            Some(_) => continue,
        };
        return Err(Error::config(problem));
    }
    Ok(&config.migrations[base.manifest.migrations.len()..])
}

/// Checks the pending migrations against the table's columns, and returns them.
pub fn plan<'a>(config: &'a TableConfig, base: Option<&TableState>) -> Result<&'a [Migration]> {
    let (pending, mut before) = (pending(config, base)?, base.map(BeforeMigration::of));
    for migration in pending {
        let after = AfterMigration::by(migration, config, before)?;
        before = Some(BeforeMigration {
            schema: after.layout.schema,
            manifest: after.manifest,
            partitions: after.partitions,
        });
    }
    Ok(pending)
}

/// Applies every pending migration, tells `applied` of each, and returns the version to build on.
fn migrate(table: &mut Table, mut applied: impl FnMut(&Migration, u64)) -> Result<Option<Arc<TableState>>> {
    let config = table.config.clone();
    loop {
        let base = takeover::base(table)?;
        if pending(&config, base.as_deref())?.is_empty() {
            return Ok(base);
        }
        let (next, commit) =
            Transaction::run(table, Operation::Migrate, false, takeover::base, |transaction| {
                let next = plan(&config, transaction.state().as_deref())?.first();
                next.map(|next| add_step(transaction, next)).transpose().map(|_| next)
            })?;
        if let (Some(migration), Commit::Version(version)) = (next, commit) {
            applied(migration, version);
        }
    }
}

/// How to apply migrations.
#[derive(Debug, Clone, Default)]
#[cfg_attr(feature = "cli", derive(clap::Args))]
#[non_exhaustive]
pub struct MigrateOptions {
    /// Check and list them, and change nothing.
    #[cfg_attr(feature = "cli", arg(long))]
    pub dry_run: bool,
}

/// A migration that was pending.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Migrated {
    /// The table's name in the configuration.
    pub table: String,
    /// The name of the migration's file, without its extension.
    pub migration: String,
    /// What became of it.
    pub outcome: Outcome,
    /// The Delta version that holds it, or `None` for a dry run.
    pub version: Option<u64>,
}

/// `annals migrate`. Returns whether the table exists.
pub fn run(table: &mut Table, options: &MigrateOptions, mut report: impl FnMut(Migrated)) -> Result<bool> {
    let config = table.config.clone();
    let mut tell = |migration: &Migration, outcome, version| {
        report(Migrated { table: config.name.clone(), migration: migration.name.clone(), outcome, version })
    };
    if !options.dry_run {
        return Ok(
            migrate(table, |migration, version| tell(migration, Outcome::Applied, Some(version)))?.is_some()
        );
    }
    let ((exists, pending), _) =
        Transaction::run(table, Operation::Migrate, true, Table::writable, |transaction| {
            let base = transaction.state();
            let pending = plan(&config, base.as_deref())?;
            if let (Some(_), Some(last)) = (&base, pending.iter().rposition(changes_values)) {
                transaction.keep_files_for_later_steps();
                pending[..=last].iter().try_for_each(|migration| add_step(transaction, migration))?;
            }
            Ok((base.is_some(), pending))
        })?;
    pending.iter().for_each(|pending| tell(pending, Outcome::DryRun, None));
    Ok(exists)
}

/// Whether only the stored values can show that it works. Their files are then written again, even under column mapping.
fn changes_values(migration: &Migration) -> bool {
    use MigrationStep::{AddKey, Convert, Widen};
    migration.steps.iter().any(|step| matches!(step, Widen(..) | Convert(..) | AddKey(_)))
}

/// For a dry run, which then finds the table as the pending migrations would leave it.
pub fn try_pending(transaction: &mut Transaction) -> Result<()> {
    let config = transaction.table.config.clone();
    transaction.keep_files_for_later_steps();
    plan(&config, transaction.state().as_deref())?
        .iter()
        .try_for_each(|migration| add_step(transaction, migration))?;
    transaction.attempt.set_dry_run(true);
    Ok(())
}

/// The version to build on. A dry run fails if a migration is pending.
pub fn up_to_date(table: &mut Table, is_dry_run: bool) -> Result<Option<Arc<TableState>>> {
    let config = table.config.clone();
    if !is_dry_run {
        return migrate(table, |migration, version| {
            tracing::info!(table = %config.name, "applied the migration {} as version {version}", migration.name);
        });
    }
    let base = takeover::base(table)?;
    match pending(&config, base.as_deref())?.first() {
        Some(next) => Err(Error::usage(format!(
            "a dry run cannot apply the pending migration {}. Run `annals migrate` first",
            next.name
        ))),
        None => Ok(base),
    }
}

fn add_step(transaction: &mut Transaction, migration: &Migration) -> Result<()> {
    let base = transaction.state();
    let Transaction { table, attempt, .. } = &mut *transaction;
    let AfterMigration { layout, mut sources, manifest, .. } =
        AfterMigration::by(migration, &table.config, base.as_deref().map(BeforeMigration::of))?;
    let mut step = Step::new(&layout.schema, manifest);
    let mut scheme = attempt.scheme().clone();
    scheme.mapping = scheme.mapping.map(|mapping| mapping.renamed(&layout.schema, &sources));
    scheme.stats_columns = scheme.stats_columns.map(|listed| listed.renamed(&layout.schema, &sources));
    let keeps_files = scheme.mapping.is_some() && !changes_values(migration);
    attempt.set_scheme(scheme);
    let only_adds = migration.steps.iter().all(|step| matches!(step, MigrationStep::Add(..)));
    if let Some(base) = base
        && !only_adds
    {
        let data = table.data(&layout);
        let blame = |error: Error| {
            let error = match error.is(Diagnosis::Unconvertible) {
                true => {
                    Error::failed(format!("{error}. Choose a type that holds it. The table is unchanged"))
                }
                false => error,
            };
            error.about(format!("cannot apply {}", migration.path.display()))
        };
        let _turn = table.tuning.take_turn(usize::MAX);
        if !keeps_files {
            step.removed = base.snapshot.files().cloned().collect();
        }
        let had = table.config.after_migrations(base.manifest.migrations.len()).added_keys.len();
        let (mut constants, mut to_check) = (Vec::new(), Vec::new());
        for (name, value) in &layout.added_keys[had..] {
            let at =
                name.position(layout.schema.fields()).ok_or_else(|| Error::bug("a key lacks its column"))?;
            let constant = ColumnName::new(&format!("(added key {at})"));
            to_check.extend(sources[at].replace(constant.clone()).map(|former| (former, value)));
            constants.push((constant, value.clone()));
        }
        let rewritten =
            file_sink::rewrite([&data; 2], attempt, &step.removed, |sink, (_, parquet), group| {
                let live = parquet.live(group, None);
                to_check.iter().try_for_each(|(name, value)| {
                    check_has_only(parquet, group, live.as_deref(), name, value)
                })?;
                sink.add_from(&parquet.clone().with_constants(&constants), group, live.as_deref(), &sources)
            });
        step.added = rewritten.map_err(blame)?;
        let source = |name: &ColumnName| {
            name.position(layout.schema.fields()).map_or(Some(name.clone()), |at| sources[at].clone())
        };
        let writer = data.record_writer(attempt);
        writer.migrate(&mut step.manifest.records, source, &constants).map_err(blame)?;
        writer.of_journal().migrate(&mut step.manifest.journal, source, &constants).map_err(blame)?;
    }
    transaction.summary.migration = Some(migration.into());
    transaction.add(step)
}

/// A column that the table has already can join the key only if that gives no row another value, unless in place of NULL.
fn check_has_only(
    file: &ParquetFile,
    group: usize,
    rows: Option<&[u32]>,
    name: &ColumnName,
    value: &ArrayRef,
) -> Result<()> {
    let (schema, allowed) =
        (Schema::new([types::field(name.as_str(), value.data_type().clone())]), [0, hash::cells(value)[0]]);
    for batch in file.stream_as(group, &Arc::new(schema), rows)? {
        let cells = batch?.column(0).clone();
        if let Some(row) = hash::cells(&cells).iter().position(|cell| !allowed.contains(cell)) {
            return Err(Error::config(format!(
                "`{name}` is `{}` in a stored row, and `add_key` gives every key `{}`. `read` the table into a file, and `import` that \
                 under the new key at another `location`",
                CellPrinter::new(&cells).brief(row),
                CellPrinter::new(value).brief(0)
            )));
        }
    }
    Ok(())
}
