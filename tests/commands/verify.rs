//! `verify` on tables that were damaged on purpose, one kind of damage each.

use bytes::Bytes;
use parquet::file::metadata::ParquetMetaDataReader;
use serde_json::Value;

use crate::support::{Sandbox, TINY, grid};

const HEADER: &str = "sk:long | id:long | v | valid_from:long | valid_to:long | is_current:boolean";

/// Its rows are `1|7|A|1|5|false` and `2|7|B|5|NULL|true`, and a repeat at 8 is on record.
fn sound() -> Sandbox {
    let mut sandbox = Sandbox::new(
        "key = ['id']; mode = 'changes'; time.column = 't'; exclude = ['t']; columns.surrogate = 'sk'",
    );
    sandbox.tuning = TINY;
    sandbox.apply("", "id:long | v | t:long; 7 | A | 1; 7 | B | 5; 7 | B | 8").ok();
    assert_eq!(sandbox.run("verify t --json").json()[0]["faults"], 0);
    sandbox
}

/// Each fault as "kind key".
fn faults(sandbox: &Sandbox) -> Vec<String> {
    let ran = sandbox.run("verify t --json");
    ran.ends(1, &["fault"]);
    let faults = ran.stdout.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    faults
        .map(|fault| format!("{} {}", fault["fault"].as_str().unwrap(), fault["key"].as_str().unwrap_or("-")))
        .collect()
}

#[test]
fn each_kind_of_unsound_row_is_named_with_its_key() {
    let damages: [(&str, &[&str]); 11] = [
        ("1|7|A|1|6|false; 2|7|B|5|NULL|true", &["overlap id=7"]),
        ("1|7|A|5|5|false; 2|7|B|5|NULL|true", &["empty id=7"]),
        (
            "1|7|A|1|5|true; 2|7|B|5|NULL|true",
            &["many_current id=7", "current_but_ended id=7", "wrong_count -"],
        ),
        ("1|7|A|1|5|false; 2|7|B|5|NULL|false", &["open_but_not_current id=7", "wrong_count -"]),
        ("1|7|A|NULL|5|false; 2|7|B|5|NULL|true", &["no_start id=7"]),
        ("1|7|A|1|5|NULL; 2|7|B|5|NULL|true", &["bad_current id=7"]),
        ("1|NULL|A|1|5|false; 2|7|B|5|NULL|true", &["null_key id=NULL"]),
        ("2|7|A|1|5|false; 2|7|B|5|NULL|true", &["surrogate_reused id=7", "surrogate_reused id=7"]),
        ("NULL|7|A|1|5|false; 2|7|B|5|NULL|true", &["null_surrogate id=7"]),
        ("1|7|A|1|5|false; 9|7|B|5|NULL|true", &["surrogate_unknown -"]),
        ("1|7|A|1|5|false; 2|7|B|5|7|false", &["stale_record id=7", "wrong_count -"]),
    ];
    for (rows, expected) in damages {
        let sandbox = sound();
        // The commit claims to change nothing, so only the rows can give the damage away.
        sandbox.delta().rewrite("OPTIMIZE", &grid::parse(&format!("{HEADER}; {rows}")));
        assert_eq!(faults(&sandbox), expected, "{rows}");
    }
}

#[test]
fn a_missing_or_damaged_file_is_named() {
    for (folder, prefix) in [("lake", "part-"), ("lake/_annals/records", "")] {
        for is_missing in [true, false] {
            let sandbox = sound();
            let name = sandbox.list(folder).into_iter().find(|name| name.starts_with(prefix)).unwrap();
            let path = format!("{folder}/{name}");
            if is_missing {
                sandbox.delete(&path)
            } else {
                sandbox.put(&path, vec![0; sandbox.get(&path).len()])
            }
            assert_eq!(faults(&sandbox), ["damaged_file -"]);
            sandbox.run("verify t").ends(1, &[&name, "it from a backup"]);
        }
    }
}

#[test]
fn a_damaged_page_is_named_by_whatever_reads_it() {
    let late = "id:long | v | t:long; 7 | C | 6";
    for (folder, prefix, column) in [("lake", "part-", "v"), ("lake/_annals/records", "", "value:v")] {
        let sandbox = sound();
        let name = sandbox.list(folder).into_iter().find(|name| name.starts_with(prefix)).unwrap();
        let path = format!("{folder}/{name}");
        let mut bytes = sandbox.get(&path);
        let footer = ParquetMetaDataReader::new().parse_and_finish(&Bytes::from(bytes.clone())).unwrap();
        let chunk = footer.row_group(0).columns().iter().find(|chunk| chunk.column_descr().name() == column);
        bytes[chunk.unwrap().byte_range().0 as usize..][..8].fill(0xff);
        sandbox.put(&path, bytes);

        for ran in [sandbox.apply("", late), sandbox.run("verify t")] {
            ran.ends(1, &[&name, "is damaged", "Restore it from a backup"]);
        }
    }
}

#[test]
fn a_lost_manifest_says_what_to_restore() {
    let sandbox = sound();
    sandbox.delete(&format!("lake/_annals/manifests/{}", sandbox.list("lake/_annals/manifests")[0]));
    sandbox.run("verify t").ends(1, &["_annals/manifests", "restore"]);
}

#[test]
fn a_damaged_hash_cache_is_only_a_cache() {
    let sandbox = sound();
    let caches = sandbox.list("lake/_annals/hashes");
    assert_eq!(caches.len(), 1);
    sandbox.put(&format!("lake/_annals/hashes/{}", caches[0]), vec![1; 48]);
    sandbox.run("verify t").ends(1, &["_annals/hashes", "Delete the cache"]);
    assert_eq!(sandbox.apply("", "id:long | v | t:long; 7 | B | 9").json()[0]["unchanged"], 1);
    sandbox.run("verify t").ok();
}
