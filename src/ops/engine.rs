//! Where the rows of a drop are worked on: in this process, or by a cluster. All else about applying is the
//! same.

use std::collections::HashSet;

use crate::base::Result;
use crate::merge::{Arrival, MergeBase, MergeInput, MergeJob, MergeOutput, guards};
use crate::rules::{Counts, Mode};
use crate::schema::Time;
use crate::source::{DropContent, DropReader, DropStats, OpenDrop, SchemaPlan, TableKnowledge};
use crate::state::{Manifest, QuarantineWriter};
use crate::storage::FileSet;
use crate::table::{DataFiles, Table, TableState};

pub trait Engine {
    /// The drop, and the hash of its name and bytes.
    fn open(&self, source: &FileSet, table: &Table, knowledge: TableKnowledge) -> Result<(OpenDrop, u128)>;

    /// Checks the drop's rows, works out what they do, and writes that.
    fn merge(&self, prepared: &PreparedDrop, output: &mut MergeOutput) -> Result<(Counts, DropStats)>;
}

/// What is settled about a drop before any row is read.
pub struct PreparedDrop<'a> {
    pub table: &'a Table,
    pub base: Option<&'a TableState>,
    /// The base's, or a new table's.
    pub manifest: &'a Manifest,
    pub source: &'a FileSet,
    pub drop: &'a OpenDrop,
    pub schema_plan: &'a SchemaPlan,
    pub arrival: &'a Arrival,
}

impl PreparedDrop<'_> {
    /// The earliest and latest time of the drop's data.
    pub fn times(&self, stats: &DropStats) -> Option<(Time, Time)> {
        stats.times.map(|of_rows| self.arrival.time.map_or(of_rows, |time| (time, time)))
    }

    /// The guards that need all of the drop and none of the table's rows.
    pub fn check(&self, stats: &DropStats) -> Result<()> {
        let config = &self.table.config;
        if let Some((_, latest)) = self.times(stats) {
            self.schema_plan.check_missing(self.drop, config, self.manifest, latest)?;
        }
        if config.mode == Mode::Snapshot && !stats.has_unreadable_key {
            guards::check_not_empty(stats.observations, self.arrival)
        } else {
            Ok(())
        }
    }
}

pub struct ThisProcess;

impl Engine for ThisProcess {
    fn open(&self, source: &FileSet, table: &Table, knowledge: TableKnowledge) -> Result<(OpenDrop, u128)> {
        // Compressed text can take many times its size while it is read.
        let _turn = table.tuning.take_turn(source.files.iter().map(|file| 16 * file.size as usize).sum());
        let drop = OpenDrop::knowing(source, &table.config, table.tuning, knowledge)?;
        let content = drop.content.map_or_else(|| DropContent::of(source, &table.config).hash(), Ok)?;
        Ok((drop, content))
    }

    fn merge(&self, prepared: &PreparedDrop, output: &mut MergeOutput) -> Result<(Counts, DropStats)> {
        let PreparedDrop { table, base, manifest, drop, schema_plan, arrival, .. } = *prepared;
        let table_bytes: u64 = base.iter().flat_map(|base| base.snapshot.files()).map(|file| file.size).sum();
        let _turn = table.tuning.take_turn(
            drop.bytes_per_row().saturating_mul(4 * drop.rows()).saturating_add(2 * table_bytes as usize),
        );
        let data =
            &DataFiles { is_read_only: output.attempt.is_dry_run(), ..table.data(&schema_plan.layout) };
        let reader = &DropReader::new(drop, &table.config, &schema_plan.layout);
        let base = &MergeBase {
            files: base.map(|base| base.snapshot.files().collect()),
            manifest,
            other_scopes: HashSet::new(),
            blooms: base
                .and_then(|base| table.blooms.for_version(&base.snapshot, &schema_plan.layout, table.tuning)),
            rewrites_all: schema_plan.retypes,
        };
        let check = &|stats: &DropStats| prepared.check(stats);
        let input = MergeInput { reader, arrival, data, base, check };
        let job = MergeJob::scan(input)?;
        let stats = job.stats().clone();
        let tally = job.run(Some(output))?;
        let writer = QuarantineWriter::new(output.attempt, &prepared.source.name, table.clock.now());
        tally.bad_rows.quarantine(input.row_checks(), writer)?;
        Ok((tally.counts, stats))
    }
}

/// [`ThisProcess`], for a drop whose rows are not simply those of its files.
pub struct OpenedBy<F>(pub F);

impl<F: Fn(&Table, TableKnowledge) -> Result<(OpenDrop, u128)>> Engine for OpenedBy<F> {
    fn open(&self, _: &FileSet, table: &Table, knowledge: TableKnowledge) -> Result<(OpenDrop, u128)> {
        self.0(table, knowledge)
    }

    fn merge(&self, prepared: &PreparedDrop, output: &mut MergeOutput) -> Result<(Counts, DropStats)> {
        ThisProcess.merge(prepared, output)
    }
}
