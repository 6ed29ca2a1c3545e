//! A part of a drop is never taken for the whole.

use std::io::Write;

use crate::support::{Backend, Sandbox, Worker, wait_until};

const SNAPSHOTS: &str = "key = ['id']; mode = 'snapshot'; columns.current = false";

#[test]
fn a_file_waits_while_its_writer_has_it_open() {
    let sandbox = Sandbox::new(&format!("{SNAPSHOTS}; settle = '0s'"));
    let mut export = std::fs::File::create(sandbox.write("staging/a.csv", "")).unwrap();
    export.write_all(b"id,city\n1,Os").unwrap();
    let worker = Worker::start(&sandbox);
    worker.wait_for("waiting for its writer to close it");
    export.write_all(b"lo\n2,Bern\n").unwrap();
    drop(export);
    worker.wait_for("applied a.csv as version 0: 2 inserted");
    assert_eq!(sandbox.run("read t --key id=1 --json").json()[0]["city"], "Oslo");
}

#[test]
fn a_file_that_grows_after_it_was_taken_replaces_its_drop() {
    for is_running in [true, false] {
        let sandbox = Sandbox::new(&format!("{SNAPSHOTS}; settle = '0s'"));
        sandbox.put("staging/a.csv", "id,city\n1,Oslo\n2,Bern\n");
        sandbox.run("run --once").ok();
        let worker = is_running.then(|| Worker::start(&sandbox));
        sandbox.put("staging/a.csv", "id,city\n1,Os");
        if worker.is_none() {
            sandbox.run("run --once").ok();
        }
        wait_until("it is archived", || sandbox.path("staging/_applied/a~2.csv").exists());
        let mut export =
            std::fs::File::options().append(true).open(sandbox.path("staging/_applied/a~2.csv")).unwrap();
        export.write_all(b"lo\n2,Bern\n").unwrap();
        drop(export);
        match &worker {
            Some(worker) => worker.wait_for("as version 2"),
            None => {
                sandbox.run("status --check").ends(1, &["1 undone drop"]);
                sandbox.run("run --once").ends(0, &["as version 2"]);
            }
        }
        let rows = sandbox.run("read t --json").json();
        assert!(rows.len() == 2 && rows.iter().all(|row| row["valid_to"].is_null()), "{rows:?}");
        sandbox.run("status --check").ok();
    }
}

#[test]
fn a_folder_whose_marker_came_first_waits_for_minutes() {
    let sandbox = Sandbox::new(SNAPSHOTS);
    sandbox.put("staging/a/_SUCCESS", "");
    std::thread::sleep(std::time::Duration::from_millis(20));
    sandbox.put("staging/a/part-0.csv", "id\n1\n");
    Worker::start(&sandbox)
        .wait_for("not changed for 2m, since its marker file may have come before its data");
    assert_eq!(sandbox.delta().version(), None);
}

#[test]
#[ignore = "needs Azurite, so tests/interop/run runs it"]
fn on_azure_a_part_of_no_bytes_may_still_be_on_its_way() {
    let sandbox = Sandbox::on(Backend::Azure, SNAPSHOTS);
    for (name, text) in [("part-0.csv", "id\n1\n"), ("part-1.csv", ""), ("_SUCCESS", "")] {
        sandbox.put(&format!("staging/a/{name}"), text);
    }
    Worker::start(&sandbox).wait_for("not changed for 2m");
}

#[test]
fn apply_refuses_a_marked_folder_with_an_unfinished_part() {
    for name in ["part-1.csv.partial", "part-1.csv.tmp", "part-1.csv.part", ".part-1.csv.Ab3xYz"] {
        let sandbox = Sandbox::new(SNAPSHOTS);
        for file in ["part-0.csv", name, "_SUCCESS"] {
            sandbox.write(&format!("a/{file}"), "id\n1\n");
        }
        sandbox.run("apply t a").ends(65, &[name, "unfinished upload"]);
        sandbox.write("a/part-1.csv", "id\n2\n");
        sandbox.run("apply t a").ends(0, &["2 inserted"]);
    }
}
