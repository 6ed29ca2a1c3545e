//! `annals demo`: a small project, fed through the worker's own path.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};

use super::console::Console;
use super::formats::{OutputFormat, RowOutput};
use super::reports::{print_drop, show_counts};
use crate::api::Project;
use crate::base::{Error, Result};
use crate::ops::{ReadOptions, TableVersion};
use crate::parquet::encode;
use crate::schema::ColumnName;

const TABLE: &str = "customers";

type Customer = (i64, &'static str, &'static str);

/// Each drop's file, its story and its rows. The last two are left for the user to apply.
const DROPS: [(&str, &str, &[Customer]); 4] = [
    (
        "staging/customers/2025-01-01.parquet",
        "The first export has three customers.",
        &[(1, "Ada", "London"), (2, "Ben", "Oslo"), (3, "Chloe", "Paris")],
    ),
    (
        "staging/customers/2025-03-01.parquet",
        "Ada moves to Lisbon, Ben leaves and Dev joins.",
        &[(1, "Ada", "Lisbon"), (3, "Chloe", "Paris"), (4, "Dev", "Pune")],
    ),
    (
        "samples/2025-04-01.parquet",
        "the next export",
        &[(1, "Ada", "Lisbon"), (2, "Ben", "Bergen"), (3, "Chloe", "Lyon"), (4, "Dev", "Pune")],
    ),
    (
        "samples/2025-02-01.parquet",
        "a late one, inserted at its own time",
        &[(1, "Ada", "Madrid"), (2, "Ben", "Oslo"), (3, "Chloe", "Paris")],
    ),
];

pub fn run(dir: Option<&Path>, out: &Console) -> Result<()> {
    let dir = free_folder(dir)?;
    let write = |path: &str, bytes: &[u8]| {
        let path = dir.join(path);
        let written = path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::write(&path, bytes));
        written.map_err(|error| {
            Error::failed(format!(
                "cannot write {}: {error}. Give `annals demo` another folder",
                path.display()
            ))
            .caused_by(error)
        })
    };
    write("annals.toml", include_bytes!("demo.toml"))?;
    let project = Project::load(dir.join("annals.toml"))?;
    let say = |text: &str| if out.is_json() { Ok(()) } else { out.line(text) };
    for (at, (path, story, customers)) in DROPS.into_iter().enumerate() {
        write(path, &parquet(customers)?)?;
        if at < 2 {
            say(story)?;
            project.run_once(|report| match out.is_json() {
                true => print_drop(report, out),
                false => drop(out.line(format_args!(
                    "  {} -> version {at}: {}",
                    report.drop,
                    show_counts(report.counts)
                ))),
            })?;
        }
    }
    if out.is_json() {
        return Ok(());
    }
    for (title, version) in [
        ("The history (annals read customers):", TableVersion::Newest),
        ("The table a version ago (annals read customers --version 0):", TableVersion::Number(0)),
    ] {
        say(&format!("\n{title}"))?;
        let output = RowOutput {
            format: OutputFormat::Table,
            is_raw: false,
            order: &["customer_id", "valid_from"].map(ColumnName::new),
        };
        output.to_stdout(project.read(TABLE, &ReadOptions { version, ..ReadOptions::default() })?, out)?;
    }
    say(&format!("\nIt is a plain Delta table in a working project. In {}, try:", dir.display()))?;
    DROPS[2..]
        .iter()
        .try_for_each(|(path, story, _)| say(&format!("  annals apply {TABLE} {path}   # {story}")))
}

/// An empty or new folder, so that the demo never writes among the user's files. Without `wanted`, it is the
/// first free one of `annals-demo`, `annals-demo-2` and so on.
fn free_folder(wanted: Option<&Path>) -> Result<PathBuf> {
    let is_free =
        |dir: &Path| fs::read_dir(dir).map_or(!dir.exists(), |mut entries| entries.next().is_none());
    let Some(dir) = wanted else {
        let mut names = (1..).map(|number| {
            PathBuf::from(if number == 1 { "annals-demo".into() } else { format!("annals-demo-{number}") })
        });
        return Ok(names.find(|dir| is_free(dir)).unwrap_or_default());
    };
    let taken =
        || Error::usage(format!("{} is not an empty folder. Give `annals demo` a new one", dir.display()));
    is_free(dir).then(|| dir.to_owned()).ok_or_else(taken)
}

fn parquet(customers: &[Customer]) -> Result<bytes::Bytes> {
    let columns: [(&str, ArrayRef); 3] = [
        ("customer_id", Arc::new(Int64Array::from_iter_values(customers.iter().map(|customer| customer.0)))),
        ("name", Arc::new(StringArray::from_iter_values(customers.iter().map(|customer| customer.1)))),
        ("city", Arc::new(StringArray::from_iter_values(customers.iter().map(|customer| customer.2)))),
    ];
    let batch = RecordBatch::try_from_iter(columns)?;
    Ok(encode(&batch.schema(), [Ok(batch)])?.bytes)
}
