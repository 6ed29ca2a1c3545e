"""The peers' jobs. Each connects and attaches, and returns the work that is timed."""

from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import duckdb
import peers
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from wide.shape import Shape
from wide.sides import Work


def connect(has_lake: bool) -> None:
    duckdb.sql(f"{peers.DUCKDB_SETTINGS}; SET preserve_insertion_order = false")
    if has_lake:
        peers.attach_ducklake(duckdb.default_connection(), Path("lake").resolve(), "")


def step(shape: Shape, drop: Path | str, mode: str, time: str, **settings: Any) -> peers.Step:
    table = str(Path("lake").resolve())
    return peers.Step(table, str(drop), mode, datetime.fromisoformat(time), key=shape.key, **settings)


def apply(peer: str, shape: Shape, drop: Path, mode: str, time: str, **settings: Any) -> Work:
    if peer == "Polars":
        return partial(peers.polars, step(shape, drop, mode, time))
    connect(has_lake=True)
    return partial(peers.ducklake, step(shape, drop, mode, time, **settings))


def apply_frame(peer: str, shape: Shape, drop: Path, mode: str, time: str) -> Work:
    if peer == "Polars":
        return partial(peers.polars, step(shape, drop, mode, time), pl.read_parquet(drop))
    connect(has_lake=True)
    duckdb.register("frame", pq.read_table(drop))
    return partial(peers.ducklake, step(shape, "frame", mode, time))


def apply_query(shape: Shape, query: str, source: Path, mode: str, time: str) -> Work:
    """The drop is the rows of a query, which calls the file `{source}`."""
    connect(has_lake=True)
    duckdb.sql("CREATE VIEW arrived AS " + query.replace("{source}", f"'{source}'"))
    return partial(peers.ducklake, step(shape, "arrived", mode, time))


def apply_each(shape: Shape, drops: dict[str, Path]) -> Work:
    """One commit to DuckLake for each drop of changes, by its time."""
    connect(has_lake=True)

    def work() -> None:
        for time, drop in drops.items():
            peers.ducklake(step(shape, drop, "changes", time))

    return work


def create(query: str, source: Path, first: str = "") -> Work:
    """A DuckLake table of the query's rows, after the statement `first`. Both call the file `{source}`."""
    connect(has_lake=True)

    def work() -> None:
        if first:
            duckdb.execute(first.replace("{source}", f"'{source}'"))
        peers.create_in_ducklake(query.replace("{source}", f"'{source}'"))

    return work


def in_ducklake(statements: str, source: Path | None = None) -> Work:
    connect(has_lake=True)
    return partial(duckdb.execute, statements.replace("{source}", f"'{source}'"))


def in_duckdb(statements: str, source: Path) -> Work:
    connect(has_lake=False)
    return partial(duckdb.execute, statements.replace("{source}", f"'{source}'"))


def fetch(export: Path) -> Work:
    connect(has_lake=False)
    return lambda: duckdb.sql(f"FROM '{export}'").to_arrow_table()


def read_delta() -> Work:
    return partial(pl.read_delta, "lake")


def look_up(export: Path, first: str, conditions: list[str]) -> Work:
    """One query for each condition, as a server would that has answered the `first` and keeps the file's footer."""
    connect(has_lake=False)
    duckdb.sql("SET parquet_metadata_cache = true")

    def versions(condition: str) -> pa.Table:
        return duckdb.sql(f"FROM '{export}' WHERE {condition} ORDER BY valid_from").to_arrow_table()

    versions(first)
    return lambda: pa.concat_tables(map(versions, conditions))
