"""The steps in which a command changes a table."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from compare import NOW, VECTORS
from measure import Workspace

from wide import peer_jobs, peer_sql
from wide.digests import of_table
from wide.drops import DAY, TIME
from wide.race import Race, Side
from wide.shape import Shape
from wide.sides import Job, command, function
from wide.tables import Tables, derived

TIMED = f"time.column = '{TIME}'"
WORKER = ["time.name_format = '%Y-%m-%d'", "maintenance.compact = false"]


def apply(start: Workspace, drop: Path) -> Side:
    return command(start, "apply", "t", drop, "--as-of", NOW)


def from_nothing(tables: Tables, ours: Side, job: Job) -> Race:
    return Race(ours, [function("DuckLake", tables.empty(), job)], of_table())


def peer_applies(tables: Tables, peer: str, start: Workspace, drop: Path, mode: str, **settings: Any) -> Side:
    return function(peer, start, partial(peer_jobs.apply, peer, tables.drops.shape, drop, mode, NOW, **settings))


def first_load(tables: Tables, name: str, peers: Sequence[str]) -> Race:
    """Where the format leaves the types open, each tool guesses its own."""
    drop = tables.drops.file(name)
    theirs = [peer_applies(tables, peer, tables.empty(), drop, "load") for peer in peers]
    return Race(apply(tables.ours("snapshot"), drop), theirs, of_table(tables.drops.file(f"{drop.stem}.parquet")))


def numbered_load(tables: Tables) -> Race:
    drop = tables.drops.file("base.parquet")
    ours = apply(tables.ours("snapshot", "columns.surrogate = true"), drop)
    return from_nothing(tables, ours, partial(peer_jobs.create, peer_sql.numbered_load(tables.drops.shape), drop))


def partitioned_load(tables: Tables) -> Race:
    drop = tables.drops.file("base.parquet")
    ours = apply(tables.ours("snapshot", "partition_by = ['region']"), drop)
    return from_nothing(tables, ours, partial(peer_jobs.in_ducklake, peer_sql.PARTITIONED_LOAD, drop))


def snapshot(tables: Tables, name: str, *settings: str, **peer_settings: Any) -> Race:
    drop, start = tables.drops.file(name), tables.ours("snapshot", *settings, loaded="base.parquet")
    theirs = peer_applies(tables, "DuckLake", tables.theirs("DuckLake"), drop, "snapshot", **peer_settings)
    return Race(apply(start, drop), [theirs], of_table())


def all_changed(tables: Tables) -> Race:
    drop, base = tables.drops.file("timed-changes.parquet"), "timed-base.parquet"
    theirs = peer_applies(tables, "DuckLake", tables.theirs("DuckLake", base), drop, "changes", time_column=TIME)
    return Race(apply(tables.ours("changes", TIMED, loaded=base), drop), [theirs], of_table())


def log(tables: Tables) -> Race:
    drop = tables.drops.file("log.parquet")
    ours = command(tables.ours("changes", TIMED), "apply", "t", drop)
    return from_nothing(tables, ours, partial(peer_jobs.create, peer_sql.log(tables.drops.shape), drop))


def declared_types(shape: Shape) -> list[str]:
    return [f"types.{column.name} = '{column.delta_type}'" for column in shape.columns]


def debezium(tables: Tables) -> Race:
    """Both tools are given the types."""
    drop, shape = tables.drops.file("debezium.jsonl"), tables.drops.shape
    ours = command(tables.ours("changes", "feed = 'debezium'", *declared_types(shape)), "apply", "t", drop)
    return from_nothing(tables, ours, partial(peer_jobs.create, peer_sql.debezium(shape), drop))


def stacked(tables: Tables) -> Race:
    """Both make one commit. annals also judges each snapshot by itself, and can retract it."""
    drop = tables.drops.file("stacked.parquet")
    ours = command(tables.ours("snapshot"), "apply", "t", drop, "--split-by", DAY, "--batch")
    return from_nothing(tables, ours, partial(peer_jobs.create, peer_sql.STACKED, drop, peer_sql.FIND_DAYS))


def import_history(tables: Tables) -> Race:
    history, check = tables.drops.file("history.parquet"), peer_sql.check_history(tables.drops.shape)
    ours = command(tables.ours("snapshot"), "import", "t", history)
    return from_nothing(tables, ours, partial(peer_jobs.create, "FROM {source}", history, check))


def compact(tables: Tables) -> Race:
    job = partial(peer_jobs.in_ducklake, peer_sql.compact(tables.drops.shape))
    theirs = function("DuckLake", tables.theirs_changed(), job)
    return Race(command(tables.ours_changed(), "compact", "t"), [theirs], of_table())


def run_once(start: Workspace, drops: dict[str, Path]) -> Side:
    """The worker finds these drops in staging, each named by the day of its time."""

    def stage(space: Workspace) -> None:
        (space.folder / "staging").mkdir(exist_ok=True)
        for time, drop in drops.items():
            os.link(drop, space.folder / "staging" / f"{time[:10]}.parquet")

    return command(derived(start, "staged", stage), "run", "--once")


def worker_snapshot(tables: Tables) -> Race:
    drop = tables.drops.file("snapshot.parquet")
    ours = run_once(tables.ours("snapshot", *WORKER, loaded="base.parquet"), {NOW: drop})
    return Race(ours, [peer_applies(tables, "DuckLake", tables.theirs("DuckLake"), drop, "snapshot")], of_table())


def worker_small_drops(tables: Tables) -> Race:
    drops = {f"2026-02-0{day}T00:00:00+00:00": tables.drops.file(f"few-{day}.parquet") for day in range(1, 6)}
    ours = run_once(tables.ours("changes", *WORKER, VECTORS, loaded="base.parquet"), drops)
    job = partial(peer_jobs.apply_each, tables.drops.shape, drops)
    return Race(ours, [function("DuckLake", tables.theirs("DuckLake"), job)], of_table())
