//! Drops that are timed by the clock: old data never becomes current.

use std::time::{Duration, SystemTime};

use serde_json::Value;

use crate::support::{Ran, Sandbox};

const SNAPSHOTS: &str = "key = ['id']; mode = 'snapshot'; settle = '0s'";

/// Writes the city of key 1, in a file that is so many seconds old.
fn write(sandbox: &Sandbox, path: &str, city: &str, age: u64) {
    let file = std::fs::File::open(sandbox.write(path, format!("id,city\n1,{city}\n"))).unwrap();
    file.set_modified(SystemTime::now() - Duration::from_secs(age)).unwrap();
}

fn deliver(sandbox: &Sandbox, name: &str, city: &str, age: u64) -> Ran {
    write(sandbox, &format!("staging/{name}"), city, age);
    sandbox.run("run --once")
}

fn cities(sandbox: &Sandbox) -> Vec<Value> {
    let mut rows = sandbox.run("read t --json").json();
    rows.sort_by_key(|row| row["valid_from"].to_string());
    rows.iter().map(|row| row["city"].clone()).collect()
}

#[test]
fn an_older_file_goes_in_at_its_own_time() {
    let sandbox = Sandbox::new(SNAPSHOTS);
    for (name, city, age) in [("a.csv", "London", 300), ("c.csv", "Lisbon", 100), ("b.csv", "Madrid", 200)] {
        deliver(&sandbox, name, city, age).ok();
    }
    assert_eq!(cities(&sandbox), ["London", "Madrid", "Lisbon"]);
}

#[test]
fn an_older_file_that_cannot_be_placed_is_rejected() {
    for (settings, word) in [
        ("key = ['id']; mode = 'changes'", "late"),
        ("key = ['id']; mode = 'snapshot'; time.type = 'date'", "--as-of"),
    ] {
        let sandbox = Sandbox::new(&format!("{settings}; settle = '0s'"));
        // Both files are of one day, whenever this runs.
        let noon = SystemTime::UNIX_EPOCH + Duration::from_secs(20_000 * 86_400 + 43_200);
        let age = SystemTime::now().duration_since(noon).unwrap().as_secs();
        deliver(&sandbox, "b.csv", "Lisbon", age).ok();
        deliver(&sandbox, "a.csv", "Madrid", age + 100).ends(65, &[word]);
        assert_eq!(cities(&sandbox), ["Lisbon"]);
    }
}

#[test]
fn a_retried_drop_goes_in_at_its_first_time() {
    let sandbox = Sandbox::new(&format!("{SNAPSHOTS}; checks.allowed.city = ['London', 'Lisbon']"));
    deliver(&sandbox, "a.csv", "London", 300).ok();
    deliver(&sandbox, "b.csv", "Madrid", 200).ends(65, &[]);
    deliver(&sandbox, "c.csv", "Lisbon", 100).ok();
    sandbox.configure(SNAPSHOTS);
    for command in ["retry t", "run --once"] {
        sandbox.run(command).ok();
    }
    assert_eq!(cities(&sandbox), ["London", "Madrid", "Lisbon"]);
}

#[test]
fn apply_asks_for_the_time_of_an_older_file_unless_it_is_told_the_order() {
    let sandbox = Sandbox::new(SNAPSHOTS);
    for (name, city, age) in [("a.csv", "London", 100), ("b.csv", "Madrid", 200), ("c.csv", "Lisbon", 300)] {
        write(&sandbox, name, city, age);
    }
    sandbox.run("apply t a.csv b.csv").ok();
    sandbox.run("apply t c.csv").ends(65, &["older than", "--as-of"]);
    assert_eq!(cities(&sandbox), ["London", "Madrid"]);
}

#[test]
fn a_date_in_the_name_counts_for_more_than_the_files_time() {
    let sandbox = Sandbox::new(SNAPSHOTS);
    deliver(&sandbox, "t_2026-01-01.csv", "London", 200).ok();
    deliver(&sandbox, "t_2026-03-01.csv", "Lisbon", 300).ok();
    deliver(&sandbox, "t_20260201.csv", "Madrid", 100).ends(65, &["time.name_format"]);
    assert_eq!(cities(&sandbox), ["London", "Lisbon"]);
}

#[test]
fn an_old_file_that_is_sent_again_is_rejected_if_it_would_change_a_row() {
    for settings in [SNAPSHOTS, "key = ['id']; mode = 'changes'; settle = '0s'; batch = true"] {
        let sandbox = Sandbox::new(settings);
        for (city, age) in [("Oslo", 500), ("Oslo", 400), ("Bern", 300)] {
            deliver(&sandbox, "export.csv", city, age).ends(0, &["applied"]);
        }
        write(&sandbox, "staging/other.csv", "Bern", 250);
        deliver(&sandbox, "export.csv", "Oslo", 200).ends(65, &["sent again", "--again"]);
        assert_eq!(cities(&sandbox), ["Oslo", "Bern"]);
        sandbox.run("apply t staging/_rejected/export.csv --again").ok();
        assert_eq!(cities(&sandbox), ["Oslo", "Bern", "Oslo"]);
    }
}
