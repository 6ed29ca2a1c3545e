//! JSON drops: their types, the fields that records lack, and their faults.

use serde_json::json;

use crate::support::{Ran, Sandbox};

fn table(settings: &str) -> Sandbox {
    Sandbox::new(&format!("key = ['id']; mode = 'changes'; time.type = 'integer'; {settings}"))
}

fn load(sandbox: &Sandbox, text: &str) -> Ran {
    sandbox.apply_file("drop.json", text)
}

#[test]
fn a_number_never_passes_through_a_float_and_text_stays_text() {
    let sandbox = table("");
    load(&sandbox, r#"{"id":9007199254740993,"sum":12345678901234567890.123,"zip":"10115","born":"1990-12-25","note":"NULL \u00e9\n"}"#).ok();
    sandbox.assert_rows(
        "id:long | sum | zip:string | born:date | note | valid_from | valid_to | is_current
         9007199254740993 | 12345678901234567890.123 | 10115 | 1990-12-25 | 'NULL é⏎' | 1 | NULL | true",
    );
    let respelled = r#"[{"ID":"9007199254740993","sum":"12.345.678.901.234.567.890,123","zip":10115,"born":"25/12/1990","note":"NULL é\u000a"}]"#;
    load(&sandbox, respelled).ends(0, &["\"unchanged\":1"]);
}

#[test]
fn a_field_that_a_record_lacks_is_null_or_kept_record_by_record() {
    for (settings, kept) in [("", json!(null)), ("missing_columns = 'keep'", json!("Oslo"))] {
        let sandbox = table(settings);
        load(&sandbox, r#"{"id":1,"city":"Oslo"} {"id":2,"city":"Oslo"}{"id":3,"city":"Oslo"}"#).ok();
        load(&sandbox, "{\"id\":1}\n{\"city\":null,\"id\":2}\n\n{\"id\":3,\"city\":\"Rome\"}").ok();
        assert_eq!(sandbox.current("city"), [kept, json!(null), json!("Rome")]);
    }
    let sandbox = table("");
    load(&sandbox, r#"{"id":1,"city":"Oslo"}"#).ok();
    load(&sandbox, r#"{"id":1,"town":"Oslo"}"#).ends(65, &["lacks the table's column `city`"]);
    load(&sandbox, r#"{"id":1}"#).ok();
    assert_eq!(sandbox.current("city"), [json!(null)]);
    load(&sandbox, "[ ]").ends(0, &["\"outcome\":\"applied\""]);
}

#[test]
fn objects_and_arrays_are_nested_columns_and_an_empty_list_is_a_value() {
    let sandbox = table("types = { counts = 'map<string,long>', raw = 'string' }");
    let first = json!({ "id": 1, "at": { "city": "Oslo" }, "tags": [], "counts": { "a b": 1 }, "raw": { "x": [1, " "] }, "any": 1 });
    load(&sandbox, &format!("{first:#}\n{}", json!({ "id": 2, "any": [true] }))).ok();
    assert_eq!(sandbox.current("raw")[0], r#"{"x":[1," "]}"#);
    assert_eq!(sandbox.current("any"), ["1", "[true]"]);
    let second = json!({ "id": 2, "at": { "zip": 150 }, "tags": [{ "n": 1 }, null], "counts": {}, "raw": null, "any": null });
    load(&sandbox, &format!("{first}\n{second}")).ends(0, &["\"changed\":1", "\"unchanged\":1"]);
    assert_eq!(json!(sandbox.current("tags")), json!([[], [{ "n": 1 }, null]]));
    assert_eq!(json!(sandbox.current("counts")), json!([{ "a b": 1 }, {}]));
    assert_eq!(sandbox.current("at")[1], json!({ "city": null, "zip": 150 }));
}

#[test]
fn rename_lifts_a_field_out_of_its_struct() {
    let sandbox =
        table("rename = { 'customer.id' = 'id', customer.address.city = 'city', 'a.b' = 'dotted' }");
    let record = json!({ "customer": { "id": 7, "name": "Ada", "address": { "city": "Oslo" } }, "a.b": 1, "a": { "b": 2 } });
    load(&sandbox, &record.to_string()).ok();
    let row = sandbox.run("read t --json --columns id,city,customer,dotted,a").json().remove(0);
    assert_eq!(
        row,
        json!({ "id": 7, "city": "Oslo", "customer": { "name": "Ada" }, "dotted": 1, "a": { "b": 2 } })
    );
}

#[test]
fn a_fault_is_named_with_its_line_or_record() {
    let sandbox = table("");
    load(&sandbox, r#"{"id":1,"n":1}"#).ok();
    let wide: Vec<String> = (0..10_001).map(|at| format!("\"f{at}\":1")).collect();
    for (text, words) in [
        ("{\"id\":1,\"n\":1}\n\n{\"id\":2,\"n\":\"x\"}", &["`n`, line 3"][..]),
        (r#"[{"id":1,"n":1},{"id":2,"n":1.5}]"#, &["`n`, record 2", "widen"]),
        (r#"{"id":1,"n":{"a":1}}"#, &["`n`, line 1"]),
        ("{\"id\":1,\"n\":1}\n{\"id\":2,}", &["line 2", "not valid JSON"]),
        ("{\"id\":1,\"n\":1}\n[2]", &["line 2", "no object"]),
        ("{\"id\":1,\"n\":1}\n{\"id\":2,\"n", &["line 2", "cut short"]),
        (r#"[{"id":1,"n":1},"#, &["cut short"]),
        (r#"{"id":1,"n":1,"N":2}"#, &["line 1", "two fields are named"]),
        (&format!(r#"{{"id":1,"v":{}1{}}}"#, "[".repeat(40), "]".repeat(40)), &["line 1", "32 levels"]),
        (&format!(r#"{{"id":1,"v":{}}}"#, "[".repeat(100_000)), &["line 1"]),
        (&format!(r#"{{"id":1,"v":{{{}}}}}"#, wide.join(",")), &["10000 columns", "map<string,string>"]),
        (&format!(r#"{{"id":1,"v":"{}"}}"#, "x".repeat(33 << 20)), &["line 1", "32 MiB"]),
    ] {
        load(&sandbox, text).ends(65, words);
    }
}

#[test]
fn of_rows_that_tie_the_last_in_the_file_can_win() {
    let rows = r#"{"id":1,"v":"a"} {"id":1,"v":"b"} {"id":2,"v":"c"} {"id":1,"v":"a"} {"id":2,"v":"d"}"#;
    load(&table(""), rows).ends(65, &["differ", "time.ties"]);
    let sandbox = table("time.ties = 'last'");
    load(&sandbox, rows).ok();
    assert_eq!(sandbox.current("v"), ["a", "d"]);
}
