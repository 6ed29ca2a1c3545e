"""Delta tables of delta-rs and Spark, followed as a `source` and applied as drops."""

import json
import re
import shutil
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

FEED = {"delta.enableChangeDataFeed": "true"}
MODES = ["snapshot", "changes"]


def follow(project, mode, *more):
    project.configure("key = ['id']", f"mode = '{mode}'", "source = 'bronze'", *more)
    return project.folder / "bronze"


def write(source, rows, **options):
    table = pa.table({"id": list(rows), "v": list(rows.values())})
    write_deltalake(source, table, **{"mode": "append"} | options)


def take(project):
    return [json.loads(line)["drop"] for line in project.run("run", "--once", "--json").splitlines()]


def current(project, *columns):
    return sorted(tuple(row[name] for name in ("id", *columns)) for row in project.read("--current").to_pylist())


def history(project):
    """Each version's key, its value, and whether it is open."""
    rows = sorted(project.read().to_pylist(), key=lambda row: (row["id"], row["valid_from"]))
    return [(row["id"], row["v"], row["valid_to"] is None) for row in rows]


def test_the_manuals_example(project):
    page = (Path(__file__).parents[2] / "docs/reference/feeds/delta_source.md").read_text()
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", page, re.S))
    (project.folder / "annals.toml").write_text(blocks["toml"])
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(project.folder)
        exec(blocks["python"], {})
    printed = [project.run(*line.split()[1:]) for line in blocks["sh"].splitlines()]
    assert sorted(printed[-1].decode().splitlines()) == sorted(blocks["text"].splitlines())


@pytest.mark.parametrize("mode", MODES)
def test_history_follows_every_kind_of_commit(project, mode):
    source = follow(project, mode, "source_start = 'oldest'")
    write(source, {1: "A", 2: "A", 3: "A"}, configuration=FEED)
    write(source, {4: "A"})
    DeltaTable(source).optimize.compact()
    DeltaTable(source).update({"v": "'B'"}, predicate="id = 1")
    DeltaTable(source).update({"id": "20"}, predicate="id = 2")
    DeltaTable(source).delete("id = 3")
    write(source, {1: "B", 4: "C", 20: "A"}, mode="overwrite")
    assert take(project) == [f"version {number}" for number in (0, 1, 3, 4, 5, 6)]
    closed = [(1, "A", False), (2, "A", False), (3, "A", False), (4, "A", False)]
    assert history(project) == sorted([*closed, (1, "B", True), (4, "C", True), (20, "A", True)])
    committed = {entry["version"]: entry["timestamp"] for entry in DeltaTable(source).history()}
    [moved] = [row for row in project.read().to_pylist() if row["id"] == 20]
    assert round(moved["valid_from"].timestamp() * 1000) == committed[4]

    write_deltalake(source, pa.table({"id": [5], "v": ["A"], "tier": [1]}), mode="append", schema_mode="merge")
    assert take(project) == ["version 7"]
    assert current(project, "tier") == [(1, None), (4, None), (5, 1), (20, None)]
    assert take(project) == []
    project.run("verify", "t")


def test_rows_with_their_own_times_are_deleted_at_the_commit(project):
    source = follow(project, "changes", "time.column = 'at'")
    at = pa.array([datetime(2026, 1, 1)] * 2, pa.timestamp("us", "UTC"))
    write_deltalake(source, pa.table({"id": [1, 2], "v": ["A", "A"], "at": at}), configuration=FEED)
    take(project)
    DeltaTable(source).update({"v": "'B'", "at": "'2026-01-02T00:00:00Z'"}, predicate="id = 1")
    DeltaTable(source).delete("id = 2")
    take(project)
    assert history(project) == [(1, "A", False), (1, "B", True), (2, "A", False)]


def test_a_log_of_changes_marks_its_own_deletions_and_may_be_trimmed(project):
    source = follow(project, "changes", "deletes.column = 'op'")
    write_deltalake(source, pa.table({"id": [1, 2], "v": ["A", "A"], "op": ["I", "I"]}), configuration=FEED)
    take(project)
    write_deltalake(source, pa.table({"id": [2], "v": ["A"], "op": ["D"]}), mode="append")
    DeltaTable(source).delete("op = 'I'")
    take(project)
    assert current(project) == [(1,)]


