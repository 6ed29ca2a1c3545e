//! `apply --split-by`.

use crate::support::{Sandbox, TINY, grid};

const DATED: &str = "key = ['id']; mode = 'snapshot'; time.type = 'date'; columns.current = false";

const HISTORY: &str = "id | v | valid_from | valid_to
    1 | A | 2026-01-01 | 2026-01-03; 1 | B | 2026-01-03 | NULL; 2 | A | 2026-01-01 | 2026-01-02; 2 | A | 2026-01-03 | NULL";

#[test]
fn each_time_is_a_snapshot_whatever_the_order_and_the_format_of_the_rows() {
    let rows = "1,B,2026-01-03\n2,A,2026-01-01\n1,A,2026-01-02\n2,A,2026-01-03\n1,A,2026-01-01\n";
    let cells = grid::parse(&format!("id:long | v | day:date; {}", rows.replace(',', "|")));
    let object = |line: &str| {
        let [id, v, day] = Vec::from_iter(line.split(',')).try_into().unwrap();
        format!("{{\"id\":{id},\"v\":\"{v}\",\"day\":\"{day}\"}}\n")
    };
    let files = [
        ("all.csv", format!("id,v,day\n{rows}").into_bytes()),
        ("all.jsonl", String::from_iter(rows.lines().map(object)).into_bytes()),
        ("all.parquet", grid::encode(&cells, 2)),
    ];
    for ((name, bytes), tuning) in
        files.iter().flat_map(|file| ["", TINY, "spare_bytes=1"].map(|tuning| (file, tuning)))
    {
        let mut sandbox = Sandbox::new(DATED);
        sandbox.tuning = tuning;
        sandbox.write(name, bytes);
        let command = format!("apply t {name} --split-by day --json");
        sandbox.run(&command).ok();
        sandbox.assert_rows(HISTORY);
        assert_eq!(sandbox.delta().drops(), [1, 2, 3].map(|day| format!("{name} at 2026-01-0{day}")));
        let again = sandbox.run(&command).json();
        assert_eq!(again.iter().map(|report| &report["outcome"]).collect::<Vec<_>>(), ["already_applied"; 3]);
        sandbox.run("verify t").ok();
    }
}

#[test]
fn a_partition_folder_can_be_the_column() {
    let sandbox = Sandbox::new(DATED);
    for (day, rows) in [(1, "1 | A; 2 | A"), (2, "1 | A"), (3, "1 | B; 2 | A")] {
        sandbox.write(
            &format!("all/day=2026-01-0{day}/0.parquet"),
            grid::parquet(&format!("id:long | v; {rows}")),
        );
    }
    sandbox.run("apply t all --split-by day").ok();
    sandbox.assert_rows(HISTORY);
}

#[test]
fn faults_name_the_line_of_the_whole_file() {
    let sandbox = Sandbox::new(DATED);
    sandbox.write("a.csv", "id,day\n1,2026-01-01\n2,\n");
    sandbox.run("apply t a.csv --split-by day").ends(65, &["`day`", "line 3"]);
    sandbox.run("apply t a.csv --split-by dai").ends(65, &["did you mean `day`"]);
    sandbox.run("drive t a.csv --split-by day").ends(2, &["cluster", "--split-by"]);
    assert_eq!(sandbox.delta().version(), None);
    sandbox.write("b.csv", "id,day\n1,2026-01-02\n1,2026-01-01\n,2026-01-02\n");
    sandbox.run("apply t b.csv --split-by day").ends(65, &["b.csv at 2026-01-02", "line 4"]);
    assert_eq!(sandbox.delta().drops(), ["b.csv at 2026-01-01"]);
}

#[test]
fn of_a_file_that_has_grown_only_new_and_corrected_times_are_applied() {
    let sandbox = Sandbox::new(DATED);
    let outcomes = |rows: &str| {
        sandbox.write("a.csv", format!("id,v,day\n1,A,2026-01-01\n{rows}"));
        let reports = sandbox.run("apply t a.csv --split-by day --json").json();
        reports.iter().map(|report| report["outcome"].clone()).collect::<Vec<_>>()
    };
    outcomes("1,B,2026-01-02\n");
    assert_eq!(outcomes("1,C,2026-01-02\n1,C,2026-01-03\n"), ["already_applied", "applied", "applied"]);
}

#[test]
fn as_a_batch_a_stack_is_one_commit_of_drops_that_stay_apart() {
    let sandbox = Sandbox::new(DATED);
    let rows = "1,A,2026-01-01\n2,A,2026-01-01\n1,A,2026-01-02\n1,B,2026-01-03\n2,A,2026-01-03\n";
    sandbox.write("a.csv", format!("id,v,day\n{rows}"));
    assert_eq!(sandbox.run("apply t a.csv --split-by day --batch --json").json().len(), 3);
    sandbox.assert_rows(HISTORY);
    assert_eq!(sandbox.delta().version(), Some(0));
    let again = sandbox.run("apply t a.csv --split-by day --json").json();
    assert!(again.iter().all(|report| report["outcome"] == "already_applied"), "{again:?}");
}
