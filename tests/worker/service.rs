//! `annals run` as an operator sees it: watching, signals, the schedule, and HTTP.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use http::StatusCode;

use crate::support::cloud::Fate;
use crate::support::{Backend, Sandbox, Worker, grid, wait_until};

const SNAPSHOTS: &str = "key = ['id']; mode = 'snapshot'";

crate::on_every_store!(the_worker_outlives_a_bad_drop_and_counts_all);

#[test]
fn files_are_applied_as_they_land_even_one_written_slowly() {
    let sandbox = Sandbox::new(SNAPSHOTS);
    // Only file events can find the drops in time.
    sandbox.write("annals.toml", sandbox.settings().replace("50ms", "1h"));
    let mut worker = Worker::start(&sandbox);
    worker.wait_for("watching");
    sandbox.stage("1.parquet", "id:long | v; 1 | A");
    worker.wait_for("applied 1.parquet");

    let bytes = grid::parquet("id:long | v; 1 | B");
    let mut file = std::fs::File::create(sandbox.path("staging/2.parquet")).unwrap();
    file.write_all(&bytes[..10]).unwrap();
    worker.wait_for("waiting for a whole Parquet footer");
    for piece in bytes[10..].chunks(bytes.len() / 8) {
        assert_eq!(sandbox.delta().version(), Some(0));
        std::thread::sleep(std::time::Duration::from_millis(30));
        file.write_all(piece).unwrap();
    }
    drop(file);
    wait_until("both are archived", || {
        sandbox.list("staging") == ["_applied/1.parquet", "_applied/2.parquet"]
    });
    assert_eq!(
        grid::lines(&grid::select(&sandbox.delta().rows(), &["v", "is_current"])),
        ["A | false", "B | true"]
    );
    worker.signal("TERM");
    assert_eq!(worker.exit_code(), Some(0));
}

fn the_worker_outlives_a_bad_drop_and_counts_all(backend: Backend) {
    let sandbox = Sandbox::on(backend, SNAPSHOTS);
    let worker = Worker::start(&sandbox);
    sandbox.stage("1.parquet", "id:long | v; 1 | A; 1 | B");
    sandbox.stage("2.parquet", "id:long | v; 1 | A; 2 | A");
    sandbox.put("staging/3.parquet", "PAR1 and no more");
    worker.wait_for("applied 2.parquet");
    let metric =
        |name: &str, labels: &str| worker.metric(&format!("annals_{name}{{table=\"t\"{labels}}}")).unwrap();
    wait_until("only the unfinished drop waits", || {
        metric("backlog_drops", "") == 1.0 && worker.get("/readyz").0 == 200
    });
    assert_eq!(worker.get("/healthz").0, 200);
    assert_eq!(metric("drops_total", ",outcome=\"applied\""), 1.0);
    assert_eq!(metric("drops_total", ",outcome=\"rejected\""), 1.0);
    assert_eq!(metric("rows_total", ",outcome=\"inserted\""), 2.0);
    assert_eq!(metric("apply_seconds_count", ""), 1.0);
    assert_eq!(metric("conflicts_total", ""), 0.0);
    assert_eq!(metric("rejected_drops", ""), 1.0);
    assert!(metric("backlog_age_seconds", "") > 0.0 && metric("last_success_timestamp_seconds", "") > 1e9);
}

#[test]
fn a_table_in_trouble_holds_up_no_other() {
    let other = "[tables.u]; location = 'other'; staging = 'other-staging'; key = ['id']; mode = 'snapshot'";
    let sandbox = Sandbox::on(Backend::S3, &format!("{SNAPSHOTS}; {other}"));
    sandbox.stage("1.parquet", "id:long; 1");
    sandbox.server().intercept(|_| Fate::Refused(StatusCode::FORBIDDEN));
    let worker = Worker::start(&sandbox);
    sandbox.write("other-staging/2.parquet", grid::parquet("id:long; 2"));
    worker.wait_for("applied 2.parquet");
    worker.wait_for("Drops stay in staging");
    wait_until(
        "only t is unready",
        || matches!(worker.get("/readyz"), (503, page) if page.ends_with("not ready: t\n")),
    );
    assert_eq!(worker.get("/healthz").0, 200);

    sandbox.server().heal();
    worker.wait_for("applied 1.parquet");
    wait_until("it is ready", || worker.get("/readyz").0 == 200);
    wait_until("it is archived", || sandbox.list("staging") == ["_applied/1.parquet"]);
}