def test_without_a_change_feed_only_appends_are_changes(project):
    source = follow(project, "changes")
    write(source, {1: "A"})
    write(source, {2: "A"})
    assert take(project) == ["version 1"]
    write(source, {1: "B"})
    DeltaTable(source).optimize.compact()
    assert take(project) == ["version 2"]
    DeltaTable(source).delete("id = 2")
    said = project.run("run", "--once", code=1)
    assert "version 4" in said and "delta.enableChangeDataFeed" in said
    assert current(project, "v") == [(1, "B"), (2, "A")]


def vacuum(source):
    DeltaTable(source).vacuum(retention_hours=0, enforce_retention_duration=False, dry_run=False)


def test_a_vacuum_past_the_last_version_is_a_fault_whose_remedy_works(project):
    source = follow(project, "snapshot", "source_start = 'oldest'")
    for value in "AB":
        write(source, {1: value}, mode="overwrite")
    vacuum(source)
    assert take(project) == ["version 1"]
    for value in "CD":
        write(source, {1: value}, mode="overwrite")
    vacuum(source)
    said = project.run("run", "--once", code=1)
    assert "vacuumed" in said
    Path(re.search(r"delete (\S+source.json)", said)[1]).unlink()
    take(project)
    assert history(project) == [(1, "B", False), (1, "D", True)]


def test_another_table_in_the_same_place_is_a_fault(project):
    source = follow(project, "snapshot")
    write(source, {1: "A"})
    take(project)
    shutil.rmtree(source)
    write(source, {2: "A"})
    assert "not the table that was followed" in project.run("run", "--once", code=1)


def test_a_rejected_change_holds_the_table_until_its_note_is_deleted(project):
    source = follow(project, "changes", "source_start = 'oldest'")
    for rows in ({1: "A"}, {None: "A", 2: "A"}, {3: "A"}):
        write(source, rows)
    project.run("run", "--once", code=65)
    [note] = (project.lake / "_annals/staging/rejected").iterdir()
    assert json.loads(note.read_text())["drop"] == "version 1"
    assert take(project) == []
    follow(project, "changes", "null_keys = true")
    note.unlink()
    assert take(project) == ["version 1", "version 2"]


def test_a_folder_is_applied_as_its_newest_version_with_typed_partitions(project):
    source = project.folder / "bronze"
    rows = {"id": [1, 2], "v": ["A", "A"], "day": [date(2026, 1, 1), None], "code": ["007", "a/b"], "on": [True, False]}
    write_deltalake(source, pa.table(rows), partition_by=["day", "code", "on"])
    DeltaTable(source).update({"v": "'B'"}, predicate="id = 1")
    assert project.apply(source, "--as-of", 1) == (2, 0, 0, 0)
    expected = [(1, "B", date(2026, 1, 1), "007", True), (2, "A", None, "a/b", False)]
    assert current(project, "v", "day", "code", "on") == expected
    assert b"already" in project.run("apply", "t", source, "--as-of", 1)
    DeltaTable(source).restore(0)
    assert project.apply(source, "--as-of", 1)[:3] == (0, 1, 0)
    assert "cluster" in project.run("drive", "t", source, "--as-of", 2, code=65)
    DeltaTable(source).delete()
    assert project.apply(source, "--as-of", 2, "--allow-deletes") == (0, 0, 2, 0)


def test_a_history_is_imported_from_a_folder(project):
    source = project.folder / "old"
    rows = {"id": [1, 1, 2], "v": ["A", "B", "X"], "valid_from": [1, 2, 1], "valid_to": [2, None, None]}
    write_deltalake(source, pa.table(rows))
    DeltaTable(source).delete("id = 2")
    project.run("import", "t", source)
    assert history(project) == [(1, "A", False), (1, "B", True)]


