//! Bad rows: one rejection that names them all, and the quarantine.

use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryArray, Int64Array, RecordBatch, StringArray};
use serde_json::{Value, json};

use crate::support::cluster::Scheduler;
use crate::support::{Backend, Sandbox, TINY, Worker, grid, wait_until};

const CHECKED: &str = "key = ['id']; mode = 'snapshot'; time.type = 'integer'; types = { id = 'long', age = 'integer' }; \
                       checks.not_null = ['email']; checks.allowed.segment = ['retail', 'small']";
const QUARANTINE: &str = "checks.bad_rows = 'quarantine'; checks.max_bad_share = 1";

/// Keys 1 to `keys`, of which some are written as these lines instead.
fn customers(keys: usize, age: u32, instead: &[(usize, &str)]) -> String {
    let line = |id| match instead.iter().find(|(replaced, _)| *replaced == id) {
        Some((_, line)) => format!("{line}\n"),
        None => format!("{id},c{id}@example.com,retail,{age}\n"),
    };
    "id,email,segment,age\n".to_owned() + &(1..=keys).map(line).collect::<String>()
}

/// One fault of each kind, in lines 2 to 9 once key 6 has taken two.
const FAULTS: [(usize, &str); 7] = [
    (1, "1,,retail,31"),
    (2, "2,b@example.com,large,31"),
    (3, "3,c@example.com,small,old"),
    (4, ",d@example.com,small,31"),
    (5, "5,e@example.com,small,31,extra"),
    (6, "6,f@example.com,small,31\n6,g@example.com,small,31"),
    (7, "7,\"h\"@example.com,small,31"),
];

fn quarantined(sandbox: &Sandbox, flags: &str) -> Vec<Value> {
    sandbox.run(&format!("quarantine t --json {flags}")).json()
}

fn field(rows: &[Value], name: &str) -> Value {
    rows.iter().map(|row| row[name].clone()).collect()
}

#[test]
fn one_rejection_names_every_kind_of_fault_in_order() {
    for tuning in ["", TINY] {
        let mut sandbox = Sandbox::new(CHECKED);
        sandbox.tuning = tuning;
        sandbox.apply_file("1.csv", customers(60, 30, &[])).ok();
        let said = sandbox.apply_file("2.csv", customers(60, 31, &FAULTS)).stderr;
        let expected = [
            "2.csv: it has 8 bad rows:",
            "column `email`, line 2: it is NULL",
            "column `segment`, line 3: `large` is not in `checks.allowed`",
            "column `age`, line 4: old",
            "column `id`, line 5: the key `id` is NULL",
            "line 6: it has 5 columns",
            "column `email`, line 7: line 8 has the same key (id=6)",
            "column `email`, line 8: line 7 has the same key (id=6)",
            "line 9: in column 2, text follows a closing quote",
        ];
        assert_eq!(said.lines().count(), expected.len(), "{said}");
        said.lines().zip(expected).for_each(|(line, words)| assert!(line.contains(words), "{said}"));
        assert_eq!(sandbox.delta().version(), Some(0));
    }
}

#[test]
fn a_rejection_names_the_first_hundred_rows_however_many_are_bad() {
    let mut sandbox = Sandbox::new(CHECKED);
    sandbox.tuning = TINY;
    for (good, bad) in [(",retail,", ",large,"), (",30\n", ",old\n"), (",30\n", ",30,extra\n")] {
        let ran = sandbox.apply_file("1.csv", customers(3000, 30, &[]).replace(good, bad));
        ran.ends(65, &["more than 100 bad rows", "line 2:", "line 101:"]);
        assert_eq!(ran.stderr.lines().count(), 101, "{}", ran.stderr);
    }
}

