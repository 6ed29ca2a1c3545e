//! The real binary, killed at random and raced against itself. `ANNALS_KILLS` and `ANNALS_RACED_DROPS`
//! make these longer.

use std::time::Duration;

use rand::prelude::*;

use crate::support::{Backend, Sandbox, Worker, grid, rounds, wait_until};

/// Clock-timed changes: nothing but their order tells these drops' times, so any slip shows.
const SETTINGS: &str = "key = ['id']; mode = 'changes'; columns.surrogate = 'sk'";

crate::on_every_store!(
    nothing_is_lost_or_doubled_under_sigkill,
    racing_workers_apply_every_drop_once_and_in_order
);

fn name(number: u64) -> String {
    format!("{number:05}.parquet")
}

fn stage(sandbox: &Sandbox, number: u64) {
    sandbox.stage(&name(number), &format!("id:long | n:long; -1 | {number}; {number} | 0"));
}

fn assert_all_applied(sandbox: &Sandbox, drops: u64) {
    sandbox.run("run --once").ok();
    let names: Vec<String> = (0..drops).map(name).collect();
    assert_eq!(sandbox.delta().drops(), names);
    assert_eq!(
        sandbox.list("staging"),
        names.iter().map(|name| format!("_applied/{name}")).collect::<Vec<_>>()
    );
    let mut versions = sandbox.run("read t --key id=-1 --json").json();
    versions.sort_by_key(|row| row["sk"].as_i64());
    assert!(versions.iter().map(|row| row["n"].as_u64().unwrap()).eq(0..drops));
    assert_eq!(grid::lines(&sandbox.delta().rows()).len() as u64, 2 * drops);
    sandbox.run("verify t").ok();
}

fn nothing_is_lost_or_doubled_under_sigkill(backend: Backend) {
    let sandbox = Sandbox::on(backend, SETTINGS);
    let (mut random, mut drops) = (StdRng::seed_from_u64(7), 0);
    for _ in 0..rounds("ANNALS_KILLS", 25) {
        for _ in sandbox.waiting().len()..4 {
            stage(&sandbox, drops);
            drops += 1;
        }
        // Half of the kills come while it starts and recovers, and half while it is well under way.
        let worker = Worker::start(&sandbox);
        worker.wait_for(if random.random() { "listening" } else { "applied" });
        std::thread::sleep(Duration::from_micros(random.random_range(0..60_000)));
    }
    stage(&sandbox, drops);
    sandbox.run("run --once").ok();
    assert_all_applied(&sandbox, drops + 1);
    let manifests = sandbox.list("lake/_annals/manifests").len() as u64;
    assert_eq!(Some(manifests - 1), sandbox.delta().version(), "the files of dead attempts are swept");
}

fn racing_workers_apply_every_drop_once_and_in_order(backend: Backend) {
    let (sandbox, drops) = (Sandbox::on(backend, SETTINGS), rounds("ANNALS_RACED_DROPS", 30));
    (0..drops / 2).for_each(|number| stage(&sandbox, number));
    let mut workers = [(); 3].map(|()| Worker::start(&sandbox));
    workers.iter().for_each(|worker| worker.wait_for("listening"));
    (drops / 2..drops).for_each(|number| stage(&sandbox, number));
    for number in 0..drops {
        wait_until("the next drop is applied", || {
            workers.iter().any(|worker| worker.log().contains(&name(number)))
        });
    }
    for worker in &mut workers {
        worker.signal("TERM");
        assert_eq!(worker.exit_code(), Some(0));
        assert!(!worker.log().contains("ERROR"), "{}", worker.log());
    }
    assert_all_applied(&sandbox, drops);
}