@pytest.mark.parametrize("mode", MODES)
def test_sparks_deletion_vectors_and_mapped_columns(project, spark, mode):
    table = f"delta.`{follow(project, mode, 'source_start = ' + repr('oldest'))}`"
    features = FEED | {"delta.enableDeletionVectors": "true", "delta.columnMapping.mode": "name"}
    properties = ", ".join(f"'{name}' = '{value}'" for name, value in features.items())
    columns = "id long, v string, `list price` decimal(5, 2)"
    for statement in [
        f"CREATE TABLE {table} ({columns}) USING delta PARTITIONED BY (`list price`) TBLPROPERTIES ({properties})",
        f"INSERT INTO {table} SELECT id, 'A', 1.5 FROM range(1, 6, 1, 1)",
        f"DELETE FROM {table} WHERE id = 2",
        f"UPDATE {table} SET v = 'B' WHERE id = 3",
        f"DELETE FROM {table} WHERE id = 4",
    ]:
        spark.sql(statement)
    assert list((project.folder / "bronze").rglob("deletion_vector_*"))
    assert take(project) == [f"version {number}" for number in (1, 2, 3, 4)]
    assert current(project, "v", "list price") == [(id, v, Decimal("1.50")) for id, v in [(1, "A"), (3, "B"), (5, "A")]]
    assert len(history(project)) == 6


def position(project):
    return project.lake / "_annals/staging/source.json"


def test_starting_again_takes_the_whole_of_a_version_whose_changes_were_taken(project):
    source = follow(project, "changes", "source_start = 'oldest'")
    for key in (1, 2):
        write(source, {key: "A"})
    take(project)
    project.run("rollback", "t", "--to-version", 0)
    write(source, {3: "A"})
    take(project)
    assert current(project) == [(1,)]
    project.run("dismiss", "t")
    take(project)
    assert current(project) == [(1,), (3,)]
    position(project).unlink()
    take(project)
    assert current(project) == [(1,), (2,), (3,)]


def test_an_emptied_version_does_not_hide_a_vacuum(project):
    source = follow(project, "snapshot", "source_start = 'oldest'")
    for key in range(4):
        write(source, {key: "A"})
        DeltaTable(source).delete()
    write(source, {9: "A"})
    vacuum(source)
    assert take(project) == ["version 8"]


def test_versions_without_data_may_leave_the_log(project):
    source = follow(project, "changes")
    for key in (1, 2):
        write(source, {key: "A"})
    take(project)
    DeltaTable(source).optimize.compact()
    DeltaTable(source).alter.set_table_properties({"delta.logRetentionDuration": "interval 0 seconds"})
    assert take(project) == []
    DeltaTable(source).create_checkpoint()
    DeltaTable(source).cleanup_metadata()
    assert not (source / f"_delta_log/{2:020}.json").exists()
    write(source, {3: "A"})
    assert take(project) == ["version 4"]


def test_a_deletion_has_no_integer_time(project):
    source = follow(project, "changes", "time.column = 'v'")
    write(source, {1: 1, 2: 1}, configuration=FEED)
    take(project)
    DeltaTable(source).update({"v": "2"}, predicate="id = 1")
    DeltaTable(source).delete("id = 2")
    project.run("run", "--once", code=65)
    [note] = (project.lake / "_annals/staging/rejected").iterdir()
    assert "version 2: the source has deleted id=2" in note.read_text()
    assert current(project) == [(1,), (2,)]


def test_init_takes_a_folder_as_its_sample(project):
    write(project.folder / "bronze", {1: "A", 2: "A"})
    (project.folder / "annals.toml").unlink()
    assert 'key = ["id"]' in project.run("init", "bronze").decode()


def test_a_source_that_is_emptied_and_reloaded_with_its_old_times_is_live_again(project):
    project.configure("key = ['id']", "mode = 'changes'", "source = 'source'", "time.column = 't'")
    source, moment = project.folder / "source", pa.timestamp("us", "UTC")
    old = pa.table({"id": [1, 2], "t": pa.array([1_767_225_600_000_000] * 2, moment)})
    write_deltalake(source, old, configuration={"delta.enableChangeDataFeed": "true"})
    project.run("run", "--once")
    DeltaTable(source).delete()
    write_deltalake(source, old.slice(1), mode="append")
    project.run("run", "--once")
    assert project.run("read", "t", "--current", "--format", "csv", "--columns", "id").split() == [b"id", b"2"]
