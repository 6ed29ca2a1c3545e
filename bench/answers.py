"""The audit of a year of snapshots, and facts that are keyed to their versions."""

from collections.abc import Iterator
from pathlib import Path
from time import perf_counter

import duckdb
from deltalake import DeltaTable
from measure import Workspace, checksum, size, workspace
from peers import DUCKDB_SETTINGS
from workload import KEY, Shape, write

START = "TIMESTAMPTZ '2025-01-01 00:00:00+00'"


def fastest(space: Workspace, runs: int, *arguments: object) -> float:
    return min(space.annals(*arguments).seconds for _ in range(runs))


def audit(folder: Path, keys: int, days: int, runs: int) -> Iterator[str]:
    """Each day changes 1% of the keys. The drops have only those, which gives the commits that snapshots would."""
    shape = Shape("customers", keys)
    with workspace(folder) as space:
        space.pause, vacuums = 0, 0.0
        space.configure("changes", "time.type = 'integer'", "maintenance = { retain = '0s', audit = '2555d' }")
        for day in range(days + 1):
            ids = f"FROM range({keys}) t(id) WHERE {day} = 0 OR hash(id) % 100 = {day % 100}"
            write(shape.select(f"SELECT id, {day} AS moved {ids}"), drop := space.folder / f"{day}.parquet")
            space.annals("apply", "t", drop, "--as-of", str(day))
            drop.unlink()
            if day % 30 == 0 or day == days:
                space.annals("compact", "t")
                vacuums += space.annals("vacuum", "t").seconds
        table = sum(file.stat().st_size for file in space.lake.glob("*.parquet"))
        yield f"The table takes {table / 1e6:.0f} MB, and its audit {size(space.lake / '_annals' / 'audit') / 1e6:.0f} MB."
        yield f"The vacuums took {vacuums:.0f} s in all.\n\n| `read` | Newest | A year back | Half a year back |"
        newest = DeltaTable(space.lake).version()
        for name, flags in {
            "to Arrow": ["--output", "out.arrow"],
            "to Parquet": ["--output", "out.parquet"],
            "`--current`, to Parquet": ["--current", "--output", "out.parquet"],
            "one key": ["--key", f"{KEY}=7"],
        }.items():
            times = [fastest(space, runs, "read", "t", "--version", str(at), *flags) for at in (newest, 0, newest // 2)]
            yield f"| {name} | {' | '.join(f'{time:.2f}' for time in times)} |"
        yield f"\nErasing one key takes {space.annals('forget', 't', '--key', f'{KEY}=7', '--yes').seconds:.1f} s."


def join(folder: Path, keys: int, runs: int) -> Iterator[str]:
    """A tenth of the keys have a second version."""
    shape = Shape("customers", keys)
    with workspace(folder) as space, duckdb.connect() as connection:
        space.configure("changes", "columns.surrogate = 'sk'", "time.name_format = '%Y'")
        write(
            shape.select(f"SELECT id * 10 AS id, 1 AS moved FROM range({keys // 10}) t(id)"),
            space.folder / "moved.parquet",
        )
        space.annals("apply", "t", shape.drop(folder, "base"), "--as-of", "2025-01-01")
        space.annals("apply", "t", "moved.parquet", "--as-of", "2025-07-01")
        space.annals("compact", "t")
        connection.sql(DUCKDB_SETTINGS)
        yield "| Facts | annals: seconds / peak MiB | DuckDB | DuckDB's range join | Lead |"
        for count in (5 * keys, 100):
            facts, ours, theirs = (space.folder / f"{name}-{count}.parquet" for name in ("facts", "ours", "theirs"))
            cells = f"(hash(sale) % {keys + keys // 100})::BIGINT AS {KEY}, (hash(sale, 2) % 10000)::INT AS cents"
            sold_at = f"{START} + to_seconds(sale * 31536000 // {count})"
            write(f"SELECT sale, {cells}, {sold_at} AS sold_at FROM range({count}) t(sale)", facts)
            costs = [space.annals("join", "t", facts, "--at", "sold_at", "--output", ours) for _ in range(runs)]
            own, times = min(costs, key=lambda cost: cost.seconds), []
            on = f"read_parquet({DeltaTable(space.lake).file_uris()}) t ON f.{KEY} = t.{KEY} AND sold_at >= valid_from"
            for how in (f"ASOF LEFT JOIN {on}", f"LEFT JOIN {on} AND sold_at < coalesce(valid_to, 'infinity')"):
                started = perf_counter()
                connection.sql(f"COPY (SELECT f.*, sk FROM '{facts}' f {how}) TO '{theirs}'")
                times.append(perf_counter() - started)
                if len({checksum(connection.sql(f"FROM '{path}'")) for path in (ours, theirs)}) > 1:
                    raise RuntimeError("the joins give different rows")
            peers = " | ".join(f"{time:.2f}" for time in times)
            yield f"| {count:,} | {own.seconds:.2f} / {own.peak_bytes >> 20:,} | {peers} | {min(times) / own.seconds:.1f}× |"
