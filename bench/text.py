"""annals against its peers on drops of CSV and JSON lines."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import duckdb
from compare import LOADED, NOW, Bench, Result
from deltalake import DeltaTable
from measure import Workspace, checksum, fingerprint, workspace
from peers import CATALOG, attach_ducklake
from workload import Shape

PEERS = ["DuckDB", "DuckLake", "Polars"]


def read(lake: Path, like: Path) -> tuple[int, ...]:
    """The checksum under the types of a Parquet file, since each tool guesses its own in a first load."""
    with duckdb.connect() as connection:
        types = connection.sql(f"DESCRIBE FROM '{like}'").fetchall()
        columns = f"* REPLACE ({', '.join(f'{name}::{kind} AS {name}' for name, kind, *_ in types)})"
        if not (lake / CATALOG).exists():
            return fingerprint(DeltaTable(lake), columns)
        connection.sql("SET enable_progress_bar = false")
        attach_ducklake(connection, lake)
        return checksum(connection.sql(f"SELECT {columns} FROM lake.t"))


def step(bench: Bench, name: str, drop: Path, mode: str, starts: dict[str, Workspace]) -> Result:
    result = Result(name, peers=PEERS)
    bench.measure(result, "annals", starts["annals"], lambda space: space.annals("apply", "t", drop, "--as-of", NOW))
    for peer in PEERS:
        bench.measure(result, peer, starts[peer], lambda space, peer=peer: space.peer(peer, drop, mode, NOW))  # type: ignore[misc]
    return result


def steps(folder: Path, keys: int, runs: int) -> Iterator[object]:
    shape = Shape("customers", keys)
    base, text = shape.drop(folder, "base"), partial(shape.text, folder)
    bench = Bench(folder, runs, PEERS, partial(read, like=base))
    yield f"| Step | annals | {' | '.join(PEERS)} | Lead | Rows / current |"
    with workspace(folder) as empty:
        empty.configure("snapshot")
        yield step(bench, "CSV first load", text("base", ".csv"), "load", dict.fromkeys(["annals", *PEERS], empty))
    with ExitStack() as stack:
        ours, delta = (stack.enter_context(bench.loaded(shape, mode)) for mode in ("snapshot", None))
        lake = stack.enter_context(workspace(folder))
        lake.peer("DuckLake", base, "load", LOADED)
        starts = {"annals": ours, "DuckDB": delta, "DuckLake": lake, "Polars": delta}
        yield step(bench, "CSV snapshot", text("snapshot", ".csv"), "snapshot", starts)
        yield step(bench, "JSON lines snapshot", text("snapshot", ".jsonl"), "snapshot", starts)
