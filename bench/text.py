"""annals against its peers on drops of CSV and JSON lines."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from compare import Bench
from measure import workspace
from workload import Shape

PEERS = ["DuckLake", "DuckDB", "Polars"]


def steps(folder: Path, keys: int, runs: int) -> Iterator[object]:
    shape = Shape("customers", keys)
    bench, text = Bench(folder, runs, PEERS, like=shape.drop(folder, "base")), partial(shape.text, folder)
    yield f"| Step | annals | {' | '.join(PEERS)} | Lead | Rows / current |"
    with workspace(folder) as empty:
        empty.configure("snapshot")
        yield bench.step("CSV first load", text("base", ".csv"), "load", empty, dict.fromkeys(PEERS, empty))
    with bench.loaded(shape, "snapshot") as ours, bench.loaded_by_peers(shape, PEERS) as theirs:
        yield bench.step("CSV snapshot", text("snapshot", ".csv"), "snapshot", ours, theirs)
        yield bench.step("JSON lines snapshot", text("snapshot", ".jsonl"), "snapshot", ours, theirs)
