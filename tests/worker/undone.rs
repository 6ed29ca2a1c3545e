//! Drops that were taken but are not in the table, and a log that readers cannot open: neither passes for well.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::{Backend, Ran, Sandbox, Worker, wait_until};

crate::on_every_store!(rolled_back_drops_are_trouble_until_they_are_retried_or_dismissed);

const CHANGES: &str = "key = ['id']; mode = 'changes'; time.column = 't'";

fn deliver(sandbox: &Sandbox, name: &str, id: u32) -> Ran {
    sandbox.stage(name, &format!("id:long | t:long; {id} | {id}"));
    sandbox.run("run --once")
}

fn undone(sandbox: &Sandbox) -> Value {
    sandbox.run("status --json").json()[0]["undone"].take()
}

fn rolled_back_drops_are_trouble_until_they_are_retried_or_dismissed(backend: Backend) {
    for after_apply in ["archive", "keep"] {
        let sandbox = Sandbox::on(backend, &format!("{CHANGES}; after_apply = '{after_apply}'"));
        for id in 1..=3 {
            deliver(&sandbox, &format!("{id}.parquet"), id).ok();
        }
        sandbox.run("rollback t --to-version 0").ends(0, &["annals retry t"]);
        deliver(&sandbox, "4.parquet", 4).ok();
        sandbox.run("status --check").ends(1, &["2 undone drops"]);
        sandbox.run("dismiss t 2.parquet").ends(0, &["2.parquet is dismissed"]);
        sandbox.run("retry t").ends(0, &["3.parquet will be tried again"]);
        for command in ["run --once", "status --check"] {
            sandbox.run(command).ok();
        }
        assert_eq!(sandbox.current("id"), [1, 3, 4]);
    }
}

#[test]
fn drops_of_one_name_and_size_are_told_apart() {
    for settings in [CHANGES, "key = ['id']; mode = 'changes'"] {
        let sandbox = Sandbox::new(settings);
        for id in [1, 1, 2] {
            deliver(&sandbox, "a.parquet", id).ok();
        }
        assert_eq!(undone(&sandbox), 0);
        sandbox.run(&format!("rollback t --to-version {}", sandbox.delta().version().unwrap() - 1)).ok();
        assert_eq!(undone(&sandbox), 1);
        sandbox.run("retry t").ends(0, &["a~3.parquet"]);
        sandbox.run("run --once").ends(0, &["applied a.parquet"]);
        assert_eq!((sandbox.current("id"), undone(&sandbox)), (vec![json!(1), json!(2)], json!(0)));
    }
}

#[test]
fn a_restored_backup_lacks_the_later_drops() {
    let sandbox = Sandbox::new(CHANGES);
    deliver(&sandbox, "1.parquet", 1).ok();
    Ran::of(Command::new("cp").arg("-R").args(["lake", "backup"].map(|name| sandbox.path(name)))).ok();
    deliver(&sandbox, "2.parquet", 2).ok();
    std::fs::remove_dir_all(sandbox.path("lake")).unwrap();
    std::fs::rename(sandbox.path("backup"), sandbox.path("lake")).unwrap();
    assert_eq!(undone(&sandbox), 1);
}

#[test]
fn no_table_begins_beside_applied_drops() {
    let sandbox = Sandbox::new(CHANGES);
    deliver(&sandbox, "1.parquet", 1).ok();
    std::fs::rename(sandbox.path("lake"), sandbox.path("away")).unwrap();
    let words = ["there is no table", "1.parquet", "`location`"];
    deliver(&sandbox, "2.parquet", 2).ends(1, &words);
    sandbox.run("apply t staging/2.parquet").ends(1, &words);
    sandbox.run("status --check").ends(1, &words);
    assert!(!sandbox.path("lake/_delta_log").exists());
    for command in ["retry t", "run --once", "status --check"] {
        sandbox.run(command).ok();
    }
    assert_eq!(sandbox.current("id"), [1, 2]);
}

