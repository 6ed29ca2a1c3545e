//! Each feed, beginning with the example on its page of the manual.

use std::time::{Duration, SystemTime};

use serde_json::json;

use crate::support::Sandbox;

const FEEDS: [&str; 5] = ["debezium", "dms", "airbyte", "delta_changes", "snowflake_stream"];

/// A page's example, with its configuration and its files in place.
struct Example {
    sandbox: Sandbox,
    files: Vec<String>,
    commands: Vec<String>,
    output: String,
}

impl Example {
    fn of(feed: &str) -> Self {
        let page =
            std::fs::read_to_string(format!("{}/docs/reference/feeds/{feed}.md", env!("CARGO_MANIFEST_DIR")));
        let mut example = Self {
            sandbox: Sandbox::new(""),
            files: Vec::new(),
            commands: Vec::new(),
            output: String::new(),
        };
        for pair in page.unwrap().split("```").collect::<Vec<_>>().chunks_exact(2) {
            match pair[1].split_once('\n').unwrap() {
                ("toml", text) => drop(example.sandbox.write("annals.toml", text)),
                ("sh", text) => {
                    example.commands.extend(text.lines().map(|line| line.replacen("annals", "", 1)))
                }
                ("text", text) => example.output = text.to_owned(),
                (_, text) => {
                    let name = pair[0].rsplit('`').nth(1).unwrap();
                    // Old enough to have settled.
                    let file = std::fs::File::open(example.sandbox.write(name, text)).unwrap();
                    file.set_modified(SystemTime::now() - Duration::from_secs(3600)).unwrap();
                    example.files.push(name.to_owned());
                }
            }
        }
        example
    }
}

#[test]
fn each_pages_example_prints_what_the_page_says_and_stores_none_of_the_tools_columns() {
    for feed in FEEDS {
        let Example { sandbox, commands, output, .. } = Example::of(feed);
        let printed: Vec<String> = commands.iter().map(|command| sandbox.run(command).ok()).collect();
        let mut lines: Vec<&str> = printed.last().unwrap().lines().collect();
        lines[1..].sort_by_key(|line| (line.split(',').next(), line.rsplit(',').nth(1)));
        assert_eq!(lines, output.lines().collect::<Vec<_>>(), "{feed}");
        let all = sandbox.run("read customers --format csv").ok();
        assert_eq!(all.lines().next().unwrap(), format!("{},is_current", output.lines().next().unwrap()));
        sandbox.run("verify customers").ok();
    }
}

#[test]
fn init_recognises_each_feed_and_its_table_takes_the_sample() {
    for feed in FEEDS {
        let Example { sandbox, files, .. } = Example::of(feed);
        std::fs::remove_file(sandbox.path("annals.toml")).unwrap();
        let sample = files.last().unwrap();
        let table = sandbox.run(&format!("init {sample}")).ok().split('`').nth(1).unwrap().to_owned();
        let written = sandbox.settings().to_lowercase();
        assert!(written.contains(&format!("feed = \"{feed}\"")), "{written}");
        assert!(written.contains("key = [\"id\"]"), "{written}");
        sandbox.run(&format!("apply {table} {sample}")).ok();
    }
}

#[test]
fn a_setting_that_is_written_out_wins_and_check_prints_those_in_force() {
    let sandbox =
        Sandbox::new("key = ['id']; feed = 'debezium'; time.column = 'edited'; ignore = ['__table']");
    sandbox.run("check").ends(0, &["edited", "__lsn", "__op"]);
    let event =
        r#"{"id":1,"edited":"2026-01-05T00:00:00Z","__op":"c","__table":"a","__source_ts_ms":1,"__lsn":1}"#;
    sandbox.write("1.jsonl", event);
    sandbox.run("apply t 1.jsonl").ok();
    assert_eq!(sandbox.current("valid_from"), ["2026-01-05T00:00:00Z"]);
    assert_eq!(sandbox.current("__table"), ["a"]);
}

#[test]
fn dms_needs_its_time_column() {
    Sandbox::new("key = ['id']; feed = 'dms'").run("check").ends(78, &["time.column", "TimestampColumnName"]);
}

#[test]
fn a_dms_tie_goes_to_the_later_path_and_never_to_the_full_load_in_any_order() {
    let files = [
        ("LOAD00000001.parquet", "at | id:long | v; 2026-01-01 00:00:00 | 1 | loaded"),
        ("2026/01/01/a.parquet", "Op | at | id:long | v; U | 2026-01-01 00:00:00 | 1 | first"),
        ("2026/01/01/b.parquet", "Op | at | id:long | v; U | 2026-01-01 00:00:00 | 1 | second"),
    ];
    for order in [[0, 1, 2], [2, 1, 0], [1, 2, 0], [2, 0, 1]] {
        let sandbox = Sandbox::new("key = ['id']; feed = 'dms'; time.column = 'at'");
        for (name, rows) in order.map(|at| files[at]) {
            sandbox.stage(name, rows);
            sandbox.run("run --once").ok();
        }
        assert_eq!(sandbox.current("v"), ["second"], "{order:?}");
    }
}