#[test]
fn a_snapshot_leaves_the_keys_of_its_bad_rows_as_they_are() {
    for tuning in ["", TINY] {
        let mut sandbox = Sandbox::new(&format!("{CHECKED}; {QUARANTINE}"));
        sandbox.tuning = tuning;
        sandbox.apply_file("1.csv", customers(9, 30, &[])).ok();
        let readable = [FAULTS[0], FAULTS[1], FAULTS[2], FAULTS[5]];
        let report = &sandbox.apply_file("2.csv", customers(8, 31, &readable)).json()[0];
        assert_eq!([&report["changed"], &report["deleted"], &report["quarantined"]], [4, 1, 5]);
        assert_eq!(sandbox.current("id"), [1, 2, 3, 4, 5, 6, 7, 8]);
        assert_eq!(sandbox.current("age"), [30, 30, 30, 31, 31, 30, 31, 31]);
        sandbox.run("verify t").ok();
    }
}

#[test]
fn a_snapshot_with_a_key_that_is_null_or_cannot_be_read_deletes_nothing() {
    for line in ["five,e@example.com,small,31", ",e@example.com,small,31", FAULTS[4].1] {
        let sandbox = Sandbox::new(&format!("{CHECKED}; {QUARANTINE}"));
        sandbox.apply_file("1.csv", customers(7, 30, &[])).ok();
        sandbox.apply_file("2.csv", customers(6, 31, &[(5, line)])).ends(0, &["2.csv deletes nothing"]);
        assert_eq!(sandbox.current("age"), [31, 31, 31, 31, 30, 31, 30]);
    }
}

#[test]
fn a_bad_row_without_a_key_of_its_own_may_be_what_became_of_any_row() {
    let sandbox =
        Sandbox::new(&format!("key = '*'; mode = 'snapshot'; checks.not_null = ['city']; {QUARANTINE}"));
    sandbox.apply("", "name | city; Ada | Oslo; Bo | Rome").ok();
    assert_eq!(sandbox.apply("", "name | city; Ada | NULL; Bo | Rome").json()[0]["deleted"], 0);
}

crate::on_every_store!(the_quarantine_holds_each_row_as_it_came_until_it_is_vacuumed);

