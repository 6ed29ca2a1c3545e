"""The Python package, as the wheel installs it."""

import logging
import os
import re
import subprocess
import sys
from contextlib import closing
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from pathlib import Path

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from shop import PUBLISHED

import annals

ROWS = {"id": [1, 2, 3], "city": ["Oslo", None, "Zürich"], "limit": [Decimal("1.50"), None, Decimal("20.25")]}


@pytest.fixture(autouse=True)
def in_the_project(project, monkeypatch):
    monkeypatch.chdir(project.folder)


def counts(report):
    return report.inserted, report.changed, report.deleted, report.unchanged


def test_the_wheel_runs_the_demo_in_a_clean_environment(tmp_path):
    (wheel,) = Path(os.environ["ANNALS_DIST"]).glob("*.whl")
    subprocess.run([sys.executable, "-m", "venv", "clean"], check=True)
    subprocess.run(["clean/bin/pip", "install", "--quiet", "--no-index", "--no-deps", wheel], check=True)
    shown = subprocess.run(["clean/bin/annals", "demo"], env={}, check=True, capture_output=True, text=True).stdout
    assert "valid_from" in shown and list(tmp_path.glob("annals-demo/**/_delta_log/*.json"))
    assert list(tmp_path.glob("clean/lib/*/site-packages/annals/py.typed"))
    assert os.access("clean/bin/annals-spark.py", os.X_OK)


def test_every_kind_of_table_is_the_same_drop(project):
    table = pa.table(ROWS)
    assert counts(annals.apply("t", project.write(table), as_of=0)) == (3, 0, 0, 0)
    kinds = [
        str(project.write(table)),
        table,
        table.to_batches()[0],
        table.to_reader(1),
        pd.DataFrame(ROWS),
        pd.DataFrame(ROWS).iloc[[2, 0, 1]],
        pd.DataFrame(ROWS).drop(columns="id").set_index(pd.RangeIndex(1, 4, name="id")),
        pl.DataFrame(ROWS),
        pl.DataFrame(ROWS).with_columns(pl.col("city").cast(pl.Categorical)),
        duckdb.from_arrow(table),
    ]
    for time, drop in enumerate(kinds, 1):
        report = annals.apply("t", drop, as_of=time)
        assert (report.outcome, report.version, counts(report)) == ("applied", time, (0, 0, 0, 3)), type(drop)


def test_a_large_table_arrives_whole():
    table = pa.table({"id": range(300_000)})
    assert annals.apply("t", table.to_reader(1000), as_of=1).inserted == 300_000


def test_a_retried_task_applies_its_rows_once():
    outcomes = [annals.apply("t", pl.DataFrame(ROWS), as_of=1, name="-export 1").outcome for _ in range(2)]
    assert outcomes == ["applied", "already_applied"]
    assert annals.apply("t", pl.DataFrame(ROWS), as_of=1, name="-export 1", again=True).version == 1
    assert annals.apply("t", pl.DataFrame(ROWS)[:1], as_of=2, dry_run=True).deleted == 2
    assert annals.apply("t", pl.DataFrame(ROWS)[:0], as_of=2, allow_deletes=True).deleted == 3


def test_read_and_history(project, monkeypatch):
    project.configure("key = ['id']", "mode = 'snapshot'")
    annals.apply("t", pa.table({"id": [1, 2], "city": ["Oslo", "Rome"]}), as_of=date(2026, 1, 1), name="january")
    annals.apply("t", pa.table({"id": [1], "city": ["Bern"]}), as_of=datetime(2026, 2, 1, 12, tzinfo=UTC))
    monkeypatch.chdir("/")
    config = project.folder / "annals.toml"

    def cities(**options):
        return sorted(annals.read("t", config=config, **options)["city"].to_pylist())

    first, second = annals.history("t", config=config)
    assert (first.version, first.operation, first.drop, first.inserted) == (0, "APPLY", "january", 2)
    assert (second.drop, second.changed, second.deleted) == ("dataframe", 1, 1)
    assert first.time < second.time <= datetime.now(UTC)
    assert cities() == ["Bern", "Oslo", "Rome"]
    assert cities(current=True) == ["Bern"]
    assert cities(as_of=date(2026, 2, 1)) == cities(version=0) == cities(timestamp=first.time) == ["Oslo", "Rome"]
    assert cities(key={"id": 2}) == cities(key={"id": [2, 9]}) == ["Rome"]
    assert cities(key={"id": pa.array([2])}) == cities(key={"id": pd.Series([2])}) == ["Rome"]
    assert cities(key={"id": []}) == [] and len(cities(limit=2)) == 2
    assert annals.read("t", columns=["city", "id"], config=config).column_names == ["city", "id"]


