//! A table of each released format, in `fixtures/`, must go on opening and taking drops, late ones too.

use std::path::Path;

use crate::support::Sandbox;

fn copy_of(fixture: &str) -> Sandbox {
    let (sandbox, folder) =
        (Sandbox::new(""), Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(fixture));
    assert!(
        std::process::Command::new("cp")
            .arg("-R")
            .arg(folder.join("."))
            .arg(sandbox.path(""))
            .status()
            .unwrap()
            .success()
    );
    sandbox
}

#[test]
fn format_1() {
    let sandbox = copy_of("format-1");
    sandbox.run("verify t").ok();
    assert_eq!(sandbox.run("apply t first.csv --json").json()[0]["outcome"], "already_applied");
    // Only the records know of Oslo at 5, of the tiebreak 7 at 1, and that key 9 is to be kept out.
    sandbox.write("late.csv", "op,id,city,t,lsn\nU,1,Rome,3,1\nU,2,Loser,1,6\nU,9,Erased,2,1\n");
    sandbox.run("apply t late.csv").ok();
    sandbox.assert_rows(
        "sk | id | city | valid_from | valid_to | is_current
         1 | 1 | Oslo | 1 | 3 | false
         6 | 1 | Rome | 3 | 5 | false
         7 | 1 | Oslo | 5 | NULL | true
         2 | 2 | Pune | 1 | NULL | true
         3 | 3 | Lima | 1 | 4 | false
         4 | 4 | Kyiv | 1 | NULL | true",
    );
}

#[test]
fn a_newer_format_asks_for_a_newer_annals() {
    let sandbox = copy_of("format-1");
    let path = format!("lake/_annals/manifests/{}", sandbox.list("lake/_annals/manifests").pop().unwrap());
    sandbox
        .put(&path, String::from_utf8(sandbox.get(&path)).unwrap().replace("\"format\":1", "\"format\":3"));
    sandbox.run("read t").ends(1, &["format 3", "Upgrade annals"]);
}
