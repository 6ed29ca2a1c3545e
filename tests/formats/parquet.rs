//! However a Parquet drop is encoded it means the same, and however it is damaged it is only rejected.

use annals::{ApplyOptions, ErrorKind};
use parquet::basic::{Compression, Encoding};
use parquet::file::properties::{WriterProperties, WriterPropertiesBuilder, WriterVersion};
use serde_json::json;

use crate::support::{Sandbox, grid};

/// A dictionary, one that overflows into plain pages, and then each encoding of text that has none.
fn encodings() -> Vec<WriterPropertiesBuilder> {
    let text = |encoding| {
        WriterProperties::builder().set_dictionary_enabled(false).set_column_encoding("v".into(), encoding)
    };
    vec![
        WriterProperties::builder().set_compression(Compression::SNAPPY),
        WriterProperties::builder().set_dictionary_page_size_limit(8).set_write_batch_size(1),
        text(Encoding::PLAIN),
        text(Encoding::DELTA_LENGTH_BYTE_ARRAY),
        text(Encoding::DELTA_BYTE_ARRAY).set_writer_version(WriterVersion::PARQUET_2_0),
    ]
}

/// Its first drop is stored as it is, and later ones are sifted.
fn sandbox() -> Sandbox {
    let mut sandbox = Sandbox::new("key = ['id']; mode = 'snapshot'; time.type = 'integer'");
    sandbox.tuning = "large_file_rows=2";
    sandbox
}

#[test]
fn text_means_the_same_in_every_encoding() {
    let before = "id | v | none; a | same | NULL; b | same | NULL; c | NULL | NULL; d | '' | NULL; e | Zürich, far longer than a view | NULL";
    let after = before.replace("c | NULL", "c | ''").replace("far", "much");
    for (first, second) in encodings().into_iter().zip(encodings().into_iter().cycle().skip(1)) {
        let sandbox = sandbox();
        sandbox.write("1.parquet", grid::encode_with(&grid::parse(before), 9, first));
        sandbox.write("2.parquet", grid::encode_with(&grid::parse(&after), 9, second));
        sandbox.run("apply t 1.parquet --as-of 1").ok();
        let report = sandbox.run("apply t 2.parquet --as-of 2 --json").json().remove(0);
        assert_eq!((&report["changed"], &report["unchanged"]), (&json!(2), &json!(3)));
        sandbox.assert_rows(
            "id | v                               | none | valid_from | valid_to | is_current
             a  | same                            | NULL | 1          | NULL     | true
             b  | same                            | NULL | 1          | NULL     | true
             c  | NULL                            | NULL | 1          | 2        | false
             c  | ''                              | NULL | 2          | NULL     | true
             d  | ''                              | NULL | 1          | NULL     | true
             e  | Zürich, far longer than a view  | NULL | 1          | 2        | false
             e  | Zürich, much longer than a view | NULL | 2          | NULL     | true",
        );
        sandbox.run("verify t").ok();
    }
}

#[test]
fn text_that_is_not_utf8_is_rejected() {
    let rows = grid::parse("id:long | v; 1 | first; 2 | broken; 3 | last");
    for encoding in encodings().into_iter().skip(1) {
        let (sandbox, mut bytes) = (sandbox(), grid::encode_with(&rows, 9, encoding));
        let at = bytes.windows(6).position(|text| text == b"broken").unwrap();
        bytes[at + 3] = 0xff;
        sandbox.write("a.parquet", bytes);
        sandbox.run("apply t a.parquet --as-of 2").ends(65, &["a.parquet", "damaged"]);
        sandbox.apply("--as-of 1", "id:long | v; 1 | first; 2 | broken; 3 | last").ok();
        sandbox.run("apply t a.parquet --as-of 2").ends(65, &["a.parquet", "damaged"]);
    }
}

#[test]
fn a_damaged_drop_is_rejected_and_never_crashes() {
    let rows = "id:long | v | at:date; 1 | some text | 2026-01-01; 2 | NULL | 2026-01-02; 3 | other | NULL";
    let (mut unsifted, empty, loaded) = (sandbox(), sandbox(), sandbox());
    unsifted.tuning = "";
    loaded.apply("--as-of 1", rows).ok();
    let mut options = ApplyOptions::default();
    (options.as_of, options.dry_run) = (Some("2".to_owned()), true);
    for (sandbox, encoding) in [(&unsifted, 0), (&empty, 0), (&empty, 2), (&loaded, 0), (&loaded, 2)] {
        let (project, whole) =
            (sandbox.project(), grid::encode_with(&grid::parse(rows), 9, encodings().remove(encoding)));
        let cut = (0..whole.len()).step_by(7).map(|end| (whole[..end].to_vec(), true));
        let flipped =
            (0..whole.len()).map(|at| ([&whole[..at], &[!whole[at]], &whole[at + 1..]].concat(), false));
        for (bytes, must_fail) in crate::support::sample(cut.chain(flipped), 3) {
            match project.apply("t", sandbox.write("a.parquet", bytes), &options) {
                Ok(_) => assert!(!must_fail),
                Err(error) => assert!(
                    error.kind() == ErrorKind::Rejected && error.to_string().starts_with("a.parquet"),
                    "{error}"
                ),
            }
        }
    }
}
