//! `rebuild`, and a key column that becomes text. The property test mixes rebuilds with late drops and retractions.

use crate::support::cluster::Scheduler;
use crate::support::{Backend, Sandbox, TINY, grid};

const CHANGES: &str =
    "key = ['id']; mode = 'changes'; time.column = 't'; exclude = ['t']; deletes.column = 'op'";
const HEADER: &str = "id:long | v | t:long | op";

crate::on_every_store!(each_convention_can_be_changed_and_late_drops_are_still_placed);

/// Key 1 is deleted and returns, key 2 has a repeat at 8, and key 3 stays deleted.
fn loaded(backend: Backend, settings: &str) -> Sandbox {
    let mut sandbox = Sandbox::on(backend, &format!("{CHANGES}; {settings}"));
    sandbox.tuning = TINY;
    for rows in ["2|A|1|U; 1|A|1|U; 3|A|1|U", "1|A|3|D; 1|A|5|U; 2|A|8|U; 3|A|4|D"] {
        sandbox.apply("", &format!("{HEADER}; {rows}")).ok();
    }
    sandbox
}

fn each_convention_can_be_changed_and_late_drops_are_still_placed(backend: Backend) {
    let sandbox = loaded(backend, "deletion_vectors = true");
    let (before, files) = (sandbox.run("read t").ok(), sandbox.list("lake"));
    let columns = "columns = { valid_from = 'since', valid_to = 'until', current_values = ['Y', 'N'], surrogate = 'sk', open_end = 99, end_offset = 1, first_start = 0 }";
    sandbox.configure(&format!("{CHANGES}; deletes.style = 'record'; {columns}"));
    sandbox
        .apply("", &format!("{HEADER}; 2|B|6|U"))
        .ends(78, &["`columns.valid_to` is until here", "annals rebuild t"]);
    sandbox
        .run("rebuild t --dry-run")
        .ends(0, &["deletes.style: close → record", "columns.surrogate: (none) → sk"]);
    assert_eq!(sandbox.list("lake"), files);
    sandbox.run("rebuild t").ends(0, &["version 2"]);
    sandbox.run("rebuild t").ends(0, &["already"]);
    sandbox.apply("", &format!("{HEADER}; 2|B|6|U")).ok();
    let header = "sk | id | v | since | until | is_current | is_deleted";
    sandbox.assert_rows(&format!(
        "{header}; 1|1|A|0|2|N|false; 5|1|A|3|4|N|true; 2|1|A|5|99|Y|false; 3|2|A|0|5|N|false; 7|2|B|6|7|N|false; 8|2|A|8|99|Y|false
         4|3|A|0|3|N|false; 6|3|A|4|99|N|true"
    ));
    assert_eq!(sandbox.run("read t --version 1 --as-of 3 --json").json().len(), 2);
    sandbox.run("diff t 1 3").ends(2, &["rebuild lies between"]);

    sandbox.configure(&format!("{CHANGES}; columns.current = false"));
    sandbox.run("rebuild t").ok();
    sandbox.apply("", &format!("{HEADER}; 3|Z|0|U")).ok();
    sandbox.assert_rows(
        "id | v | valid_from | valid_to; 1|A|1|3; 1|A|5|NULL; 2|A|1|6; 2|B|6|8; 2|A|8|NULL; 3|Z|0|1; 3|A|1|4",
    );
    sandbox.run("verify t").ok();

    sandbox.run("rollback t --to-version 1").ok();
    sandbox.configure(CHANGES);
    assert_eq!(sandbox.run("read t").ok(), before);
}

#[test]
fn a_new_deleted_column_is_filled() {
    let sandbox = loaded(Backend::Disk, "columns.current = false");
    sandbox.configure(&format!("{CHANGES}; columns.current = false; columns.deleted = 'gone'"));
    sandbox.run("rebuild t").ok();
    sandbox.assert_rows("id | v | valid_from | valid_to | gone; 1|A|1|3|true; 1|A|5|NULL|false; 2|A|1|NULL|false; 3|A|1|4|true");
}

#[test]
fn an_offset_that_goes_is_not_held_against_a_first_version_that_shrinks() {
    let settings = "key = ['id']; mode = 'changes'; time.column = 't'; columns.current = false";
    let sandbox = Sandbox::new(&format!(
        "{settings}; columns.valid_from = 't'; columns.first_start = 0; columns.end_offset = 5"
    ));
    sandbox.apply("", "id:long | v | t:long; 1 | A | 10; 1 | B | 11").ok();
    sandbox.configure(settings);
    sandbox.run("rebuild t").ends(78, &["`t` would become a data column", "`exclude`"]);
    sandbox.configure(&format!("{settings}; exclude = ['t']"));
    sandbox.run("rebuild t").ok();
    sandbox.assert_rows("id | v | valid_from | valid_to; 1|A|10|11; 1|B|11|NULL");
}

