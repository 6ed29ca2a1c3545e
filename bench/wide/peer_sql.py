"""DuckDB's SQL for the steps that are more than one drop of one time. `{source}` stands for the input file."""

from datetime import datetime

from compare import NOW
from peers import Step
from workload import KEY

from wide.drops import DAY, TIME
from wide.shape import Column, Shape

OPENED = Step("", "", "load", datetime.fromisoformat(NOW)).opened
FIRST_LOAD = f"SELECT *, {OPENED} FROM {{source}}"
PARTITIONED_LOAD = f"""BEGIN;
    CREATE TABLE lake.t AS {FIRST_LOAD} LIMIT 0;
    ALTER TABLE lake.t SET PARTITIONED BY (region);
    INSERT INTO lake.t {FIRST_LOAD};
    COMMIT"""
TRUNCATION = f"UPDATE lake.t SET valid_to = '{NOW}', is_current = false WHERE is_current"
LAST_CHANGES = """ducklake_table_changes('lake', 'main', 't', getvariable('newest'), getvariable('newest'))"""
FIND_NEWEST = "SET VARIABLE newest = (SELECT id::BIGINT FROM lake.current_snapshot())"


def key(shape: Shape) -> str:
    return ", ".join(shape.key)


def matches(cells: dict[str, str]) -> str:
    return " AND ".join(f"{name} = '{value}'" for name, value in cells.items())


def numbered_load(shape: Shape) -> str:
    return f"SELECT row_number() OVER (ORDER BY {key(shape)}) AS record_id, *, {OPENED} FROM {{source}}"


def versions(shape: Shape, events: str, time: str, order: str, is_deletion: str = "false") -> str:
    """The history of a log. Like annals, it finds the repeats by a hash."""
    digest = f"CASE WHEN NOT {is_deletion} THEN hash({', '.join(shape.tracked)}) END"
    window = f"(PARTITION BY {key(shape)} ORDER BY {order})"
    changes = f"FROM {events} QUALIFY {digest} IS DISTINCT FROM lag({digest}) OVER {window}"
    return f"""SELECT *, {time} AS valid_from, lead({time}) OVER {window} AS valid_to, valid_to IS NULL AS is_current
        FROM ({changes}) QUALIFY NOT {is_deletion}"""


def log(shape: Shape) -> str:
    return versions(shape, "{source}", TIME, TIME)


def struct(columns: list[Column]) -> str:
    return f"STRUCT({', '.join(f'{column.name} {column.sql_type}' for column in columns)})"


def records(shape: Shape) -> str:
    types = {"data": f"{struct(shape.columns)}[]"}
    file = f"read_json({{source}}, columns = {types}, maximum_object_size = 200000000)"
    return f"SELECT *, {OPENED} FROM (SELECT unnest(data, recursive := true) FROM {file})"


def hmac(secret: str, column: str) -> str:
    inner, outer = (bytes(byte ^ pad for byte in secret.encode().ljust(64, b"\0")).hex() for pad in (0x36, 0x5C))
    return f"sha256(unhex('{outer}') || unhex(sha256(unhex('{inner}') || encode({column}))))"


def debezium(shape: Shape) -> str:
    row, old_key = struct(shape.columns), struct(shape.columns[: len(shape.key)])
    types = {"before": old_key, "after": row, "source": "STRUCT(ts_ms BIGINT, lsn BIGINT)", "op": "VARCHAR"}
    cells = [f"coalesce(after.{name}, before.{name}) AS {name}" for name in shape.key]
    cells += [f"after.{name}" for name in shape.tracked]
    events = f"""(SELECT {", ".join(cells)}, make_timestamptz(1000 * source.ts_ms) AS moment, source.lsn, op = 'd' AS is_gone
        FROM read_json({{source}}, format = 'newline_delimited', columns = {types}))"""
    return f"SELECT * EXCLUDE (moment, lsn, is_gone) FROM ({versions(shape, events, 'moment', 'lsn', 'is_gone')})"


FIND_DAYS = f"SET VARIABLE days = (SELECT list_sort(list(DISTINCT {DAY})) FROM {{source}})"
# Each distinct row has a version for each unbroken run of the snapshots that hold it. It follows `FIND_DAYS`.
STACKED = f"""SELECT * EXCLUDE (held, first, last), getvariable('days')[first] AS valid_from,
        getvariable('days')[last + 1] AS valid_to, valid_to IS NULL AS is_current
    FROM (SELECT *, unnest(list_filter(held, lambda day, place: place = 1 OR held[place - 1] <> day - 1)) AS first,
            unnest(list_filter(held, lambda day, place: held[place + 1] IS DISTINCT FROM day + 1)) AS last
        FROM (SELECT * EXCLUDE ({DAY}), list_sort(list(list_position(getvariable('days'), {DAY}))) AS held
            FROM {{source}} GROUP BY ALL))"""


def spans(shape: Shape, rows: str) -> str:
    """Whether each version is current, and whether it has a fault."""
    following = f"lead(valid_from) OVER (PARTITION BY {key(shape)} ORDER BY valid_from)"
    return f"""SELECT is_current, {" OR ".join(f"{name} IS NULL" for name in shape.key)} OR valid_from IS NULL
        OR valid_to <= valid_from OR is_current IS DISTINCT FROM (valid_to IS NULL)
        OR {following} < coalesce(valid_to, 'infinity') AS is_faulty FROM {rows}"""


def check_history(shape: Shape) -> str:
    return f"SELECT error('the history has a fault') FROM ({spans(shape, '{source}')}) WHERE is_faulty"


def verify(shape: Shape) -> str:
    """It checks the versions and decodes every cell, but has no stored hashes or statistics to compare."""
    return f"""SELECT count(*) AS rows, count_if(is_current) AS live_keys, count_if(is_faulty) AS faults,
        (SELECT bit_xor(hash(*COLUMNS(*))) FROM {{source}}) AS digest FROM ({spans(shape, "{source}")})"""


def compact(shape: Shape) -> str:
    """The current rows apart from the closed ones, each in order of key, and with no row marked as removed."""
    return f"""SET preserve_insertion_order = true;
        CREATE OR REPLACE TABLE lake.t AS FROM lake.t ORDER BY is_current, {key(shape)}"""


CHANGES = f"SELECT * EXCLUDE (snapshot_id, rowid, change_type), change_type AS _change_type FROM {LAST_CHANGES}"


def diff(shape: Shape) -> str:
    """From the changes that DuckLake has recorded, which is quicker than comparing two versions."""
    names = ", ".join(f"CASE WHEN a.{name} IS DISTINCT FROM b.{name} THEN '{name}' END" for name in shape.tracked)
    return f"""WITH current AS MATERIALIZED (FROM {LAST_CHANGES} WHERE is_current),
            a AS (FROM current WHERE change_type IN ('update_preimage', 'delete')),
            b AS (FROM current WHERE change_type IN ('update_postimage', 'insert'))
        SELECT CASE WHEN a.{KEY} IS NULL THEN 'inserted' WHEN b.{KEY} IS NULL THEN 'deleted' ELSE 'changed' END AS change,
            struct_pack({", ".join(f"{name} := {name}" for name in shape.key)}) AS key,
            list_filter([{names}], lambda name: name IS NOT NULL AND change = 'changed') AS columns
        FROM a FULL JOIN b USING ({key(shape)})"""
