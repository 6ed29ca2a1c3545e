"""A table that is taken over keeps every value and every constraint, and its old tools go on working."""

import json
import os
import time
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from readers import assert_all_agree, delta_rs, rows, spark_reader

HISTORY = "valid_from BIGINT, valid_to BIGINT, is_current BOOLEAN"
OPEN = "1, NULL, true"


@pytest.fixture(autouse=True)
def changes(project):
    project.configure("key = ['id']", "mode = 'changes'", "time.type = 'integer'", "missing_columns = 'keep'")
    project.drops = 1


@pytest.fixture
def sql(project, spark):
    """Runs statements, in which $t is the table, and returns the last one's rows."""

    def run(*statements):
        for statement in statements:
            spark.catalog.clearCache()
            found = spark.sql(statement.replace("$t", f"delta.`{project.lake}`")).collect()
        return [tuple(row) for row in found]

    before = spark.conf.getAll
    yield run
    for name, value in spark.conf.getAll.items():
        if name not in before:
            spark.conf.unset(name)
        elif before[name] != value:
            spark.conf.set(name, before[name])


def history(**columns):
    count = len(columns["id"])
    spans = {"valid_from": [1] * count, "valid_to": pa.nulls(count, pa.int64()), "is_current": [True] * count}
    return pa.table(columns | spans)


def actions(project, version, kind):
    lines = (project.lake / f"_delta_log/{version:020}.json").read_text().splitlines()
    return [action[kind] for action in map(json.loads, lines) if kind in action]


def assert_rejected(project, drop, words):
    """By a dry run as by a real one."""
    for flags in [["--dry-run"], []]:
        assert words in project.run("apply", "t", project.write(drop), "--as-of", 9, *flags, code=65)


@pytest.mark.sample(3)
@pytest.mark.parametrize("zone", ["UTC", "America/Los_Angeles", "Asia/Kolkata"])
@pytest.mark.parametrize("encoding", ["INT96", "TIMESTAMP_MICROS"])
def test_the_legacy_calendar_keeps_its_dates(project, sql, zone, encoding):
    days = [
        "0001-01-02",
        "1000-02-28",
        "1500-03-01",
        "1582-10-04",
        "1582-10-15",
        "1850-06-01",
        "1899-12-30",
        "1970-01-01",
    ]
    values = [
        f"({at}, DATE '{day}', TIMESTAMP '{day} 01:02:03.4', array(DATE '{day}'), 'a', {OPEN})"
        for at, day in enumerate(days)
    ]
    everything = "SELECT id, string(d), string(t), string(a) FROM $t WHERE is_current ORDER BY id"
    before = sql(
        f"SET spark.sql.session.timeZone = {zone}",
        f"SET spark.sql.parquet.outputTimestampType = {encoding}",
        "SET spark.sql.parquet.datetimeRebaseModeInWrite = LEGACY",
        "SET spark.sql.parquet.int96RebaseModeInWrite = LEGACY",
        f"CREATE TABLE $t (id BIGINT, d DATE, t TIMESTAMP, a ARRAY<DATE>, v STRING, {HISTORY}) USING delta",
        f"INSERT INTO $t SELECT /*+ REPARTITION(1) */ * FROM VALUES {', '.join(values)}",
        "SET spark.sql.parquet.datetimeRebaseModeInRead = EXCEPTION",
        everything,
    )
    assert project.read("--key", "d=0001-01-02")["id"].to_pylist() == [0]
    assert project.apply({"id": [0], "v": ["b"]}) == (0, 1, 0, 0)
    assert sql(everything) == before
    project.run("compact", "t")
    assert sql(everything) == before


PARTITION_VALUES = {
    "STRING": ["' a/b=c%é '", "'null'"],
    "TINYINT": ["-128", "7"],
    "BOOLEAN": ["true", "false"],
    "DOUBLE": ["double('-Infinity')", "double('NaN')", "1e-20", "1.5e30"],
    "FLOAT": ["float('Infinity')", "0.1"],
    "DECIMAL(20,10)": ["0", "0.00000001", "-1234567890.5"],
    "DATE": ["DATE '0001-01-01'", "DATE '9999-12-31'"],
    "TIMESTAMP": ["TIMESTAMP '2026-01-02 03:04:05.000006'", "TIMESTAMP '1969-12-31'"],
    "TIMESTAMP_NTZ": ["TIMESTAMP_NTZ '2026-01-02 03:04:05.678'", "TIMESTAMP_NTZ '1969-12-31'"],
    "BINARY": ["binary('ab')", "X'01c3a9'"],
}