fn the_quarantine_holds_each_row_as_it_came_until_it_is_vacuumed(backend: Backend) {
    let sandbox = Sandbox::on(backend, &format!("{CHECKED}; {QUARANTINE}"));
    sandbox.apply_file("1.csv", customers(9, 30, &[FAULTS[1]])).ok();
    sandbox.apply_file("2.csv", customers(9, 31, &FAULTS)).ok();
    let rows = quarantined(&sandbox, "--drop 2.csv");
    assert_eq!(field(&rows, "row"), json!([2, 3, 4, 5, 6, 7, 8, 9]));
    assert_eq!(
        field(&rows, "column"),
        json!(["email", "segment", "age", "id", null, "email", "email", null])
    );
    assert_eq!(rows[2]["text"], r#"{"id":"3","email":"c@example.com","segment":"small","age":"old"}"#);
    assert_eq!(rows[4]["text"], FAULTS[4].1);
    assert_eq!(rows[4]["reason"], "it has 5 columns, but the header has 4");
    assert_eq!(sandbox.run("status --json").json()[0]["quarantined"], 9);
    assert_eq!(sandbox.run("history t --json").json()[1]["quarantined"], 8);

    // The versions that made them need not be retained.
    sandbox.run("vacuum t").ok();
    sandbox.run("vacuum t --retain 1d").ok();
    assert_eq!(quarantined(&sandbox, "").len(), 9);
    sandbox.run("vacuum t --retain 0s").ok();
    assert_eq!((quarantined(&sandbox, "").len(), sandbox.list("lake/_annals/quarantine").len()), (0, 0));
    assert_eq!(sandbox.run("status --json").json()[0]["quarantined"], 0);
}

#[test]
fn what_a_snapshot_did_not_observe_outlasts_a_vacuum_and_a_compaction() {
    let sandbox = Sandbox::new(&format!(
        "key = ['id']; mode = 'snapshot'; time.type = 'integer'; checks.not_null = ['v']; {QUARANTINE}"
    ));
    sandbox.apply("--as-of 10", "id:long | v; 1 | A; 2 | A").ok();
    sandbox.apply("--as-of 30", "id:long | v; 1 | NULL; 2 | A").ok();
    sandbox.run("compact t").ok();
    sandbox.run("vacuum t --retain 0s").ok();
    sandbox.apply("--as-of 20", "id:long | v; 1 | B; 2 | B").ok();
    assert_eq!(sandbox.current("v"), ["B", "A"]);
    // The repaired file says what the first one could not.
    sandbox.apply("--as-of 30", "id:long | v; 1 | B; 2 | A").ok();
    sandbox.apply("--as-of 25", "id:long | v; 1 | C; 2 | C").ok();
    assert_eq!(sandbox.current("v"), ["B", "A"]);
}

#[test]
fn a_rollback_takes_a_drops_rows_out_of_the_quarantine_and_another_brings_them_back() {
    let sandbox = Sandbox::new(&format!("{CHECKED}; {QUARANTINE}"));
    sandbox.apply_file("1.csv", customers(3, 30, &[])).ok();
    sandbox.write("tried.csv", customers(3, 31, &[FAULTS[0]]));
    assert_eq!(sandbox.run("apply t tried.csv --as-of 2 --dry-run --json").json()[0]["quarantined"], 1);
    assert!(sandbox.list("lake/_annals/quarantine").is_empty());
    sandbox.run("apply t tried.csv --as-of 2").ends(0, &["1 quarantined"]);
    sandbox.run("rollback t --to-version 0").ok();
    sandbox.run("vacuum t").ok();
    assert!(quarantined(&sandbox, "").is_empty());
    sandbox.run("rollback t --to-version 1").ok();
    assert_eq!(field(&quarantined(&sandbox, ""), "drop"), json!(["tried.csv"]));
}

#[test]
fn forget_erases_a_keys_rows_and_those_that_may_be_anyones() {
    let sandbox = Sandbox::new(&format!("{CHECKED}; {QUARANTINE}"));
    sandbox.apply_file("1.csv", customers(9, 30, &FAULTS)).ok();
    sandbox.run("forget t --key id=6 --yes").ok();
    assert_eq!(field(&quarantined(&sandbox, ""), "row"), json!([2, 3, 4]));
    // Nor does a late drop bring them back.
    sandbox.write("0.csv", customers(6, 30, &[(6, "6,f@example.com,large,1")]));
    assert_eq!(sandbox.run("apply t 0.csv --as-of 0 --json").json()[0]["quarantined"], 0);
}

#[test]
fn too_many_bad_rows_reject_the_drop_all_the_same() {
    let sandbox = Sandbox::new(&format!("{CHECKED}; checks.bad_rows = 'quarantine'"));
    sandbox
        .apply_file("1.csv", customers(99, 30, &FAULTS[..5]))
        .ends(65, &["5 bad rows", "max_bad_share", "line 6"]);
    assert!(sandbox.list("lake").is_empty());
    assert_eq!(sandbox.apply_file("1.csv", customers(100, 30, &FAULTS[..5])).json()[0]["quarantined"], 5);
}

#[test]
fn a_large_text_file_whose_ends_are_clean_has_its_bad_rows_found() {
    let mut sandbox = Sandbox::new(&format!("{CHECKED}; {QUARANTINE}"));
    sandbox.tuning = TINY;
    sandbox.apply_file("1.csv", customers(3000, 30, &[])).ok();
    let faults = [(1000, "1000,,small,1"), (1500, "1500,a,b"), (2000, "2000,a,small,old")];
    assert_eq!(sandbox.apply_file("2.csv", customers(3000, 31, &faults)).json()[0]["changed"], 2997);
    assert_eq!(field(&quarantined(&sandbox, ""), "row"), json!([1001, 1501, 2001]));
}

#[test]
fn a_faulty_json_line_leaves_no_trace_in_the_table() {
    let sandbox = Sandbox::new(&format!(
        "key = ['id']; mode = 'changes'; time.type = 'integer'; exclude = ['pin']; checks.not_null = ['v']; {QUARANTINE}"
    ));
    let lines = [
        r#"{"id":1,"v":1}"#,
        r#"{"id":"x","odd":1,"v":"#,
        r#"{"id":3,"v":3}"#,
        "oops",
        r#"{"id":5,"pin":1234}"#,
    ];
    sandbox.apply_file("1.json", lines.join("\n")).ok();
    assert_eq!(
        sandbox.run("read t --current --format csv").ok().lines().next().unwrap(),
        "id,v,valid_from,valid_to,is_current"
    );
    assert_eq!(sandbox.current("id"), [1, 3]);
    let not_kept = "(not kept, since it may hold an excluded column or one that is hashed)";
    assert_eq!(field(&quarantined(&sandbox, ""), "text"), json!([not_kept, not_kept, r#"{"id":5}"#]));
}

#[test]
fn a_file_is_rejected_whole_where_it_is_not_clear_which_rows_are_bad() {
    let sandbox = Sandbox::new(&format!("{CHECKED}; {QUARANTINE}"));
    let stray_quote = customers(5, 30, &[(2, "2,\"b,small,1"), (4, "4,\"d\",small,1")]);
    sandbox.apply_file("1.csv", stray_quote).ends(65, &["line 3", "quote"]);
    sandbox.apply_file("1.csv", "id,email\n1,a\n2,\"cut").ends(65, &["never closed"]);
    sandbox.apply_file("1.json", "{\"id\":1}\n{\n  \"id\": 2,,\n}\n").ends(65, &["line 2"]);
    sandbox.apply_file("1.json", "[{\"id\":1},\n{\"id\":},\n{\"id\":3}]").ends(65, &["record 2"]);
}

#[test]
fn a_change_that_is_bad_holds_back_only_the_rows_that_tie_with_it() {
    let sandbox = Sandbox::new(&format!(
        "key = ['id']; mode = 'changes'; time.column = 't'; time.ties = 'update'; deletes.column = 'op'; checks.not_null = ['v']; {QUARANTINE}"
    ));
    sandbox.apply("", "id:long | t:long | v | op; 1 | 1 | A | I; 2 | 1 | A | I; 3 | 1 | A | I").ok();
    let rows = "id:long | t:long | v | op; 1 | 2 | A | D; 1 | 2 | NULL | I; 2 | 2 | NULL | U; 2 | 3 | B | U; 3 | 2 | NULL | D; \
                4 | NULL | A | I; 5 | 2 | A | what";
    assert_eq!(sandbox.apply("", rows).json()[0]["quarantined"], 5);
    assert_eq!(sandbox.current("v"), ["A", "B"]);
    assert_eq!(field(&quarantined(&sandbox, ""), "row"), json!([1, 2, 3, 6, 7]));
}

#[test]
fn a_cell_that_keeps_its_value_passes_the_checks() {
    let sandbox = Sandbox::new(
        "key = ['id']; mode = 'changes'; unchanged = ['(toast)']; missing_columns = 'keep'; checks.not_null = ['v']; checks.allowed.v = ['A']",
    );
    sandbox.apply("", "id:long | v | w; 1 | A | 1").ok();
    sandbox.apply("", "id:long | v | w; 1 | (toast) | 2").ok();
    sandbox.apply("", "id:long | w; 1 | 3").ok();
    sandbox.apply("", "id:long | v | w; 1 | NULL | 4").ends(65, &["`v`", "not_null"]);
}

#[test]
fn allowed_values_are_compared_in_the_columns_type() {
    let table = |allowed: &str| {
        let sandbox = Sandbox::new(&format!(
            "key = ['id']; mode = 'changes'; time.type = 'integer'; checks.allowed = {{ {allowed} }}"
        ));
        sandbox.apply_file("1.csv", "id,price,day,ok\n1,1.50,2026-01-01,true\n2,,,\n")
    };
    table("price = [1.5], day = [2026-01-01], ok = [true], id = [1, 2]").ok();
    table("price = [1.5, 2], id = [2]").ends(65, &["`id`", "line 2"]);
    table("price = ['cheap']").ends(78, &["`cheap`", "decimal"]);
    table("price = []").ends(78, &["checks.allowed.price", "empty"]);
    table("prise = [1]").ends(65, &["`prise`", "`price`"]);
    table("colour = [1]").ends(0, &["`colour`", "spelling"]);
}

#[test]
fn the_worker_archives_a_drop_with_bad_rows_and_counts_them() {
    let sandbox =
        Sandbox::new(&format!("key = ['id']; mode = 'changes'; checks.not_null = ['v']; {QUARANTINE}"));
    sandbox.stage("1.parquet", "id:long | v; 1 | A; 2 | NULL; 3 | NULL");
    let worker = Worker::start(&sandbox);
    wait_until("it is archived", || sandbox.waiting().is_empty());
    assert_eq!(worker.metric(r#"annals_rows_total{table="t",outcome="quarantined"}"#), Some(2.0));
    assert_eq!(sandbox.list("staging/_applied").len(), 1);
}

#[test]
fn a_cluster_names_the_bad_rows_of_all_its_tasks_and_quarantines_none() {
    let settings = "key = ['id']; mode = 'changes'; checks.not_null = ['v']";
    let mut sandbox = Sandbox::new(settings);
    sandbox.tuning = TINY;
    sandbox.write("drop/1.parquet", grid::parquet("id:long | v; 1 | A; 2 | NULL"));
    sandbox.write("drop/2.parquet", grid::parquet("id:long | v; NULL | A; 4 | A"));
    let drive = || Scheduler::new(&sandbox).drive(&mut sandbox.command("drive t drop --json --slots 2"));
    drive().ends(65, &["2 bad rows", "row 2 of 1.parquet", "row 1 of 2.parquet"]);
    sandbox.configure(&format!("{settings}; {QUARANTINE}"));
    drive().ends(78, &["checks.bad_rows", "annals apply"]);
}

#[test]
fn a_quarantined_rows_text_can_be_repaired_and_applied_with_its_bytes_intact() {
    let settings =
        "key = ['id']; mode = 'changes'; time.column = 't'; checks.not_null = ['v']; types.b = 'binary'";
    let sandbox = Sandbox::new(&format!("{settings}; {QUARANTINE}"));
    let columns: [(&str, ArrayRef); 4] = [
        ("id", Arc::new(Int64Array::from(vec![1, 2]))),
        ("t", Arc::new(Int64Array::from(vec![1, 1]))),
        ("v", Arc::new(StringArray::from(vec![Some("a"), None]))),
        ("b", Arc::new(BinaryArray::from_vec(vec![b"ab", b"ab"]))),
    ];
    sandbox.write("1.parquet", grid::encode(&RecordBatch::try_from_iter(columns).unwrap(), 8));
    sandbox.run("apply t 1.parquet").ok();
    sandbox.write("2.jsonl", quarantined(&sandbox, "")[0]["text"].as_str().unwrap().replace("null", "\"b\""));
    sandbox.run("apply t 2.jsonl").ok();
    assert_eq!(sandbox.current("b"), ["6162", "6162"]);
    sandbox
        .run("quarantine t --drop ./1.parquet")
        .ends(0, &["no row in the quarantine is from a drop named `./1.parquet`"]);
}

#[test]
fn a_json_line_that_has_a_field_twice_is_a_bad_row() {
    let sandbox =
        Sandbox::new(&format!("key = ['id']; mode = 'snapshot'; time.type = 'integer'; {QUARANTINE}"));
    let report = sandbox
        .apply_file("1.jsonl", "{\"id\":1,\"n\":1}\n{\"id\":2,\"n\":2,\"n\":3}\n{\"id\":3,\"n\":4}\n")
        .json();
    assert_eq!((&report[0]["quarantined"], sandbox.current("n")), (&json!(1), vec![json!(1), json!(4)]));
}
