//! `init`: what it proposes, and that the file it writes takes the sample.

use crate::support::Sandbox;

/// The settings proposed for a sample, which are then shown to work on it.
fn proposed(name: &str, sample: &str, flags: &str) -> Vec<String> {
    let sandbox = Sandbox::new("");
    sandbox.write(name, sample);
    let report = sandbox.run(&format!("init {name} {flags} --config new.toml --json")).json().remove(0);
    let table = report["table"].as_str().unwrap();
    let applied = sandbox.run(&format!("apply {table} {name} --config new.toml"));
    assert_eq!((applied.code, applied.stderr.as_str()), (Some(0), ""));
    assert!(String::from_utf8(sandbox.get("new.toml")).unwrap().contains("retain = \"30d\""));
    let settings =
        report["proposed"].as_array().unwrap().iter().map(|own| own["setting"].as_str().unwrap().to_owned());
    [table.to_owned()].into_iter().chain(settings).collect()
}

#[test]
fn a_snapshot_gets_its_key_and_the_time_in_its_name() {
    let sample = "Export of March\nname;regionId;CustomerId;born\nAda;1;7;1990-01-01\nBen;1;8;1991-01-01\n";
    assert_eq!(
        proposed("Customers_2026-03-01.csv", sample, ""),
        ["customers", "key = [\"CustomerId\"]", "mode = \"snapshot\"", "time.name_format = \"%Y-%m-%d\""]
    );
    assert_eq!(proposed("a.csv", sample, "--key name --key regionid")[1], "key = [\"name\", \"regionId\"]");
    assert_eq!(
        proposed("a.csv", "shop_id,sku,n\n1,a,1\n1,b,2\n2,a,3\n", "")[1],
        "key = [\"shop_id\", \"sku\"]"
    );
}

#[test]
fn changes_get_their_time_and_their_deletions() {
    let sample = "op,id,note,updated_at\nI,1,a,2026-01-01 10:00\nD,1,b,2026-01-02 10:00\n";
    assert_eq!(
        proposed("feed.csv", sample, "")[1..],
        ["key = [\"id\"]", "mode = \"changes\"", "time.column = \"updated_at\"", "deletes.column = \"op\""]
    );
}

#[test]
fn a_column_name_stays_text_in_the_file() {
    proposed("a.csv", "\"x\"\" ${HOME}\\ id\",v\n1,a\n2,a\n", "");
}

#[test]
fn init_overwrites_nothing_and_says_what_it_lacks() {
    let sandbox = Sandbox::new("");
    sandbox.run("init").ends(2, &["annals.toml exists"]);
    sandbox.write("a.csv", "a,b\n1,1\n1,1\n");
    sandbox.run("init a.csv --config new.toml").ends(2, &["--key"]);
    sandbox.run("init a.csv --key c --config new.toml").ends(2, &["no column `c`"]);
    sandbox.run("init --config new.toml").ends(0, &["key = [\"id\"]"]);
    sandbox.run("check --config new.toml").ok();
}
