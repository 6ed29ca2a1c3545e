//! Changes to large files, which are spliced, in one wave and in several.

use http::{Method, StatusCode};

use crate::support::cloud::Fate;
use crate::support::{Backend, Ran, Sandbox, grid};

const SETTINGS: &str = "key = ['id']; mode = 'changes'; time.column = 't'; time.tiebreak = ['seq']; \
                        exclude = ['t', 'seq']; deletes.column = 'op'; deletes.values = ['D']";
pub const HEADER: &str = "id:long | v | t:long | seq:long | op";

pub const ONE_WAVE: &str = "large_file_rows=4 row_group_rows=4";
const MANY_WAVES: &str = "large_file_rows=4 row_group_rows=4 bucket_rows=1 spare_bytes=9000";

/// Keys 0 to 63 with the value A since 10, in two files. `tuning` is for the drops that follow.
pub fn loaded(backend: Backend, settings: &str, tuning: &'static str) -> Sandbox {
    let mut sandbox = Sandbox::on(backend, &format!("{SETTINGS}; {settings}"));
    sandbox.tuning = ONE_WAVE;
    let rows: String = (0..64).map(|id| format!("; {id} | A | 10 | 0 | U")).collect();
    sandbox.write("first.parquet", grid::encode(&grid::parse(&format!("{HEADER}{rows}")), 8));
    sandbox.run("apply t first.parquet").ok();
    sandbox.tuning = tuning;
    sandbox
}

pub fn apply(sandbox: &Sandbox, flags: &str, rows: &str) -> Ran {
    sandbox.write("next.parquet", grid::parquet(&format!("{HEADER}; {rows}")));
    Ran::of(sandbox.command(&format!("apply t next.parquet {flags}")).env("ANNALS_LOG", "debug"))
}

/// How many files the drop's plans splice.
pub fn spliced(ran: &Ran) -> usize {
    assert_eq!(ran.code, Some(0), "{ran:?}");
    let counts = ran.stderr.split(", splice ").skip(1).map(|rest| rest.split(',').next().unwrap());
    counts.map(|count| count.parse::<usize>().unwrap()).sum()
}

/// The rows that are no longer, or never were, as the first drop left them.
fn changed(sandbox: &Sandbox) -> Vec<String> {
    sandbox.run("verify t").ok();
    let rows = grid::lines(&grid::select(&sandbox.delta().rows(), &["id", "v", "valid_from", "valid_to"]));
    rows.into_iter().filter(|row| !row.ends_with("A | 10 | NULL")).collect()
}

fn data_files(sandbox: &Sandbox) -> usize {
    sandbox.list("lake").iter().filter(|path| path.starts_with("part-")).count()
}

#[test]
fn each_edited_file_is_spliced_once() {
    for tuning in [ONE_WAVE, MANY_WAVES] {
        let sandbox = loaded(Backend::Disk, "", tuning);
        let rows = "1 | C | 30 | 0 | U; 1 | B | 25 | 0 | U; 1 | A | 20 | 0 | U; 2 | A | 20 | 0 | U; \
                    40 | A | 20 | 0 | D; 99 | N | 20 | 0 | U";
        let ran = apply(&sandbox, "", rows);
        assert_eq!((spliced(&ran), ran.stderr.contains("waves")), (2, tuning == MANY_WAVES));
        assert_eq!(
            changed(&sandbox),
            [
                "1 | A | 10 | 25",
                "1 | B | 25 | 30",
                "1 | C | 30 | NULL",
                "40 | A | 10 | 20",
                "99 | N | 20 | NULL"
            ]
        );
    }
}

crate::on_every_store!(a_file_whose_changes_lose_their_ties_is_kept);

