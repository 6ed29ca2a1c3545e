"""The steps of a table's whole life: resyncs, truncations, rows that are changed on their way in, and migrations."""

from functools import partial

from compare import LOADED, NOW
from measure import ANNALS, Workspace

from wide import peer_jobs, peer_sql
from wide.digests import of_table
from wide.race import Race
from wide.sides import command, function, program
from wide.tables import Tables, derived, short_hash
from wide.writing import TIMED, apply, declared_types, from_nothing, peer_applies

HASH_KEY = "a key for the benchmark"


def resync(tables: Tables) -> Race:
    drop, base = tables.drops.file("timed-snapshot.parquet"), "timed-base.parquet"
    ours = command(tables.ours("changes", TIMED, loaded=base), "apply", "t", drop, "--snapshot", "--as-of", NOW)
    theirs = peer_applies(tables, "DuckLake", tables.theirs("DuckLake", base), drop, "snapshot")
    return Race(ours, [theirs], of_table())


def truncation(tables: Tables) -> Race:
    start = tables.ours("changes", "feed = 'debezium'", "snapshots = 'base*'", loaded="base.parquet")
    theirs = function("DuckLake", tables.theirs("DuckLake"), partial(peer_jobs.in_ducklake, peer_sql.TRUNCATION))
    return Race(command(start, "apply", "t", tables.drops.file("truncation.jsonl")), [theirs], of_table())


def on_the_way_in(tables: Tables, query: str, *settings: str) -> Race:
    """A snapshot under the `settings`. The peer's `query` does the same to its rows."""
    base, drop = map(tables.drops.file, ["base.parquet", "snapshot.parquet"])
    job = partial(peer_jobs.apply_query, tables.drops.shape, query)
    load = function("DuckLake", tables.empty(), partial(job, base, "load", LOADED))
    start = derived(tables.empty(), f"DuckLake-{short_hash(query)}", load.run)
    theirs = function("DuckLake", start, partial(job, drop, "snapshot", NOW))
    return Race(apply(tables.ours("snapshot", *settings, loaded=base.name), drop), [theirs], of_table())


def skipped(tables: Tables) -> Race:
    return on_the_way_in(tables, "FROM {source} WHERE region <> 'Region0'", "skip_rows.region = ['Region0']")


def lowered(tables: Tables) -> Race:
    query = "SELECT * REPLACE (lower(trim(name)) AS name) FROM {source}"
    return on_the_way_in(tables, query, "transform.name = ['trim', 'lower']")


def hashed(tables: Tables) -> Race:
    query = f"SELECT * REPLACE ({peer_sql.hmac(HASH_KEY, 'name')} AS name) FROM {{source}}"
    return on_the_way_in(
        tables, query, "transform.name = ['hash']", f"hash_key = '{HASH_KEY}'", "after_apply = 'delete'"
    )


def migration(tables: Tables, step: str, key: str, statement: str) -> Race:
    def prepare(space: Workspace) -> None:
        (folder := space.folder / "migrations" / "t").mkdir(parents=True)
        (folder / "1.toml").write_text(f"step = [{step}]")
        # The copy shares this file with its original.
        (space.folder / "annals.toml").unlink()
        space.configure("snapshot", key=key)

    start = derived(tables.ours("snapshot", loaded="base.parquet"), short_hash(step), prepare)
    theirs = function("DuckLake", tables.theirs("DuckLake"), partial(peer_jobs.in_ducklake, statement))
    return Race(command(start, "migrate", "t"), [theirs], of_table())


def add_key(tables: Tables) -> Race:
    """DuckLake only notes a default. Delta has none for stored rows, so annals writes the column into every file."""
    statement = "ALTER TABLE lake.t ADD COLUMN shop VARCHAR DEFAULT 'eu'"
    return migration(tables, "{ add_key = 'shop', value = 'eu' }", f"{tables.key}, 'shop'", statement)


def convert(tables: Tables) -> Race:
    statement = "CREATE OR REPLACE TABLE lake.t AS SELECT * REPLACE (score::SMALLINT AS score) FROM lake.t"
    return migration(tables, "{ convert = 'score', type = 'short' }", tables.key, statement)


def records(tables: Tables) -> Race:
    drop, shape = tables.drops.records(), tables.drops.shape
    ours = apply(tables.ours("snapshot", "json.records = 'data'", *declared_types(shape)), drop)
    return from_nothing(tables, ours, partial(peer_jobs.create, peer_sql.records(shape), drop))


def piped(tables: Tables) -> Race:
    """The peer reads the file itself."""
    drop, start = tables.drops.file("snapshot.csv"), tables.ours("snapshot", loaded="base.parquet")
    pipe = f'cat "$1" | "$0" apply t - --name snapshot.csv --as-of {NOW}'
    theirs = peer_applies(tables, "DuckLake", tables.theirs("DuckLake"), drop, "snapshot")
    return Race(program(start, ["sh", "-c", pipe, ANNALS, drop], times_itself=False), [theirs], of_table())