@pytest.mark.sample(3)
@pytest.mark.parametrize("kind", PARTITION_VALUES)
def test_every_kind_of_partition_value_stays(project, spark, sql, kind):
    values = [
        f"({at}, CAST({value} AS {kind}), 'a', {OPEN})" for at, value in enumerate([*PARTITION_VALUES[kind], "NULL"])
    ]
    everything = "SELECT id, string(p) FROM $t WHERE is_current ORDER BY id"
    before = sql(
        f"CREATE TABLE $t (id BIGINT, p {kind}, v STRING, {HISTORY}) USING delta PARTITIONED BY (p)",
        f"INSERT INTO $t VALUES {', '.join(values)}",
        everything,
    )
    assert project.apply({"id": range(len(values)), "v": ["b"] * len(values)})[1] == len(values)
    assert sql(everything) == before
    project.run("compact", "t")
    assert sql("OPTIMIZE $t", everything) == before
    own, newest = project.read(), DeltaTable(project.lake).version()
    assert rows(spark_reader(spark)(project.lake, newest, "true"), own.schema) == rows(own)


def test_a_partition_value_that_the_log_cannot_hold_is_rejected(project, sql):
    sql(f"CREATE TABLE $t (id BIGINT, p BINARY, {HISTORY}) USING delta PARTITIONED BY (p)")
    assert_rejected(project, {"id": [1], "p": [b"\xff"]}, "not UTF-8")
    assert_rejected(project, {"id": [1], "p": [b""]}, "empty string")


def test_varchar_and_char_keep_their_lengths(project, sql):
    columns = "v VARCHAR(3), s STRUCT<note: STRING, codes: ARRAY<CHAR(2)>>"
    sql(f"CREATE TABLE $t (id BIGINT, {columns}, {HISTORY}) USING delta")
    fitting = {"id": [1], "v": ["æøå"], "s": [{"note": "of any length", "codes": ["NO"]}]}
    assert_rejected(project, fitting | {"v": ["four"]}, "column `v`, row 1")
    assert_rejected(project, fitting | {"s": [{"note": "", "codes": ["NO", "SWE"]}]}, "SWE")
    assert_rejected(project, fitting | {"s": [{"note": "", "codes": ["SWE"], "new": 1}]}, "has new fields")
    project.apply(fitting)
    project.apply(fitting | {"id": [2], "new": [1]})
    assert_rejected(project, fitting | {"v": ["four"]}, "3 characters")
    assert sql("OPTIMIZE $t", "SELECT v FROM $t") == [("æøå",)] * 2


def test_statistics_that_are_kept_only_as_structs_survive_a_rollback(project, sql):
    properties = (
        "delta.checkpoint.writeStatsAsJson = false, delta.checkpoint.writeStatsAsStruct = true, "
        "delta.checkpointInterval = 1, delta.enableDeletionVectors = true"
    )
    sql(
        f"CREATE TABLE $t (id BIGINT, v STRING, {HISTORY}) USING delta TBLPROPERTIES ({properties})",
        f"INSERT INTO $t SELECT id, 'a', {OPEN} FROM range(0, 20000, 1, 1)",
        "DELETE FROM $t WHERE id = 0",
    )
    project.configure("key = ['id']", "mode = 'changes'", "time.type = 'integer'", "deletion_vectors = true")
    for key in range(1, 10):
        project.apply({"id": [key], "v": ["b"]})
    assert (project.lake / f"_delta_log/{10:020}.checkpoint.parquet").exists()
    assert sql("SELECT count(*) FROM $t WHERE id < 5") == [(8,)]
    project.run("rollback", "t", "--to-version", 2)
    for version in (3, 12):
        marked = next(add for add in actions(project, version, "add") if add.get("deletionVector"))
        stats = json.loads(marked["stats"])
        assert (stats["numRecords"], stats["maxValues"]["id"], stats["tightBounds"]) == (20000, 19999, False)
    assert sql("DELETE FROM $t WHERE id = 5", "SELECT count(*), min(id) FROM $t") == [(19998, 1)]


def test_a_table_whose_feature_spark_has_dropped_is_continued(project, sql):
    sql(
        f"CREATE TABLE $t (id BIGINT, v STRING, {HISTORY}) USING delta TBLPROPERTIES (delta.columnMapping.mode = 'name')",
        f"INSERT INTO $t VALUES (1, 'a', {OPEN})",
        "ALTER TABLE $t DROP FEATURE columnMapping",
    )
    assert project.apply({"id": [1], "v": ["b"]}) == (0, 1, 0, 0)
    project.run("vacuum", "t", "--retain", "0s")
    # Hadoop's checksum of the `_last_checkpoint` that Spark wrote would no longer fit.
    assert not (project.lake / "_delta_log/._last_checkpoint.crc").exists()
    assert sql("SELECT v FROM $t WHERE is_current") == [("b",)]


