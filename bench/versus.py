"""This build of annals against another, taking turns at each step, so that the machine's pace affects both alike."""

import random
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import mean, median
from time import perf_counter

from compare import EARLY, NOW, VECTORS, Bench
from measure import ANNALS, Cost, Workspace, workspace
from worker import moves, running
from workload import Shape, variations, write

# A step's name, the table that it starts from, and how to run it on a copy of that.
Step = tuple[str, Workspace, Callable[[Workspace], Cost]]

SECONDS_PER_STEP = 20


def small_drops(space: Workspace, shape: Shape) -> Cost:
    """The mean of 100 drops of 10 keys in a running worker."""
    with running(space) as worker:
        return Cost(mean(worker.deliver(moves(shape, 10, drop)) for drop in range(100)), worker.memory("VmHWM"))


def steps(bench: Bench, keys: int) -> Iterator[Step]:
    def applying(path: Path, time: str = NOW) -> Callable[[Workspace], Cost]:
        return lambda space: space.annals("apply", "t", path, "--as-of", time)

    customers = Shape("customers", keys)
    drop = partial(customers.drop, bench.folder)
    with workspace(bench.folder) as empty:
        empty.configure("snapshot")
        yield "first load", empty, applying(drop("base"))
        empty.configure("snapshot", service="memory_limit = '512MiB'")
        yield "first load, 512 MiB", empty, applying(drop("base"))
    with bench.loaded(customers, "snapshot") as table:
        yield "snapshot", table, applying(drop("snapshot"))
        yield "every key changed", table, applying(drop("all changed"))
    with bench.loaded(customers, "changes", "time.name_format = '%Y'") as table:
        for name in ("changes", "scattered"):
            yield name, table, applying(drop(name))
        applying(drop("later"))(table)
        yield "late changes", table, applying(drop("changes"), EARLY)
    with bench.loaded(customers, "changes", VECTORS) as table:
        for name in ("changes", "scattered"):
            yield f"{name}, deletion vectors", table, applying(drop(name))
        table.annals("compact", "t")
        yield "scattered, deletion vectors, compacted", table, applying(drop("scattered"))
    for shape in variations(keys):
        for mode in ("changes", "snapshot"):
            with bench.loaded(shape, mode) as table:
                yield f"{shape.name}: {mode}", table, applying(shape.drop(bench.folder, mode))
    fewer = Shape("customers", keys // 5)
    with bench.loaded(fewer, "snapshot") as table:
        table.configure("snapshot", service="memory_limit = '256MiB'")
        write(fewer.select(f"SELECT id, 1 AS moved FROM range({fewer.keys}) t(id)"), table.folder / "moved.parquet")
        yield "every key changed, 256 MiB", table, applying(table.folder / "moved.parquet")
    small = Shape("customers", keys // 1000)
    with bench.loaded(small, "changes") as table:
        yield "small drops, running worker", table, partial(small_drops, shape=small)
    medium = Shape("customers", keys // 10)
    with bench.loaded(medium, "changes", VECTORS) as table:
        yield "small drops, deletion vectors", table, partial(small_drops, shape=medium)


def seconds(step: Step, binaries: list[str], runs: int) -> list[list[float]]:
    """Each binary's times. A short step gets more turns than `runs`, since its times vary most."""
    _, start, run = step
    times: list[list[float]] = [[] for _ in binaries]
    began = perf_counter()
    while len(times[0]) <= runs or perf_counter() - began < SECONDS_PER_STEP:
        for at in random.sample(range(len(binaries)), len(binaries)):
            with start.copy() as copy:
                copy.binary = binaries[at]
                times[at].append(run(copy).seconds)
    # The first turn pays for filling memory that the machine had handed back to its host.
    return [of_binary[1:] for of_binary in times]


def compare(bench: Bench, keys: int, other: Path) -> Iterator[str]:
    yield "| Step | Runs | Median: other, this, ratio | Fastest: other, this, ratio |"
    # The other build makes the tables, since it may not read this one's format.
    Workspace.binary = str(other)
    for step in steps(bench, keys):
        theirs, ours = seconds(step, [str(other), ANNALS], bench.runs)
        cells = (f"{of(theirs):.3f} s, {of(ours):.3f} s, {of(ours) / of(theirs):.2f}" for of in (median, min))
        yield f"| {step[0]} | {len(ours)} | {' | '.join(cells)} |"
    Workspace.binary = ANNALS
