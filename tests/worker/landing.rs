//! A staging folder that has a tree of files, or that belongs to someone else.

use crate::support::{Backend, Sandbox, Worker, wait_until};

const TREE: &str = "key = ['id']; mode = 'changes'; time.column = 'at'; files = '**/*.parquet'";

crate::on_every_store!(
    each_match_is_a_drop_named_by_its_path,
    kept_files_stay_and_are_read_once,
    a_kept_rejection_is_a_note_that_holds_the_table_until_it_is_deleted,
);

fn kept(backend: Backend, settings: &str) -> Sandbox {
    Sandbox::on(backend, &format!("{TREE}; after_apply = 'keep'; {settings}"))
}

fn row(id: u32) -> String {
    format!("id:long | at:long; {id} | 1")
}

fn each_match_is_a_drop_named_by_its_path(backend: Backend) {
    let sandbox = Sandbox::on(backend, TREE);
    let others = ["2026/.hidden/a.parquet", "2026/_temporary/a.parquet", "2026/notes.txt"];
    for (id, name) in
        (1..).zip(["2026/01/a.parquet", "2026/02/a.parquet", "top.parquet"].iter().chain(&others))
    {
        sandbox.stage(name, &row(id));
    }
    sandbox.stage("2026/01/bad.parquet", "id:long | at:long; NULL | 1");
    sandbox.run("run --once").ends(65, &["2026/01/bad.parquet"]);
    assert_eq!(sandbox.current("id"), [1, 2, 3]);
    let moved = [
        "_applied/2026/01/a.parquet",
        "_applied/2026/02/a.parquet",
        "_applied/top.parquet",
        "_rejected/2026/01/bad.parquet",
        "_rejected/2026/01/bad.parquet.error.json",
    ];
    assert_eq!(sandbox.list("staging"), [&others[..], &moved].concat());
    assert_eq!(sandbox.run("status --json").json()[0]["rejected"], 1);
}

fn kept_files_stay_and_are_read_once(backend: Backend) {
    let sandbox = kept(backend, "");
    sandbox.stage("2026/a.parquet", &row(1));
    assert_eq!(sandbox.run("run --once --json").json().len(), 1);
    sandbox.run("vacuum t --retain 0s").ok();
    // A file that is read gets a report, even if it has been applied.
    assert_eq!(sandbox.run("run --once --json").ok(), "");

    sandbox.stage("2026/b.parquet", &row(2));
    sandbox.stage("2026/a.parquet", &format!("{}; 3 | 1", row(1)));
    assert_eq!(sandbox.run("run --once --json").json().len(), 2);
    assert_eq!(sandbox.current("id"), [1, 2, 3]);
    assert_eq!(sandbox.list("staging"), ["2026/a.parquet", "2026/b.parquet"]);

    // As after a crash between the commit and the note.
    for note in sandbox.list("lake/_annals/staging/taken") {
        sandbox.delete(&format!("lake/_annals/staging/taken/{note}"));
    }
    let again = sandbox.run("run --once --json").json();
    assert_eq!(again.iter().map(|report| &report["outcome"]).collect::<Vec<_>>(), ["already_applied"; 2]);
    sandbox.run("verify t").ok();
}

fn a_kept_rejection_is_a_note_that_holds_the_table_until_it_is_deleted(backend: Backend) {
    let sandbox = kept(backend, "on_reject = 'hold'");
    sandbox.stage("a.parquet", "id:long | at:long; NULL | 1");
    sandbox.stage("b.parquet", &row(2));
    sandbox.run("run --once").ends(65, &["`id` is NULL", "_annals/staging/rejected"]);
    assert_eq!(sandbox.run("run --once --json").stdout, "");
    assert_eq!(sandbox.delta().version(), None);

    sandbox.configure(&format!("{TREE}; after_apply = 'keep'; on_reject = 'hold'; null_keys = true"));
    let notes = sandbox.list("lake/_annals/staging/rejected");
    sandbox.delete(&format!("lake/_annals/staging/rejected/{}", notes[0]));
    sandbox.run("run --once").ok();
    assert_eq!(sandbox.delta().drops(), ["a.parquet", "b.parquet"]);
    assert_eq!(sandbox.list("staging"), ["a.parquet", "b.parquet"]);
}

#[test]
fn a_running_worker_finds_a_file_in_a_new_folder_and_takes_a_mended_one() {
    let sandbox = kept(Backend::Disk, "");
    sandbox.stage("2026/01/a.parquet", "id:long | at:long; NULL | 1");
    let worker = Worker::start(&sandbox);
    worker.wait_for("column `id`, row 1");
    sandbox.stage("2026/01/a.parquet", &row(1));
    sandbox.stage("2027/01/a.parquet", &row(2));
    wait_until("both are taken", || sandbox.list("lake/_annals/staging/taken").len() == 2);
    assert_eq!(sandbox.current("id"), [1, 2]);
    assert_eq!(sandbox.list("lake/_annals/staging/rejected"), [""; 0]);
}

#[test]
fn a_part_of_a_snapshot_cannot_be_a_drop() {
    let sandbox = Sandbox::new("key = ['id']; mode = 'snapshot'; files = '**/*.parquet'");
    sandbox.run("check").ends(78, &["files", "changes"]);
}

#[test]
fn apply_names_a_file_in_the_tree_as_the_worker_does() {
    let sandbox = Sandbox::new(TREE);
    sandbox.stage("2026/a.parquet", &row(1));
    sandbox.run("run --once").ok();
    let report = sandbox.run("apply t staging/_applied/2026/a.parquet --json").json().remove(0);
    assert_eq!([&report["drop"], &report["outcome"]], ["2026/a.parquet", "already_applied"]);
}

#[test]
fn a_kept_folder_that_is_not_there_gets_a_warning() {
    kept(Backend::Disk, "").run("check").ends(0, &["there is no drop at"]);
}

#[test]
fn forget_erases_the_key_from_the_note_of_a_rejected_drop() {
    let sandbox = kept(Backend::Disk, "");
    sandbox.stage("a.parquet", "id:long | at:long | v; 1 | 1 | A");
    sandbox.stage("b.parquet", "id:long | at:long | v; 1 | 2 | A; 1 | 2 | B");
    sandbox.run("run --once").ends(65, &["id=1"]);
    let note = || {
        let name = &sandbox.list("lake/_annals/staging/rejected")[0];
        String::from_utf8(sandbox.get(&format!("lake/_annals/staging/rejected/{name}")).to_vec()).unwrap()
    };
    assert!(note().contains("id=1"));
    sandbox.run("forget t --key id=1 --yes").ends(0, &["staging/b.parquet"]);
    assert!(!note().contains("id=1") && note().contains("b.parquet"), "{}", note());
}
