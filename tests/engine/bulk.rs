//! Drops that change most keys, whose keys are folded by shape and whose rows are copied by the chunk.

use crate::support::{Ran, Sandbox, grid};

const LARGE: &str = "large_file_rows=4 row_group_rows=4";

fn sandbox(settings: &str, tuning: &'static str) -> Sandbox {
    let mut sandbox = Sandbox::new(&format!(
        "key = ['id']; mode = 'snapshot'; time.type = 'integer'; columns.surrogate = 'sk'; {settings}"
    ));
    sandbox.tuning = tuning;
    sandbox
}

/// Applies keys 0 to 63 with these values, leaving out those without one, and returns the plans' log.
fn apply(sandbox: &Sandbox, time: u32, value: impl Fn(u32) -> Option<&'static str>) -> String {
    let rows: String = (0..64).filter_map(|id| Some(format!("; {id} | {}", value(id)?))).collect();
    sandbox.write("next.parquet", grid::encode(&grid::parse(&format!("id:long | v{rows}")), 8));
    let ran =
        Ran::of(sandbox.command(&format!("apply t next.parquet --as-of {time}")).env("ANNALS_LOG", "debug"));
    assert_eq!(ran.code, Some(0), "{ran:?}");
    sandbox.run("verify t").ok();
    ran.stderr
}

fn history_of(sandbox: &Sandbox, id: u32) -> Vec<String> {
    let lines = grid::lines(&grid::select(&sandbox.delta().rows(), &["id", "valid_from", "valid_to", "v"]));
    lines.iter().filter_map(|line| line.strip_prefix(&format!("{id} | "))).map(str::to_owned).collect()
}

#[test]
fn when_every_key_changes_no_version_is_built_by_itself() {
    let sandbox = sandbox("", LARGE);
    apply(&sandbox, 10, |_| Some("A"));
    let log = apply(&sandbox, 20, |id| (id != 9).then_some(if id == 20 { "A" } else { "B" }));
    assert!(log.contains("splice 2, mark 0, rewrite 0, copy 2, append 0"), "{log}");
    assert_eq!(
        [0, 9, 20].map(|id| history_of(&sandbox, id).join(", ")),
        ["10 | 20 | A, 20 | NULL | B", "10 | 20 | A", "10 | NULL | A"]
    );
}

#[test]
fn a_late_snapshot_copies_the_versions_that_it_splits() {
    let sandbox = sandbox("", LARGE);
    for time in [10, 30] {
        apply(&sandbox, time, |_| Some("A"));
    }
    let log = apply(&sandbox, 20, |id| Some(if id == 20 { "A" } else { "B" }));
    assert!(log.contains("append 0"), "{log}");
    assert_eq!(history_of(&sandbox, 0), ["10 | 20 | A", "20 | 30 | B", "30 | NULL | A"]);
    assert_eq!((history_of(&sandbox, 20).len(), sandbox.delta().rows().num_rows()), (1, 190));
}

#[test]
fn a_snapshot_from_before_all_others_only_moves_the_starts() {
    let sandbox = sandbox("", LARGE);
    apply(&sandbox, 20, |_| Some("A"));
    assert!(apply(&sandbox, 10, |_| Some("A")).contains("splice 2, mark 0, rewrite 0, copy 0, append 0"));
    assert_eq!(history_of(&sandbox, 63), ["10 | NULL | A"]);
}

#[test]
fn deletion_vectors_are_used_in_bulk_and_over_several_waves() {
    let in_waves = "large_file_rows=4 row_group_rows=4 bucket_rows=1 spare_bytes=400";
    for (tuning, sign) in [(LARGE, "folded by their shapes"), (in_waves, "waves")] {
        let mut sandbox = sandbox("deletion_vectors = true", LARGE);
        apply(&sandbox, 10, |_| Some("A"));
        sandbox.tuning = tuning;
        let log = apply(&sandbox, 20, |id| Some(if id % 2 == 0 { "B" } else { "A" }));
        assert!(log.contains("splice 0, mark 2") && log.contains(sign), "{log}");
        assert_eq!(
            (history_of(&sandbox, 62).join(", ").as_str(), sandbox.delta().rows().num_rows()),
            ("10 | 20 | A, 20 | NULL | B", 96)
        );
    }
}

