//! A drop applied by many processes: what their sums must get right, and what a failed one must not leave.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use crate::support::cluster::{Request, Scheduler};
use crate::support::{Backend, Sandbox, TINY, grid};

const SNAPSHOTS: &str = "key = ['id']; mode = 'snapshot'; time.type = 'integer'";

fn rows(keys: impl IntoIterator<Item = i64>, city: impl Fn(i64) -> &'static str) -> String {
    keys.into_iter().fold("id:long | city".to_owned(), |all, key| format!("{all}\n{key} | {}", city(key)))
}

fn write(sandbox: &Sandbox, name: &str, rows: &str) {
    sandbox.write(name, grid::encode(&grid::parse(rows), 50));
}

fn data_files(sandbox: &Sandbox) -> BTreeSet<String> {
    sandbox.list("lake").into_iter().filter(|path| path.starts_with("part-")).collect()
}

fn counts(report: &serde_json::Value) -> [u64; 4] {
    ["inserted", "changed", "deleted", "unchanged"].map(|count| report[count].as_u64().unwrap())
}

crate::on_every_store!(
    a_cluster_and_a_worker_take_turns,
    tasks_that_run_twice_leave_nothing,
    a_rejection_or_a_lost_scheduler_leaves_nothing
);

fn a_cluster_and_a_worker_take_turns(backend: Backend) {
    let (mut shared, alone) =
        (Sandbox::on(backend, &format!("{SNAPSHOTS}; deletion_vectors = true")), Sandbox::new(SNAPSHOTS));
    shared.tuning = "large_file_rows=8 row_group_rows=16 file_bytes=4000 bucket_rows=4";
    for (turn, (time, shards)) in
        [(10, 4), (30, 0), (40, 8), (20, 2), (50, 0), (35, 4)].into_iter().enumerate()
    {
        let drop =
            rows(
                (0..200).filter(|key| (key + time) % 13 != 0),
                |key| if key % time < 3 { "Bern" } else { "Oslo" },
            );
        let name = format!("{turn}.parquet");
        write(&shared, &name, &drop);
        let args = format!("t {name} --as-of {time}");
        let report = match shards {
            0 => shared.run(&format!("apply --json {args}")),
            _ => Scheduler::new(&shared).apply(&format!("{args} --shards {shards}")),
        };
        let (report, expected) =
            (report.json().remove(0), alone.apply(&format!("--as-of {time}"), &drop).json().remove(0));
        assert_eq!((counts(&report), report["version"].as_u64()), (counts(&expected), Some(turn as u64)));
        assert_eq!(grid::lines(&shared.delta().rows()), grid::lines(&alone.delta().rows()));
        shared.run("verify t").ok();
        // Each knows the other's drops.
        let again = if shards == 0 {
            Scheduler::new(&shared).apply(&args)
        } else {
            shared.run(&format!("apply --json {args}"))
        };
        assert_eq!(again.json()[0]["outcome"], "already_applied");
    }
}

fn tasks_that_run_twice_leave_nothing(backend: Backend) {
    let sandbox = Sandbox::on(backend, &format!("{SNAPSHOTS}; columns.surrogate = 'sk'"));
    for (time, keys) in [(1, 0..100), (2, 10..120)] {
        write(
            &sandbox,
            "drop.parquet",
            &rows(keys, |key| if time == 2 && key % 10 == 0 { "Bern" } else { "Oslo" }),
        );
        Scheduler { runs: 2, ..Scheduler::new(&sandbox) }
            .apply(&format!("t drop.parquet --as-of {time} --shards 4"))
            .ok();
    }
    sandbox.run("verify t").ok();
    assert_eq!(sandbox.run("vacuum t --dry-run --json").json()[0]["files"], 0);
    // 100, and then 20 that joined and 9 that moved.
    let numbers = grid::lines(&grid::select(&sandbox.delta().rows(), &["sk"]));
    let mut numbers: Vec<i64> = numbers.iter().map(|number| number.parse().unwrap()).collect();
    numbers.sort();
    assert_eq!(numbers, (1..=129).collect::<Vec<_>>());
}

