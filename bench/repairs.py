"""What repairs cost in a large table, early and late, and for few keys and many."""

from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from compare import EARLY, LOADED, NOW, VECTORS
from measure import Workspace, size, workspace
from small_drops import median_of
from worker import moves
from workload import KEY, Shape, write

WRONG_KEYS, LATER_DROPS = 1_000, 300


def steps(folder: Path, keys: int, runs: int) -> Iterator[str]:
    shape = Shape("customers", keys)

    def row(step: str, space: Workspace, *arguments: object) -> str:
        cost = median_of(runs, space, *arguments)
        return f"| {step} | {cost.seconds:.2f} | {cost.peak_bytes / 2**20:,.0f} |"

    yield "| Step | Seconds | Peak MiB |"
    with workspace(folder) as space:
        space.configure("snapshot", VECTORS)
        for drop, time in [("base", LOADED), ("snapshot", EARLY), ("base", NOW)]:
            space.annals("apply", "t", shape.drop(folder, drop), "--as-of", time)
        yield row("retract a snapshot that changed 1%", space, "retract", "t", "snapshot.parquet")
        yield row("replace it", space, "apply", "t", shape.drop(folder, "base"), "--replaces", "snapshot.parquet")
        correction = [f"--key={KEY}=7", "--set=city=Bern", f"--from={EARLY}", "--reason=wrong"]
        yield row("correct a value", space, "correct", "t", *correction)
        for count in (1, 1_000):
            pq.write_table(moves(shape, count, 0).select([KEY]), space.folder / "keys.parquet")
            yield row(f"forget {count:,} of the keys", space, "forget", "t", "--keys-from=keys.parquet", "--yes")
        space.configure("snapshot", VECTORS, "deletes.style = 'record'", "columns.surrogate = 'sk'")
        yield row("rebuild with another style and a surrogate", space, "rebuild", "t")

    with workspace(folder) as space:
        space.configure("changes", VECTORS, "time.column = 'at'", "exclude = ['at']")
        write(f"""SELECT *, 0::BIGINT AS "at" FROM '{shape.drop(folder, "base")}'""", space.folder / "first.parquet")
        space.annals("apply", "t", space.folder / "first.parquet")
        names = [f"{at}.parquet" for at in range(1, LATER_DROPS + 2)]
        for at, name in enumerate(names, 1):
            rows = moves(shape, WRONG_KEYS, at)
            pq.write_table(rows.append_column("at", pa.repeat(at, len(rows))), space.folder / name)
        for since, applied in [(0, names[:1]), (LATER_DROPS, names[1:])]:
            space.annals("apply", "t", "--batch", *applied)
            space.annals("compact", "t")
            yield row(f"retract {WRONG_KEYS:,} changes after {since} more drops", space, "retract", "t", names[0])
        space.annals("vacuum", "t", "--retain", "0s")
        yield f"The journal takes {size(space.lake / '_annals/journal') / (len(names) * WRONG_KEYS):.0f} bytes a row."
