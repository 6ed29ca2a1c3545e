"""annals under a memory limit, and on S3."""

import logging
import os
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median_low
from time import perf_counter
from typing import Any
from urllib.request import Request, urlopen

import pyarrow.parquet as pq
from compare import EARLY, LOADED, NOW
from deltalake import DeltaTable
from measure import Cost, Workspace, fingerprint, workspace
from workload import KEY, Shape, write

SEQUENCES = {
    "snapshot": [("first load", "base", LOADED), ("snapshot", "snapshot", NOW)],
    "changes": [("", "base", LOADED), ("changes", "later", NOW), ("late changes", "changes", EARLY)],
}
PAUSE_SECONDS = 15


def show(cost: Cost) -> str:
    return f"{cost.seconds:.2f} s | {cost.peak_bytes / 2**20:,.0f} MiB"


def trial(space: Workspace, *arguments: Any) -> Cost:
    with space.copy() as copy:
        return copy.annals(*arguments)


def memory(folder: Path, keys: int, limit: str, is_shuffled: bool, runs: int = 1, pause: float = 0) -> Iterator[str]:
    """Each step's median time and highest peak. The last drop is late for every key, so nothing is passed over."""
    shape = Shape("customers" if is_shuffled else "in order", keys, is_shuffled=is_shuffled)
    for mode, steps in SEQUENCES.items():
        with workspace(folder, pause) as space:
            space.configure(mode, "time.name_format = '%Y'", service=f"memory_limit = '{limit}'")
            everything = [("every key late", "base", EARLY.replace("T00", "T12"))] * (mode == "changes" and is_shuffled)
            for step, drop, time in steps + everything:
                apply = ["apply", "t", shape.drop(folder, drop), "--as-of", time]
                costs = [*(trial(space, *apply) for _ in range(runs - 1 if step else 0)), space.annals(*apply)]
                cost = Cost(median_low(cost.seconds for cost in costs), max(cost.peak_bytes for cost in costs))
                if step:
                    yield f"| {keys:,} | {limit} | {step} | {show(cost)} | {DeltaTable(space.lake).count():,} rows |"


