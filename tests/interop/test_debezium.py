"""Events that the real Debezium engine makes of a real PostgreSQL table."""

import json
import random
from base64 import b64encode
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import date, datetime
from datetime import time as time_of_day
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from conftest import Project
from debezium_engine import debezium
from formats import stored
from readers import delta_rs, rows

TABLE = """
CREATE TABLE customers (
    id int PRIMARY KEY, name text NOT NULL, active boolean, price numeric(12, 2), ratio numeric, born date,
    seen timestamptz, local timestamp, local_ms timestamp(3), opens time, opens_ms time(3), photo bytea, notes text
);
-- Without compression, a long value is sure to be TOASTed.
ALTER TABLE customers ALTER photo SET STORAGE EXTERNAL, ALTER notes SET STORAGE EXTERNAL;
INSERT INTO customers VALUES
    (1, 'Zoë "Z"', true, 1234567890.12, 3.14159265358979323846264338327950288419716939, '1990-05-17',
        '2026-03-01 18:30:00.123456+05:30', '2026-03-01 18:30:00.123456', '2026-03-01 18:30:00.123',
        '09:30:00.000001', '09:30:00.25', decode(repeat('00ff', 2000), 'hex'), repeat('long ', 1000)),
    (2, 'Bob', false, -0.01, -0.0005, '1969-12-31', '1969-12-31 23:59:59.999999Z', '1969-12-31 23:59:59.999999',
        '1969-12-31 23:59:59.999', '00:00', '23:59:59.999', '\\x80', E'two\\nlines'),
    (3, 'Cy', true, 1.28, 1200, '9999-12-31', '2026-01-01Z', '9999-12-31', '1900-01-01', '12:00', '12:00', '', '');
INSERT INTO customers (id, name) VALUES (4, 'Di'), (5, 'Ed');
CREATE TABLE marks (end_of_step text PRIMARY KEY);
CREATE PUBLICATION everything FOR ALL TABLES;
"""

# Each step makes one file of events.
STEPS = {
    "snapshot": "",
    "updates": """
        UPDATE customers SET price = -1.28, ratio = 0.5 WHERE id = 2;
        UPDATE customers SET born = NULL, notes = NULL WHERE id = 3;
        INSERT INTO customers (id, name, price, born) VALUES (6, 'Flo', 0, '2024-02-29');
    """,
    "toast_unchanged": "UPDATE customers SET name = 'Zoë' WHERE id = 1",
    "toast_changed": """
        UPDATE customers SET notes = repeat('longer ', 1000) WHERE id = 1;
        UPDATE customers SET active = false WHERE id = 1;
    """,
    "deletes": "DELETE FROM customers WHERE id IN (3, 4)",
    "changed_key": "UPDATE customers SET id = 20 WHERE id = 2",
    # These share one time, so only the log position orders them.
    "one_transaction": """
        BEGIN;
        UPDATE customers SET name = 'Zed' WHERE id = 5;
        UPDATE customers SET name = 'Abe' WHERE id = 5;
        INSERT INTO customers (id, name) VALUES (7, 'Gone');
        DELETE FROM customers WHERE id IN (6, 7);
        INSERT INTO customers (id, name) VALUES (6, 'Florence');
        UPDATE customers SET notes = repeat('longest ', 1000) WHERE id = 1;
        UPDATE customers SET price = 5 WHERE id = 1;
        COMMIT;
    """,
    "added_column": """
        UPDATE customers SET active = true WHERE id = 5;
        ALTER TABLE customers ADD tier text;
        UPDATE customers SET tier = 'gold' WHERE id IN (1, 20);
    """,
    "key_returns": "INSERT INTO customers (id, name, tier) VALUES (3, 'Cyrus', 'new')",
    "truncate": """
        BEGIN;
        INSERT INTO customers (id, name) VALUES (8, 'Before');
        TRUNCATE customers;
        INSERT INTO customers (id, name) VALUES (9, 'After');
        COMMIT;
    """,
}
CHANGES = [step for step in STEPS if step != "truncate"]