fn a_rejection_or_a_lost_scheduler_leaves_nothing(backend: Backend) {
    let sandbox = Sandbox::on(backend, SNAPSHOTS);
    let scheduler = Scheduler::new(&sandbox);
    sandbox.apply("--as-of 1", &rows(0..120, |_| "Oslo")).ok();
    let before = sandbox.list("lake");

    // No shard has the 100 keys from which the guard holds.
    write(&sandbox, "few.parquet", &rows(0..50, |_| "Bern"));
    scheduler
        .apply("t few.parquet --as-of 2 --shards 8")
        .ends(65, &["would delete 70 of 120", "id=", "and 65 more"]);
    write(&sandbox, "none.parquet", &rows(0..0, |_| ""));
    scheduler.apply("t none.parquet --as-of 2 --shards 2").ends(65, &["empty"]);
    write(&sandbox, "twice/a.parquet", &rows(0..60, |_| "Bern"));
    write(&sandbox, "twice/b.parquet", &rows((60..120).chain([55]), |_| "Oslo"));
    scheduler
        .apply("t twice --as-of 2 --shards 4")
        .ends(65, &["id=55", "row 56 of a.parquet", "row 61 of b.parquet"]);
    write(&sandbox, "null.parquet", &format!("{}\nNULL | Oslo", rows(0..120, |_| "Oslo")));
    scheduler.apply("t null.parquet --as-of 2").ends(65, &["null.parquet", "row 121: the key `id` is NULL"]);
    sandbox.write("text.csv", "id,city\n1,Oslo\n");
    scheduler.apply("t text.csv --as-of 2").ends(65, &["only Parquet"]);
    let dry = scheduler.apply("t few.parquet --as-of 2 --allow-deletes --dry-run").json();
    assert_eq!(counts(&dry[0]), [0, 50, 70, 0]);
    let lost = Scheduler { goes_on: &|request| request.stage != "reduce", ..Scheduler::new(&sandbox) };
    lost.apply("t few.parquet --as-of 2 --allow-deletes").ends(75, &["not applied"]);
    assert_eq!(sandbox.list("lake"), before);

    // A shard without any row of the snapshot still loses its keys.
    write(&sandbox, "one.parquet", &rows(0..1, |_| "Oslo"));
    assert_eq!(
        counts(&scheduler.apply("t one.parquet --as-of 2 --allow-deletes --shards 8").json()[0]),
        [0, 0, 119, 1]
    );
    sandbox.run("verify t").ok();
}

#[test]
fn a_driver_that_is_overtaken_plans_again() {
    let (sandbox, merges) = (Sandbox::new(SNAPSHOTS), Cell::new(0));
    sandbox.apply("--as-of 1", &rows(0..20, |_| "Oslo")).ok();
    write(&sandbox, "drop.parquet", &rows(0..20, |_| "Rome"));
    let goes_on = |request: &Request| {
        merges.set(merges.get() + usize::from(request.stage == "reduce"));
        if request.stage == "reduce" && merges.get() == 1 {
            sandbox.apply("--as-of 2", &rows(0..20, |_| "Bern")).ok();
        }
        true
    };
    let report =
        Scheduler { goes_on: &goes_on, ..Scheduler::new(&sandbox) }.apply("t drop.parquet --as-of 3").json();
    assert_eq!(
        (report[0]["version"].as_u64(), merges.get(), sandbox.delta().rows().num_rows()),
        (Some(2), 2, 60)
    );
    assert_eq!(sandbox.run("vacuum t --dry-run --json").json()[0]["files"], 0);
}

