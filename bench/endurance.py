"""A running worker over thousands of drops, and a year of snapshots in any order."""

import random
import time
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path
from statistics import mean, median, quantiles

import pyarrow as pa
from compare import LOADED, VECTORS
from deltalake import DeltaTable
from measure import ANNALS, fingerprint, size, timed, workspace
from worker import moves, running
from workload import KEY, Shape, write

# How many drops are looked at, at the start and at the end.
WINDOW = 100


def many_drops(folder: Path, drops: int) -> Iterator[str]:
    """Drops of 10 keys into a table of 10,000, with the default settings."""
    shape = Shape("customers", 10_000)
    with workspace(folder) as space:
        space.configure("changes")
        space.annals("apply", "t", shape.drop(folder, "base"), "--as-of", LOADED)
        with running(space) as worker:
            figures = [(worker.deliver(moves(shape, 10, drop)), worker.memory("VmRSS")) for drop in range(drops)]
        for name, window in [("first", figures[:WINDOW]), ("last", figures[-WINDOW:])]:
            seconds, memory = zip(*window, strict=True)
            slow = quantiles(seconds, n=20)[-1]
            yield f"| {name} {WINDOW} of {drops:,} | {1e3 * mean(seconds):.1f} ms mean | {1e3 * slow:.1f} ms at 95% | {mean(memory) / 2**20:.0f} MiB |"
        yield f"The log takes {size(space.lake / '_delta_log') / 1e6:.0f} MB."
        space.annals("verify", "t")


def upkeep(folder: Path, keys: int, drops: int) -> Iterator[str]:
    """Drops of 100 keys, with automatic compaction and `retain = "0s"`."""
    shape = Shape("customers", keys)
    for vectors in ([], [VECTORS]):
        with workspace(folder) as space:
            space.configure("changes", "maintenance.retain = '0s'", *vectors)
            space.annals("apply", "t", shape.drop(folder, "base"), "--as-of", LOADED)

            def lookup() -> float:
                reads = ([ANNALS, "read", "t", "--key", f"{KEY}={key}"] for key in range(0, keys, keys // 21))
                return median(timed(command, space.folder)[0].seconds for command in reads)

            first_lookup, seconds, files = lookup(), [], []
            with running(space) as worker:
                for drop in range(drops):
                    seconds.append(worker.deliver(moves(shape, 100, drop)))
                    files.append(len(list(space.lake.glob("part-*"))))
                # The last vacuum follows the last report.
                time.sleep(1)
            live = sum(pa.table(DeltaTable(space.lake).get_add_actions())["size_bytes"].to_pylist())
            yield (
                f"| {'with' if vectors else 'without'} | {1e3 * mean(seconds[:WINDOW]):.0f} → {1e3 * mean(seconds[-WINDOW:]):.0f} ms "
                f"| {1e3 * first_lookup:.0f} → {1e3 * lookup():.0f} ms | {max(files)} | {size(space.lake) / live:.2f}× |"
            )
            space.annals("verify", "t")


def year(folder: Path, keys: int, days: int) -> Iterator[str]:
    """Each key moves every 100 days, and is away for 3 days in 300."""
    shape, paths = Shape("year", keys), []
    for day in range(days):
        paths.append(folder / f"data/year-{keys}/{date(2025, 1, 1) + timedelta(days=day)}.parquet")
        rows = f"""SELECT id, (({day} + hash(id, 30) % 100) // 100)::INT AS moved FROM range({keys}) t(id)
                   WHERE ({day} + hash(id, 31) % 300) % 300 >= 3"""
        if not paths[-1].exists():
            write(shape.select(rows), paths[-1])
    ends = set()
    for order, drops in [("date order", paths), ("shuffled", random.Random(1).sample(paths, days))]:
        with workspace(folder) as space:
            space.configure("snapshot", "time.name_format = '%Y-%m-%d'")
            cost = space.annals("apply", "t", *drops)
            whole = size(space.lake / "_annals")
            space.annals("verify", "t")
            space.annals("vacuum", "t", "--retain", "0s")
            ends.add(rows_at_end := fingerprint(DeltaTable(space.lake)))
            vacuumed = size(space.lake / "_annals")
            yield f"| {order} | {cost.seconds:.0f} s | {whole / 1e6:.1f} MB | {vacuumed / 1e6:.1f} MB | {rows_at_end[0]:,} |"
    if len(ends) != 1:
        raise RuntimeError("the two orders end with different rows")
