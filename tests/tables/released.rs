//! A table of each released format, in `fixtures/`, must go on opening and taking drops, late ones too.

use crate::support::{Ran, Sandbox};

#[test]
fn format_1() {
    let sandbox = Sandbox::copy_of("format-1");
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
fn snapshots_of_format_2_keep_their_repairs_their_quarantine_and_their_erasure() {
    let sandbox = Sandbox::copy_of("format-2-snapshots");
    sandbox.run("verify t").ok();
    sandbox.run("apply t 20.csv").ends(0, &["already applied", "retracted"]);
    assert_eq!(sandbox.run("quarantine t --json").json()[0]["drop"], "30.csv");
    // The snapshot at 30 has not observed key 2, and the correction of key 1 was made to hold for good.
    for (name, rows) in
        [("25.csv", "1,Oslo\n2,Bari\n3,Lima"), ("5.csv", "9,Erased"), ("50.csv", "1,Kyiv\n2,Pisa\n3,Pune")]
    {
        sandbox.write(name, format!("id,city\n{rows}\n"));
        sandbox.run(&format!("apply t {name} --allow-deletes")).ok();
    }
    let history = "sk | id | city | valid_from | valid_to | is_current
         1 | 1 | Oslo | 10 | 35 | false
         9 | 1 | Bergen | 35 | NULL | true
         2 | 2 | Rome | 10 | 25 | false
         10 | 2 | Bari | 25 | 40 | false
         8 | 2 | Pisa | 40 | NULL | true
         3 | 3 | Lima | 10 | 30 | false
         7 | 3 | Pune | 30 | NULL | true";
    sandbox.assert_rows(history);
    Ran::of(sandbox.command("retract t").arg("correction 1")).ok();
    assert_eq!(sandbox.current("city"), ["Kyiv", "Pisa", "Pune"]);
    sandbox.run("verify t").ok();
}

#[test]
fn changes_of_format_2_keep_their_records_and_their_forgotten_keys() {
    let sandbox = Sandbox::copy_of("format-2-changes");
    sandbox.run("status --check").ok();
    sandbox.write("d.csv", "op,id,city,t\nU,1,Bern,3\nU,8,Blocked,9\nU,9,Erased,1\nU,9,Returned,9\n");
    assert_eq!(sandbox.run("apply t d.csv --json").json()[0]["skipped"], 2);
    sandbox.assert_rows(
        "id | city | valid_from | valid_to | is_current
         1 | Oslo | 1 | 3 | false
         1 | Bern | 3 | 5 | false
         1 | Oslo | 5 | NULL | true
         2 | Rome | 1 | 5 | false
         2 | Pisa | 5 | 7 | false
         2 | Siena | 7 | 8 | false
         2 | Pisa | 8 | NULL | true
         9 | Returned | 9 | NULL | true",
    );
    // The row without a key may be key 1's.
    sandbox.run("forget t --key id=1 --archive keep --yes").ok();
    let quarantined = sandbox.run("quarantine t --json").json();
    assert_eq!((quarantined.len(), &quarantined[0]["column"]), (1, &"city".into()));
    sandbox.run("verify t").ok();
}

#[test]
fn a_newer_format_asks_for_a_newer_annals() {
    let sandbox = Sandbox::copy_of("format-1");
    let path = format!("lake/_annals/manifests/{}", sandbox.list("lake/_annals/manifests").pop().unwrap());
    sandbox
        .put(&path, String::from_utf8(sandbox.get(&path)).unwrap().replace("\"format\":1", "\"format\":4"));
    sandbox.run("read t").ends(1, &["format 4", "Upgrade annals"]);
}

#[test]
fn a_composite_key_of_format_1_keeps_its_hash() {
    let sandbox = Sandbox::copy_of("format-1-composite-key");
    // The first drop rewrites the manifest in today's format. The second needs the record of Oslo at 5, and
    // must find that the key in the south was erased.
    for (name, rows) in [("new.csv", "west,1,Pune,9"), ("late.csv", "north,1,Rome,3\nsouth,1,Erased,2")] {
        sandbox.write(name, format!("region,id,city,t\n{rows}\n"));
        sandbox.run(&format!("apply t {name}")).ok();
    }
    for command in ["compact t", "verify t"] {
        sandbox.run(command).ok();
    }
    sandbox.assert_rows(
        "region | id | city | valid_from | valid_to | is_current
         north  | 1  | Oslo | 1          | 3        | false
         north  | 1  | Rome | 3          | 5        | false
         north  | 1  | Oslo | 5          | NULL     | true
         west   | 1  | Pune | 9          | NULL     | true",
    );
}

#[test]
fn an_impossible_count_in_a_manifest_without_a_checksum_is_damage() {
    let sandbox = Sandbox::copy_of("format-1");
    let path = format!("lake/_annals/manifests/{}", sandbox.list("lake/_annals/manifests").pop().unwrap());
    let mut manifest: serde_json::Value = serde_json::from_slice(&sandbox.get(&path)).unwrap();
    manifest["rows"] = u64::MAX.into();
    sandbox.put(&path, manifest.to_string());
    sandbox.run("apply t first.csv --again").ends(1, &[&path, "damaged"]);
}
