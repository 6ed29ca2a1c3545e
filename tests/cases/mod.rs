//! The worked cases in this folder, run through the binary and read back by the Delta kernel.
//!
//! A case has a table's settings, steps that each `drop` or `import` rows, and the rows to `expect`. With
//! `any_order`, the steps are also run in other orders.

use serde::Deserialize;

use crate::support::cluster::Scheduler;
use crate::support::{Backend, Ran, Sandbox, TINY, grid, sample};

const MOST_ORDERS: usize = 24;

#[derive(Deserialize)]
struct File {
    case: Vec<Case>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Case {
    name: String,
    #[serde(default)]
    any_order: bool,
    table: toml::Table,
    expect: String,
    step: Vec<Step>,
}

#[derive(Deserialize, Default)]
#[serde(deny_unknown_fields, default)]
struct Step {
    drop: Option<String>,
    import: Option<String>,
    as_of: Option<toml::Value>,
    name: Option<String>,
    flags: Vec<String>,
    counts: toml::Table,
    /// Words of the message.
    rejected: Option<Vec<String>>,
    expect: Option<String>,
}

fn orders(steps: usize) -> Vec<Vec<usize>> {
    let Some(last) = steps.checked_sub(1) else { return vec![Vec::new()] };
    let insert =
        |order: Vec<usize>| (0..=last).rev().map(move |at| [&order[..at], &[last], &order[at..]].concat());
    orders(last).into_iter().flat_map(insert).collect()
}

impl Step {
    fn run(&self, sandbox: &Sandbox, number: usize, is_as_written: bool, shards: Option<u32>) {
        let name = self.name.clone().unwrap_or_else(|| format!("drop{number}.parquet"));
        sandbox.write(&name, grid::parquet(self.drop.as_ref().or(self.import.as_ref()).unwrap()));
        let shards = shards.filter(|_| self.import.is_none());
        let mut command = match shards {
            Some(shards) => sandbox.command(&format!("drive t --json --shards {shards}")),
            None => sandbox.command(if self.import.is_some() { "import t --json" } else { "apply t --json" }),
        };
        let as_of = self.as_of.as_ref().map(|time| time.as_str().map_or(time.to_string(), str::to_owned));
        command.arg(name).args(&self.flags).args(as_of.map(|time| format!("--as-of={time}")));
        let before = sandbox.delta().version();
        let ran = if shards.is_some() {
            Scheduler::new(sandbox).drive(&mut command)
        } else {
            Ran::of(&mut command)
        };
        if let Some(words) = &self.rejected {
            ran.ends(65, &words.iter().map(String::as_str).collect::<Vec<_>>());
            assert_eq!(sandbox.delta().version(), before);
        } else {
            let report = ran.json().remove(0);
            assert_eq!(sandbox.delta().version(), Some(before.map_or(0, |version| version + 1)));
            for (count, expected) in self.counts.iter().filter(|_| is_as_written) {
                assert_eq!(report[count].as_i64(), expected.as_integer(), "{count} in {report}");
            }
        }
        self.expect.iter().filter(|_| is_as_written).for_each(|rows| sandbox.assert_rows(rows));
    }
}

fn run(file: &str, backend: Backend, tuning: &'static str, more: &str, shards: Option<u32>) {
    // Every case always runs in the plainest way.
    let is_plain = backend == Backend::Disk && tuning.is_empty() && shards.is_none();
    for case in sample(toml::from_str::<File>(file).unwrap().case, if is_plain { 1 } else { 5 }) {
        let settings: String = case.table.iter().map(|(name, value)| format!("{name} = {value}\n")).collect();
        let orders =
            if case.any_order { orders(case.step.len()) } else { vec![(0..case.step.len()).collect()] };
        // A cluster starts a dozen processes for each drop.
        let most = if shards.is_some() { 2 } else { MOST_ORDERS };
        for order in orders.iter().step_by(orders.len().div_ceil(most)) {
            println!("{}: steps {order:?}", case.name);
            let mut sandbox = Sandbox::on(backend, &format!("{more}\n{settings}"));
            sandbox.tuning = tuning;
            order.iter().for_each(|at| case.step[*at].run(&sandbox, *at, order.is_sorted(), shards));
            // A cluster, or a drop in waves, gives the same surrogates, but in order of part before key.
            let is_in_parts = shards.is_some() || tuning == TINY;
            match case
                .table
                .get("columns")
                .and_then(|columns| columns.get("surrogate")?.as_str())
                .filter(|_| is_in_parts)
            {
                Some(surrogate) => {
                    grid::assert_rows_and_apart(&sandbox.delta().rows(), &case.expect, surrogate)
                }
                None => sandbox.assert_rows(&case.expect),
            }
            sandbox.run("verify t").ok();
        }
    }
}

macro_rules! files {
    ($($file:ident),*) => {$(
        mod $file {
            use super::*;
            const CASES: &str = include_str!(concat!(stringify!($file), ".toml"));

            #[test]
            fn on_disk() {
                run(CASES, Backend::Disk, "", "", None);
            }

            #[test]
            fn on_s3() {
                run(CASES, Backend::S3, "", "", None);
            }

            #[test]
            fn on_google() {
                run(CASES, Backend::Google, "", "", None);
            }

            #[test]
            #[ignore = "needs Azurite, so tests/interop/run runs it"]
            fn on_azure() {
                run(CASES, Backend::Azure, "", "", None);
            }

            #[test]
            fn with_mapped_columns() {
                run(CASES, Backend::Disk, "large_file_rows=1", "column_mapping = true", None);
            }

            #[test]
            fn sharded_and_spilled() {
                run(CASES, Backend::Disk, TINY, "", None);
            }

            #[test]
            fn with_deletion_vectors() {
                run(CASES, Backend::Disk, "large_file_rows=1", "deletion_vectors = true", None);
            }

            #[test]
            fn on_a_cluster() {
                run(CASES, Backend::Disk, "", "", Some(4));
            }
        }
    )*};
}

files!(conventions, rules, late, schema, feeds);
