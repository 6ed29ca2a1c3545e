//! Where the rows of a drop are worked on: in this process, or by a cluster. All else about applying is the same.

use crate::base::Result;
use crate::merge::{Arrival, MergeBase, MergeJob, Output, guards};
use crate::rules::{Counts, Mode};
use crate::schema::Time;
use crate::source::{DropContent, DropReader, DropStats, OpenDrop, SchemaPlan};
use crate::state::Manifest;
use crate::storage::FileSet;
use crate::table::{DataFiles, Table, TableState};

pub trait Engine {
    /// The drop, and the hash of its name and bytes.
    fn open(&self, source: &FileSet, table: &Table) -> Result<(OpenDrop, u128)>;

    /// Checks the drop's rows, works out what they do and, given an output, writes it.
    fn merge(&self, plan: &PreparedDrop, output: Option<&mut Output>) -> Result<(Counts, DropStats)>;
}

/// What is settled about a drop before any row is read.
pub struct PreparedDrop<'a> {
    pub table: &'a Table,
    pub base: Option<&'a TableState>,
    /// The base's, or a new table's.
    pub manifest: &'a Manifest,
    pub source: &'a FileSet,
    pub drop: &'a OpenDrop,
    pub shape: &'a SchemaPlan,
    pub arrival: &'a Arrival,
}

impl PreparedDrop<'_> {
    /// The earliest and latest time of the drop's data.
    pub fn times(&self, survey: &DropStats) -> Option<(Time, Time)> {
        survey.times.map(|of_rows| self.arrival.time.map_or(of_rows, |time| (time, time)))
    }

    /// The guards that need all of the drop and none of the table's rows.
    pub fn check(&self, survey: &DropStats) -> Result<()> {
        let config = &self.table.config;
        if let Some((_, latest)) = self.times(survey) {
            self.shape.check_missing(self.drop, config, self.manifest, latest)?;
        }
        if config.mode == Mode::Snapshot {
            guards::check_not_empty(survey.observations, self.arrival)
        } else {
            Ok(())
        }
    }
}

pub struct ThisProcess;

impl Engine for ThisProcess {
    fn open(&self, source: &FileSet, table: &Table) -> Result<(OpenDrop, u128)> {
        Ok((OpenDrop::new(source, &table.config)?, DropContent::of(source, &table.config).hash()?))
    }

    fn merge(&self, plan: &PreparedDrop, output: Option<&mut Output>) -> Result<(Counts, DropStats)> {
        let PreparedDrop { table, base, manifest, drop, shape, arrival, .. } = *plan;
        let data = DataFiles { is_read_only: output.is_none(), ..table.data(&shape.layout) };
        let reader = DropReader::new(drop, &table.config, &shape.layout);
        let files = base.map(|base| base.snapshot.files().collect());
        let recall =
            base.and_then(|base| table.key_memory.recall(&base.snapshot, &shape.layout, table.tuning));
        let attempt = output.as_ref().map(|output| output.attempt);
        let check = &|survey: &DropStats| plan.check(survey);
        let ground = MergeBase { files, manifest, scopes: Default::default(), recall, attempt, check };
        let split = MergeJob::new(&reader, &data, &ground, arrival)?;
        let survey = split.scan.survey.clone();
        Ok((split.merge(output)?.counts, survey))
    }
}
