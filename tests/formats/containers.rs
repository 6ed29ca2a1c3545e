//! Compressed files, archives, Avro, Arrow and workbooks: when they are complete, their limits, and their damage.
//! `interop/` has the files of their real writers.

use std::io::{Cursor, Write};
use std::sync::Arc;

use arrow::array::{ArrayRef, DurationNanosecondArray, Int64Array, RecordBatch, StringArray};
use arrow::ipc::CompressionType;
use arrow::ipc::writer::{FileWriter, IpcWriteOptions, StreamWriter};

use crate::support::{Backend, Sandbox, grid};

const SETTINGS: &str = "key = ['id']; mode = 'snapshot'; settle = '0s'";
const CSV: &str = "id,v\n1,a\n2,b\n";

crate::on_every_store!(a_file_that_is_cut_short_waits_for_its_end);

pub fn zip(files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, bytes) in files {
        archive.start_file(*name, zip::write::SimpleFileOptions::default()).unwrap();
        archive.write_all(bytes).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

fn bzip2(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn arrow_file(batch: &RecordBatch) -> Vec<u8> {
    let options = IpcWriteOptions::default().try_with_compression(Some(CompressionType::ZSTD)).unwrap();
    let mut writer = FileWriter::try_new_with_options(Vec::new(), batch.schema_ref(), options).unwrap();
    writer.write(batch).unwrap();
    writer.into_inner().unwrap()
}

fn avro(schema: &str, codec: &str, records: usize, block: &[u8]) -> Vec<u8> {
    fn count(number: usize) -> Vec<u8> {
        let (low, high) = ((2 * number % 128) as u8, 2 * number / 128);
        let rest = std::iter::successors(Some(high), |rest| Some(rest / 128)).take_while(|rest| *rest > 0);
        let mut bytes: Vec<u8> =
            [low].into_iter().chain(rest.map(|rest| rest as u8)).map(|byte| byte | 0x80).collect();
        *bytes.last_mut().unwrap() &= 0x7f;
        bytes
    }
    let sized = |bytes: &[u8]| [&count(bytes.len())[..], bytes].concat();
    let metadata = ["avro.schema", schema, "avro.codec", codec].map(|text| sized(text.as_bytes())).concat();
    [&b"Obj\x01\x04"[..], &metadata, &[0], &[7; 16], &count(records), &sized(block), &[7; 16]].concat()
}

const AVRO_SCHEMA: &str = r#"{"type":"record","name":"r","fields":[{"name":"id","type":"long"},{"name":"v","type":["null","string"]}]}"#;
const AVRO_RECORDS: &[u8] = b"\x02\x02\x02a\x04\x02\x02b";

/// The least that makes a workbook, around these rows.
pub fn workbook(rows: &[u8]) -> Vec<u8> {
    let related = |kind: &str, target: &str| {
        let kind = format!("http://schemas.openxmlformats.org/officeDocument/2006/relationships/{kind}");
        format!(r#"<Relationships><Relationship Id="r1" Type="{kind}" Target="{target}"/></Relationships>"#)
    };
    zip(&[
        ("[Content_Types].xml", b"<Types/>"),
        ("_rels/.rels", related("officeDocument", "xl/workbook.xml").as_bytes()),
        ("xl/_rels/workbook.xml.rels", related("worksheet", "worksheets/sheet1.xml").as_bytes()),
        ("xl/workbook.xml", br#"<workbook><sheets><sheet name="Staff" r:id="r1"/></sheets></workbook>"#),
        (
            "xl/worksheets/sheet1.xml",
            &[b"<worksheet><sheetData>", rows, b"</sheetData></worksheet>"].concat(),
        ),
    ])
}

pub const SHEET_ROWS: &str = r#"<row r="1"><c r="A1" t="str"><v>id</v></c><c t="inlineStr"><is><t>v</t></is></c></row>
    <row r="2"><c r="A2"><v>1</v></c><c t="str"><f>"a"</f><v>a</v></c></row><row><c><v>2</v></c><c t="str"><v>b</v></c></row>"#;

/// The rows of [`CSV`] in each container.
pub fn samples() -> Vec<(&'static str, Vec<u8>)> {
    let rows = grid::parse("id:long | v; 1 | a; 2 | b");
    let mut stream = StreamWriter::try_new(Vec::new(), rows.schema_ref()).unwrap();
    stream.write(&rows).unwrap();
    vec![
        ("a.csv.zst", zstd::encode_all(CSV.as_bytes(), 1).unwrap()),
        ("a.csv.bz2", bzip2(CSV.as_bytes())),
        ("a.json", br#"[{"id":1,"v":"a"},{"id":2,"v":"b"}]"#.into()),
        ("a.jsonl", b"{\"id\":1,\"v\":\"a\"}\n{\"id\":2,\"v\":\"b\"}\n".into()),
        (
            "a.zip",
            zip(&[("v=a/0.csv", b"id\n1\n"), ("v=b/0.json", b"{\"id\":2}"), ("__MACOSX/._0.csv", b"\0")]),
        ),
        ("a.avro", avro(AVRO_SCHEMA, "null", 2, AVRO_RECORDS)),
        ("a.arrow", arrow_file(&rows)),
        ("a.arrows", stream.into_inner().unwrap()),
        ("a.xlsx", workbook(SHEET_ROWS.as_bytes())),
    ]
}

fn a_file_that_is_cut_short_waits_for_its_end(backend: Backend) {
    let sandbox = Sandbox::on(backend, SETTINGS);
    for (name, bytes) in samples() {
        sandbox.put(&format!("staging/{name}"), &bytes[..bytes.len() - 11]);
        sandbox.run("run --once").ends(0, &["waiting for"]);
        assert_eq!(sandbox.waiting(), [name]);
        sandbox.put(&format!("staging/{name}"), bytes);
        assert_eq!(sandbox.run("run --once --json").json()[0]["outcome"], "applied", "{name}");
    }
    assert_eq!(grid::lines(&grid::select(&sandbox.delta().rows(), &["id", "v"])), ["1 | a", "2 | b"]);
    sandbox.configure(&format!("{SETTINGS}; stale = '0s'"));
    sandbox.put("staging/a.json", "[{");
    sandbox.run("run --once").ends(65, &["cut short"]);
}

#[test]
fn a_file_is_known_by_its_bytes_without_its_name() {
    let sandbox = Sandbox::new(&format!("{SETTINGS}; time.type = 'integer'"));
    samples().into_iter().for_each(|(_, bytes)| drop(sandbox.apply_file("export", bytes).ok()));
    assert_eq!(sandbox.delta().rows().num_rows(), 2);
}

#[test]
fn what_is_beyond_a_limit_is_refused() {
    let (spaces, sandbox) =
        (vec![b' '; 70 << 20], Sandbox::new(&format!("{SETTINGS}; time.type = 'integer'")));
    let packed = zstd::encode_all(&spaces[..], 1).unwrap();
    let half = zstd::encode_all(&[CSV.as_bytes(), &vec![b'\n'; 35 << 20]].concat()[..], 1).unwrap();
    let text: ArrayRef = Arc::new(StringArray::from(vec![str::from_utf8(&spaces).unwrap()]));
    let doubled = |inner: String, level: usize| {
        let earlier = if level == 0 { "long".to_owned() } else { format!("r{}", level - 1) };
        format!(
            r#"{{"type":"record","name":"r{level}","fields":[{{"name":"a","type":{inner}}},{{"name":"b","type":"{earlier}"}}]}}"#
        )
    };
    let names: Vec<String> = (0..10_001).map(|at| format!("{at}.csv")).collect();
    let expansion = "250 times its size";
    for (bytes, words) in [
        (packed.clone(), expansion),
        (zip(&[("a.csv", &spaces)]), expansion),
        (zip(&[("a.csv.zst", &half), ("b.csv.zst", &half)]), expansion),
        (workbook(&spaces), expansion),
        (avro(AVRO_SCHEMA, "zstandard", 1, &packed), expansion),
        (arrow_file(&RecordBatch::try_from_iter([("id", text)]).unwrap()), expansion),
        (workbook(&spaces[..9 << 20]), "over 4 MiB"),
        (
            zip(&names.iter().map(|name| (name.as_str(), &b""[..])).collect::<Vec<_>>()),
            "more than 10000 files",
        ),
        (
            zip(&[("inner.zip", &zip(&[("a.csv", CSV.as_bytes())]))]),
            "inner.zip: it is a ZIP archive within another",
        ),
        (avro(&(0..30).fold("\"long\"".to_owned(), doubled), "null", 0, b""), "more than 10000 columns"),
        (avro(AVRO_SCHEMA, "null", 1 << 40, AVRO_RECORDS), "smaller blocks"),
        (avro(AVRO_SCHEMA, "null", 1, AVRO_RECORDS), "does not have the records that it claims"),
        (
            avro(
                r#"{"type":"record","name":"r","fields":[{"name":"id","type":["null","r"]}]}"#,
                "null",
                0,
                b"",
            ),
            "their own type",
        ),
        (
            workbook(SHEET_ROWS.replace("<v>2</v>", "<f>A2+1</f>").as_bytes()),
            "cell A3 of sheet `Staff`: its formula",
        ),
    ] {
        sandbox.apply_file("drop", bytes).ends(65, &[words]);
    }
}

#[test]
fn a_column_from_before_durations_were_read_keeps_its_raw_integers() {
    let write = |sandbox: &Sandbox, time: i64| {
        let [id, t, lsn] = [5, time, 1].map(|number| Arc::new(Int64Array::from(vec![number])) as ArrayRef);
        let [op, city] = ["U", "Oslo"].map(|text| Arc::new(StringArray::from(vec![text])) as ArrayRef);
        let wait: ArrayRef = Arc::new(DurationNanosecondArray::from(vec![5_000]));
        let columns = [
            ("id", id),
            ("t", t),
            ("lsn", lsn),
            ("op", op),
            ("city", city),
            ("old", wait.clone()),
            ("new", wait),
        ];
        sandbox.write("a.parquet", grid::encode(&RecordBatch::try_from_iter(columns).unwrap(), 9));
        sandbox.run("apply t a.parquet").ok();
    };
    let sandbox = Sandbox::copy_of("format-1");
    sandbox.write("migrations/t/0001_add.toml", "step = [{ add = 'wait', type = 'long' }]");
    sandbox.run("migrate t").ok();
    sandbox.write("migrations/t/0002_rename.toml", "step = [{ rename = 'wait', to = 'old' }]");
    write(&sandbox, 20);
    write(&sandbox, 21);
    let rows = sandbox.run("read t --json --key id=5 --columns old,new").json();
    assert_eq!(rows, [serde_json::json!({ "old": 5000, "new": 5 })]);
}