#[test]
fn sighup_reloads_a_good_configuration_and_keeps_the_old_over_a_bad_one() {
    let sandbox = Sandbox::new(SNAPSHOTS);
    let worker = Worker::start(&sandbox);
    sandbox.stage("1.parquet", "id:long | v; 1 | A");
    worker.wait_for("applied 1.parquet");
    for (settings, problem) in [("key = [", "annals.toml:"), ("key = ['v']; mode = 'snapshot'", "differs")] {
        sandbox.configure(settings);
        worker.signal("HUP");
        worker.wait_for(problem);
    }
    assert_eq!(worker.log().matches("keeping the old configuration").count(), 2);
    sandbox.stage("2.parquet", "id:long | v; 1 | B");
    worker.wait_for("applied 2.parquet as version 1: 0 inserted, 1 changed");
    sandbox.configure(&format!("{SNAPSHOTS}; ignore = ['v']"));
    worker.signal("HUP");
    worker.wait_for("reloaded");
    wait_until("it watches anew", || worker.log().matches("watching").count() == 2);
    sandbox.stage("3.parquet", "id:long | v; 1 | C");
    worker.wait_for("applied 3.parquet as version 2: 0 inserted, 0 changed");
}

#[test]
fn a_schedule_keeps_drops_waiting_until_it_fires() {
    let sandbox = Sandbox::new(&format!("{SNAPSHOTS}; schedule = '0 0 29 2 *'"));
    sandbox.stage("1.parquet", "id:long; 1");
    let worker = Worker::start(&sandbox);
    wait_until("it has looked", || worker.get("/readyz").0 == 200);
    assert_eq!(worker.metric("annals_backlog_drops{table=\"t\"}"), Some(1.0));
    assert_eq!(sandbox.delta().version(), None);
    assert_eq!(sandbox.run("run --once --json").json()[0]["outcome"], "applied");
    sandbox.configure(&format!("{SNAPSHOTS}; schedule = '*/2 * * * * *'"));
    worker.signal("HUP");
    sandbox.stage("2.parquet", "id:long; 1");
    worker.wait_for("applied 2.parquet");
}

/// A worker that was told to stop while the server holds its commit, until the flag is cleared.
fn stuck_in_a_commit(sandbox: &Sandbox) -> (Worker, Arc<AtomicBool>) {
    let is_stuck = Arc::new(AtomicBool::new(false));
    sandbox.stage("1.parquet", "id:long; 1");
    sandbox.stage("2.parquet", "id:long; 1");
    let (flag, is_first) = (is_stuck.clone(), AtomicBool::new(true));
    sandbox.server().intercept(move |request| {
        if request.method == "PUT"
            && request.uri.path().contains("_delta_log")
            && is_first.swap(false, Ordering::SeqCst)
        {
            flag.store(true, Ordering::SeqCst);
            wait_until("the commit may go on", || !flag.load(Ordering::SeqCst));
        }
        Fate::Served
    });
    let worker = Worker::start(sandbox);
    wait_until("the worker commits", || is_stuck.load(Ordering::SeqCst));
    worker.signal("TERM");
    worker.wait_for("stopping after the drops in hand");
    (worker, is_stuck)
}

#[test]
fn sigterm_finishes_the_drop_in_hand() {
    let sandbox = Sandbox::on(Backend::S3, SNAPSHOTS);
    let (mut worker, is_stuck) = stuck_in_a_commit(&sandbox);
    wait_until("it says that it is stopping", || worker.get("/readyz").1.ends_with("stopping\n"));
    is_stuck.store(false, Ordering::SeqCst);
    assert_eq!(worker.exit_code(), Some(0));
    assert_eq!(sandbox.list("staging"), ["2.parquet", "_applied/1.parquet"]);
}

#[test]
fn a_second_sigterm_quits_at_once_and_loses_nothing() {
    let sandbox = Sandbox::on(Backend::S3, SNAPSHOTS);
    let (mut worker, is_stuck) = stuck_in_a_commit(&sandbox);
    worker.signal("TERM");
    assert_eq!(worker.exit_code(), Some(143));
    is_stuck.store(false, Ordering::SeqCst);
    sandbox.run("run --once").ok();
    assert_eq!(sandbox.delta().drops(), ["1.parquet", "2.parquet"]);
}

#[test]
fn a_quote_in_a_tables_name_is_escaped_once_in_the_metrics() {
    let sandbox = Sandbox::new("key = ['id']; mode = 'snapshot'");
    let settings = sandbox.settings();
    sandbox.write("annals.toml", settings.replace("[tables.t]", "[tables.'a\"b']"));
    assert!(Worker::start(&sandbox).metric(r#"annals_errors_total{table="a\"b"}"#).is_some());
}

#[test]
fn a_schedule_that_will_never_fire_again_is_refused() {
    let sandbox = Sandbox::new("key = ['id']; mode = 'snapshot'; schedule = '0 0 2 * * * 2020'");
    for command in ["check", "run"] {
        sandbox.run(command).ends(78, &["no future time"]);
    }
}
