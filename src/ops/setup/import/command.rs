//! Writes an imported history's files, checks them, and commits.

use std::ops::Range;
use std::time::Instant;

use arrow::array::RecordBatch;
use rayon::prelude::*;

use super::overlaps::MendedVersion;
use super::rows::Importer;
use crate::base::{Error, GroupSize, Result, in_order, or_error, progress};
use crate::config::TableConfig;
use crate::delta::DataFile;
use crate::ops::ingest::admission::with_drop_name;
use crate::ops::report::{Outcome, Report};
use crate::ops::soundness::SoundnessCheck;
use crate::rules::Counts;
use crate::schema::Time;
use crate::source::{DropPurpose, DropReader, OpenDrop, SchemaPlan, TimeLimit, timing};
use crate::state::Manifest;
use crate::storage::FileSet;
use crate::table::{Delivery, Operation, Step, Table, Transaction, file_sink};

/// How to import a history.
#[derive(Debug, Clone, Default)]
#[cfg_attr(feature = "cli", derive(clap::Args))]
#[non_exhaustive]
pub struct ImportOptions {
    /// End each overlapping version where the next starts, leave out empty versions, and list them all.
    #[cfg_attr(feature = "cli", arg(long))]
    pub repair: bool,
    /// Check the history, and create nothing.
    #[cfg_attr(feature = "cli", arg(long))]
    pub dry_run: bool,
}

/// What became of an import.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Imported {
    /// It counts all rows as inserted.
    pub report: Report,
    /// The versions that were mended, in the order of the file.
    pub mended: Vec<MendedVersion>,
}

pub fn import(table: &mut Table, source: &FileSet, options: &ImportOptions) -> Result<Imported> {
    let started = Instant::now();
    let imported =
        Transaction::run(table, Operation::Import, options.dry_run, Table::newest, |transaction| {
            write(transaction, source, options)
        });
    let ((counts, mended), commit) = imported.map_err(with_drop_name(source))?;
    let report = Report::new(&table.config.name, &source.name, Outcome::of(commit), started);
    Ok(Imported { report: Report { version: commit.version(), counts, ..report }, mended })
}

fn write(
    transaction: &mut Transaction,
    source: &FileSet,
    options: &ImportOptions,
) -> Result<(Counts, Vec<MendedVersion>)> {
    // The soundness check reads the files.
    transaction.keep_files_for_later_steps();
    let Transaction { table, attempt, .. } = &*transaction;
    let config = TableConfig::clone(&table.config).passing_hashes();
    if transaction.state().is_some() {
        let remedy = "`import` creates a table: give it a `location` that is still empty";
        return Err(Error::rejected(format!(
            "table `{}` already exists at {}. {remedy}",
            config.name, config.location
        )));
    }
    let file = OpenDrop::new(source, &config, table.tuning)?;
    let kind = timing::time_type(&config, &file, Some(&config.columns.valid_from))?;
    let mut manifest = Manifest::of_new_table(&config, kind);
    let schema_plan = SchemaPlan::of(&file, &config, None, &manifest, DropPurpose::Import)?;
    let layout = &schema_plan.layout;
    let data = table.data(layout);
    let delivery = Delivery { name: &source.name, committed_at: attempt.began_at() };
    let mut importer = Importer::new(DropReader::new(&file, &config, layout), delivery);
    if options.repair {
        importer.find_overlaps(table.tuning)?;
    }
    let numbers = importer.numbering(&data)?;

    let bar = progress::bar("importing", file.rows());
    let sizes: Vec<GroupSize> = file.group_ids().map(|group_id| file.size_of(group_id)).collect();
    let write = |groups: Range<usize>| {
        let mut rows_before: usize = sizes[..groups.start].iter().map(|size| size.rows).sum();
        let batches = groups.flat_map(|group_id| {
            rows_before += sizes[group_id].rows;
            or_error(importer.rows(group_id as u32, rows_before - sizes[group_id].rows, numbers.as_ref()))
        });
        file_sink::append(
            &data,
            attempt,
            batches.inspect(|batch| bar.inc(batch.as_ref().map_or(0, RecordBatch::num_rows) as u64)),
        )
    };
    let added: Vec<_> =
        in_order(table.tuning.files_of(&sizes).into_par_iter().map(write))?.into_iter().flatten().collect();

    let totals = SoundnessCheck::of(&data, added.iter().collect())?.summary()?.map_err(|faults| {
        Error::rejected(format!(
            "the history is not sound: {faults}. Repair those rows, or the settings that describe them. With --repair, each \
             overlapping version ends where the next starts"
        ))
    })?;
    totals
        .import_into(&mut manifest, TimeLimit::new(&config, layout, table.clock.now()))
        .map_err(Error::rejected)?;
    let has_values = |at: usize| {
        let nulls = |file: &DataFile| file.statistic("nullCount", layout.values.field(at).name());
        added.iter().any(|file| nulls(file) != file.rows().map(Into::into))
    };
    schema_plan.record(&config, &mut manifest, Some(Time::MIN), false, has_values)?;
    let counts = Counts { inserted: totals.rows, ..Counts::default() };
    transaction.summary.drop = Some(source.name.clone());
    transaction.summary.counts = Some(counts);
    transaction.add(Step { added, ..Step::new(&layout.schema, manifest) })?;
    Ok((counts, importer.into_mended()))
}
