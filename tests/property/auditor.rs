//! What each Delta version has said while it was the newest. It must say the same once only the audit has it, less the erased keys.

use annals::{ChangesOptions, Project, ReadOptions, TableVersion, Validity};
use arrow::array::RecordBatch;

use super::downstream::all_of;
use crate::support::{Sandbox, grid};

#[derive(Default)]
pub struct Auditor {
    /// For each version, its rows, those of some times, and its changes.
    answers: Vec<Vec<RecordBatch>>,
}

fn ask(project: &Project, version: u64, is_flagging: bool) -> Vec<RecordBatch> {
    let times = [2, 4, 7].into_iter().filter(|_| is_flagging).map(|time| Validity::AsOf(time.to_string()));
    let read = |validity| {
        let mut options = ReadOptions::default();
        (options.version, options.validity) = (TableVersion::Number(version), validity);
        project.read("t", &options)
    };
    let mut options = ChangesOptions::default();
    (options.since, options.until) =
        (version.checked_sub(1).map(TableVersion::Number), TableVersion::Number(version));
    options.across_erasure = true;
    let all = [read(Validity::All), project.changes("t", &options)].into_iter().chain(times.map(read));
    all.map(|rows| all_of(rows.unwrap_or_else(|error| panic!("version {version}: {error}")))).collect()
}

impl Auditor {
    pub fn note(&mut self, sandbox: &Sandbox, is_flagging: bool) {
        let (project, newest) = (sandbox.project(), sandbox.delta().version().unwrap());
        for version in self.answers.len() as u64..=newest {
            self.answers.push(ask(&project, version, is_flagging));
        }
    }

    pub fn check(&self, sandbox: &Sandbox, erased: &[u8]) {
        let project = sandbox.project();
        let is_erased = |row: &RecordBatch| {
            erased.iter().any(|key| grid::lines(&grid::select(row, &["id"])) == [key.to_string()])
        };
        let mut all_changes = 0;
        for (version, answers) in (0..).zip(&self.answers) {
            for (number, (then, now)) in
                answers.iter().zip(ask(&project, version, answers.len() > 2)).enumerate()
            {
                let rows = (0..then.num_rows()).map(|row| then.slice(row, 1)).filter(|row| !is_erased(row));
                let mut expected = Vec::from_iter(rows.flat_map(|row| grid::lines(&row)));
                expected.sort();
                all_changes += if number == 1 { expected.len() } else { 0 };
                assert_eq!(
                    (now.schema(), grid::lines(&now)),
                    (then.schema(), expected),
                    "version {version}, answer {number}"
                );
            }
        }
        let mut options = ChangesOptions::default();
        options.across_erasure = true;
        assert_eq!(all_of(project.changes("t", &options).unwrap()).num_rows(), all_changes);
    }
}
