"""The worked cases through Spark, in several shards, and the file for spark-submit."""

import hmac
import json
import os
import subprocess
import sys
import tomllib
from datetime import UTC, datetime
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable
from readers import delta_rs, rows

import annals.spark

FILES = sorted(Path(os.environ.get("ANNALS_CASES", Path(__file__).parents[1] / "cases")).glob("*.toml"))
CASES = [case for file in FILES for case in tomllib.loads(file.read_text())["case"]]
TYPES = {"long": pa.int64(), "integer": pa.int32(), "decimal": pa.decimal128(20, 2), "date": pa.date32()}
TYPES |= {"timestamp": pa.timestamp("us", "UTC"), "timestamp_ntz": pa.timestamp("us")}


def column(cells, kind):
    cells = [None if cell == "NULL" else cell.strip("'") for cell in cells]
    if not pa.types.is_timestamp(kind):
        return pa.array(cells, pa.string()).cast(kind)
    times = [cell and datetime.fromisoformat(cell) for cell in cells]
    return pa.array([time and kind.tz and not time.tzinfo and time.replace(tzinfo=UTC) or time for time in times], kind)


def grid(text, schema=None):
    """A column has the type after its name, else the one in `schema`, else text."""
    lines = text.strip().replace(";", "\n").splitlines()
    header, *lines = [[cell.strip() for cell in line.split("|")] for line in lines]
    columns = {}
    for at, (name, _, kind) in enumerate(title.partition(":") for title in header):
        kind = schema.field(name).type if schema else TYPES.get(kind) or pa.type_for_alias(kind or "string")
        columns[name] = column([line[at] for line in lines], kind)
    return pa.table(columns)


def setting(value):
    pairs = isinstance(value, dict) and ", ".join(f"{json.dumps(name)} = {setting(own)}" for name, own in value.items())
    return f"{{ {pairs} }}" if pairs else json.dumps(value)


def assert_rows(project, text, surrogate):
    found = delta_rs(project.lake, None, "true")
    expected = grid(text, found.schema)
    assert sorted(found.column_names) == sorted(expected.column_names)
    # The same surrogates, but given in order of shard before key.
    for names in filter(None, [[name for name in found.column_names if name != surrogate], surrogate and [surrogate]]):
        assert rows(found.select(names)) == rows(expected.select(names))


@pytest.mark.sample(8)
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_case(project, spark, case):
    project.configure(*(f"{name} = {setting(value)}" for name, value in case["table"].items()))
    surrogate, version = case["table"].get("columns", {}).get("surrogate"), -1
    for number, step in enumerate(case["step"]):
        path = project.folder / step.get("name", f"drop{number}.parquet")
        pq.write_table(grid(step.get("drop") or step["import"]), path, row_group_size=2)
        options = {flag[2:].replace("-", "_"): True for flag in step.get("flags", [])}
        options |= {"as_of": step.get("as_of"), "shards": 4, "config": project.folder / "annals.toml"}
        if "import" in step:
            project.run("import", "t", path, code=65 if "rejected" in step else 0)
        elif "rejected" in step:
            with pytest.raises(annals.Rejected) as caught:
                annals.spark.apply(spark, "t", path, **options)
            assert [word for word in step["rejected"] if word.lower() not in str(caught.value).lower()] == []
        else:
            assert step.get("counts", {}).items() <= vars(annals.spark.apply(spark, "t", path, **options)).items()
        version += "rejected" not in step
        assert version == (DeltaTable(project.lake).version() if DeltaTable.is_deltatable(str(project.lake)) else -1)
        if "expect" in step:
            assert_rows(project, step["expect"], surrogate)
    assert_rows(project, case["expect"], surrogate)
    project.run("verify", "t")


def test_a_partitioned_table_of_spark_is_continued_from_a_folder_of_spark(project, spark):
    def customers(cities):
        return spark.range(100).selectExpr("id", "id % 3 AS region", f"{cities} AS city")

    opened = ["1L AS valid_from", "CAST(NULL AS LONG) AS valid_to", "true AS is_current"]
    customers("'Oslo'").selectExpr("*", *opened).write.format("delta").partitionBy("region").save(str(project.lake))
    customers("IF(id < 10, 'Bern', 'Oslo')").write.partitionBy("region").parquet(str(project.folder / "drop"))
    report = annals.spark.apply(spark, "t", project.folder / "drop", as_of=2, config=project.folder / "annals.toml")
    assert (report.version, report.changed, report.unchanged) == (1, 10, 90)
    own = project.read()
    assert own.num_rows == 110 and rows(
        spark.read.format("delta").load(str(project.lake)).toArrow(), own.schema
    ) == rows(own)
    project.run("verify", "t")


def test_rows_are_skipped_and_hashed_and_a_snapshot_goes_among_changes(project, spark, monkeypatch):
    monkeypatch.setenv("HASH_KEY", "Jefe")
    project.environment["HASH_KEY"] = "Jefe"
    transform = "transform = { id = ['trim', 'hash'], city = ['upper'] }"
    skip = "skip_rows.is_test = [true]"
    project.configure(
        "key = ['id']", "mode = 'changes'", "time.column = 't'", "hash_key = '${HASH_KEY}'", transform, skip
    )
    options = {"shards": 4, "config": project.folder / "annals.toml"}
    changes = {"id": [" a", "b", "c"], "city": ["Oslo", "Bern", "Rome"], "is_test": [False, False, True], "t": [1] * 3}
    annals.spark.apply(spark, "t", project.write(changes), **options)
    resync = project.write({"id": ["a", "b"], "city": ["oslo", "Bern"], "is_test": [False, True]})
    report = annals.spark.apply(spark, "t", resync, snapshot=True, as_of=2, **options)
    assert (report.unchanged, report.deleted) == (1, 1)
    a, b = (hmac.new(b"Jefe", key, "sha256").hexdigest() for key in (b"a", b"b"))
    found = {row["id"]: (row["city"], row["valid_to"]) for row in project.read().to_pylist()}
    assert found == {a: ("OSLO", None), b: ("BERN", 2)}


def test_spark_submit(project):
    tools = Path(sys.executable).parent
    drops = [project.write({"id": [1, 2]}), project.write({"id": [1, None]})]
    command = [tools / "spark-submit", "--master", "local[2]", "--conf", "spark.ui.enabled=false"]
    command += [tools / "annals-spark.py", "t", *drops, "--as-of", "1"]
    done = subprocess.run(command, cwd=project.folder, capture_output=True, text=True, timeout=600)
    reports = [json.loads(line) for line in done.stdout.splitlines() if line.startswith("{")]
    assert (done.returncode, [report["inserted"] for report in reports]) == (65, [2]), done.stderr
    assert "row 2: the key `id` is NULL" in done.stdout + done.stderr
