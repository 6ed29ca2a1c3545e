"""This build of annals against another, taking turns at each step, so that the machine's pace affects both alike."""

import random
from collections.abc import Callable, Iterator
from datetime import datetime
from functools import partial
from pathlib import Path
from statistics import mean, median

from compare import EARLY, NOW, VECTORS, Bench
from measure import ANNALS, Cost, Workspace, workspace
from worker import moves, running, third_drop
from workload import Shape, variations, write

# A step's name, the table that it starts from, and how to run it on a copy of that.
Step = tuple[str, Workspace, Callable[[Workspace], Cost]]


def small_drops(space: Workspace, shape: Shape) -> Cost:
    """The mean of 100 drops of 10 keys in a running worker."""
    with running(space) as worker:
        return Cost(mean(worker.deliver(moves(shape, 10, drop)) for drop in range(100)), worker.memory("VmHWM"))


def steps(bench: Bench, keys: int) -> Iterator[Step]:
    def applying(path: Path, time: str = NOW) -> Callable[[Workspace], Cost]:
        return lambda space: space.annals("apply", "t", path, "--as-of", time)

    customers, day = Shape("customers", keys), datetime.fromisoformat(NOW).date()
    drop = partial(customers.drop, bench.folder)
    with workspace(bench.folder) as empty:
        empty.configure("snapshot")
        yield "first load", empty, applying(drop("base"))
        empty.configure("snapshot", service="memory_limit = '512MiB'")
        yield "first load, 512 MiB", empty, applying(drop("base"))
    with bench.loaded(customers, "snapshot") as table:
        yield "snapshot", table, applying(drop("snapshot"))
    with bench.loaded(customers, "changes", "time.name_format = '%Y'") as table:
        for name in ("changes", "trickle", "scattered"):
            yield name, table, applying(drop(name))
        applying(drop("later"))(table)
        yield "late changes", table, applying(drop("changes"), EARLY)
    with bench.loaded(customers, "changes", VECTORS, "time.name_format = '%Y-%m-%d'") as table:
        for name in ("trickle", "scattered"):
            yield f"{name}, deletion vectors", table, applying(drop(name))
            yield f"{name}, running worker", table, partial(third_drop, shape=customers, drop=drop(name), day=day)
    in_order = Shape("in order", keys, is_shuffled=False)
    with bench.loaded(in_order, "changes", VECTORS) as table:
        write(in_order.select("SELECT id, 1 AS moved FROM range(1000) t(id)"), table.folder / "near.parquet")
        yield "neighbouring keys in a sorted table", table, applying(table.folder / "near.parquet")
    for shape in variations(keys):
        for mode in ("changes", "snapshot"):
            with bench.loaded(shape, mode) as table:
                yield f"{shape.name}: {mode}", table, applying(shape.drop(bench.folder, mode))
    fewer = Shape("customers", keys // 5)
    with bench.loaded(fewer, "snapshot") as table:
        table.configure("snapshot", service="memory_limit = '256MiB'")
        write(fewer.select(f"SELECT id, 1 AS moved FROM range({fewer.keys}) t(id)"), table.folder / "moved.parquet")
        yield "every key changed, in waves", table, applying(table.folder / "moved.parquet")
    small = Shape("customers", keys // 1000)
    with bench.loaded(small, "changes") as table:
        yield "small drops, running worker", table, partial(small_drops, shape=small)
    medium = Shape("customers", keys // 10)
    with bench.loaded(medium, "changes", VECTORS) as table:
        yield "small drops, deletion vectors", table, partial(small_drops, shape=medium)


def seconds(step: Step, binaries: list[str], runs: int) -> list[float]:
    """Each binary's median. The first turn is not counted: it pays for filling memory that the host had taken back."""
    _, start, run = step
    times: dict[str, list[float]] = {binary: [] for binary in binaries}
    for _ in range(1 + runs):
        for binary in random.sample(binaries, len(binaries)):
            with start.copy() as copy:
                copy.binary = binary
                times[binary].append(run(copy).seconds)
    return [median(times[binary][1:]) for binary in binaries]


def compare(bench: Bench, keys: int, other: Path) -> Iterator[str]:
    yield "| Step | Other build | This build | Ratio |"
    for step in steps(bench, keys):
        theirs, ours = seconds(step, [str(other), ANNALS], bench.runs)
        yield f"| {step[0]} | {theirs:.3f} s | {ours:.3f} s | {ours / theirs:.2f} |"