fn troubles(worker: &Worker) -> Value {
    let answer = worker.get("/api/overview").1;
    serde_json::from_str::<Value>(answer.split_once("\r\n\r\n").unwrap().1).unwrap()["tables"][0]["troubles"]
        .take()
}

#[test]
fn a_running_worker_holds_changes_behind_undone_ones_and_needs_no_reload_after_a_retry() {
    let sandbox = Sandbox::new("key = ['id']; mode = 'changes'; after_apply = 'keep'");
    let worker = Worker::start(&sandbox);
    let stage =
        |number: u32| sandbox.stage(&format!("{number}.parquet"), &format!("id:long | v:long; 1 | {number}"));
    for number in [1, 2] {
        stage(number);
        wait_until("it is noted", || sandbox.list("lake/_annals/staging/taken").len() == number as usize);
    }
    sandbox.run("rollback t --to-version 0").ok();
    stage(3);
    wait_until("the page says so", || troubles(&worker) == json!(["held", "undone"]));
    let metrics = ["table_well", "undone_drops", "held"]
        .map(|name| worker.metric(&format!("annals_{name}{{table=\"t\"}}")));
    assert_eq!(metrics, [Some(0.0), Some(1.0), Some(1.0)]);
    sandbox.run("status --check").ends(1, &["held, 1 undone drop"]);
    sandbox.run("retry t").ok();
    worker.wait_for("applied 3.parquet");
    assert_eq!((sandbox.run("read t --json").json().len(), troubles(&worker)), (3, json!([])));
}

#[test]
fn a_followed_table_goes_back_to_the_versions_that_were_undone() {
    let follower = "[tables.f]; location = 'f'; source = 'lake'; key = ['id']; mode = 'snapshot'; exclude = ['valid_from', 'valid_to', 'is_current']";
    for (verdict, version) in [("retry", 4), ("dismiss", 3)] {
        let sandbox = Sandbox::new(&format!("{CHANGES}; {follower}"));
        for id in [1, 2] {
            sandbox.apply("", &format!("id:long | t:long; {id} | {id}")).ok();
            sandbox.run("run --once").ok();
        }
        sandbox.run("rollback f --to-version 0").ok();
        sandbox.apply("", "id:long | t:long; 3 | 3").ok();
        sandbox.run("run --once").ok();
        sandbox.run("status --check").ends(1, &["f (held, 1 undone drop)"]);
        sandbox.run(&format!("{verdict} f")).ok();
        sandbox.run("run --once").ends(0, &[&format!("applied version 2 as version {version}")]);
        sandbox.run("status --check").ok();
    }
}

#[test]
fn a_worker_commits_nothing_into_a_log_that_readers_cannot_open() {
    let sandbox = Sandbox::new(CHANGES);
    for id in 0..3 {
        deliver(&sandbox, &format!("{id}.parquet"), id).ok();
    }
    let worker = Worker::start(&sandbox);
    worker.wait_for("watching");
    let entry = "lake/_delta_log/00000000000000000001.json";
    let bytes = sandbox.get(entry);
    sandbox.delete(entry);
    wait_until("the page says so", || troubles(&worker) == json!(["faulty"]));
    sandbox.stage("3.parquet", "id:long | t:long; 3 | 3");
    wait_until("it is listed", || worker.metric("annals_backlog_drops{table=\"t\"}") == Some(1.0));
    assert!(!worker.log().contains("applied 3.parquet"));
    sandbox.put(entry, bytes);
    worker.wait_for("applied 3.parquet");
}

#[test]
fn a_drop_with_an_awkward_name_can_be_retried_and_dismissed() {
    for name in ["a\tb.json", "orders.error.json"] {
        let sandbox = Sandbox::new(&format!("{CHANGES}; settle = '0s'"));
        sandbox.write(&format!("staging/{name}"), "{\"code\": 1}\n");
        sandbox.run("run --once").ends(65, &[]);
        sandbox.run("retry t").ends(0, &["tried again"]);
        assert!(sandbox.path(&format!("staging/{name}")).exists());
        sandbox.run("run --once").ends(65, &[]);
        for command in ["dismiss t", "status --check"] {
            sandbox.run(command).ok();
        }
    }
}