#[test]
fn changes_with_times_of_their_own_are_copied_and_can_be_retracted() {
    let mut sandbox = Sandbox::new("key = ['id']; mode = 'changes'; time.column = 't'");
    sandbox.tuning = LARGE;
    let apply = |name: &str, changes: &[(u32, &str)]| {
        let of_key =
            |id: u32| changes.iter().map(move |(time, value)| format!("; {id} | {value} | {}", time + id));
        let rows: String = (0..32).flat_map(of_key).collect();
        sandbox.write(name, grid::encode(&grid::parse(&format!("id:long | v | t:long{rows}")), 8));
        let log = Ran::of(sandbox.command(&format!("apply t {name}")).env("ANNALS_LOG", "debug")).stderr;
        assert!(log.contains("folded by their shapes") && log.contains("append 0"), "{log}");
        sandbox.run("verify t").ok();
    };
    apply("first.parquet", &[(300, "B"), (100, "A")]);
    apply("next.parquet", &[(400, "C"), (500, "A")]);
    apply("late.parquet", &[(200, "D")]);
    assert_eq!(
        history_of(&sandbox, 7),
        ["107 | 207 | A", "207 | 307 | D", "307 | 407 | B", "407 | 507 | C", "507 | NULL | A"]
    );
    sandbox.run("retract t next.parquet").ok();
    assert_eq!(history_of(&sandbox, 31), ["131 | 231 | A", "231 | 331 | D", "331 | NULL | B"]);
}

#[test]
fn repeats_nulls_to_fill_and_ties_leave_the_other_keys_in_bulk() {
    let mut sandbox = Sandbox::new(
        "key = ['id']; mode = 'changes'; time.column = 't'; time.tiebreak = ['n']; fill_nulls = true",
    );
    sandbox.tuning = LARGE;
    let rows = |id: u32| {
        let last = match id {
            1 => "NULL | 30 | 1".to_owned(),
            2 => format!("C | 30 | 2; {id} | D | 30 | 1"),
            _ => "B | 30 | 1".to_owned(),
        };
        format!("; {id} | A | 10 | 1; {id} | A | 20 | 1; {id} | {last}")
    };
    let header = "id:long | v | t:long | n:long";
    sandbox.write(
        "log.parquet",
        grid::encode(&grid::parse(&format!("{header}{}", String::from_iter((0..32).map(rows)))), 8),
    );
    let log = Ran::of(sandbox.command("apply t log.parquet").env("ANNALS_LOG", "debug")).stderr;
    assert!(log.contains("folded by their shapes") && !log.contains("copy 0"), "{log}");
    sandbox.run("verify t").ok();
    assert_eq!(
        [1, 2].map(|id| history_of(&sandbox, id).join(", ")),
        ["10 | NULL | A", "10 | 30 | A, 30 | NULL | C"]
    );
    // Only the record of the repeat can say that A came back.
    sandbox.apply("", &format!("{header}; 7 | X | 15 | 1")).ok();
    assert_eq!(history_of(&sandbox, 7), ["10 | 15 | A", "15 | 20 | X", "20 | 30 | A", "30 | NULL | B"]);
}

#[test]
fn a_snapshot_of_most_scopes_deletes_only_within_them() {
    let sandbox = sandbox("scope = ['v']", LARGE);
    apply(&sandbox, 10, |id| Some(if id < 8 { "north" } else { "south" }));
    apply(&sandbox, 20, |id| (id >= 7 && id != 9).then_some("south"));
    assert_eq!(
        [0, 7, 9, 10].map(|id| history_of(&sandbox, id).join(", ")),
        ["10 | NULL | north", "10 | 20 | north, 20 | NULL | south", "10 | 20 | south", "10 | NULL | south"]
    );
}
