"""The steps whose drops come from PostgreSQL. The server shares the machine's cores with every tool."""

import json
import os
import random
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from statistics import median

import duckdb
import duckdb_extensions
import peers
import postgres_server
import worker
from deltalake import DeltaTable
from measure import Workspace, checksum, fingerprint, workspace
from postgres_server import Postgres

from wide import peer_jobs, peer_sql
from wide.race import Race, Side
from wide.sides import PRINTED, Work, command, function
from wide.tables import Tables, cached

CAPTURE = Path(__file__).parents[2] / "tests/interop/debezium/Capture.java"
SERVERS = ExitStack()
"""What outlasts a step. The caller closes it."""


def attach(connection: duckdb.DuckDBPyConnection, url: str) -> None:
    duckdb_extensions.import_extension("postgres_scanner", con=connection)
    connection.sql(f"LOAD postgres_scanner; ATTACH '{url}' AS source (TYPE postgres)")


@cache
def server_with(rows: Path, key: str) -> Postgres:
    """Its table `t` has the file's rows."""
    server = SERVERS.enter_context(postgres_server.running("shared_buffers=2GB", "max_wal_size=20GB", "autovacuum=off"))
    with duckdb.connect() as connection:
        connection.sql(peers.DUCKDB_SETTINGS)
        attach(connection, server.url())
        connection.sql(f"CREATE TABLE source.t AS FROM '{rows}'")
    server(
        f"ALTER TABLE t ADD PRIMARY KEY ({key}); VACUUM ANALYZE t; CHECKPOINT; CREATE PUBLICATION annals FOR TABLE t"
    )
    return server


def server_of(tables: Tables) -> Postgres:
    return server_with(tables.drops.file("base.parquet"), peer_sql.key(tables.drops.shape))


def project(tables: Tables, *settings: str) -> Workspace:
    """A new one each time, since the server is."""
    space = SERVERS.enter_context(workspace(cached(tables.folder / "databases", lambda _: None).folder))
    lines = ["[service]", "listen = 'off'", "[databases.source]", f"url = '{server_of(tables).url()}'"]
    lines += ["[tables.t]", "location = 'lake'", "database = 'source'", *settings]
    (space.folder / "annals.toml").write_text("\n".join(lines))
    return space


def queried(tables: Tables) -> Workspace:
    return project(tables, "query = 'SELECT * FROM t'", f"key = [{tables.key}]", "mode = 'snapshot'")


def replicated(tables: Tables) -> Workspace:
    """After its first snapshot, with a new slot."""
    space = project(tables, "replicate = 't'", "deletion_vectors = true")
    space.annals("release", "source")
    space.annals("run", "--once")
    return space


def scan_into_ducklake(url: str) -> Work:
    peer_jobs.connect(has_lake=True)
    attach(duckdb.default_connection(), url)
    return partial(peers.create_in_ducklake, peer_sql.FIRST_LOAD.format(source="source.t"))


def values_in(space: Workspace) -> tuple[int, ...]:
    """Without the times, which are each tool's own."""
    columns = "* EXCLUDE (valid_from, valid_to)"
    if not (space.lake / peers.CATALOG).exists():
        return fingerprint(DeltaTable(space.lake), columns)
    with duckdb.connect() as connection:
        peers.attach_ducklake(connection, space.lake, "")
        return checksum(connection.sql(f"SELECT {columns} FROM lake.t"))


def first_snapshot(tables: Tables) -> Race:
    theirs = function("DuckLake", tables.empty(), partial(scan_into_ducklake, server_of(tables).url()))
    return Race(command(queried(tables), "run", "--once"), [theirs], values_in)


