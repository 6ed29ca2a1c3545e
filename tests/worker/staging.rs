//! The staging rules, through `run --once`, on disk and on S3 alike.

use std::time::{Duration, SystemTime};

use serde_json::Value;

use crate::support::{Backend, Sandbox, TINY, grid};

const DATED: &str = "key = ['id']; mode = 'snapshot'; time.name_format = '%Y-%m-%d'; time.type = 'date'";

crate::on_every_store!(
    drops_are_taken_oldest_first_and_archived,
    a_rejected_drop_keeps_its_bytes_and_its_reason,
    nothing_in_the_archive_is_overwritten,
    a_folder_is_one_drop_once_it_has_its_marker,
    an_unfinished_drop_holds_up_clock_timed_ones_until_it_is_stale,
    hold_stops_at_a_rejection_until_it_is_cleared,
    delete_leaves_nothing_behind,
    odd_names_stay_names,
);

fn drops_are_taken_oldest_first_and_archived(backend: Backend) {
    let sandbox = Sandbox::on(backend, DATED);
    let hidden = [".2026-01-03.parquet", "2026-01-03.parquet.part", "2026-01-03.tmp", "_2026-01-03.parquet"];
    for name in ["a-2026-01-02.parquet", "b-2026-01-01.parquet"].iter().chain(&hidden) {
        sandbox.stage(name, &format!("id:long | v; 1 | {name}"));
    }
    let reports = sandbox.run("run --once --json").json();
    assert_eq!(
        reports.iter().map(|report| &report["drop"]).collect::<Vec<_>>(),
        ["b-2026-01-01.parquet", "a-2026-01-02.parquet"]
    );
    let archived = ["_applied/a-2026-01-02.parquet", "_applied/b-2026-01-01.parquet"];
    assert_eq!(sandbox.list("staging"), [&hidden[..], &archived].concat());
    assert_eq!(sandbox.run("run --once --json").ok(), "");
}

fn a_rejected_drop_keeps_its_bytes_and_its_reason(backend: Backend) {
    let sandbox = Sandbox::on(backend, DATED);
    let bad = grid::parquet("id:long | v; NULL | A");
    sandbox.put("staging/2026-01-01.parquet", bad.clone());
    sandbox.stage("undated.parquet", "id:long | v; 1 | A");
    sandbox.stage("2026-01-02.parquet", "id:long | v; 1 | A");
    sandbox.run("run --once").ends(65, &["2 drops were rejected", "holds no time"]);
    assert_eq!(sandbox.delta().drops(), ["2026-01-02.parquet"]);
    assert_eq!(sandbox.get("staging/_rejected/2026-01-01.parquet"), bad);
    let reason: Value =
        serde_json::from_slice(&sandbox.get("staging/_rejected/2026-01-01.parquet.error.json")).unwrap();
    assert!(reason["error"].as_str().unwrap().contains("`id` is NULL"), "{reason}");
    assert_eq!(sandbox.waiting(), [""; 0]);
}

fn nothing_in_the_archive_is_overwritten(backend: Backend) {
    let sandbox = Sandbox::on(backend, "key = ['id']; mode = 'snapshot'");
    for value in ["A", "B", "C"] {
        sandbox.stage("export.parquet", &format!("id:long | v; 1 | {value}"));
        assert_eq!(sandbox.run("run --once --json").json()[0]["outcome"], "applied");
    }
    assert_eq!(sandbox.delta().rows().num_rows(), 3);
    assert_eq!(sandbox.get("staging/_applied/export.parquet"), grid::parquet("id:long | v; 1 | A"));
    assert_eq!(sandbox.get("staging/_applied/export~2.parquet"), grid::parquet("id:long | v; 1 | B"));
}

