//! Where the rows of a drop are worked on: in this process, or by a cluster. All else about applying is the same.

use crate::config::Mode;
use crate::drops::identity::Content;
use crate::drops::{Opened, Reader, Shape, Source, Survey};
use crate::error::Result;
use crate::history::Counts;
use crate::merge::{self, Arrival, Ground, Output, Split};
use crate::table::{DataFiles, Manifest, State, Table};
use crate::time::Time;

pub trait Engine {
    /// The drop, and the hash of its name and bytes.
    fn open(&self, source: &Source, table: &Table) -> Result<(Opened, u128)>;

    /// Checks the drop's rows, works out what they do and, given an output, writes it.
    fn merge(&self, plan: &Plan, output: Option<&mut Output>) -> Result<(Counts, Survey)>;
}

/// What is settled about a drop before any row is read.
pub struct Plan<'a> {
    pub table: &'a Table,
    pub base: Option<&'a State>,
    /// The base's, or a new table's.
    pub manifest: &'a Manifest,
    pub source: &'a Source,
    pub drop: &'a Opened,
    pub shape: &'a Shape,
    pub arrival: &'a Arrival,
}

impl Plan<'_> {
    /// The earliest and latest time of the drop's data.
    pub fn times(&self, survey: &Survey) -> Option<(Time, Time)> {
        survey.times.map(|own| self.arrival.time.map_or(own, |time| (time, time)))
    }

    /// The guards that need all of the drop and none of the table's rows.
    pub fn check(&self, survey: &Survey) -> Result<()> {
        let config = &self.table.config;
        if let Some((_, latest)) = self.times(survey) {
            self.shape.check_missing(self.drop, config, self.manifest, latest)?;
        }
        if config.mode == Mode::Snapshot {
            merge::check_not_empty(survey.observations, self.arrival)
        } else {
            Ok(())
        }
    }
}

pub struct ThisProcess;

impl Engine for ThisProcess {
    fn open(&self, source: &Source, table: &Table) -> Result<(Opened, u128)> {
        Ok((Opened::new(source, &table.config)?, Content::of(source, &table.config).hash()?))
    }

    fn merge(&self, plan: &Plan, output: Option<&mut Output>) -> Result<(Counts, Survey)> {
        let Plan { table, base, manifest, drop, shape, arrival, .. } = *plan;
        let data = DataFiles { is_read_only: output.is_none(), ..table.data(&shape.layout) };
        let reader = Reader::new(drop, &table.config, &shape.layout);
        let files = base.map(|base| base.snapshot.files().collect());
        let recall =
            base.and_then(|base| table.key_memory.recall(&base.snapshot, &shape.layout, table.tuning));
        let attempt = output.as_ref().map(|output| output.attempt);
        let check = &|survey: &Survey| plan.check(survey);
        let ground = Ground { files, manifest, scopes: Default::default(), recall, attempt, check };
        let split = Split::new(&reader, &data, &ground, arrival)?;
        let survey = split.scan.survey.clone();
        Ok((split.merge(output)?.counts, survey))
    }
}