#[test]
fn deletions_can_be_ignored_from_the_beginning_but_not_be_brought_back() {
    let sandbox = loaded(Backend::Disk, "deletes.style = 'flag'; columns.current = false");
    sandbox.apply("", &format!("{HEADER}; 4|A|7|D")).ok();
    sandbox.configure(&format!("{CHANGES}; deletes.style = 'ignore'; columns.current = false"));
    sandbox.run("rebuild t").ok();
    sandbox.apply("", &format!("{HEADER}; 4|A|2|U; 1|B|4|U")).ok();
    sandbox.assert_rows(
        "id | v | valid_from | valid_to; 1|A|1|4; 1|B|4|5; 1|A|5|NULL; 2|A|1|NULL; 3|A|1|NULL; 4|A|2|NULL",
    );
    sandbox.configure(&format!("{CHANGES}; columns.current = false"));
    sandbox.run("rebuild t").ends(78, &["`deletes.style`", "another `location`"]);
}

#[test]
fn a_rebuild_that_would_lose_something_changes_nothing() {
    let sandbox = Sandbox::new(&format!("{CHANGES}; deletes.style = 'flag'"));
    let rows =
        "id:long | v | valid_from:long | valid_to:long | is_deleted:boolean; 1|A|1|3|false; 1|B|3|NULL|true";
    sandbox.write("old.parquet", grid::parquet(rows));
    sandbox.run("import t old.parquet").ok();
    let files = sandbox.list("lake");
    for (settings, code, words) in [
        ("deletes.style = 'close'", 65, &["id=1", "when they were deleted"][..]),
        ("deletes.style = 'flag'; columns.end_offset = 5", 65, &["id=1", "end_offset"]),
        ("deletes.style = 'flag'; columns.open_end = 3", 65, &["open_end"]),
        ("deletes.style = 'flag'; columns.valid_to = 'v'", 78, &["data column `v`"]),
        ("deletes.style = 'flag'; time.type = 'date'", 78, &["`time.type`", "another `location`"]),
    ] {
        sandbox.configure(&format!("{CHANGES}; {settings}"));
        sandbox.run("rebuild t").ends(code, words);
        assert_eq!(sandbox.list("lake"), files, "{settings}");
    }
}

#[test]
fn a_table_of_format_1_is_rebuilt_and_its_key_widened() {
    let sandbox = Sandbox::copy_of("format-1");
    let settings = sandbox.settings();
    sandbox.write("annals.toml", settings.replace(r#"column = "op""#, r#"column = "op", style = "flag""#));
    sandbox.run("rebuild t").ok();
    sandbox.write("migrations/t/1.toml", "step = [{ widen = 'id', type = 'string' }]");
    // Only the records know of Oslo at 5, and that key 9 is to be kept out.
    sandbox
        .write("late.csv", "op,id,city,t,lsn\nU,1,Rome,3,1\nU,9,Erased,2,1\nU,AB-1,Bern,2,1\nU,3,Lima,6,1\n");
    sandbox.run("apply t late.csv").ok();
    assert_eq!(
        grid::lines(&grid::select(
            &sandbox.delta().rows(),
            &["id", "city", "valid_from", "valid_to", "is_deleted"]
        )),
        [
            "1 | Oslo | 1 | 3 | false",
            "1 | Oslo | 5 | NULL | false",
            "1 | Rome | 3 | 5 | false",
            "2 | Pune | 1 | NULL | false",
            "3 | Lima | 1 | 4 | true",
            "3 | Lima | 6 | NULL | false",
            "4 | Kyiv | 1 | NULL | false",
            "AB-1 | Bern | 2 | NULL | false"
        ]
    );
    sandbox.run("verify t").ok();
}

#[test]
fn a_key_that_becomes_text_keeps_its_records_its_journal_its_shard_and_its_erasure() {
    let sandbox = loaded(Backend::Disk, "columns.current = false");
    sandbox.run("forget t --key id=3 --block --yes").ok();
    // Key 4 has no row, and is known only by its hash.
    sandbox.write("sharded.parquet", grid::parquet(&format!("{HEADER}; 4|A|7|D; 2|X|9|U")));
    Scheduler::new(&sandbox).apply("t sharded.parquet --shards 4").ok();
    sandbox.write("next.csv", "id,v,t,op\nAB-1,A,1,U\n4,A,2,U\n2,B,6,U\n02,Z,6,U\n3,A,9,U\n003,A,9,U\n");
    sandbox.run("apply t next.csv").ends(65, &["AB-1", r#"widen = "id", type = "string""#]);
    sandbox.write("migrations/t/1.toml", "step = [{ widen = 'id', type = 'string' }]");
    sandbox.run("apply t next.csv").ok();
    sandbox.run("retract t sharded.parquet").ok();
    // A source that still sends numbers.
    sandbox.apply("", &format!("{HEADER}; 1|B|9|U; 3|B|9|U")).ok();
    sandbox.run("forget t --key id=1 --block --yes").ok();
    sandbox.write("last.csv", "id,v,t,op\n01,A,1,U\n1,A,10,U\n");
    sandbox.run("apply t last.csv").ok();
    sandbox.assert_rows("id:string | v | valid_from | valid_to; 01|A|1|NULL; 2|A|1|6; 2|B|6|8; 2|A|8|NULL; 02|Z|6|NULL; 4|A|2|NULL; AB-1|A|1|NULL");
    sandbox.run("verify t").ok();
}