def test_each_exit_code_has_its_exception(project, monkeypatch):
    def refused(kind, words, call):
        with pytest.raises(annals.AnnalsError, match=words) as caught:
            call()
        assert type(caught.value) is kind

    refused(annals.AnnalsError, "does not exist yet", lambda: annals.read("t"))
    refused(annals.UsageError, "no table `-u`", lambda: annals.history("-u"))
    refused(annals.UsageError, "not a list", lambda: annals.apply("t", [1]))
    refused(annals.UsageError, "name of a file", lambda: annals.apply("t", pa.table(ROWS), name="../x"))
    refused(annals.UsageError, "cannot be used with", lambda: annals.read("t", current=True, as_of=1))
    refused(
        annals.Rejected, "row 2: the key `id` is NULL", lambda: annals.apply("t", pa.table({"id": [1, None]}), as_of=1)
    )
    refused(annals.Rejected, "one type", lambda: annals.apply("t", pd.DataFrame({"id": [1, "a"]}), as_of=1))
    refused(annals.Rejected, "Parquet", lambda: annals.apply("t", pd.DataFrame({"id": [2**70]}), as_of=1))
    refused(annals.UsageError, "null byte", lambda: annals.read("t\0"))
    refused(annals.ConfigError, "cannot read", lambda: annals.read("t", config="nowhere.toml"))
    monkeypatch.setenv("TMPDIR", str(project.folder / "missing"))
    monkeypatch.setenv("ANNALS_TUNING", "spare_bytes=1")
    refused(annals.Unavailable, "cannot spill", lambda: annals.apply("t", project.write(ROWS), as_of=1))


def test_warnings_reach_the_logger(project, caplog):
    project.configure("key = ['id']", "mode = 'snapshot'", "ignore = ['fax']")
    with caplog.at_level(logging.WARNING, "annals"):
        annals.apply("t", pa.table(ROWS))
    assert [record.levelname for record in caplog.records if "`fax`" in record.message] == ["WARNING"]


def test_every_command_has_a_function(project):
    listed = project.run("--help").decode().partition("Commands:")[2].partition("\n\n")[0]
    commands = set(re.findall(r"^  (\w+)", listed, re.MULTILINE)) - {"help", "completions", "schema"}
    assert len(commands) > 15 and commands - set(annals.__all__) == {"import"} and annals.import_history


def test_the_life_of_a_replicated_table(shop):
    shop.sql(f"CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1), (2); {PUBLISHED}")
    shop.configure(t=["replicate = 't'"])
    assert [report.inserted for report in annals.apply_all("t")] == [2]
    [status] = annals.status()
    assert status.lag_bytes >= 0 and not status.behind
    assert annals.release("shop").bytes >= 0
    assert annals.release("shop") == annals.SlotReleased("shop", "annals", None)


def test_the_life_of_a_table(project, monkeypatch):
    assert [report.version for report in annals.demo("shop")] == [0, 1]
    monkeypatch.chdir("shop")
    name, samples = "customers", sorted(Path("samples").iterdir())
    assert [(table.ok, table.settings) for table in annals.check()] == [(True, {})]
    assert [report.version for report in annals.apply_all(name, samples, batch=True)] == [2, 2]
    assert annals.diff(name, 0, 1)[0] == annals.Difference("changed", {"customer_id": 1}, ["city"])
    assert annals.changes(name, since=0, until=1).num_rows == 6
    assert annals.changes(name, since_time=annals.history(name)[-1].time).num_rows == 0
    assert annals.retract(name, samples[1].name).rows_removed == 2
    fix = {"key": {"customer_id": 3}, "set": {"city": "a=b", "name": None}, "reason": "-typo"}
    assert annals.correct(name, from_=date(2025, 2, 1), **fix).drop == "correction 1"
    assert annals.read(name, key={"city": "a=b"})["name"].to_pylist() == [None]
    assert annals.rollback(name, to_version=2, dry_run=True).version is None
    assert annals.rollback(name, to_version=2) == annals.RolledBack(name, 5, 2, ["correction 1"], [samples[1].name])
    Path("migrations/customers").mkdir(parents=True)
    Path("migrations/customers/0001_tier.toml").write_text("step = [{ add = 'tier', type = 'string' }]")
    assert annals.migrate() == [annals.Migrated(name, "0001_tier", "applied", 6)]
    with open("annals.toml", "a") as settings:
        settings.write("[tables.customers.columns]\nsurrogate = 'sk'\n")
    assert [table.ok for table in annals.check()] == [False]
    assert annals.rebuild(name).settings == [annals.ChangedSetting("columns.surrogate", "(none)", "sk")]
    assert annals.compact(name).version == 8 and annals.reconcile(name).version is None
    assert annals.vacuum(name, retain=timedelta(days=1), dry_run=True).oldest_version == 0
    assert annals.forget(name, key={"customer_id": 1}).version is None
    assert annals.forget(name, key={"customer_id": 1}, archive="delete", yes=True).version == 9
    assert [commit.expired for commit in annals.history(name, all=True)[-2:]] == [True, False]
    assert annals.verify(name) == [] and annals.status()[0].live_keys == 3
    next(Path("lake/customers").glob("*.parquet")).write_text("damaged")
    assert "damaged_file" in {fault.fault for fault in annals.verify(name)}