def backlog(tables: Tables) -> Race:
    """A tenth of the rows are updated, in a transaction for each page. Debezium only prints its events, and its start is not timed."""
    server = server_of(tables)
    start = replicated(tables)
    server("SELECT pg_copy_logical_replication_slot('annals', 'before')")
    in_page = "ctid >= format('(%s,0)', page)::tid AND ctid < format('(%s,0)', page + 1)::tid"
    changes = int(
        server(f"""CREATE PROCEDURE work(INOUT total bigint) LANGUAGE plpgsql AS $$ DECLARE some_rows bigint; BEGIN
            FOR page IN 0 .. (SELECT relpages / 10 FROM pg_class WHERE relname = 't') LOOP
                UPDATE t SET score = score + 1 WHERE {in_page};
                GET DIAGNOSTICS some_rows = ROW_COUNT;
                total := total + some_rows;
                COMMIT;
            END LOOP; END $$; CALL work(0)""")
    )

    def rewind() -> None:
        while server("SELECT count(*) FROM pg_replication_slots WHERE active") != b"0\n":
            time.sleep(0.1)
        server("SELECT pg_drop_replication_slot('annals'); SELECT pg_copy_logical_replication_slot('before', 'annals')")

    ours = command(start, "apply", "t", "--json")

    def replicate(space: Workspace) -> float:
        rewind()
        return ours.run(space)

    def capture(space: Workspace) -> float:
        rewind()
        seconds = debezium_seconds(server, changes)
        (space.folder / PRINTED).write_text(json.dumps({"changed": changes}))
        return seconds

    def changes_in(space: Workspace) -> int:
        return sum(json.loads(line)["changed"] for line in (space.folder / PRINTED).read_text().splitlines())

    theirs = Side("Debezium", tables.empty(), capture, "")
    return Race(Side("annals", start, replicate, ours.command), [theirs], changes_in)


def debezium_seconds(server: Postgres, events: int) -> float:
    """From its first event to its last. It has the settings that make it fastest: no schemas, and large batches."""
    settings = {
        "name": "bench",
        "topic.prefix": "bench",
        "connector.class": "io.debezium.connector.postgresql.PostgresConnector",
        "database.hostname": "127.0.0.1",
        "database.port": server.port,
        "database.user": "test",
        "database.dbname": "postgres",
        "plugin.name": "pgoutput",
        "slot.name": "annals",
        "publication.name": "annals",
        "snapshot.mode": "no_data",
        "offset.storage": "org.apache.kafka.connect.storage.MemoryOffsetBackingStore",
        "converter.schemas.enable": "false",
        "poll.interval.ms": 10,
        "max.batch.size": 8192,
        "max.queue.size": 32768,
    }
    java = ["java", "-Xmx2g", "--class-path", f"{os.environ['DEBEZIUM_JARS']}/*", str(CAPTURE)]
    words = java + [f"{name}={value}" for name, value in settings.items()]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as engine:
        try:
            started = 0.0
            while events > 0:
                if not (piece := engine.stdout and os.read(engine.stdout.fileno(), 1 << 20)):
                    raise RuntimeError("Debezium has ended early")
                started = started or time.perf_counter()
                events -= piece.count(b"\n")
            return time.perf_counter() - started
        finally:
            engine.kill()


def paces(tables: Tables, runs: int) -> Iterator[str]:
    """What has no peer: a snapshot beside the server's own COPY, and the delay of a change."""
    server = server_of(tables)

    def copy_seconds() -> float:
        started = time.perf_counter()
        server("\\copy t TO '/dev/null' (FORMAT binary)")
        return time.perf_counter() - started

    yield f"{tables.drops.shape} There are {tables.drops.keys:,} keys."
    yield f"COPY to psql: {min(copy_seconds() for _ in range(runs)):.2f} s"
    space = queried(tables)
    for which in ("A first", "A later"):
        cost = space.annals("run", "--once")
        yield f"{which} snapshot: {cost.seconds:.2f} s in {cost.peak_bytes >> 20} MiB"
    space = replicated(tables)
    space.annals("compact", "t")
    delays = []
    with worker.running(space) as running:
        for turn in range(20):
            time.sleep(random.random())
            server(f"UPDATE t SET score = score + 1 WHERE ctid = (SELECT ctid FROM t OFFSET {turn} LIMIT 1)")
            committed = time.perf_counter()
            next(iter(running.process.stdout or []))
            delays.append(time.perf_counter() - committed)
    yield f"From a commit to the table's: {median(delays):.2f} s in the median, and {max(delays):.2f} s at most"