fn a_file_whose_changes_lose_their_ties_is_kept(backend: Backend) {
    for tuning in [ONE_WAVE, MANY_WAVES] {
        let sandbox = loaded(backend, "", tuning);
        // The tiebreak goes against the drop's order, so keys 1 and 40 stay as they are.
        let rows = "1 | A | 20 | 2 | U; 1 | B | 20 | 1 | U; 2 | B | 20 | 0 | U; 40 | A | 20 | 2 | U; 40 | B | 20 | 1 | U";
        let ran = apply(&sandbox, "", rows);
        assert_eq!((spliced(&ran), ran.stderr.contains("waves")), (1, tuning == MANY_WAVES));
        assert_eq!(changed(&sandbox), ["2 | A | 10 | 20", "2 | B | 20 | NULL"]);

        let added = sandbox.delta().actions(1, "add");
        assert_eq!((sandbox.delta().actions(1, "remove").len(), data_files(&sandbox)), (1, 2 + added.len()));
    }
}

#[test]
fn a_late_key_is_placed_beside_punctual_ones() {
    let sandbox = loaded(Backend::Disk, "", ONE_WAVE);
    let ran = apply(&sandbox, "", "1 | B | 20 | 0 | U; 40 | B | 20 | 0 | U; 41 | Z | 5 | 0 | U");
    assert_eq!(spliced(&ran), 2);
    assert_eq!(
        changed(&sandbox),
        ["1 | A | 10 | 20", "1 | B | 20 | NULL", "40 | A | 10 | 20", "40 | B | 20 | NULL", "41 | Z | 5 | 10"]
    );
}

#[test]
fn a_dry_run_has_a_plan_and_like_a_rejected_drop_leaves_no_file() {
    let sandbox = loaded(Backend::Disk, "", ONE_WAVE);
    let before = sandbox.list("lake");
    assert_eq!(spliced(&apply(&sandbox, "--dry-run", "1 | B | 20 | 0 | U")), 1);
    apply(&sandbox, "", "1 | B | 20 | 0 | U; 99 | B | 20 | 0 | U; 99 | C | 20 | 0 | U").ends(65, &["differ"]);
    assert_eq!(sandbox.list("lake"), before);
}

#[test]
fn a_drop_that_lacks_a_column_is_rejected_before_anything_is_written() {
    let sandbox = loaded(Backend::S3, "", ONE_WAVE);
    sandbox.server().intercept(|request| match request.method {
        Method::PUT => Fate::Refused(StatusCode::FORBIDDEN),
        _ => Fate::Served,
    });
    sandbox.apply("", "id:long | t:long | seq:long | op; 1 | 20 | 0 | U").ends(65, &["lacks"]);
}

#[test]
fn an_export_has_just_the_rows_that_pass_whether_their_row_groups_are_copied_or_not() {
    let mut sandbox = Sandbox::new("key = ['id']; mode = 'changes'; time.type = 'integer'");
    sandbox.tuning = "large_file_rows=4 row_group_rows=4";
    let rows: String = (0..12).map(|id| format!("{id},A\n")).collect();
    for (time, rows) in [(10, rows.as_str()), (20, "5,B\n")] {
        sandbox.write("next.csv", format!("id,v\n{rows}"));
        sandbox.run(&format!("apply t next.csv --as-of {time}")).ok();
    }
    for flags in ["--as-of 10", "--as-of 20", "--current --columns v --columns id", "--key v=A"] {
        sandbox.run(&format!("read t {flags} --output out.parquet")).ok();
        let file = std::fs::File::open(sandbox.path("out.parquet")).unwrap();
        let batches = parquet::arrow::arrow_reader::ParquetRecordBatchReader::try_new(file, 100).unwrap();
        let mut exported = Vec::from_iter(
            batches.flat_map(|batch| grid::lines(&grid::select(&batch.unwrap(), &["id", "v"]))),
        );
        let line = |row: &serde_json::Value| format!("{} | {}", row["id"], row["v"].as_str().unwrap());
        let mut read = Vec::from_iter(sandbox.run(&format!("read t {flags} --json")).json().iter().map(line));
        exported.sort();
        read.sort();
        assert_eq!((exported.len(), exported), (12, read), "{flags}");
    }
}
