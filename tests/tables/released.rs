//! A table of each released format, in `fixtures/`, must go on opening and taking drops, late ones too.

use crate::support::Sandbox;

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
fn a_newer_format_asks_for_a_newer_annals() {
    let sandbox = Sandbox::copy_of("format-1");
    let path = format!("lake/_annals/manifests/{}", sandbox.list("lake/_annals/manifests").pop().unwrap());
    sandbox
        .put(&path, String::from_utf8(sandbox.get(&path)).unwrap().replace("\"format\":1", "\"format\":3"));
    sandbox.run("read t").ends(1, &["format 3", "Upgrade annals"]);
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
