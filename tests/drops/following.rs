//! `source`, with another annals table as the source. `interop/test_sources.py` has those of other writers.

use crate::support::{Backend, Sandbox, Worker, wait_until};

const POSITION: &str = "follower/_annals/staging/source.json";

crate::on_every_store!(each_version_is_taken_once_also_when_its_note_is_lost);

/// The table `f` follows the sandbox's own, and has a key for each of its rows.
fn follower(backend: Backend) -> Sandbox {
    let mut sandbox = Sandbox::on(
        backend,
        "key = ['id']; mode = 'snapshot'; time.type = 'integer'; deletion_vectors = true",
    );
    sandbox.tuning = "large_file_rows=1";
    let own = sandbox.settings();
    let location = own.lines().find(|line| line.starts_with("location")).unwrap();
    let settings = "key = ['id', 'since']\nmode = 'snapshot'\nrename = { valid_from = 'since', valid_to = 'until' }\nexclude = ['is_current']";
    let (own_location, source) =
        (location.replace("lake'", "follower'"), location.replace("location", "source"));
    sandbox.write("annals.toml", format!("{own}\n[tables.f]\n{own_location}\n{source}\n{settings}"));
    sandbox
}

fn taken(sandbox: &Sandbox) -> Vec<String> {
    let reports = sandbox.run("run --once --json").json();
    reports
        .iter()
        .map(|report| format!("{} {}", report["drop"], report["outcome"]).replace('"', ""))
        .collect()
}

fn each_version_is_taken_once_also_when_its_note_is_lost(backend: Backend) {
    let sandbox = follower(backend);
    sandbox.run("run --once").ends(1, &["no Delta table", "`source`"]);
    sandbox.apply("--as-of 1", "id:long | v; 1 | A; 2 | A; 3 | A; 4 | A; 5 | A").ok();
    sandbox.run("check").ok();
    assert_eq!(taken(&sandbox), ["version 0 applied"]);
    let position = sandbox.get(POSITION);
    sandbox.apply("--as-of 2", "id:long | v; 1 | B; 2 | A; 3 | A; 4 | A; 5 | A").ok();
    sandbox.apply("--as-of 3", "id:long | v; 1 | B; 2 | A; 3 | A; 4 | A").ok();
    assert_eq!(taken(&sandbox), ["version 1 applied", "version 2 applied"]);
    assert_eq!(taken(&sandbox), [""; 0]);

    // As after a crash, or a slower worker's write.
    sandbox.put(POSITION, position);
    assert_eq!(taken(&sandbox), ["version 1 already_applied", "version 2 already_applied"]);
    let rows = sandbox.run("read f --current --format csv --columns id,v,since,until").ok();
    let mut rows: Vec<&str> = rows.lines().skip(1).collect();
    rows.sort_unstable();
    assert_eq!(rows, ["1,A,1,2", "1,B,2,", "2,A,1,", "3,A,1,", "4,A,1,", "5,A,1,3"]);
    sandbox.run("verify f").ok();
}

#[test]
fn two_running_workers_take_each_version_once() {
    let sandbox = follower(Backend::Disk);
    sandbox.apply("--as-of 0", "id:long | v:long; 1 | 0").ok();
    taken(&sandbox);
    let _workers = [Worker::start(&sandbox), Worker::start(&sandbox)];
    for time in 1..=5 {
        sandbox.apply(&format!("--as-of {time}"), &format!("id:long | v:long; 1 | {time}")).ok();
    }
    let history = || sandbox.run("history f --json").json();
    wait_until("the last version is taken", || sandbox.run("read f --current --json").json().len() == 6);
    let mut drops: Vec<_> =
        history().iter().filter_map(|commit| Some(commit["drop"].as_str()?.to_owned())).collect();
    let count = drops.len();
    drops.sort();
    drops.dedup();
    assert_eq!((count, drops.len()), (6, 6));
}

#[test]
fn a_rejected_version_is_retried_or_passed_over() {
    let sandbox = follower(Backend::Disk);
    sandbox.write("annals.toml", sandbox.settings() + "\non_reject = 'hold'\nchecks.allowed.v = ['A']");
    sandbox.apply("--as-of 1", "id:long | v; 1 | A").ok();
    taken(&sandbox);
    sandbox.apply("--as-of 2", "id:long | v; 1 | B").ok();
    sandbox.apply("--as-of 3", "id:long | v; 1 | C").ok();
    for (rejected, command) in
        [("version 1", "retry f"), ("version 1", "dismiss f"), ("version 2", "retry f")]
    {
        sandbox.run("run --once").ends(65, &[&format!("rejected {rejected}")]);
        sandbox.run(command).ends(0, &[rejected]);
    }
    sandbox.write("annals.toml", sandbox.settings().replace("'hold'", "'continue'"));
    sandbox.run("run --once").ends(65, &["rejected version 2"]);
    sandbox.run("retry f").ends(2, &["cannot go back", "annals dismiss"]);
    sandbox.run("dismiss f").ok();
    sandbox.run("status --check").ok();
}

#[test]
fn settings_for_folders_cannot_go_with_a_source() {
    Sandbox::new("key = ['id']; mode = 'changes'; source = 'other'")
        .run("check")
        .ends(78, &["staging", "`source`"]);
    let sandbox = Sandbox::new("key = ['id']; mode = 'changes'; source_start = 'oldest'");
    sandbox.run("check").ends(78, &["source_start", "needs `source`"]);
}
