"""Types that Delta lacks, and pandas' indexes, as their real writers store them."""

import csv
import json
from datetime import time, timedelta
from decimal import Decimal

import duckdb
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pytest
from formats import first_load, refusal

ENGINES = ["pyarrow", "fastparquet", "feather"]
LONG = timedelta(days=1, hours=1, minutes=1, seconds=1)
MICROSECONDS = [90_061_000_000, -5_000_000, None]


def from_pandas(project, frame, engine):
    path = project.path(".feather" if engine == "feather" else ".parquet")
    frame.to_feather(path) if engine == "feather" else frame.to_parquet(path, engine=engine)
    return path


def from_pyarrow(project, rows, extension):
    if extension == ".parquet":
        return project.write(rows)
    pyarrow.feather.write_feather(pa.table(rows), path := project.path(extension))
    return path


def from_duckdb(project, query):
    duckdb.sql(f"COPY ({query}) TO '{(path := project.path())}'")
    return path


@pytest.mark.parametrize("engine", ENGINES)
def test_an_unnamed_index_is_not_data(project, engine):
    rows = {"id": [1, 2, 3], "v": list("abc")}
    assert first_load(project, from_pandas(project, pd.DataFrame(rows, [5, 9, 2]), engine)) == rows
    for index in ([1, 7, 3], list("xyz"), pd.RangeIndex(10, 13)):
        assert project.apply(from_pandas(project, pd.DataFrame(rows, index), engine)) == (0, 0, 0, 3)


@pytest.mark.parametrize("index", [pd.Index([2, 5, 9]), pd.RangeIndex(1, 4), pd.RangeIndex(10, 40, 10)], ids=str)
@pytest.mark.parametrize("engine", ENGINES)
def test_a_named_index_is_a_column(project, engine, index):
    frame = pd.DataFrame({"v": list("abc")}, index.rename("id"))
    assert first_load(project, from_pandas(project, frame, engine)) == {"id": list(index), "v": list("abc")}


@pytest.mark.parametrize("engine", ENGINES)
def test_an_ordinary_column_called_index_is_data(project, engine):
    rows = {"id": [1, 2, 3], "index": [5, 9, 2]}
    assert first_load(project, from_pandas(project, pd.DataFrame(rows), engine)) == rows


@pytest.mark.parametrize("extension", [".parquet", ".arrow"])
def test_durations_are_microseconds_in_every_unit(project, extension):
    for unit in ("s", "ms", "us", "ns"):
        rows = {"id": [1, 2, 3], "took": pa.array([LONG, timedelta(seconds=-5), None], pa.duration(unit))}
        assert first_load(project, from_pyarrow(project, rows, extension))["took"] == MICROSECONDS, unit
    assert project.read().num_rows == 3


@pytest.mark.parametrize("engine", ENGINES)
def test_a_pandas_timedelta_is_a_duration(project, engine):
    # fastparquet marks these as times of day. It writes whole seconds wrongly, so those are left out.
    for unit in ("ms", "us", "ns"):
        frame = pd.DataFrame({"id": [1, 2, 3], "took": pd.to_timedelta([LONG, "-5s", None]).as_unit(unit)})
        assert first_load(project, from_pandas(project, frame, engine))["took"] == MICROSECONDS, unit


@pytest.mark.parametrize("extension", [".parquet", ".arrow"])
def test_times_of_day_are_text_in_every_unit(project, extension):
    for kind in (pa.time32("s"), pa.time32("ms"), pa.time64("us"), pa.time64("ns")):
        rows = {"id": [1, 2, 3], "opens": pa.array([time(0), time(8, 30, 5), None], kind)}
        assert first_load(project, from_pyarrow(project, rows, extension))["opens"] == ["00:00:00", "08:30:05", None]
    assert project.read().num_rows == 3


@pytest.mark.parametrize("extension", [".parquet", ".arrow"])
def test_a_decimal_of_over_38_digits_is_text(project, extension):
    texts = ["1234567890" * 5 + ".25", "-0.01", None]
    rows = {"id": [1, 2, 3], "wei": pa.array([text and Decimal(text) for text in texts], pa.decimal256(60, 2))}
    assert first_load(project, from_pyarrow(project, rows, extension))["wei"] == texts


def test_duckdb_times_and_intervals(project):
    query = "SELECT 1 AS id, TIME '10:00:00.5' AS opens, INTERVAL '2 days 3.004 seconds' AS took"
    wanted = {"id": [1], "opens": ["10:00:00.500000"], "took": [172_803_004_000]}
    assert first_load(project, from_duckdb(project, query)) == wanted


def test_an_interval_of_months_has_no_length(project):
    assert "`took`" in refusal(project, from_duckdb(project, "SELECT 1 AS id, INTERVAL 1 MONTH AS took"))


@pytest.mark.parametrize("kind", ["DATE", "TIMESTAMP", "TIMESTAMPTZ", "TIMESTAMP_MS", "TIMESTAMP_NS"])
def test_infinity_keeps_its_meaning(project, kind):
    query = f"FROM (VALUES (1, 'infinity'::{kind}), (2, '-infinity'::{kind})) t(id, until)"
    project.apply(from_duckdb(project, query))
    assert project.apply(from_duckdb(project, query)) == (0, 0, 0, 2)
    lines = project.run("read", "t", "--format", "csv").decode().splitlines()
    assert {row["id"]: row["until"] for row in csv.DictReader(lines)} == {"1": "infinity", "2": "-infinity"}
    lines = project.run("read", "t", "--format", "jsonl").splitlines()
    assert {row["id"]: row["until"] for row in map(json.loads, lines)} == {1: "infinity", 2: "-infinity"}