#[test]
fn a_task_whose_pieces_stop_short_fails_and_writes_nothing() {
    let (sandbox, inputs) = (Sandbox::new(SNAPSHOTS), RefCell::new(Vec::new()));
    write(&sandbox, "drop.parquet", &rows(0..20, |_| "Oslo"));
    Scheduler::new(&sandbox).apply("t drop.parquet --as-of 1").ok();
    let goes_on = |request: &Request| {
        inputs.borrow_mut().push(format!("{}\n{}\n", request.job, request.tasks[0]));
        request.stage != "reduce"
    };
    Scheduler { goes_on: &goes_on, ..Scheduler::new(&sandbox) }
        .apply("t drop.parquet --as-of 2")
        .ends(75, &[]);
    let (before, merge) = (sandbox.list("lake"), inputs.take().pop().unwrap());
    assert_eq!(Scheduler::new(&sandbox).run_task(merge.as_bytes()).unwrap_err().0, Some(75));
    assert_eq!(sandbox.list("lake"), before);
}

#[test]
fn tasks_need_neither_the_files_nor_the_variables_of_the_configuration() {
    let sandbox = Sandbox::new("");
    let settings = SNAPSHOTS.replace("; ", "\n");
    sandbox.write(
        "annals.toml",
        format!("service.token = 'open ${{TOKEN}}'\n[tables.t]\nlocation = '${{WHERE}}'\n{settings}"),
    );
    sandbox.write("migrations/t/0001_town.toml", "step = [{ rename = 'city', to = 'town' }]");
    write(&sandbox, "drop.parquet", &rows(0..2, |_| "Oslo"));
    let goes_on = |request: &Request| {
        assert!(!request.job.contains("sesame"));
        for path in ["annals.toml", "migrations/t/0001_town.toml"] {
            std::fs::remove_file(sandbox.path(path)).ok();
        }
        true
    };
    let mut driver = sandbox.command("drive t drop.parquet --as-of 1");
    Scheduler { goes_on: &goes_on, ..Scheduler::new(&sandbox) }
        .drive(driver.env("WHERE", "lake").env("TOKEN", "sesame"))
        .ok();
    assert_eq!(
        grid::lines(&grid::select(&sandbox.delta().rows(), &["id", "town"])),
        ["0 | Oslo", "1 | Oslo"]
    );
}

#[test]
fn a_large_table_is_laid_out_by_shard_and_each_task_gets_only_its_own_files() {
    let mut sandbox = Sandbox::new(SNAPSHOTS);
    sandbox.tuning = "task_rows=30";
    sandbox.apply("--as-of 1", &rows(0..100, |_| "Oslo")).ok();
    sandbox.run("compact t").ok();
    // A worker's splice stays in its shard.
    sandbox.apply("--as-of 2", &rows(5..100, |_| "Oslo")).ok();
    sandbox.run("vacuum t --retain 0s").ok();
    let files = data_files(&sandbox);
    assert_eq!(files.len(), 4);
    write(&sandbox, "drop.parquet", &rows(5..100, |key| if key == 7 { "Bern" } else { "Oslo" }));
    let goes_on = |request: &Request| {
        for (at, task) in request.tasks.iter().enumerate() {
            let given: Vec<&String> = files.iter().filter(|file| task.contains(*file)).collect();
            assert_eq!(given.len(), usize::from(request.stage == "reduce"), "{task}");
            assert!(given.iter().all(|file| file.ends_with(&format!("-{at}of4.parquet"))));
        }
        true
    };
    Scheduler { goes_on: &goes_on, ..Scheduler::new(&sandbox) }.apply("t drop.parquet --as-of 3").ok();
    // The one key's file again, and one for its new version.
    assert_eq!(data_files(&sandbox).len(), 6);
    sandbox.run("verify t").ok();
}

#[test]
fn verify_finds_a_file_in_the_wrong_shard() {
    let sandbox = Sandbox::new(SNAPSHOTS);
    write(&sandbox, "drop.parquet", &rows(0..20, |_| "Oslo"));
    Scheduler::new(&sandbox).apply("t drop.parquet --as-of 1").ok();
    let file = data_files(&sandbox).into_iter().find(|file| file.ends_with("0of2.parquet")).unwrap();
    let misnamed = file.replace("0of2", "1of2");
    sandbox.delta().replace_files("OPTIMIZE", &misnamed, sandbox.get(&format!("lake/{file}")));
    sandbox.run("verify t").ends(1, &["another shard", &misnamed]);
}

