//! Tables written as text: a header of `name` or `name:type`, then rows, with `|` between cells.
//! Lines end at a line break or `;`. `NULL` is null, `'` quotes keep spaces, and `⏎` is a line break.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, TimeUnit};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::{WriterProperties, WriterPropertiesBuilder};

fn data_type(name: &str) -> DataType {
    match name {
        "string" => DataType::Utf8,
        "integer" => DataType::Int32,
        "long" => DataType::Int64,
        "double" => DataType::Float64,
        "boolean" => DataType::Boolean,
        "date" => DataType::Date32,
        "timestamp" => DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
        "timestamp_ntz" => DataType::Timestamp(TimeUnit::Microsecond, None),
        "decimal" => DataType::Decimal128(20, 2),
        other => panic!("no type {other}"),
    }
}

/// `untyped` gives the type of a column whose header names none.
fn parse_with(text: &str, untyped: impl Fn(&str) -> DataType) -> RecordBatch {
    let lines = text.split(['\n', ';']).filter(|line| !line.trim().is_empty());
    let lines: Vec<Vec<&str>> = lines.map(|line| line.split('|').map(str::trim).collect()).collect();
    let columns = lines[0].iter().enumerate().map(|(at, head)| {
        let (name, to) =
            head.split_once(':').map_or_else(|| (*head, untyped(head)), |(name, to)| (name, data_type(to)));
        let cells = lines[1..]
            .iter()
            .map(|line| (line[at] != "NULL").then(|| line[at].trim_matches('\'').replace('⏎', "\n")));
        let cells: ArrayRef = Arc::new(cells.collect::<StringArray>());
        (
            name,
            cast_with_options(&cells, &to, &CastOptions { safe: false, ..Default::default() }).unwrap(),
            true,
        )
    });
    RecordBatch::try_from_iter_with_nullable(columns).unwrap()
}

pub fn parse(text: &str) -> RecordBatch {
    parse_with(text, |_| DataType::Utf8)
}

pub fn parquet(text: &str) -> Vec<u8> {
    encode(&parse(text), 1 << 20)
}

pub fn encode(batch: &RecordBatch, group_rows: usize) -> Vec<u8> {
    encode_with(batch, group_rows, WriterProperties::builder().set_compression(Compression::SNAPPY))
}

pub fn encode_with(batch: &RecordBatch, group_rows: usize, properties: WriterPropertiesBuilder) -> Vec<u8> {
    let properties = properties.set_max_row_group_row_count(Some(group_rows));
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties.build())).unwrap();
    writer.write(batch).unwrap();
    writer.into_inner().unwrap()
}

/// The rows as sorted lines.
pub fn lines(batch: &RecordBatch) -> Vec<String> {
    let options = FormatOptions::new().with_null("NULL");
    let columns: Vec<_> =
        batch.columns().iter().map(|column| ArrayFormatter::try_new(column, &options).unwrap()).collect();
    let line = |row| columns.iter().map(|cells| cells.value(row).to_string()).collect::<Vec<_>>().join(" | ");
    let mut lines: Vec<String> = (0..batch.num_rows()).map(line).collect();
    lines.sort();
    lines
}

pub fn select(batch: &RecordBatch, names: &[&str]) -> RecordBatch {
    let position = |name: &&str| batch.schema().index_of(name).unwrap();
    batch.project(&names.iter().map(position).collect::<Vec<_>>()).unwrap()
}

/// Compares every column, and the rows in any order.
#[track_caller]
pub fn assert_rows(found: &RecordBatch, expected: &str) {
    let schema = found.schema();
    let expected = parse_with(expected, |name| schema.field_with_name(name).unwrap().data_type().clone());
    let names: Vec<&str> = expected.schema_ref().fields().iter().map(|field| field.name().as_str()).collect();
    assert_eq!(names.len(), found.num_columns(), "the columns are {schema}");
    let found = select(found, &names);
    let types = |batch: &RecordBatch| {
        batch.columns().iter().map(|column| column.data_type().clone()).collect::<Vec<_>>()
    };
    assert_eq!(types(&found), types(&expected));
    assert_eq!(lines(&found), lines(&expected), "{names:?}");
}

/// As [`assert_rows`], but the values of one column may be on any of the rows.
#[track_caller]
pub fn assert_rows_and_apart(found: &RecordBatch, expected: &str, apart: &str) {
    let schema = found.schema();
    let expected = parse_with(expected, |name| schema.field_with_name(name).unwrap().data_type().clone());
    let others: Vec<&str> =
        schema.fields().iter().map(|field| field.name().as_str()).filter(|name| *name != apart).collect();
    for names in [&others[..], &[apart]] {
        assert_eq!(lines(&select(found, names)), lines(&select(&expected, names)), "{names:?}");
    }
}
