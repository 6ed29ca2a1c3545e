"""A running worker, and small drops for it."""

import json
import random
import re
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
from measure import Cost, Workspace, size
from workload import Shape


@dataclass
class Worker:
    space: Workspace
    process: "subprocess.Popen[str]"
    drops: int = 0

    def deliver(self, rows: pa.Table, name: str = "") -> float:
        """The seconds from a drop's landing to the report of its commit."""
        self.drops += 1
        unfinished = self.space.folder / "next.parquet"
        pq.write_table(rows, unfinished)
        landed = time.perf_counter()
        unfinished.rename(self.space.folder / f"staging/{name or self.drops}.parquet")
        report = json.loads(next(iter(self.process.stdout or [])))
        if report["outcome"] != "applied":
            raise RuntimeError(report)
        return time.perf_counter() - landed

    def memory(self, kind: str) -> int:
        """In bytes. `VmRSS` is what is resident now, and `VmHWM` its peak."""
        return int(re.findall(rf"{kind}:\s*(\d+)", Path(f"/proc/{self.process.pid}/status").read_text())[0]) * 1024


@contextmanager
def running(space: Workspace) -> Iterator[Worker]:
    (space.folder / "staging").mkdir()
    with subprocess.Popen(
        [space.binary, "run", "--json"], cwd=space.folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as process:
        try:
            yield Worker(space, process)
        finally:
            process.terminate()


def sample(shape: Shape, keys: int, seed: int, moved: int) -> pa.Table:
    chosen = random.Random(seed).sample(range(shape.keys), keys)
    return duckdb.sql(shape.select(f"SELECT unnest({chosen})::BIGINT AS id, {moved} AS moved")).to_arrow_table()


def moves(shape: Shape, keys: int, drop: int) -> pa.Table:
    return sample(shape, keys, seed=drop, moved=drop + 1)


def third_drop(space: Workspace, shape: Shape, drop: Path, day: date) -> Cost:
    """A worker's cost for a drop, after two that repeat ten rows each. Its table must take times from names."""
    space.prepare()
    with running(space) as worker:
        for number in (1, 2):
            worker.deliver(sample(shape, 10, seed=number, moved=0), f"{day - timedelta(days=1)}_{number}")
        before = size(space.lake)
        seconds = worker.deliver(pq.read_table(drop), str(day))
        return Cost(seconds, worker.memory("VmHWM"), size(space.lake) - before)