def test_init_import_and_quarantine(project):
    Path("stores.csv").write_text("store_id,city\n1,Oslo\n")
    proposal = annals.init("stores.csv", key=["store_id"], config="new.toml")
    assert (proposal.proposed[0].setting, proposal.types["city"]) == ('key = ["store_id"]', "string")
    project.configure("key = ['id']", "mode = 'snapshot'", "checks = { bad_rows = 'quarantine', max_bad_share = 1 }")
    history = pa.table({"id": [1, 1], "valid_from": [1, 2], "valid_to": [3, None]})
    imported = annals.import_history("t", history, repair=True)
    assert (imported.report.inserted, imported.mended) == (2, [annals.MendedVersion("id=1", "ended", "1", "3", "2")])
    stacked = pa.table({"id": [1, 1, None], "day": [4, 5, 5]})
    assert [report.quarantined for report in annals.apply_all("t", stacked, split_by="day")] == [0, 1]
    assert annals.quarantine("t").num_rows == 1


def test_the_worker(project):
    settings = (
        "key = ['id']",
        "mode = 'changes'",
        "time.column = 't'",
        "staging = 'in'",
        "[service]",
        "listen = 'off'",
    )
    project.configure(*settings)
    Path("in").mkdir()
    project.write({"id": [1], "t": [1]}).rename("in/1.parquet")
    project.write({"t": [1]}).rename("in/2.parquet")
    assert [(report.outcome, bool(report.error)) for report in annals.run_once()] == [
        ("applied", False),
        ("rejected", True),
    ]
    project.write({"id": [2], "t": [1]}).rename("in/3.parquet")
    with closing(annals.run()) as reports:
        assert next(reports).drop == "3.parquet"
    assert list(Path("in/_applied").glob("3*"))


def test_a_read_is_streamed_and_a_late_failure_is_raised(project):
    for time in (1, 2):
        annals.apply("t", pa.table({"id": range(100_000), "v": [time] * 100_000}), as_of=time)
    with annals.read_batches("t", columns=["id"]) as batches:
        assert batches.schema.names == ["id"] and 0 < batches.read_next_batch().num_rows < 100_000
    changed = annals.change_batches("t", since=0)
    assert duckdb.from_arrow(changed).count("*").fetchone() == (300_000,)
    max(project.lake.glob("*.parquet")).write_text("damaged")
    with pytest.raises(annals.AnnalsError, match="part-"):
        annals.read_batches("t").read_all()


def test_a_rejected_drop_is_retried_and_dismissed(project):
    project.configure("key = ['id']", "mode = 'changes'", "staging = 'staging'", "expect_every = '1d'")
    (project.folder / "staging").mkdir()
    project.write({"id": pa.array([None], pa.int64())}).rename(project.folder / "staging/-bad.parquet")
    for release in (lambda: annals.retry("t"), lambda: annals.dismiss("t", "-bad.parquet")):
        annals.run_once()
        [status] = annals.status()
        assert (status.held, status.overdue, status.last_drop_at) == (True, True, None)
        assert release() == [annals.Released("t", "-bad.parquet")]
    annals.apply("t", pa.table(ROWS), name="good")
    [status] = annals.status()
    assert (status.held, status.overdue, status.last_drop, status.last_drop_at.tzname()) == (
        False,
        False,
        "good",
        "UTC",
    )
    (project.folder / "annals.toml").write_text("[defaults]\nlocation = 'other/{table}'")
    assert annals.init(project.write(ROWS), add=True, table="u").table == "u"
