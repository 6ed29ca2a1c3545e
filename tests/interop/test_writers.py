"""Drops as pyarrow, pandas, Polars, DuckDB and Spark really write them."""

import uuid
from datetime import UTC, date, datetime
from decimal import Decimal

import duckdb
import polars as pl
import pyarrow as pa
import pytest
from readers import assert_all_agree, delta_rs, duck, polars, spark_reader

CUSTOMERS = pa.table(
    {
        "id": [1, 2, 3],
        "Full Name": ['Zoë, "Z"', None, "Ann"],
        "a.b": ["007", "x", "x"],
        "credit": pa.array([Decimal("1234.50"), None, Decimal("-0.01")], pa.decimal128(12, 2)),
        "ratio": [0.1, 1e-9, None],
        "born": [date(1990, 12, 25), date(2001, 2, 3), None],
        "seen": pa.array([datetime(2026, 3, 1, 18, 30, tzinfo=UTC), None, datetime(1970, 1, 1, tzinfo=UTC)]),
        "local": [datetime(2026, 3, 1, 18, 30), None, None],
        "active": [True, False, None],
    }
)
UNCHANGED = (0, 0, 0, 3)


def retyped(**types):
    return CUSTOMERS.cast(pa.schema(field.with_type(types.get(field.name, field.type)) for field in CUSTOMERS.schema))


@pytest.fixture
def loaded(project):
    project.apply(CUSTOMERS)
    return project


@pytest.mark.parametrize(
    "options",
    [{"compression": codec} for codec in ("none", "gzip", "brotli", "lz4", "zstd")]
    + [
        {"use_deprecated_int96_timestamps": True},
        {"version": "1.0", "coerce_timestamps": "ms"},
        {"data_page_version": "2.0", "write_page_index": True, "row_group_size": 1},
        {"use_dictionary": False, "column_encoding": {"id": "DELTA_BINARY_PACKED", "ratio": "BYTE_STREAM_SPLIT"}},
        {"write_statistics": False, "store_schema": False, "store_decimal_as_integer": True},
    ],
    ids=str,
)
def test_an_encoding_alone_makes_no_version(loaded, options):
    assert loaded.apply(loaded.write(CUSTOMERS, **options)) == UNCHANGED


@pytest.mark.parametrize(
    "types",
    [
        {"id": pa.uint8(), "seen": pa.timestamp("ns", "Asia/Tokyo"), "local": pa.timestamp("s")},
        {"id": pa.uint64(), "Full Name": pa.large_string(), "born": pa.date64()},
        {"Full Name": pa.string_view(), "a.b": pa.dictionary(pa.int8(), pa.string())},
        {"credit": pa.decimal256(50, 10), "id": pa.float64()},
    ],
    ids=str,
)
def test_another_type_for_the_same_values_makes_no_version(loaded, types):
    assert loaded.apply(retyped(**types)) == UNCHANGED


def write_pandas(path):
    frame = CUSTOMERS.to_pandas().iloc[[2, 0, 1]]
    frame.to_csv(path) if path.suffix == ".csv" else frame.astype({"a.b": "category"}).to_parquet(path)


def write_polars(path):
    frame = pl.DataFrame(CUSTOMERS)
    frame.write_csv(path) if path.suffix == ".csv" else frame.write_parquet(path)


def write_duckdb(path):
    duckdb.sql(f"COPY (FROM CUSTOMERS) TO '{path}'")


def write_pyarrow(path):
    import pyarrow.csv
    import pyarrow.parquet

    (pyarrow.csv.write_csv if path.suffix == ".csv" else pyarrow.parquet.write_table)(CUSTOMERS, path)


@pytest.mark.parametrize("extension", [".parquet", ".csv"])
@pytest.mark.parametrize("write", [write_pandas, write_polars, write_duckdb, write_pyarrow])
def test_every_writer_gives_the_same_table(project, write, extension):
    path = project.path(extension)
    write(path)
    assert project.apply(path) == (3, 0, 0, 0)
    assert project.apply(CUSTOMERS) == UNCHANGED
    assert project.apply(path, "--as-of", 3) == UNCHANGED
    assert project.read().column_names == [*CUSTOMERS.column_names, "valid_from", "valid_to", "is_current"]


def test_spark_folders_and_int96_in_the_year_9999(loaded, spark):
    frame = spark.createDataFrame(CUSTOMERS.drop_columns("local")).repartition(2)
    frame = frame.selectExpr("*", "CASE id WHEN 1 THEN TIMESTAMP_NTZ '2026-03-01 18:30:00' END AS local")
    for write in (
        frame.write.partitionBy("active").parquet,
        frame.write.option("header", True).option("escape", '"').csv,
    ):
        path = loaded.path("")
        write(str(path))
        assert loaded.apply(path) == UNCHANGED
    path = loaded.path("")
    frame.selectExpr("*", "TIMESTAMP '9999-12-31 23:59:59.999999' AS until").write.parquet(str(path))
    assert loaded.apply(path) == (0, 3, 0, 0)
    assert loaded.read("--current")["until"][0].as_py() == datetime(9999, 12, 31, 23, 59, 59, 999999, UTC)
    assert_all_agree(loaded, [delta_rs, duck, polars, spark_reader(spark)])


def test_a_uuid_is_its_text_and_other_fixed_binaries_are_bytes(project):
    key, path = uuid.UUID(int=7), project.path()
    duckdb.sql(f"COPY (SELECT UUID '{key}' AS id, 'abc'::BLOB AS code, NULL AS later) TO '{path}'")
    project.apply(path)
    same = {"id": [str(key)], "code": pa.array([b"abc"], pa.binary(3)), "later": pa.nulls(1)}
    assert project.apply(same) == (0, 0, 0, 1)
    assert project.apply(same | {"later": ["now it has text"]}) == (0, 1, 0, 0)
    assert project.read("--current").select(["id", "code"]).to_pylist() == [{"id": str(key), "code": b"abc"}]
    assert_all_agree(project, [delta_rs, duck, polars])


def test_a_drop_without_rows_is_still_a_version(project):
    project.configure("key = ['id']", "mode = 'changes'", "time.type = 'integer'")
    assert project.apply(CUSTOMERS.slice(0, 0)) == (0, 0, 0, 0)
    assert project.apply(CUSTOMERS) == (3, 0, 0, 0)
    assert_all_agree(project, [delta_rs, duck, polars])


def test_nested_columns_are_read_by_all(project, spark):
    project.environment["ANNALS_TUNING"] = "large_file_rows=1"
    tags = pa.map_(pa.string(), pa.list_(pa.int32()))
    first = {"id": [1, 2], "place": [{"city": "Oslo"}, None], "tags": pa.array([[("a", [1, None])], []], tags)}
    project.apply(first)
    assert project.apply(first | {"place": [{"zip": 150, "CITY": "Oslo"}, None]}) == (0, 1, 0, 1)
    assert_all_agree(project, [delta_rs, duck, polars, spark_reader(spark)])