def plain_write(folder: Path, keys: int, runs: int, pause: float) -> Iterator[str]:
    """What the disk alone takes to write and sync as many bytes as the table has, in files of a data file's size."""
    content, seconds = os.urandom(20_000_000), []

    def put(path: Path) -> None:
        with path.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())

    for _ in range(runs):
        with workspace(folder, pause) as space, ThreadPoolExecutor(4) as threads:
            space.prepare()
            started = perf_counter()
            list(threads.map(put, (space.folder / str(at) for at in range(keys * 60 // len(content)))))
            seconds.append(perf_counter() - started)
    yield f"| {keys:,} | | a plain write of 60 bytes a key | {median_low(seconds):.2f} s |"


def large(folder: Path, keys: int, runs: int) -> Iterator[str]:
    """A tenth of the keys against all. A short run gains from memory that the one before has just freed, and a long
    one doesn't, so the two are compared after a pause."""
    for count, pause in [(keys // 10, 0), (keys // 10, PAUSE_SECONDS), (keys, PAUSE_SECONDS)]:
        yield f"After {pause} idle seconds:"
        yield from memory(folder, count, "2GiB", is_shuffled=False, runs=runs, pause=pause)
        yield from plain_write(folder, count, runs, pause)


def every_key_changed(folder: Path, keys: int, limit: str) -> Iterator[str]:
    """The most work that a drop can cause. Narrow rows put the most of it in one file."""
    wide = Shape("customers", keys)
    queries: dict[str, Callable[[int], str]] = {
        "12 columns": lambda moved: wide.select(f"SELECT id, {moved} AS moved FROM range({keys}) t(id)"),
        "2 columns": lambda moved: f"SELECT id AS {KEY}, (id + {moved}) % 7 AS level FROM range({keys}) t(id)",
    }
    for name, query in queries.items():
        with workspace(folder) as space:
            space.configure("snapshot", service=f"memory_limit = '{limit}'")
            for moved, time in enumerate([LOADED, NOW]):
                write(query(moved), drop := space.folder / f"{moved}.parquet")
                cost = space.annals("apply", "t", drop, "--as-of", time)
            rows = DeltaTable(space.lake).count()
            yield f"| {keys:,} | {limit} | every key changed, {name} | {show(cost)} | {rows:,} rows |"


def small_row_groups(folder: Path, keys: int, runs: int) -> Iterator[str]:
    """The same drops in row groups of the usual size, and of 1,000 rows."""
    shape = Shape("customers", keys)
    for group_rows in [131_072, 1_000]:
        with workspace(folder) as space:
            space.configure("snapshot")
            for step, drop, time in SEQUENCES["snapshot"]:
                path = space.folder / f"{drop}.parquet"
                pq.write_table(pq.read_table(shape.drop(folder, drop)), path, row_group_size=group_rows)
                costs = [trial(space, "apply", "t", path, "--as-of", time) for _ in range(runs - 1)]
                costs.append(space.annals("apply", "t", path, "--as-of", time))
                yield f"| {step}, row groups of {group_rows:,} | {show(sorted(costs, key=lambda cost: cost.seconds)[runs // 2])} |"


def one_long_key(folder: Path, most_rows: int) -> Iterator[str]:
    """Rows of one key: ties that a tiebreak settles, and late rows that each fall between two versions."""
    for rows in [most_rows // 10, most_rows]:
        drops = {
            "ties": f"SELECT 1 AS {KEY}, 0 AS t, i AS lsn, i AS v FROM range({rows}) r(i)",
            "in order": f"SELECT 1 AS {KEY}, 2 * i + 2 AS t, 0::BIGINT AS lsn, i AS v FROM range({rows}) r(i)",
            "late, each moving a version": f"SELECT 1 AS {KEY}, 2 * i + 1 AS t, 0::BIGINT AS lsn, i AS v FROM range({rows}) r(i)",
        }
        with workspace(folder) as space:
            space.configure("changes", "time = { column = 't', tiebreak = ['lsn'] }", "exclude = ['t', 'lsn']")
            for step, query in drops.items():
                write(query, drop := space.folder / "drop.parquet")
                yield f"| one key, {rows:,} rows, {step} | {show(space.annals('apply', 't', drop))} |"


def s3(folder: Path, keys: int) -> Iterator[str]:
    """Against moto on loopback, whose speed says little about a real S3. The requests are what counts."""
    from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    requests: Counter[str] = Counter()
    application = DomainDispatcherApplication(create_backend_app)

    def counting(environment: dict[str, Any], respond: Callable[..., Any]) -> Any:
        requests["LIST" if "list-type" in environment["QUERY_STRING"] else environment["REQUEST_METHOD"]] += 1
        return application(environment, respond)

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, counting, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    endpoint, shape = f"http://127.0.0.1:{server.port}", Shape("customers", keys)
    options = {"AWS_ENDPOINT_URL": endpoint, "AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": "dummy"}
    os.environ.update(options, AWS_REGION="us-east-1", AWS_ALLOW_HTTP="true")
    urlopen(Request(f"{endpoint}/bench", method="PUT")).close()
    trickle = [("", "base", LOADED), ("scattered, deletion vectors", "scattered", NOW)]
    for at, (mode, steps) in enumerate([*SEQUENCES.items(), ("changes", trickle)]):
        with workspace(folder) as remote, workspace(folder) as local:
            settings = ["time.name_format = '%Y'", f"deletion_vectors = {str(steps is trickle).lower()}"]
            remote.configure(mode, *settings, location=f"s3://bench/{at}")
            local.configure(mode, *settings)
            for step, drop, time in steps:
                local.annals("apply", "t", shape.drop(folder, drop), "--as-of", time)
                requests.clear()
                cost = remote.annals("apply", "t", shape.drop(folder, drop), "--as-of", time)
                if step:
                    yield f"| {step} | {show(cost)} | {', '.join(f'{n} {kind}' for kind, n in sorted(requests.items()))} |"
            if fingerprint(DeltaTable(f"s3://bench/{at}")) != fingerprint(DeltaTable(local.lake)):
                raise RuntimeError("the table on S3 differs from the one on disk")
