"""Drops that Spark and PostgreSQL export."""

from datetime import UTC, date, datetime

import pyarrow as pa
import pytest
from formats import TABLE, assert_same_as_parquet, stored
from test_writers import CUSTOMERS

TEXTS = [
    *['say "hi"', '"lead', '"', '""', "it's", "Zoë", "#x", "a,b", "a\tb", "a|b"],
    *["\\\\srv\\share", "c:\\dir\\", "\\", "a,b\\", "a,\\b", "a,\\\\b", 'a\\"b', '\\"', "a\\nb", "\\."],
    *["a\nb", "a\r\nb", "a\rb", "a\n\nb", "a\\\nb"],
    *["", None, "NULL", "null", "\\N", "NA"],
]


def of_texts(texts):
    return pa.table({"id": range(len(texts)), "v": texts})


def from_spark(project, frame, form, **options):
    frame.write.format(form).options(**options).save(str(path := project.path("")))
    return path


@pytest.fixture
def customers(spark):
    frame = spark.createDataFrame(CUSTOMERS.drop_columns("local")).repartition(2)
    return frame.selectExpr("*", "CASE id WHEN 1 THEN TIMESTAMP_NTZ '2026-03-01 18:30:00' END AS local")


@pytest.mark.parametrize("compression", ["none", "gzip", "bzip2"])
def test_spark_json(project, customers, compression):
    assert_same_as_parquet(project, from_spark(project, customers, "json", compression=compression), CUSTOMERS)


def test_spark_json_leaves_out_a_column_of_nulls(project, spark):
    project.apply({"id": [1], "v": ["a"]})
    path = from_spark(project, spark.sql("SELECT 1 AS id, NULL::STRING AS v"), "json")
    project.configure(*TABLE, "missing_columns = 'reject'")
    assert "lacks the table's column `v`" in project.run("apply", "t", path, "--as-of", 2, code=65)
    project.configure(*TABLE, "missing_columns = 'null'")
    project.apply(path)
    assert stored(project).to_pydict() == {"id": [1], "v": [None]}


def test_spark_csv(project, customers):
    path = from_spark(project, customers, "csv", header=True)
    assert_same_as_parquet(project, path, CUSTOMERS, "csv.dialect = 'spark'")


def test_spark_csv_escapes_only_inside_quotes(project, spark):
    path = from_spark(project, spark.createDataFrame(of_texts(TEXTS)).coalesce(1), "csv", header=True)
    assert_same_as_parquet(project, path, of_texts(TEXTS), "csv.dialect = 'spark'")


@pytest.mark.parametrize("form", ["csv", "json", "avro", "parquet"])
def test_a_spark_folder_with_an_empty_part(project, spark, form):
    path = from_spark(project, spark.range(0, 4, 1, 2).where("id > 1").selectExpr("id", "'a' AS v"), form, header=True)
    assert len(list(path.glob("part-*"))) == 2
    assert_same_as_parquet(project, path, pa.table({"id": [2, 3], "v": ["a", "a"]}))


def test_spark_csv_without_a_header_has_an_empty_part_and_a_single_row(project, spark):
    path = from_spark(project, spark.range(0, 2, 1, 2).where("id > 0").selectExpr("id", "'a' AS v"), "csv")
    assert_same_as_parquet(project, path, pa.table({"id": [1], "v": ["a"]}), "csv.columns = ['id', 'v']")


@pytest.mark.parametrize("codec", ["snappy", "deflate", "zstandard"])
def test_spark_avro(project, customers, codec):
    names = {"Full Name": "name", "a.b": "code"}
    path = from_spark(project, customers.withColumnsRenamed(names), "avro", compression=codec)
    assert_same_as_parquet(project, path, CUSTOMERS.rename_columns(names))


@pytest.mark.parametrize("calendar", ["LEGACY", "CORRECTED"])
@pytest.mark.parametrize("form", ["avro", "parquet"])
def test_old_dates_keep_the_day_that_they_have_in_spark(project, spark, form, calendar):
    frame = spark.sql("""SELECT 1 AS id, DATE '0001-01-01' AS day, TIMESTAMP '1000-01-01 12:00:00' AS moment,
        TIMESTAMP_NTZ '1000-01-01 12:00:00' AS local, array(DATE '1500-03-01') AS days""")
    settings = [f"spark.sql.{form}.datetimeRebaseModeInWrite", "spark.sql.parquet.int96RebaseModeInWrite"]
    try:
        for setting in settings:
            spark.conf.set(setting, calendar)
        project.apply(from_spark(project, frame, form))
    finally:
        for setting in settings:
            spark.conf.unset(setting)
    noon = datetime(1000, 1, 1, 12)
    assert stored(project).to_pylist() == [
        {"id": 1, "day": date(1, 1, 1), "moment": noon.replace(tzinfo=UTC), "local": noon, "days": [date(1500, 3, 1)]}
    ]


def from_postgres(project, postgres, rows, types, options):
    def literal(value):
        # In hex, so that nothing on the way in needs an escape.
        return "NULL" if value is None else f"convert_from('\\x{str(value).encode().hex()}', 'UTF8')"

    cells = [(f"{literal(v)}::{kind}" for v, kind in zip(row.values(), types, strict=True)) for row in rows.to_pylist()]
    values = ", ".join(f"({', '.join(row)})" for row in cells)
    names = ", ".join(f'"{name}"' for name in rows.column_names)
    path = project.path(".csv" if "csv" in options else ".txt")
    path.write_bytes(postgres(f"COPY (SELECT * FROM (VALUES {values}) t({names})) TO STDOUT ({options})"))
    return path


@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ("FORMAT text, HEADER", ["csv.dialect = 'postgres'"]),
        ("FORMAT text", ["csv.dialect = 'postgres'", f"csv.columns = {CUSTOMERS.column_names}"]),
        ("FORMAT csv, HEADER", []),
    ],
    ids=["text", "text without a header", "csv"],
)
def test_postgres_copy(project, postgres, options, settings):
    types = ["int", "text", "text", "numeric(12,2)", "float8", "date", "timestamptz", "timestamp", "boolean"]
    path = from_postgres(project, postgres, CUSTOMERS, types, options)
    # Its booleans are `t` and `f`, which might as well be text.
    assert_same_as_parquet(project, path, CUSTOMERS, *settings, "types.active = 'boolean'")


@pytest.mark.parametrize("separator", ["\t", "|"], ids=["tab", "bar"])
def test_postgres_text_escapes(project, postgres, separator):
    rows = of_texts([*TEXTS, " padded ", "\b\f\v"])
    path = from_postgres(project, postgres, rows, ["int", "text"], f"FORMAT text, HEADER, DELIMITER '{separator}'")
    settings = ["csv.separator = '|'"] if separator == "|" else []
    assert_same_as_parquet(project, path, rows, "csv.dialect = 'postgres'", *settings)


def test_postgres_csv_quotes(project, postgres):
    # Without a dialect, line ends become LF. Forced quotes tell the word NULL from a NULL.
    rows = of_texts([text for text in TEXTS if "\r" not in (text or "")])
    path = from_postgres(project, postgres, rows, ["int", "text"], "FORMAT csv, HEADER, FORCE_QUOTE (v)")
    assert_same_as_parquet(project, path, rows)