def test_a_spark_checkpoint_without_the_txn_action_loses_no_record(project, sql):
    project.apply({"id": [1], "v": ["A"]}, "--as-of", 1)
    drop = project.write({"id": [1], "v": ["A"]})
    project.apply(drop, "--as-of", 9)
    sql(
        "ALTER TABLE $t SET TBLPROPERTIES (delta.setTransactionRetentionDuration = 'interval 0 days', delta.checkpointInterval = 1)"
    )
    assert b"already applied" in project.run("apply", "t", drop, "--as-of", 9)


def test_names_with_outer_spaces_keep_their_values(project):
    write_deltalake(project.lake, history(id=[1, 2], **{" v ": ["a", "b"], "s": [[{"x ": 1}], [{"x ": 2}]]}))
    assert project.apply({"id": [2], "v": ["c"], "s": [[{"x": 3, "y": 4}]]}) == (0, 1, 0, 0)
    project.run("compact", "t")
    found = delta_rs(project.lake, 2, "true").to_pylist()
    assert sorted((row[" v "], row["s"][0]["x "]) for row in found) == [("a", 1), ("b", 2), ("c", 3)]


def test_two_columns_that_differ_only_in_outer_spaces_are_refused(project):
    write_deltalake(project.lake, history(id=[1], **{"v": ["a"], "v ": ["b"]}))
    assert "outer spaces" in project.run("check", code=1)


def test_a_timestamp_has_the_zone_of_the_table_whatever_its_file_says(project):
    zoned = history(id=[1], t=[datetime(2026, 1, 1, tzinfo=UTC)], v=["a"])
    write_deltalake(project.lake, zoned)
    (add,) = actions(project, 0, "add")
    pq.write_table(history(id=[1], t=[datetime(2026, 1, 1)], v=["a"]), path := project.lake / add["path"])
    entry = project.lake / f"_delta_log/{0:020}.json"
    entry.write_text(entry.read_text().replace(f'"size":{add["size"]}', f'"size":{path.stat().st_size}'))
    project.apply({"id": [1], "v": ["b"]})
    assert delta_rs(project.lake, 1, "true")["t"].to_pylist() == zoned["t"].to_pylist() * 2


def not_null(table, name):
    at = table.schema.get_field_index(name)
    return table.cast(table.schema.set(at, table.schema.field(at).with_nullable(False)))


def test_a_null_beside_nan_stays_out_of_a_not_null_column(project):
    write_deltalake(project.lake, not_null(history(id=[1], v=[1.0]), "v"))
    assert_rejected(project, {"id": [2, 3], "v": [None, float("nan")]}, "NOT NULL")
    assert project.apply({"id": [3], "v": [float("nan")]}) == (1, 0, 0, 0)


def test_check_fails_on_a_not_null_column_that_new_rows_would_leave_null(project):
    write_deltalake(project.lake, not_null(history(id=[1], dbt_scd_id=["0cc175"]), "dbt_scd_id"))
    project.configure("key = ['id']", "mode = 'changes'", "time.type = 'integer'", "exclude = ['dbt_scd_id']")
    assert "`dbt_scd_id` NOT NULL" in project.run("check", code=78)
    assert_rejected(project, {"id": [2]}, "NOT NULL")


def test_a_property_is_true_in_any_letter_case(project):
    write_deltalake(project.lake, history(id=[1]), configuration={"delta.appendOnly": "TRUE"})
    assert "does not support" in project.run("check", code=1)


def test_the_change_data_feed_of_the_past_stays_readable(project):
    write_deltalake(
        project.lake,
        history(id=[1], v=[Decimal("1.5")], d=[date(2026, 1, 1)]),
        configuration={"delta.enableChangeDataFeed": "true"},
    )
    DeltaTable(project.lake).update({"v": "2.5"})
    DeltaTable(project.lake).alter.set_table_properties({"delta.enableChangeDataFeed": "false"})
    project.configure("key = ['id']", "mode = 'snapshot'", "time.type = 'integer'", "deletion_vectors = true")
    project.apply({"id": [1], "v": [Decimal("3.5")], "d": [date(2026, 1, 1)]})
    assert "changeDataFeed" in DeltaTable(project.lake).protocol().writer_features
    for path in project.lake.rglob("*"):
        os.utime(path, (time.time() - 2 * 86_400,) * 2)
    (changed,) = (project.lake / file["path"] for file in actions(project, 1, "cdc"))
    project.run("vacuum", "t")
    assert changed.exists()
    assert_all_agree(project, [delta_rs])
    project.run("vacuum", "t", "--retain", "0s")
    assert not changed.exists()


def test_a_page_with_a_wrong_checksum_is_rejected(project):
    options = {"write_page_checksum": True, "compression": "none", "write_statistics": False}
    drop = project.write({"id": [1], "v": ["amount 100"]}, **options)
    project.run("apply", "t", drop, "--as-of", 1, "--dry-run")
    drop.write_bytes(drop.read_bytes().replace(b"amount 100", b"amount 900"))
    assert "checksum" in project.run("apply", "t", drop, "--as-of", 1, code=65)