ENGINE = {
    "connector.class": "io.debezium.connector.postgresql.PostgresConnector",
    "database.hostname": "127.0.0.1",
    "database.user": "test",
    "database.dbname": "postgres",
    "plugin.name": "pgoutput",
    "publication.name": "everything",
    "topic.prefix": "shop",
    "offset.storage": "org.apache.kafka.connect.storage.MemoryOffsetBackingStore",
    "poll.interval.ms": 20,
    # By default a truncation makes no event.
    "skipped.operations": "none",
}
BARE = {"converter.schemas.enable": "false", "decimal.handling.mode": "string"}
FLAT = {
    "transforms": "flat",
    "transforms.flat.type": "io.debezium.transforms.ExtractNewRecordState",
    "transforms.flat.add.fields": "op,source.ts_ms,lsn",
    "transforms.flat.delete.tombstone.handling.mode": "rewrite-with-tombstone",
}
FORMS = {"envelope": {}, "bare_envelope": BARE, "flat": FLAT, "bare_flat": BARE | FLAT}


def clock(text):
    return time_of_day.fromisoformat(text).isoformat()


# Each column's stored type, and how to get its value from PostgreSQL's JSON.
COLUMNS = {
    "id": (pa.int64(), int),
    "name": (pa.string(), str),
    "active": (pa.bool_(), bool),
    "price": (pa.decimal128(12, 2), Decimal),
    "ratio": (pa.string(), str),
    "born": (pa.date32(), date.fromisoformat),
    "seen": (pa.timestamp("us", "UTC"), datetime.fromisoformat),
    "local": (pa.timestamp("us"), datetime.fromisoformat),
    "local_ms": (pa.timestamp("us"), datetime.fromisoformat),
    "opens": (pa.string(), clock),
    "opens_ms": (pa.string(), clock),
    "photo": (pa.binary(), lambda text: bytes.fromhex(text.removeprefix("\\x"))),
    "notes": (pa.string(), str),
    "tier": (pa.string(), str),
}


def source_rows(postgres):
    found = json.loads(postgres("SELECT coalesce(json_agg(c ORDER BY id), '[]') FROM customers c"), parse_float=str)
    return [{name: None if v is None else COLUMNS[name][1](v) for name, v in row.items()} for row in found]


@dataclass
class Capture:
    folder: Path
    source: dict
    """The source table's rows after each step."""
    times: dict
    """A time between each step and the next."""

    def file(self, form, step):
        return self.folder / form / f"{list(STEPS).index(step)}_{step}.jsonl"


@pytest.fixture(scope="module")
def capture(postgres, tmp_path_factory):
    """Runs the steps once, with an engine for each form."""
    capture = Capture(tmp_path_factory.mktemp("debezium"), {}, {})
    postgres(TABLE)
    common = ENGINE | {"database.port": int(postgres("SHOW port"))}
    with ExitStack() as stack:
        engines = {
            form: stack.enter_context(debezium(capture.folder / form, common | own | {"name": form, "slot.name": form}))
            for form, own in FORMS.items()
        }
        # Once a snapshot has begun, later changes come from the log.
        for engine in engines.values():
            engine.lines_before("Bob")
        for step, sql in STEPS.items():
            # Events come in order of commit, so the mark's event is the step's last.
            postgres(f"{sql}; INSERT INTO marks VALUES ('{step}')")
            for form, engine in engines.items():
                capture.file(form, step).write_bytes(engine.take_step())
            capture.source[step] = source_rows(postgres)
            capture.times[step] = json.loads(postgres("SELECT to_json(date_trunc('milliseconds', now()))"))
    return capture


def table_of(project, files=()):
    (folder := project.path("")).mkdir()
    table = Project(folder)
    table.configure("key = ['id']", "feed = 'debezium'")
    for file in files:
        table.run("apply", "t", file)
    return table


def history(table):
    return delta_rs(table.lake, None, "true")


def without_a_schema(row):
    """The columns that mean the same with no schema to decode them."""
    plain = {name: row[name] for name in ("id", "name", "active", "notes", "tier") if name in row}
    numbers = {name: None if row[name] is None else Decimal(row[name]) for name in ("price", "ratio")}
    photo = b64encode(row["photo"]).decode() if isinstance(row["photo"], bytes) else row["photo"]
    return plain | numbers | {"photo": photo}


def test_the_events_have_what_the_steps_are_for(capture):
    def events(step):
        return [json.loads(line) for line in capture.file("bare_envelope", step).read_bytes().splitlines()]

    assert [event["op"] for event in events("snapshot")] == ["r"] * 5
    assert events("toast_unchanged")[0]["after"]["notes"] == "__debezium_unavailable_value"
    assert [event and event["op"] for event in events("changed_key")] == ["d", None, "c"]
    assert len({event["source"]["ts_ms"] for event in events("one_transaction") if event}) == 1
    assert [event["op"] for event in events("truncate")] == ["c", "t", "c"]