#[test]
fn the_records_of_a_shard_are_merged_as_a_worker_merges_its_own() {
    let mut sandbox = Sandbox::new("key = ['id']; mode = 'changes'; time.column = 't'");
    sandbox.tuning = "merge_at=2";
    let drop = |time: i64, city: &str| {
        (0..20)
            .fold("id:long | t:long | city".to_owned(), |all, key| format!("{all}\n{key} | {time} | {city}"))
    };
    for time in 1..=12 {
        write(&sandbox, "drop.parquet", &drop(10 * time, "Oslo"));
        Scheduler::new(&sandbox).apply("t drop.parquet").ok();
    }
    sandbox.run("vacuum t --retain 0s").ok();
    assert!(sandbox.list("lake/_annals/records").len() <= 8);
    sandbox.tuning = TINY;
    write(&sandbox, "drop.parquet", &drop(55, "Bern"));
    Scheduler::new(&sandbox).apply("t drop.parquet").ok();
    let rows = grid::select(&sandbox.delta().rows(), &["valid_from", "valid_to", "city"]);
    let spans: BTreeSet<String> = grid::lines(&rows).into_iter().collect();
    assert_eq!(
        (rows.num_rows(), Vec::from_iter(spans)),
        (60, ["10 | 55 | Oslo", "55 | 60 | Bern", "60 | NULL | Oslo"].map(String::from).into())
    );
}

#[test]
fn files_that_the_driver_cannot_see_are_not_committed() {
    let sandbox = Sandbox::new(SNAPSHOTS);
    write(&sandbox, "drop.parquet", &rows(0..20, |_| "Oslo"));
    let goes_on = |request: &Request| {
        request.stage != "reduce" || std::fs::remove_dir_all(sandbox.path("lake")).is_ok()
    };
    Scheduler { goes_on: &goes_on, ..Scheduler::new(&sandbox) }
        .apply("t drop.parquet --as-of 1")
        .ends(78, &["all machines share"]);
    assert_eq!(sandbox.delta().version(), None);
}

#[test]
fn a_drop_that_is_replaced_under_the_tasks_is_not_committed() {
    let sandbox = Sandbox::new(SNAPSHOTS);
    let [drop, other] = [("drop.parquet", "Oslo"), ("other.parquet", "Bern")].map(|(name, city)| {
        write(&sandbox, name, &rows(0..20, |_| city));
        std::fs::File::open(sandbox.path(name)).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
        sandbox.path(name)
    });
    let goes_on = |request: &Request| request.stage != "shuffle" || std::fs::rename(&other, &drop).is_ok();
    Scheduler { goes_on: &goes_on, ..Scheduler::new(&sandbox) }
        .apply("t drop.parquet --as-of 1")
        .ends(75, &["changed"]);
    assert_eq!(sandbox.delta().version(), None);
}

#[test]
fn a_marked_file_keeps_its_bounds() {
    let mut sandbox = Sandbox::new(&format!("{SNAPSHOTS}; deletion_vectors = true"));
    sandbox.tuning = "large_file_rows=2";
    for (time, moved) in [(1, -1), (2, 7)] {
        write(&sandbox, "drop.parquet", &rows(0..20, |key| if key == moved { "Bern" } else { "Oslo" }));
        Scheduler::new(&sandbox).apply(&format!("t drop.parquet --as-of {time}")).ok();
    }
    let entry = String::from_utf8(sandbox.get("lake/_delta_log/00000000000000000001.json")).unwrap();
    assert!(
        entry.lines().any(|line| line.contains("deletionVector") && line.contains("minValues")),
        "{entry}"
    );
}
