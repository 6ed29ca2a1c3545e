//! `migrate`, and what it does to drops, old versions and late data.

use serde_json::json;

use crate::support::{Backend, Sandbox, grid};

const CHANGES: &str = "mode = 'changes'; time.column = 't'; exclude = ['t']; columns.current = false";

crate::on_every_store!(every_step_works_and_late_data_still_finds_its_place);

fn table(backend: Backend) -> Sandbox {
    let sandbox = Sandbox::on(backend, &format!("key = ['id']; {CHANGES}"));
    let rows = "1 | Oslo | 1 | a | 1; 1 | Oslo | 1 | b | 3; 1 | Oslo | 1 | b | 9";
    sandbox.apply("", &format!("id:integer | town | score:integer | fax | t:long; {rows}")).ok();
    sandbox
}

fn write(sandbox: &Sandbox, name: &str, steps: &str) {
    sandbox.write(&format!("migrations/t/{name}.toml"), format!("step = [{steps}]\n"));
}

fn every_step_works_and_late_data_still_finds_its_place(backend: Backend) {
    let sandbox = table(backend);
    let before = sandbox.run("read t").ok();
    sandbox.apply("", "id:integer | town | score:long | fax | t:long; 1 | x | 5000000000 | x | 20").ends(
        65,
        &["5000000000", "migrations/t/0001_widen.toml", r#"step = [{ widen = "score", type = "long" }]"#],
    );
    write(&sandbox, "0001_widen", r#"{ widen = "score", type = "long" }, { widen = "id", type = "long" }"#);
    write(
        &sandbox,
        "0002_tidy",
        "{ rename = 'town', to = 'city' }, { drop = 'fax' }, { add = 'tier', type = 'string' }",
    );
    let planned = sandbox.run("migrate --dry-run --json").json();
    assert_eq!(
        planned[1],
        json!({ "table": "t", "migration": "0002_tidy", "outcome": "dry_run", "version": null })
    );
    sandbox.run("check").ends(0, &["0001_widen is pending"]);
    let files = sandbox.list("lake");
    let tried =
        sandbox.apply("--dry-run", "id:long | city | score:long | t:long; 1 | Rome | 5000000000 | 20").json();
    assert_eq!((&tried[0]["outcome"], &tried[0]["changed"]), (&json!("dry_run"), &json!(1)));
    assert_eq!(sandbox.list("lake"), files);
    assert_eq!(sandbox.delta().version(), Some(0));

    assert_eq!(
        sandbox.run("migrate t").ok(),
        "t: applied 0001_widen as version 1\nt: applied 0002_tidy as version 2\n"
    );
    let header = "id:long | city | score:long | tier:string | valid_from | valid_to";
    sandbox.assert_rows(&format!("{header}; 1|Oslo|1|NULL|1|3; 1|Oslo|1|NULL|3|NULL"));
    assert_eq!(sandbox.run("read t --version 0").ok(), before);
    assert_eq!(sandbox.delta().rows_at(0)["fax"].null_count(), 0);
    assert_eq!(sandbox.run("diff t 0 2").ok(), "changed   id=1  fax\n");

    // In the old shape, and before the repeat at 9 that only the records hold.
    sandbox.apply("", "id:integer | town | score:long | fax | t:long; 1 | Rome | 5000000000 | x | 5").ok();
    sandbox.assert_rows(&format!(
        "{header}; 1|Oslo|1|NULL|1|3; 1|Oslo|1|NULL|3|5; 1|Rome|5000000000|NULL|5|9; 1|Oslo|1|NULL|9|NULL"
    ));
    sandbox.run("verify t").ok();
    assert_eq!(sandbox.run("history t --json").json()[2]["migration"], "0002_tidy");
    assert_eq!(sandbox.run("migrate").ok(), "t: no migration is pending\n");
}

#[test]
fn apply_and_run_migrate_first_and_a_key_can_be_renamed() {
    let sandbox = table(Backend::Disk);
    write(&sandbox, "0001_key", "{ rename = 'id', to = 'customer' }");
    sandbox.configure(&format!("key = ['customer']; {CHANGES}"));
    sandbox
        .apply("", "customer:integer | town | score:integer | fax | t:long; 1 | Rome | 1 | b | 5")
        .ends(0, &["0001_key as version 1"]);
    assert_eq!(sandbox.delta().rows().num_rows(), 4);
    assert_eq!(sandbox.run("read t --version 0 --current --json").json()[0]["id"], 1);
    write(&sandbox, "0002_fax", "{ drop = 'fax' }");
    sandbox.run("run --once").ends(0, &["0002_fax as version 3"]);
    sandbox.run("rollback t --to-version 0").ok();
    assert_eq!(sandbox.run("migrate --json").json().len(), 2);
}

#[test]
fn diff_sees_through_swapped_names_and_their_rollback() {
    let mut sandbox = table(Backend::Disk);
    sandbox.tuning = "large_file_rows=1";
    write(
        &sandbox,
        "0001_swap",
        "{ rename = 'town', to = 'x' }, { rename = 'fax', to = 'town' }, { rename = 'x', to = 'fax' }",
    );
    sandbox.run("migrate").ok();
    assert_eq!(sandbox.run("read t --current --json").json()[0]["fax"], "Oslo");
    sandbox.run("rollback t --to-version 0").ok();
    assert_eq!(["0 1", "1 2"].map(|versions| sandbox.run(&format!("diff t {versions}")).ok()), ["", ""]);
}

#[test]
fn a_name_that_kept_values_rest_on_is_not_given_to_another_column() {
    let sandbox = table(Backend::Disk);
    sandbox.configure(&format!("key = ['id']; {CHANGES}; missing_columns = 'keep'"));
    sandbox.apply("", "id:integer | t:long; 1 | 20").ok();
    write(&sandbox, "0001_city", "{ rename = 'town', to = 'city' }, { add = 'town', type = 'string' }");
    sandbox.run("migrate").ends(78, &["`town` was another column's name"]);
    write(&sandbox, "0001_city", "{ rename = 'town', to = 'city' }");
    sandbox.apply("", "id:integer | city | t:long; 1 | Rome | 15").ok();
    assert_eq!(sandbox.run("read t --as-of 20 --json").json()[0]["city"], "Rome");
}

#[test]
fn applied_migrations_may_not_change() {
    let sandbox = table(Backend::Disk);
    write(&sandbox, "0002_tier", "{ add = 'tier', type = 'string' }");
    sandbox.run("migrate").ok();
    sandbox.write("migrations/t/0002_tier.toml", "\u{feff}step = [{ add = 'tier', type = 'string' }]\r\n");
    sandbox.run("check").ok();
    write(&sandbox, "0002_tier", "{ add = 'tier', type = 'long' }");
    for command in ["check", "migrate", "apply t drop0.parquet", "run"] {
        sandbox.run(command).ends(78, &["0002_tier.toml was edited"]);
    }
    write(&sandbox, "0001_early", "{ drop = 'fax' }");
    sandbox.run("check").ends(78, &["0001_early.toml comes before 0002_tier"]);
    std::fs::remove_dir_all(sandbox.path("migrations")).unwrap();
    sandbox.run("check").ends(78, &["0002_tier.toml has been applied, but was missing"]);
    sandbox.run("read t").ok();
}

#[test]
fn a_wrong_step_is_refused_before_any_migration_is_applied() {
    let sandbox = table(Backend::Disk);
    write(&sandbox, "0001_fine", "{ add = 'tier', type = 'string' }");
    for (steps, words) in [
        ("{ drop = 'fxa' }", &["step 1", "Did you mean `fax`"][..]),
        ("{ drop = 'id' }", &["`key`"]),
        ("{ widen = 'id', type = 'double' }", &["import"]),
        ("{ widen = 'score', type = 'short' }", &["does not hold all"]),
        ("{ rename = 'town', to = 'TIER' }", &["already has"]),
        ("{ add = 'town', type = 'long' }", &["already has"]),
        ("{ add = 'x', type = 'varchar' }", &["0002_wrong.toml:1", "not a Delta type"]),
        ("{ add = 'x' }", &["`add` with `type`"]),
        ("{ ad = 'x' }", &["Did you mean `add`"]),
    ] {
        write(&sandbox, "0002_wrong", steps);
        sandbox.run("migrate").ends(78, &[&["0002_wrong.toml"], words].concat());
    }
    assert_eq!(sandbox.delta().version(), Some(0));
}

#[test]
fn a_first_migration_creates_the_table_with_its_types() {
    let sandbox =
        Sandbox::new("key = ['id']; mode = 'snapshot'; time.type = 'date'; columns.current = false");
    write(
        &sandbox,
        "0001_create",
        "{ add = 'id', type = 'string' }, { add = 'price', type = 'decimal(20,2)' }",
    );
    sandbox.write("short.csv", "id\n7\n");
    sandbox.run("apply t short.csv --as-of 2026-01-01").ends(65, &["lacks the table's column `price`"]);
    sandbox.write("a.csv", "id,price\n7,3\n");
    assert_eq!(sandbox.run("apply t a.csv --json --as-of 2026-01-01").json()[0]["version"], 1);
    sandbox
        .assert_rows("id:string | price:decimal | valid_from:date | valid_to; 7 | 3.00 | 2026-01-01 | NULL");
    assert_eq!(sandbox.delta().rows_at(0).num_rows(), 0);
}

#[test]
fn a_table_made_afresh_starts_with_its_migrations_behind_it() {
    let sandbox = Sandbox::new(&format!("key = ['id']; {CHANGES}"));
    let steps = "{ rename = 'town', to = 'city' }, { drop = 'fax' }, { widen = 'n', type = 'long' }, { add = 'tier', type = 'date' }";
    write(&sandbox, "0001_tidy", steps);
    sandbox.run("migrate").ends(0, &["its first drop will create it"]);
    sandbox.apply("", "id:long | town | fax | n:integer | t:long; 1 | Oslo | x | 1 | 1").ok();
    sandbox.apply("", "id:long | city | n:long | t:long; 1 | Oslo | 1 | 2").ok();
    grid::assert_rows(
        &sandbox.delta().rows_at(1),
        "id | city | n:long | tier:date | valid_from | valid_to; 1 | Oslo | 1 | NULL | 1 | NULL",
    );
}