#[test]
fn an_update_that_changes_the_key_deletes_the_old_one() {
    let sandbox = Sandbox::new("key = ['id']; feed = 'delta_changes'");
    let rows = "id:long | _change_type | _commit_version:long | _commit_timestamp:timestamp
        1 | insert | 0 | 2026-01-01; 1 | update_preimage | 1 | 2026-01-02; 2 | update_postimage | 1 | 2026-01-02";
    sandbox.apply("", rows).ok();
    assert_eq!(sandbox.current("id"), [2]);
}

#[test]
fn the_halves_of_an_update_may_come_in_two_drops_in_either_order() {
    let header = "id:long | v | _change_type | _commit_version:long | _commit_timestamp:timestamp";
    let [before, after] =
        ["1 | A | update_preimage | 1 | 2026-01-02", "1 | B | update_postimage | 1 | 2026-01-02"];
    for halves in [[before, after], [after, before]] {
        let sandbox = Sandbox::new("key = ['id']; feed = 'delta_changes'");
        for row in ["1 | A | insert | 0 | 2026-01-01"].iter().chain(&halves) {
            sandbox.apply("", &format!("{header}; {row}")).ok();
        }
        assert_eq!((sandbox.current("v"), sandbox.delta().rows().num_rows()), (vec![json!("B")], 2));
        // A later version within the same instant is no half of it.
        sandbox.apply("", &format!("{header}; 1 | B | delete | 2 | 2026-01-02")).ok();
        assert!(sandbox.current("v").is_empty());
        sandbox.run("verify t").ok();
    }
}

#[test]
fn two_insertions_of_a_key_in_one_export_still_conflict() {
    let sandbox = Sandbox::new("key = ['id']; feed = 'snowflake_stream'");
    let rows = "id:long | v | METADATA$ACTION; 1 | A | INSERT; 1 | B | INSERT; 1 | C | DELETE";
    sandbox.apply("", rows).ends(65, &["differ"]);
}

#[test]
fn debeziums_schema_decodes_its_types() {
    let fields = json!([
        {"field": "id", "type": "int32"},
        {"field": "born", "type": "int32", "name": "io.debezium.time.Date"},
        {"field": "price", "type": "bytes", "name": "org.apache.kafka.connect.data.Decimal",
            "parameters": {"scale": "2", "connect.decimal.precision": "12"}},
    ]);
    let event = |op: &str, after| {
        let schema =
            json!({"type": "struct", "fields": [{"field": "after", "type": "struct", "fields": fields}]});
        json!({"schema": schema, "payload": {"op": op, "after": after, "source": {"ts_ms": 1000, "lsn": 1}}})
    };
    let sandbox = Sandbox::new("key = ['id']; feed = 'debezium'");
    sandbox.write("1.jsonl", event("c", json!({"id": 1, "born": -1, "price": "gA=="})).to_string());
    sandbox.run("apply t 1.jsonl").ok();
    assert_eq!(
        sandbox.run("read t --format csv --columns born,price").ok(),
        "born,price\n1969-12-31,-1.28\n"
    );
    sandbox.write("3.jsonl", event("c", json!({"id": 2, "born": 1, "price": "?"})).to_string());
    sandbox.run("apply t 3.jsonl").ends(65, &["price", "line 1"]);
}

#[test]
fn a_deletion_at_a_versions_own_time_is_refused() {
    let sandbox = Sandbox::new("key = ['id']; mode = 'changes'; time.column = 'at'; deletes.column = 'op'");
    sandbox.apply("", "id:long | at:long | op; 1 | 5 | I; 2 | 5 | I").ok();
    assert!(!sandbox.apply("", "id:long | at:long | op; 2 | 6 | D").stderr.contains("erase"));
    sandbox.apply("", "id:long | at:long | op; 1 | 5 | D").ends(65, &["erase", "id=1"]);
}

#[test]
fn an_unchanged_cell_warns_if_there_is_nothing_to_keep() {
    let sandbox = Sandbox::new("key = ['id']; mode = 'changes'; time.column = 'at'; unchanged = ['?']");
    sandbox.apply("", "id:long | at:long | v; 1 | 1 | NULL; 2 | 1 | A").ok();
    let ran = sandbox.apply("", "id:long | at:long | v; 1 | 2 | ?; 2 | 2 | ?; 3 | 1 | A; 3 | 2 | ?");
    assert_eq!(ran.stderr, "");
    sandbox.apply("", "id:long | at:long | v; 4 | 2 | ?").ends(0, &["no previous value", "for 1 key"]);
}
