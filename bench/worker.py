"""A running worker, and small drops for it."""

import json
import random
import re
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
from measure import Workspace
from workload import Shape


@dataclass
class Worker:
    space: Workspace
    process: "subprocess.Popen[str]"
    drops: int = 0

    def deliver(self, rows: pa.Table) -> float:
        """The seconds from a drop's landing to the report of its commit."""
        self.drops += 1
        unfinished = self.space.folder / "next.parquet"
        pq.write_table(rows, unfinished)
        return self.land(unfinished, f"{self.drops}.parquet")

    def land(self, file: Path, name: str) -> float:
        """Moves a file into staging, and returns the seconds until the report of its commit."""
        landed = time.perf_counter()
        file.rename(self.space.folder / "staging" / name)
        report = json.loads(next(iter(self.process.stdout or [])))
        if report["outcome"] != "applied":
            raise RuntimeError(report)
        return time.perf_counter() - landed

    def memory(self, kind: str) -> int:
        """In bytes. `VmRSS` is what is resident now, and `VmHWM` its peak."""
        return int(re.findall(rf"{kind}:\s*(\d+)", Path(f"/proc/{self.process.pid}/status").read_text())[0]) * 1024


@contextmanager
def running(space: Workspace) -> Iterator[Worker]:
    (space.folder / "staging").mkdir(exist_ok=True)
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
