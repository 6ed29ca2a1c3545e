//! What `diff` prints.

use serde_json::json;

use super::args::DiffArgs;
use super::console::Console;
use super::text_table::TextTable;
use crate::api::Project;
use crate::base::Result;
use crate::ops::{Diff, DiffSummary, Difference};
use crate::schema::{JsonObject, printable, show_key};

pub fn run(project: &Project, args: &DiffArgs, out: &Console) -> Result<()> {
    let (mut summary, mut printed) = (DiffSummary::default(), Ok(()));
    let report = |diff: Diff| {
        summary.add(&diff);
        if !args.summary {
            printed = printed.clone().and_then(|()| print_differences(&diff, out));
        }
    };
    match &args.from_time {
        Some(from) => project.diff_times(&args.table, from, args.to_time.as_deref(), report)?,
        None => {
            project.diff(&args.table, args.from.unwrap_or_default(), args.to.unwrap_or_default(), report)?
        }
    }
    if args.summary {
        return print_summary(&args.table, &summary, out);
    }
    if summary == DiffSummary::default() {
        tracing::info!("no key's current version differs between the two");
    }
    printed
}

fn print_summary(table: &str, summary: &DiffSummary, out: &Console) -> Result<()> {
    let DiffSummary { inserted, changed, deleted, columns } = summary;
    let mut text = format!("{inserted} inserted, {changed} changed, {deleted} deleted");
    if !columns.is_empty() {
        let rows = Vec::from_iter(columns.iter().map(|(name, count)| vec![name.clone(), count.to_string()]));
        text += &format!("\n{}", TextTable::render(&["column", ">changed"], &rows));
    }
    out.table_result(table, summary, text)
}

fn print_differences(diff: &Diff, out: &Console) -> Result<()> {
    let (object, key): (_, Vec<usize>) = (JsonObject::of(&diff.keys), (0..diff.keys.num_columns()).collect());
    let mut lines = Vec::new();
    for (row, difference) in diff.differences.iter().enumerate() {
        let (change, columns) = match difference {
            Difference::Inserted => ("inserted", &[][..]),
            Difference::Changed(columns) => ("changed", &columns[..]),
            Difference::Deleted => ("deleted", &[][..]),
        };
        lines.push(match out.is_json() {
            true => {
                format!(r#"{{"change":"{change}","key":{},"columns":{}}}"#, object.json(row), json!(columns))
            }
            false => printable(
                format!("{change:8}  {}  {}", show_key(&diff.keys, &key, row), columns.join(", ")).trim_end(),
            ),
        });
    }
    if lines.is_empty() { Ok(()) } else { out.line(lines.join("\n")) }
}
