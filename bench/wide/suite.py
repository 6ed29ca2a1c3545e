"""The list of the steps, their options and the table of results."""

import argparse
import re
import shlex
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median

from compare import VECTORS

from wide import databases, libraries, lifelong, page, reading, writing
from wide.drops import Drops
from wide.race import Race, Side, fastest
from wide.shape import Shape
from wide.tables import Tables

SIZES = {"small": 30_000, "large": 3_000_000}
"""How many keys the table has. A log, a stack and a history have as many rows, Debezium half, a workbook and `json.records` a twentieth."""
FEWEST_KEYS = 3_000

STEPS: dict[str, Callable[[Tables], Race]] = {
    "first load": lambda tables: writing.first_load(tables, "base.parquet", ["DuckLake", "Polars"]),
    "first load, sequence of surrogates": writing.numbered_load,
    "first load, 40 partitions": writing.partitioned_load,
    "snapshot": lambda tables: writing.snapshot(tables, "snapshot.parquet"),
    "snapshot, deletion_vectors": lambda tables: writing.snapshot(tables, "snapshot.parquet", VECTORS),
    "snapshot, fill_nulls": lambda tables: writing.snapshot(
        tables, "sparse.parquet", "fill_nulls = true", fill_nulls=True
    ),
    "snapshot, change_feed": lambda tables: writing.snapshot(tables, "snapshot.parquet", "change_feed = true"),
    "snapshot, scope": lambda tables: writing.snapshot(tables, "scoped.parquet", "scope = ['region']", scope="region"),
    "every key changed, time.column": writing.all_changed,
    "log of 6 changes a key": writing.log,
    "Debezium events": writing.debezium,
    "30 stacked snapshots": writing.stacked,
    "workbook first load": lambda tables: writing.first_load(tables, "sheet.xlsx", ["Polars"]),
    "Avro first load": lambda tables: writing.first_load(tables, "base.avro", ["Polars"]),
    "CSV first load": lambda tables: writing.first_load(tables, "base.csv", ["DuckLake", "Polars"]),
    "CSV snapshot": lambda tables: writing.snapshot(tables, "snapshot.csv"),
    "JSON lines snapshot": lambda tables: writing.snapshot(tables, "snapshot.jsonl"),
    "resync among changes": lifelong.resync,
    "truncation": lifelong.truncation,
    "snapshot, skip_rows": lifelong.skipped,
    "snapshot, trim and lower": lifelong.lowered,
    "snapshot, hash": lifelong.hashed,
    "json.records first load": lifelong.records,
    "CSV snapshot on standard input": lifelong.piped,
    "add_key": lifelong.add_key,
    "convert": lifelong.convert,
    "PostgreSQL: first snapshot": databases.first_snapshot,
    "PostgreSQL: backlog": databases.backlog,
    "read to Parquet": lambda tables: reading.read(tables, "out.parquet"),
    "read to CSV": lambda tables: reading.read(tables, "out.csv"),
    "read to JSON lines": lambda tables: reading.read(tables, "out.jsonl"),
    "read as of a time": reading.as_of,
    "read by a filter": lambda tables: reading.matching(tables, "out.parquet", {"region": "Region7"}),
    "read one key": lambda tables: reading.one_key(tables, is_compacted=False),
    "read one key, compacted": lambda tables: reading.one_key(tables, is_compacted=True),
    "changes": reading.changes,
    "diff": reading.diff,
    "verify": reading.verify,
    "compact": writing.compact,
    "import": writing.import_history,
    "worker: snapshot": writing.worker_snapshot,
    "worker: 5 drops of 100 keys": writing.worker_small_drops,
    "page: 10 keys' histories": lambda tables: page.key_histories(tables, is_compacted=False),
    "page: 10 keys' histories, compacted": lambda tables: page.key_histories(tables, is_compacted=True),
    "Python: read": lambda tables: libraries.read(tables, libraries.python_reads),
    "Python: first load of a frame": lambda tables: libraries.first_load(tables, libraries.python_applies),
    "Python: snapshot in a frame": lambda tables: libraries.snapshot(tables, libraries.python_applies),
    "Python: frame of 100 keys": lambda tables: libraries.few_keys(tables, libraries.python_applies),
    "Rust: read": lambda tables: libraries.read(tables, libraries.rust_reads),
    "Rust: first load of batches": lambda tables: libraries.first_load(tables, libraries.rust_applies),
    "Rust: snapshot in batches": lambda tables: libraries.snapshot(tables, libraries.rust_applies),
    "Rust: batch of 100 keys": lambda tables: libraries.few_keys(tables, libraries.rust_applies),
}


def add_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("for the wide suite")
    group.add_argument("--seed", type=int, default=0, help="picks the key's type, the width, the codec and the order")
    group.add_argument("--only", type=re.compile, default="", metavar="REGEX", help="the steps whose names match")
    group.add_argument("--size", choices=SIZES, help="only this size")
    group.add_argument("--verbose", action="store_true", help="print how to repeat annals' side of each step")


def tables_of(folder: Path, size: str, options: argparse.Namespace) -> Tables:
    keys = max(FEWEST_KEYS, int(SIZES[size] * options.scale))
    home = folder / "wide" / f"seed-{options.seed}-{keys}"
    return Tables(home, Drops(home / "drops", Shape.of_seed(options.seed), keys))


def run(folder: Path, options: argparse.Namespace) -> Iterator[object]:
    shape, steps = Shape.of_seed(options.seed), {name: STEPS[name] for name in filter(options.only.search, STEPS)}
    if not steps:
        raise SystemExit(f"No step matches --only. The steps are: {'; '.join(STEPS)}.")
    if not libraries.TIMER.exists() and (in_rust := [name for name in steps if name.startswith("Rust")]):
        yield f"The Rust library is left out, since there is no {libraries.TIMER}. Build it with `--example timer`."
        steps = {name: step for name, step in steps.items() if name not in in_rust}
    yield f"{shape}\n\n| Step | Size | annals | Peer | Its seconds | Lead |\n|---|---|---|---|---|---|"
    leads: dict[str, list[float]] = {}
    for size in [options.size] if options.size else SIZES:
        tables = tables_of(folder, size, options)
        keys = tables.drops.keys
        for name, step in steps.items():
            race = step(tables)
            if options.verbose:
                yield how_to_repeat(race.ours, folder / "wide" / "by-hand")
            result = fastest(name, race, options.runs)
            leads.setdefault(size, []).append(result.lead)
            yield f"| {name} | {keys:,} | {result.seconds:.3f} | {result.peer} | {result.peer_seconds:.3f} | {result.lead:.2f}× |"
    yield ""
    if len(leads) > 1:
        leads["both"] = [lead for of_size in leads.values() for lead in of_size]
    for size, found in leads.items():
        behind = sum(lead < 1 for lead in found)
        yield f"{size.capitalize()}: the median lead is {median(found):.2f}×, and {behind} of {len(found)} steps are behind the peer."


def how_to_repeat(side: Side, folder: Path) -> str:
    start, copy = shlex.quote(str(side.start.folder)), shlex.quote(str(folder))
    return f"    cd / && rm -rf {copy} && cp -al {start} {copy} && cd {copy}\n    {side.command}"
