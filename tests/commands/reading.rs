//! `read`: both axes of time, filters, and every format.

use std::io::Read;
use std::process::Stdio;

use arrow::array::RecordBatch;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use serde_json::json;

use crate::support::{Sandbox, grid};

/// Key 1 changes at 20. Key 2 is deleted at 20 and back at 40. Key 3 is deleted at 30.
fn history(settings: &str) -> Sandbox {
    let sandbox =
        Sandbox::new(&format!("key = ['id']; mode = 'snapshot'; time.type = 'integer'; {settings}"));
    for (time, rows) in [(10, "1|A; 2|A; 3|A"), (20, "1|B; 3|A"), (30, "1|B"), (40, "1|B; 2|C")] {
        sandbox.apply(&format!("--as-of {time}"), &format!("id:long | v; {rows}")).ok();
    }
    sandbox
}

fn read(sandbox: &Sandbox, flags: &str) -> String {
    let csv = sandbox.run(&format!("read t --format csv --columns id,v {flags}")).ok();
    let mut lines: Vec<String> = csv.lines().skip(1).map(|line| line.replace(',', "")).collect();
    lines.sort();
    lines.join(" ")
}

#[test]
fn as_of_gives_the_live_versions_in_every_style() {
    for style in ["close", "flag", "record"] {
        let sandbox =
            history(&format!("deletes.style = '{style}'; columns.end_offset = 1; columns.open_end = 999"));
        let expected = [
            (9, ""),
            (10, "1A 2A 3A"),
            (19, "1A 2A 3A"),
            (20, "1B 3A"),
            (29, "1B 3A"),
            (30, "1B"),
            (40, "1B 2C"),
        ];
        for (time, rows) in expected {
            assert_eq!(read(&sandbox, &format!("--as-of {time}")), rows, "{style} at {time}");
        }
        assert_eq!(read(&sandbox, "--current"), "1B 2C");
    }
}

#[test]
fn the_two_axes_and_the_filters_combine() {
    let sandbox = history("");
    assert_eq!(read(&sandbox, "--version 0 --as-of 35"), "1A 2A 3A");
    assert_eq!(read(&sandbox, "--version 1 --current"), "1B 3A");
    assert_eq!(read(&sandbox, "--key id=2 --key ID=3"), "2A 2C 3A");
    assert_eq!(read(&sandbox, "--key id=2 --key v=C"), "2C");
    assert_eq!(read(&sandbox, "--limit 3").split(' ').count(), 3);
    let second = sandbox.run("history t --json").json()[1]["time"].as_str().unwrap().to_owned();
    assert_eq!(read(&sandbox, &format!("--timestamp {second} --current")), "1B 3A");
    sandbox.run("read t --timestamp 2001-01-01").ends(2, &["before the table's oldest commit", "--as-of"]);
    sandbox.run("read t --columns vv").ends(2, &["no column `vv`", "`v`"]);
    sandbox.run("read t --key id=x").ends(2, &["`x`", "long"]);
}

#[test]
fn every_format_holds_the_same_rows() {
    let sandbox = Sandbox::new("key = ['id']; mode = 'snapshot'; time.type = 'date'");
    sandbox.apply("--as-of 2026-01-01", "id:long | v | price:decimal; 1 | a,\"b | 1.50; 2 | '' | NULL").ok();
    let csv = "id,v,price,valid_from,valid_to,is_current\n1,\"a,\"\"b\",1.50,2026-01-01,,true\n2,\"\",,2026-01-01,,true\n";
    assert_eq!(sandbox.run("read t --format csv").ok(), csv);
    assert_eq!(
        sandbox.run("read t --format jsonl --columns v,price").json()[0],
        json!({ "v": "a,\"b", "price": 1.5 })
    );
    assert_eq!(sandbox.run("read t --columns id,price").ok(), "id  price\n--  -----\n 1   1.50\n 2   NULL\n");
    let written = |name: &str| {
        sandbox.run(&format!("read t --output {name}")).ok();
        std::fs::File::open(sandbox.path(name)).unwrap()
    };
    let readers: [Box<dyn Iterator<Item = Result<RecordBatch, _>>>; 3] = [
        Box::new(ParquetRecordBatchReaderBuilder::try_new(written("out.parquet")).unwrap().build().unwrap()),
        Box::new(arrow::ipc::reader::StreamReader::try_new(written("out.arrow"), None).unwrap()),
        Box::new(arrow::ipc::reader::FileReader::try_new(written("out.feather"), None).unwrap()),
    ];
    for reader in readers {
        let lines: Vec<String> = reader.flat_map(|batch| grid::lines(&batch.unwrap())).collect();
        assert_eq!(lines, grid::lines(&sandbox.delta().rows()));
    }
}

#[test]
fn text_stays_text_in_a_spreadsheet_and_on_a_terminal() {
    let sandbox = Sandbox::new("key = ['id']; mode = 'snapshot'");
    sandbox.apply("", "id:long | v; -1 | =1+1; 2 | @SUM(A1); 3 | -5; 4 | \u{1b}[2J").ok();
    let ran = sandbox.run("read t --format csv --columns id,v --limit 3");
    assert_eq!(ran.stderr.matches("--raw").count(), 1);
    assert_eq!(ran.ok(), "id,v\n-1,'=1+1\n2,'@SUM(A1)\n3,-5\n");
    let raw = sandbox.run("read t --format csv --columns v --limit 1 --raw");
    assert_eq!((raw.stdout.as_str(), raw.stderr.as_str()), ("v\n=1+1\n", ""));
    assert!(sandbox.run("read t").ok().contains(r"\u{1b}[2J"));
}

#[test]
fn read_ends_quietly_when_its_pipe_closes() {
    let sandbox = Sandbox::new("key = ['id']; mode = 'snapshot'");
    let rows: String = (0..20_000).map(|id| format!("; {id} | text {id}")).collect();
    sandbox.apply("", &format!("id:long | v{rows}")).ok();
    for format in ["table", "csv", "jsonl", "parquet", "arrow"] {
        let mut command = sandbox.command(&format!("read t --format {format}"));
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        child.stdout.take().unwrap().read_exact(&mut [0; 4]).unwrap();
        let output = child.wait_with_output().unwrap();
        assert_eq!(
            (output.status.code(), String::from_utf8(output.stderr).unwrap()),
            (Some(0), String::new()),
            "{format}"
        );
    }
}