@pytest.mark.parametrize("form", ["envelope", "flat"])
def test_current_rows_equal_the_source_after_each_step(project, capture, form):
    table = table_of(project)
    for step in CHANGES:
        table.run("apply", "t", capture.file(form, step))
        assert stored(table).to_pylist() == capture.source[step], step
    # delta-rs reads text and bytes as views.
    types = {field.name: str(field.type).removesuffix("_view") for field in stored(table).schema}
    assert types == {name: str(kind) for name, (kind, _) in COLUMNS.items()}


@pytest.mark.parametrize("form", ["bare_envelope", "bare_flat"])
def test_without_a_schema_the_first_drop_warns_and_plain_columns_equal_the_source(project, capture, form):
    table = table_of(project)
    for step in CHANGES:
        table.run("apply", "t", capture.file(form, step))
        assert any("WARN" in line and "schema" in line for line in table.log.splitlines()) == (step == "snapshot")
        got, expected = stored(table).to_pylist(), capture.source[step]
        assert [row.keys() for row in got] == [row.keys() for row in expected], step
        assert list(map(without_a_schema, got)) == list(map(without_a_schema, expected)), step


def test_versions_begin_and_end_at_the_times_of_commit(project, capture):
    def times(step):
        events = map(json.loads, capture.file("envelope", step).read_bytes().splitlines())
        return [event["payload"]["source"]["ts_ms"] for event in events if event]

    def versions(key):
        found = sorted((row for row in every if row["id"] == key), key=lambda row: row["valid_from"])
        return [
            tuple(row[end] and round(row[end].timestamp() * 1000) for end in ("valid_from", "valid_to"))
            for row in found
        ]

    every = history(table_of(project, [capture.file("envelope", step) for step in CHANGES])).to_pylist()
    read, updated, moved = times("snapshot")[1], times("updates")[0], times("changed_key")[0]
    widened = times("added_column")[-1]
    assert versions(2) == [(read, updated), (updated, moved)]
    assert versions(20) == [(moved, widened), (widened, None)]
    assert versions(7) == []


@pytest.mark.parametrize("form", FORMS)
def test_history_is_the_same_in_any_order_of_files(project, capture, form):
    expected = history(table_of(project, [capture.file(form, step) for step in CHANGES]))
    shuffles = [random.Random(seed).sample(CHANGES, len(CHANGES)) for seed in range(3)]
    for order in [CHANGES[::-1], *shuffles]:
        got = history(table_of(project, [capture.file(form, step) for step in order]))
        assert sorted(got.column_names) == sorted(expected.column_names), order
        assert rows(got, expected.schema) == rows(expected), order


@pytest.mark.parametrize("form", FORMS)
def test_history_is_the_same_from_one_file_with_every_event_twice(project, capture, form):
    files = [capture.file(form, step) for step in CHANGES]
    # After a crash, Debezium sends events again.
    (whole := project.path(".jsonl")).write_bytes(b"".join(file.read_bytes() for file in files * 2))
    expected = history(table_of(project, files))
    assert rows(history(table_of(project, [whole])), expected.schema) == rows(expected)


# Flattening drops a truncation's event.
@pytest.mark.parametrize("form", ["envelope", "bare_envelope"])
def test_a_truncation_deletes_what_comes_before_it_in_any_order_of_files(project, capture, form):
    in_order, backwards = (
        table_of(project, [capture.file(form, step) for step in steps]) for steps in [STEPS, reversed(STEPS)]
    )
    assert [row["name"] for row in stored(in_order).to_pylist()] == ["After"]
    assert rows(history(backwards), history(in_order).schema) == rows(history(in_order))


@pytest.mark.parametrize("form", ["envelope", "flat"])
def test_a_resync_mends_the_events_that_were_left_out(project, capture, form):
    lost, step = ["updates", "deletes"], "added_column"
    table = table_of(project, [capture.file(form, step) for step in CHANGES if step not in lost])
    assert stored(table).to_pylist() != capture.source["key_returns"]

    # The extract is from before the last event, which therefore stays.
    schema = pa.schema((name, kind) for name, (kind, _) in COLUMNS.items())
    pq.write_table(pa.Table.from_pylist(capture.source[step], schema), extract := project.path(".parquet"))
    table.run("apply", "t", extract, "--snapshot", "--as-of", capture.times[step])
    assert stored(table).to_pylist() == capture.source["key_returns"]

    for step in lost:
        table.run("apply", "t", capture.file(form, step))
    whole = history(table_of(project, [capture.file(form, step) for step in CHANGES]))
    assert rows(history(table), whole.schema) == rows(whole)
