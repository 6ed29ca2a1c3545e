//! The migration steps `add_key` and `convert`.

use crate::support::Sandbox;

const CHANGES: &str = "mode = 'changes'; time.column = 't'; exclude = ['t']; columns.current = false";

fn write(sandbox: &Sandbox, name: &str, steps: &str) {
    sandbox.write(&format!("migrations/t/{name}.toml"), format!("step = [{steps}]\n"));
}

#[test]
fn a_key_that_gains_a_column_keeps_its_surrogates_corrections_erasures_and_late_drops() {
    for more in ["", "column_mapping = true; change_feed = true; deletion_vectors = true"] {
        let settings = format!("{CHANGES}; columns.surrogate = 'sk'; {more}");
        let sandbox = Sandbox::new(&format!("key = ['id']; {settings}"));
        sandbox
            .apply("", "id:long | city | t:long; 1 | Oslo | 1; 1 | Oslo | 5; 2 | Rome | 1; 3 | Nice | 1")
            .ok();
        sandbox.run("forget t --key id=3 --block --yes").ok();
        sandbox.apply("", "id:long | city | t:long; 1 | Typo | 6").ok();
        sandbox.run("correct t --key id=2 --set city=Roma --from 1 --to never --reason spelling").ok();
        write(&sandbox, "1_tenant", "{ add_key = 'tenant', value = 'eu' }");
        sandbox.run("check").ends(78, &["key", "must list", "`tenant`"]);
        sandbox.configure(&format!("key = ['tenant', 'id']; {settings}"));
        sandbox.run("migrate t").ok();
        assert_eq!(sandbox.run("diff t 3 4").ok(), "");

        sandbox
            .apply(
                "",
                "tenant | id:long | city | t:long; eu | 2 | Rome | 8; eu | 3 | Nice | 8; us | 3 | Reno | 8",
            )
            .ok();
        sandbox.apply("", "id:long | city | t:long; 1 | Bern | 3").ok();
        sandbox.apply("", "id:long | city | t:long; 1 | Waco | 9").ends(65, &["no column `tenant`"]);
        sandbox.run("retract t drop1.parquet").ok();
        sandbox.assert_columns(
            "sk | tenant | id | city | valid_from; 1|eu|1|Oslo|1; 6|eu|1|Bern|3; 7|eu|1|Oslo|5; 2|eu|2|Roma|1; 5|us|3|Reno|8",
        );
        assert_eq!(sandbox.run("read t --version 3 --key id=2 --json").json()[0].get("tenant"), None);
        sandbox.run("changes t --since 3").ok();
        sandbox.run("verify t").ok();
    }
}

#[test]
fn a_column_that_the_table_has_joins_the_key_only_if_it_has_that_one_value() {
    for (other, is_taken) in [("NULL", true), ("2", false)] {
        let sandbox = Sandbox::new(&format!("key = ['id']; {CHANGES}"));
        sandbox.apply("", &format!("id:long | shop:integer | t:long; 1 | 1 | 1; 2 | {other} | 1")).ok();
        write(&sandbox, "1_shop", "{ add_key = 'shop', value = 1 }");
        sandbox.configure(&format!("key = ['id', 'shop']; {CHANGES}"));
        if is_taken {
            sandbox.apply("", "id:long | shop:integer | t:long; 2 | 1 | 2; 2 | 2 | 2").ok();
            sandbox.assert_columns("id | shop | valid_from; 1 | 1 | 1; 2 | 1 | 1; 2 | 2 | 2");
        } else {
            sandbox.run("migrate t --dry-run").ends(78, &["`shop` is `2`", "import"]);
        }
    }
}

#[test]
fn a_type_changes_only_if_every_stored_value_converts_back() {
    let cases = [
        ("string", "12", "long", Some("12")),
        ("string", "0012", "long", None),
        ("string", "1.5", "double", Some("1.5")),
        ("string", "2026-03-01T10:00:00Z", "timestamp", Some("2026-03-01T10:00:00Z")),
        ("long", "12", "short", Some("12")),
        ("long", "70000", "short", None),
        ("double", "3.0", "long", Some("3")),
        ("double", "3.5", "long", None),
        ("double", "3.5", "string", Some("3.5")),
        ("boolean", "true", "integer", Some("1")),
        ("date", "2026-03-01", "boolean", None),
    ];
    for (from, value, to, converted) in cases {
        let sandbox = Sandbox::new(&format!("key = ['id']; {CHANGES}"));
        sandbox
            .apply(
                "",
                &format!("id:long | v:{from} | t:long; 1 | {value} | 1; 1 | {value} | 2; 2 | NULL | 1"),
            )
            .ok();
        write(&sandbox, "1_v", &format!("{{ convert = 'v', type = '{to}' }}"));
        let ran = sandbox.run("migrate t");
        match converted {
            Some(converted) => {
                ran.ok();
                assert_eq!(
                    sandbox.run("read t --key id=1 --columns v --format csv").ok(),
                    format!("v\n{converted}\n")
                );
            }
            None => {
                assert!(!ran.stderr.contains("backup"), "{}", ran.stderr);
                ran.ends(1, &[value, "1_v.toml", "column `v`", "Choose a type"]);
                assert_eq!(sandbox.delta().version(), Some(0));
            }
        }
    }
}

#[test]
fn a_key_that_ceases_to_be_text_is_still_the_same_key() {
    let sandbox = Sandbox::new(&format!("key = ['id']; {CHANGES}"));
    sandbox.apply("", "id | city | t:long; 1 | Oslo | 1; 1 | Oslo | 5; 2 | Rome | 1").ok();
    sandbox.run("forget t --key id=2 --block --yes").ok();
    write(&sandbox, "1_id", "{ convert = 'id', type = 'long' }");
    sandbox.apply("", "id:long | city | t:long; 1 | Bern | 3; 2 | Rome | 9").ok();
    write(&sandbox, "2_id", "{ convert = 'id', type = 'string' }");
    sandbox.apply("", "id | city | t:long; 1 | Oslo | 4; 2 | Rome | 10").ok();
    sandbox.assert_rows("id:string | city | valid_from | valid_to; 1|Oslo|1|3; 1|Bern|3|4; 1|Oslo|4|NULL");
    sandbox.run("verify t").ok();
}
