"""Spark, delta-rs, DuckDB and Polars read what `annals read` does, at every version of a table with a long life."""

import json
import math
import os
import time
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable
from readers import assert_all_agree, delta_rs, duck, polars, rows, spark_reader

END_OF_TIME = datetime(9999, 12, 31, 23, 59, 59, 999999, UTC)
WIDE = Decimal("12345678901234567890.01")

# Readers skip files by their statistics, so each of these finds a row only if a bound is right.
FILTERS = ["true", "id = 7", "is_current AND valid_from >= 3", "valid_to IS NULL", "text > 'zzzy'", "ratio > 100"]
TYPED_FILTERS = [
    "seen > TIMESTAMP '2026-01-01 00:00:00.000400+00:00' AND seen < TIMESTAMP '2026-01-02 00:00:00+00:00'",
    "seen > TIMESTAMP '9999-12-31 23:59:59.999+00:00'",
    f"money >= CAST('{WIDE}' AS DECIMAL(30, 2))",
    "born < DATE '1900-01-01'",
]


def drop(keys, at, number="score"):
    def column(special, plain, kind=None):
        return pa.array([special.get(key, plain) for key in keys], kind)

    return {
        "id": keys,
        "t": [at] * len(keys),
        number: pa.array([at] * len(keys), pa.int32()),
        "text": column({1: "z" * 200, 2: None}, "plain"),
        "ratio": column({3: math.nan, 4: math.inf}, 0.5),
        "seen": column({5: datetime(2026, 1, 1, 0, 0, 0, 500, UTC), 6: END_OF_TIME}, datetime(2020, 1, 1, tzinfo=UTC)),
        "money": column({7: WIDE}, Decimal("1.50"), pa.decimal128(30, 2)),
        "born": column({8: date(1700, 1, 1)}, date(2000, 1, 1)),
    }


def backdate(project):
    """Moves every commit so far some months back, as the log has it and as its files' times do."""
    for entry in sorted(project.lake.glob("_delta_log/*.json")):
        then = int((time.time() - 200 * 86_400 + int(entry.stem) * 86_400) * 1000)
        stamp = json.loads(entry.read_text().splitlines()[0])["commitInfo"]["timestamp"]
        entry.write_text(entry.read_text().replace(str(stamp), str(then)))
        os.utime(entry, (then / 1000, then / 1000))


@pytest.mark.sample(2)
@pytest.mark.parametrize("vectors", ["false", "true"])
def test_every_reader_agrees_at_every_version(project, spark, vectors):
    project.environment["ANNALS_TUNING"] = "large_file_rows=2"
    settings = ["key = ['id']", "mode = 'changes'", "time.column = 't'", f"deletion_vectors = {vectors}"]
    project.configure(*settings)

    def apply(*arguments):
        project.run("apply", "t", project.write(drop(*arguments)))

    apply(list(range(21)), 1)
    apply([20], 2)
    project.run("forget", "t", "--key", "id=20", "--yes")
    apply([1, 3, 5, 7], 5)
    apply([3, 6, 7, 8], 3)
    project.run("compact", "t")
    apply([2, 4], 7)
    project.run("rollback", "t", "--to-version", 4)
    (project.folder / "migrations/t").mkdir(parents=True)
    steps = "step = [{ widen = 'score', type = 'long' }, { rename = 'score', to = 'points' }]"
    (project.folder / "migrations/t/0001_points.toml").write_text(steps)
    apply([7, 9], 9, "points")
    backdate(project)
    project.run("vacuum", "t", "--retain", "4740h")
    apply([5, 6], 11)
    project.run("retract", "t", "drop4.parquet")
    project.run("correct", "t", "--key=id=7", "--set=ratio=200", "--from=2", "--to=6", "--reason=wrong")
    project.configure(*settings, "deletes.style = 'record'", "columns = { surrogate = 'sk', open_end = 99 }")
    project.run("rebuild", "t")
    assert "oldest is 2" in project.run("rollback", "t", "--to-version", 1, code=2)
    assert sorted(project.read("--version", 1)["id"].to_pylist()) == list(range(20))
    assert bool(list(project.lake.glob("deletion_vector_*"))) == (vectors == "true")

    versions = range(2, DeltaTable(project.lake).version() + 1)
    assert_all_agree(project, [delta_rs, duck, polars], FILTERS, versions)
    assert_all_agree(project, [delta_rs, duck], TYPED_FILTERS, versions)
    assert_all_agree(project, [spark_reader(spark)], ["true"], versions)
    assert_all_agree(project, [spark_reader(spark)], FILTERS + TYPED_FILTERS, [4, versions[-1]])
    if vectors == "false":
        own = project.read()
        assert rows(DeltaTable(project.lake).to_pyarrow_table(), own.schema) == rows(own)


def codecs_of(project):
    groups = (pq.read_metadata(path).row_group(0) for path in DeltaTable(project.lake).file_uris())
    return {group.column(at).compression for group in groups for at in range(group.num_columns)}


def test_compression_is_the_codec_of_all_new_files_and_a_property_of_the_table(project):
    settings = ("key = ['id']", "mode = 'snapshot'", "time.type = 'integer'")
    project.environment["ANNALS_TUNING"] = "large_file_rows=2"
    project.configure(*settings, "compression = 'zstd'")
    project.apply({"id": [1, 2, 3], "v": ["a", "b", "c"]})
    assert codecs_of(project) == {"ZSTD"}
    assert DeltaTable(project.lake).metadata().configuration["delta.parquet.compression.codec"] == "zstd"
    # Without the setting, the table keeps its property.
    project.configure(*settings)
    project.apply({"id": [1, 2, 3], "v": ["a", "b", "d"]})
    assert codecs_of(project) == {"ZSTD"}
    project.configure(*settings, "compression = 'snappy'")
    project.run("compact", "t")
    assert codecs_of(project) == {"SNAPPY"}


@pytest.mark.parametrize("settings", [(), ("deletion_vectors = true",), ("partition_by = ['part']",)], ids=str)
@pytest.mark.parametrize("flags", [(), ("--current",), ("--columns", "v,id"), ("--limit", "0")], ids=str)
def test_a_parquet_export_has_the_rows_whether_they_are_copied_or_encoded(project, settings, flags):
    project.environment["ANNALS_TUNING"] = "large_file_rows=2 row_group_rows=8"
    project.configure("key = ['id']", "mode = 'snapshot'", "time.type = 'integer'", *settings)
    for changed in (0, 5):
        ids = range(50)
        rows = {"id": ids, "v": [f"{key}" + "!" * (key < changed) for key in ids], "part": [key % 3 for key in ids]}
        project.apply(project.write(rows, row_group_size=10))
    project.run("read", "t", "--output", "rows.parquet", *flags)
    assert pq.read_table(project.folder / "rows.parquet").equals(project.read(*flags))