fn a_folder_is_one_drop_once_it_has_its_marker(backend: Backend) {
    let mut sandbox = Sandbox::on(backend, DATED);
    sandbox.tuning = TINY;
    let files = ["region=a%2Fb/part-0.parquet", "region=__HIVE_DEFAULT_PARTITION__/part-0.parquet"];
    sandbox.stage(&format!("2026-01-01/{}", files[0]), "id:long; 1");
    sandbox.stage(&format!("2026-01-01/{}", files[1]), "id:long; 2");
    sandbox.put("staging/2026-01-01/.part-0.parquet.crc", "sum");
    sandbox.run("run --once").ends(0, &["waiting for its marker file `_SUCCESS`"]);
    assert_eq!(sandbox.delta().version(), None);
    sandbox.put("staging/2026-01-01/_SUCCESS", "");
    sandbox.run("run --once").ok();
    sandbox.assert_rows("id | region | valid_from | valid_to | is_current; 1|a/b|2026-01-01|NULL|true; 2|NULL|2026-01-01|NULL|true");
    assert_eq!(sandbox.list("staging").len(), 4);
    assert_eq!(
        sandbox.get(&format!("staging/_applied/2026-01-01/{}", files[0])),
        grid::parquet("id:long; 1")
    );
}

fn an_unfinished_drop_holds_up_clock_timed_ones_until_it_is_stale(backend: Backend) {
    let sandbox = Sandbox::on(backend, "key = ['id']; mode = 'snapshot'");
    sandbox.put("staging/1.parquet", &grid::parquet("id:long; 1")[..50]);
    sandbox.stage("2.parquet", "id:long; 2");
    sandbox.run("run --once").ends(0, &["1.parquet", "waiting for a whole Parquet footer"]);
    assert_eq!(sandbox.waiting(), ["1.parquet", "2.parquet"]);
    sandbox.configure("key = ['id']; mode = 'snapshot'; stale = '0s'; settle = '0s'");
    sandbox.run("run --once").ends(65, &["1.parquet", "`stale`"]);
    assert_eq!(sandbox.delta().drops(), ["2.parquet"]);
}

fn hold_stops_at_a_rejection_until_it_is_cleared(backend: Backend) {
    let sandbox = Sandbox::on(backend, "key = ['id']; mode = 'changes'");
    sandbox.stage("1.parquet", "id:long; NULL");
    sandbox.stage("2.parquet", "id:long; 2");
    sandbox.run("run --once").ends(65, &["later drops wait for a rejected one"]);
    sandbox.run("run --once").ends(0, &["later drops wait for a rejected one"]);
    assert_eq!(sandbox.waiting(), ["2.parquet"]);
    sandbox
        .list("staging/_rejected")
        .iter()
        .for_each(|name| sandbox.delete(&format!("staging/_rejected/{name}")));
    sandbox.run("run --once").ok();
    assert_eq!(sandbox.delta().drops(), ["2.parquet"]);
}

fn delete_leaves_nothing_behind(backend: Backend) {
    let sandbox =
        Sandbox::on(backend, &format!("{DATED}; after_apply = 'delete'; marker = false; settle = '0s'"));
    sandbox.stage("2026-01-01.parquet", "id:long; 1");
    sandbox.stage("2026-01-02/a.parquet", "id:long; 1");
    sandbox.stage("2026-01-02/b.parquet", "id:long; 2");
    sandbox.run("run --once").ok();
    assert_eq!(sandbox.delta().drops(), ["2026-01-01.parquet", "2026-01-02"]);
    assert_eq!(sandbox.list("staging"), [""; 0]);
}

fn odd_names_stay_names(backend: Backend) {
    let sandbox = Sandbox::on(backend, DATED);
    let name = "Kunden März +#?%41 $(x) \"2026-01-01\".parquet";
    sandbox.stage(name, "id:long; 1");
    sandbox.run("run --once").ok();
    assert_eq!(sandbox.delta().drops(), [name]);
    assert_eq!(sandbox.list("staging"), [format!("_applied/{name}")]);
}

#[test]
fn a_backlog_keeps_its_days() {
    let sandbox = Sandbox::new("key = ['id']; mode = 'snapshot'; time.type = 'date'");
    for (name, day) in [("z", 20_000), ("a", 20_002)] {
        sandbox.stage(name, &format!("id:long | v; 1 | {name}"));
        let file = std::fs::File::open(sandbox.path("staging").join(name)).unwrap();
        file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(day * 86_400)).unwrap();
    }
    sandbox.run("run --once").ok();
    sandbox.assert_rows("id | v | valid_from | valid_to | is_current; 1|z|2024-10-04|2024-10-06|false; 1|a|2024-10-06|NULL|true");
}
