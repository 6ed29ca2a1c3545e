"""What `replicate` makes of a real PostgreSQL's log."""

import random
import re
import shutil
import time

import pytest
from debezium_engine import debezium
from readers import delta_rs
from shop import PUBLISHED, wait_until
from test_debezium import ENGINE, STEPS, TABLE, table_of
from test_memory import LIMIT_MIB, within_limit

PLAIN = "CREATE TABLE t (id int PRIMARY KEY, city text); INSERT INTO t VALUES (1, 'Oslo'), (2, 'Rome');"
LARGE = """CREATE TABLE t (id int PRIMARY KEY, city text, notes text, counts int[]);
ALTER TABLE t ALTER notes SET STORAGE EXTERNAL, ALTER counts SET STORAGE EXTERNAL;
INSERT INTO t SELECT id, 'Oslo', repeat('n' || id, 2000), array_fill(id, '{2000}') FROM generate_series(1, 4) id;"""
REPLICATED = ["replicate = 't'"]


def begin(shop, table=PLAIN, settings=()):
    shop.sql(table + PUBLISHED)
    shop.configure(t=[*REPLICATED, *settings])
    shop.once()


def test_the_history_equals_that_of_debeziums_events(shop, project):
    """The steps of the Debezium tests, and then two clients that write at once."""
    shop.sql(TABLE)
    shop.settings.append("publication = 'everything'")
    shop.configure(t=["replicate = 'public.customers'"])
    shop.once()
    settings = ENGINE | {
        "database.port": shop.server.port,
        "database.dbname": "shop",
        "name": "shop",
        "slot.name": "debezium",
    }
    files = []
    with debezium(project.folder / "debezium", settings) as engine:
        engine.lines_before("Bob")
        shop.worker()
        for step, sql in [*STEPS.items(), ("concurrent", "")]:
            if step == "concurrent":
                # Debezium has only milliseconds, so a row stays locked for longer than that.
                upsert = "BEGIN; INSERT INTO customers (id, name) VALUES ({}, 'v{}') ON CONFLICT (id) DO UPDATE SET name = excluded.name; SELECT pg_sleep(0.002); COMMIT;"
                work = [
                    "".join(upsert.format(random.Random(at).randrange(10), at) for at in range(own, 400, 2))
                    for own in (0, 1)
                ]
                for client in [shop.start(*shop.server.psql("shop"), "-o", "/dev/null", "-c", sql) for sql in work]:
                    assert client.wait() == 0
            shop.sql(f"{sql.replace(';', '; SELECT pg_sleep(0.002);')}; INSERT INTO marks VALUES ('{step}')")
            files.append(project.path(".jsonl"))
            files[-1].write_bytes(engine.take_step())
    names = [(row["id"], row["name"]) for row in shop.source("customers")]
    wait_until(lambda: [(row["id"], row["name"]) for row in shop.current()] == names)

    def comparable(lake):
        """Each tool has its own snapshot's time."""
        rows = delta_rs(lake, None, "true").to_pylist()
        first = min(row["valid_from"] for row in rows)
        for row, end in ((row, end) for row in rows for end in ("valid_from", "valid_to") if row[end]):
            row[end] = 0 if row[end] == first else row[end].replace(microsecond=row[end].microsecond // 1000 * 1000)
        return sorted(str(sorted(row.items())) for row in rows)

    ours = comparable(shop.project.lake / "t")
    assert len(ours) > 400 and ours == comparable(table_of(project, files).lake)


def test_a_changed_key_takes_its_large_values_along(shop):
    begin(shop, LARGE)
    for sql in [
        "UPDATE t SET city = 'Bern'",
        "UPDATE t SET id = id + 10",
        "UPDATE t SET notes = repeat('new', 2000) WHERE id = 11; UPDATE t SET id = 21 WHERE id = 11; UPDATE t SET id = 31 WHERE id = 21",
        "BEGIN; UPDATE t SET id = 0 WHERE id = 12; UPDATE t SET id = 12 WHERE id = 13; UPDATE t SET id = 13 WHERE id = 0; COMMIT",
        "ALTER TABLE t REPLICA IDENTITY FULL; UPDATE t SET id = 44, city = NULL WHERE id = 14",
    ]:
        shop.sql(sql)
        shop.once()
        assert shop.current() == shop.source(), sql
    assert all(row["notes"] and row["counts"] for row in shop.history())


def test_what_changes_rows_without_an_event_brings_a_new_snapshot(shop):
    parts = """CREATE TABLE t (id int PRIMARY KEY, city text) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10); CREATE TABLE high (city text, id int NOT NULL);
        INSERT INTO t VALUES (1, 'Oslo'), (2, 'Rome'); INSERT INTO high VALUES ('Pisa', 10);"""
    begin(shop, parts)
    for sql in [
        "ALTER TABLE t ATTACH PARTITION high FOR VALUES FROM (10) TO (20)",
        "UPDATE t SET id = 12 WHERE id = 2",
        "UPDATE t SET city = 'Bern' WHERE id = 1; ALTER TABLE t ADD tier int DEFAULT 5; UPDATE t SET tier = 6 WHERE id = 10",
        "BEGIN; UPDATE t SET city = 'Graz' WHERE id = 12; ALTER TABLE t ADD note text; INSERT INTO t VALUES (3, 'Ulm', 1, 'n'); COMMIT",
        "ALTER TABLE t ALTER city TYPE text USING upper(city)",
        "TRUNCATE high",
        "ALTER PUBLICATION annals SET (publish = 'insert'); DELETE FROM t WHERE id = 3; ALTER PUBLICATION annals SET (publish = 'insert, update, delete, truncate')",
        "CREATE TYPE mood AS ENUM ('sad'); ALTER TABLE t ADD mood mood DEFAULT 'sad'",
        "ALTER TYPE mood RENAME VALUE 'sad' TO 'glad'",
        "CREATE TABLE u (LIKE t INCLUDING ALL); INSERT INTO u VALUES (7); DROP TABLE t; ALTER TABLE u RENAME TO t",
        "INSERT INTO t VALUES (8)",
    ]:
        shop.sql(sql)
        shop.once()
        assert shop.current() == shop.source(), sql
    assert [(row["city"], row["tier"]) for row in shop.history(where="id = 1")] == [
        ("Oslo", None),
        ("Bern", None),
        ("Bern", 5),
        *[("BERN", 5)] * 3,
    ]
    shop.run("verify", "t")


def test_a_renamed_column_holds_the_table_until_a_migration_follows_it(shop):
    begin(shop)
    shop.sql("""UPDATE t SET city = 'Bern' WHERE id = 1; BEGIN; UPDATE t SET city = 'Graz' WHERE id = 2;
        ALTER TABLE t RENAME city TO town; UPDATE t SET town = 'Pisa' WHERE id = 1; COMMIT""")
    shop.run("run", "--once", code=65)
    assert shop.status()["held"]
    (folder := shop.project.folder / "migrations/t").mkdir(parents=True)
    (folder / "1.toml").write_text("step = [{ rename = 'city', to = 'town' }]")
    shop.run("retry", "t")
    shop.once()
    assert shop.values("town") == [(1, "Oslo"), (1, "Bern"), (1, "Pisa"), (2, "Rome"), (2, "Graz")]


def test_dismissing_rejected_changes_goes_on_from_a_snapshot(shop):
    begin(shop, settings=["checks.not_null = ['city']"])
    shop.sql("UPDATE t SET city = NULL WHERE id = 1; DELETE FROM t WHERE id = 2")
    shop.run("run", "--once", code=65)
    shop.sql("UPDATE t SET city = 'Bern'")
    shop.run("dismiss", "t")
    shop.once()
    assert shop.current() == [{"id": 1, "city": "Bern"}]
    assert shop.once() == []


def test_the_other_settings_apply_to_changes_as_to_snapshots(shop):
    settings = [
        "rename.ident = 'id'",
        "exclude = ['secret']",
        "transform.city = ['lower']",
        "skip_rows.city = ['gone']",
    ]
    settings += [
        "deletes.style = 'record'",
        "columns.deleted = 'is_deleted'",
        "columns.surrogate = 'sk'",
        "deletion_vectors = true",
    ]
    table = """CREATE TABLE t (ident int PRIMARY KEY, city text, secret text);
        ALTER TABLE t REPLICA IDENTITY FULL; INSERT INTO t VALUES (1, 'OSLO', 's'), (2, 'gone', 's');"""
    begin(shop, table, settings)
    shop.sql(
        "UPDATE t SET city = 'Oslo', secret = 't' WHERE ident = 1; UPDATE t SET city = CASE ident WHEN 1 THEN 'gone' ELSE 'ROME' END"
    )
    shop.once()
    assert [(row["id"], row["city"], row["is_deleted"]) for row in shop.history()] == [
        (1, "oslo", False),
        (1, "oslo", True),
        (2, "rome", False),
    ]
    assert "secret" not in shop.history()[0]
    shop.run("verify", "t")


def test_a_file_can_only_be_a_snapshot(shop):
    begin(shop)
    (shop.project.folder / "old.csv").write_text("id,city\n1,Bern\n2,Rome\n")
    assert "--snapshot" in shop.run("apply", "t", "old.csv", code=2)
    shop.run("apply", "t", "old.csv", "--snapshot", "--as-of", "2020-01-01")
    shop.sql("UPDATE t SET city = 'Pisa' WHERE id = 1")
    shop.once()
    assert shop.values("city") == [(1, "Bern"), (1, "Oslo"), (1, "Pisa"), (2, "Rome")]


def test_a_generated_column_is_left_out(shop):
    begin(shop, f"{PLAIN} ALTER TABLE t ADD twice int GENERATED ALWAYS AS (2 * id) STORED;")
    shop.sql("DELETE FROM t WHERE id = 1; UPDATE t SET city = 'Bern'")
    shop.once()
    assert shop.current() == [{"id": 2, "city": "Bern"}]


def test_a_row_filter_is_followed_whatever_the_servers_time_zone(shop):
    if shop.release() < 15:
        pytest.skip("row filters need PostgreSQL 15")
    shop.sql("""ALTER DATABASE shop SET timezone = 'Europe/Berlin'; CREATE TABLE t (id int PRIMARY KEY, at timestamptz);
        ALTER TABLE t REPLICA IDENTITY FULL; INSERT INTO t VALUES (1, '2020-01-01'), (2, '2025-01-01');
        CREATE PUBLICATION annals FOR TABLE t WHERE (at >= '2024-01-01')""")
    shop.configure(t=REPLICATED)
    shop.once()
    assert shop.once() == [] and [row["id"] for row in shop.current()] == [2]


def test_the_first_snapshot_is_consistent_with_transactions_on_either_side_of_it(shop):
    shop.sql(PLAIN + PUBLISHED + "CREATE TABLE other (id int PRIMARY KEY);")
    shop.configure(other=["replicate = 'other'"])
    shop.once()
    shop.configure(other=["replicate = 'other'"], t=REPLICATED)
    shop.sql("UPDATE t SET city = 'Before' WHERE id = 2")
    with shop.transaction("UPDATE t SET city = 'Open' WHERE id = 1"):
        shop.worker()
        wait_until(
            lambda: (
                shop.sql("SELECT count(*) FROM pg_stat_activity WHERE query LIKE 'SELECT virtualtransaction%'") == "1"
            )
        )
        shop.sql("INSERT INTO t VALUES (3, 'Early'); UPDATE t SET city = 'Seen' WHERE id = 3")
    wait_until(shop.has_caught_up)
    shop.sql("UPDATE t SET city = 'After' WHERE id = 3")
    wait_until(shop.has_caught_up)
    assert shop.values("city") == [(1, "Open"), (2, "Before"), (3, "Seen"), (3, "After")]


def test_a_transaction_may_be_larger_than_memory(shop):
    shop.service.append(f"memory_limit = '{LIMIT_MIB}MiB'")
    begin(shop)
    shop.sql(
        "INSERT INTO t SELECT id, repeat(md5(id::text), 30) FROM generate_series(3, 500000) id; DELETE FROM t WHERE id = 1"
    )
    within_limit(shop.project, "run", "--once")
    assert (shop.status()["live_keys"], shop.status()["version"]) == (499_999, 2)


def test_a_backlog_of_large_rows_keeps_to_the_memory_limit(shop):
    shop.service.append(f"memory_limit = '{LIMIT_MIB}MiB'")
    begin(shop)
    shop.sql("".join(f"INSERT INTO t VALUES ({key}, repeat(md5('{key}'), 100000));" for key in range(3, 200)))
    within_limit(shop.project, "run", "--once")
    assert shop.status()["live_keys"] == 199


WRITER = r"""\set id random(1, 40)
BEGIN;
INSERT INTO t AS old VALUES (:id, 1) ON CONFLICT (id) DO UPDATE SET n = old.n + 1;
INSERT INTO u AS old VALUES (:id, 1) ON CONFLICT (id) DO UPDATE SET n = old.n + 1;
COMMIT;
"""


def test_each_change_is_applied_once_while_two_workers_and_the_server_are_killed(shop):
    """Each key counts up, so a lost change leaves a gap, and a repeated one counts as unchanged."""
    shop.sql(f"CREATE TABLE t (id int PRIMARY KEY, n int); CREATE TABLE u (LIKE t INCLUDING ALL); {PUBLISHED}")
    shop.configure(t=REPLICATED, u=["replicate = 'u'"])
    (shop.project.folder / "writer").write_text(WRITER)
    chance = random.Random(time.time_ns())
    pgbench = [
        shop.server.psql("shop")[0].replace("psql", "pgbench"),
        "-n",
        "-c3",
        "-R300",
        "-T600",
        "-fwriter",
        shop.server.url("shop"),
    ]
    writer = shop.start(*pgbench)
    workers = [shop.worker(), shop.worker()]
    for turn in range(24):
        time.sleep(chance.uniform(0.05, 0.8))
        if turn % 8 == 5:
            shop.server.crash()
            writer = shop.start(*pgbench)
        else:
            workers[turn % 2].kill()
            workers[turn % 2] = shop.worker()
    writer.kill()
    wait_until(lambda: shop.has_caught_up("t") and shop.has_caught_up("u"))
    for table in "tu":
        counts = {}
        for key, count in shop.values("n", table):
            counts.setdefault(key, []).append(count)
        assert all(own == list(range(own[0], own[-1] + 1)) for own in counts.values())
        drops = [drop for drop in shop.commits(table) if drop.get("drop", "").startswith("changes")]
        assert len(drops) > 5 and sum(drop["unchanged"] for drop in drops) == 0
        shop.run("verify", table)
    assert "no longer has" not in shop.log


def test_the_slot_waits_for_every_table_and_moves_on_while_they_are_idle(shop):
    shop.sql(f"{PLAIN} CREATE TABLE u (LIKE t INCLUDING ALL); CREATE TABLE busy (n int); {PUBLISHED}")
    shop.configure(t=REPLICATED, u=["replicate = 'u'"])
    shop.once()
    position = shop.sql("INSERT INTO u VALUES (1); INSERT INTO t VALUES (3); SELECT pg_current_wal_flush_lsn()")
    shop.once("t")
    assert not shop.slot_has_passed(position)
    shop.once("u")
    assert shop.slot_has_passed(position) and shop.has_caught_up("u")
    shop.worker()
    position = shop.sql("INSERT INTO busy SELECT generate_series(1, 100000); SELECT pg_current_wal_flush_lsn()")
    wait_until(lambda: shop.slot_has_passed(position))
    wait_until(lambda: shop.sql("CHECKPOINT") == "" and shop.status()["lag_bytes"] < 100_000)
    assert shop.status()["version"] == 1


def test_neither_a_table_that_cannot_begin_nor_a_locked_one_holds_up_the_others(shop):
    begin(shop, f"{PLAIN} CREATE TABLE locked (id int);")
    shop.configure(t=REPLICATED, u=["replicate = 'mistyped'"])
    shop.worker()
    position = shop.sql("INSERT INTO t VALUES (3); SELECT pg_current_wal_flush_lsn()")
    wait_until(lambda: shop.slot_has_passed(position))
    with shop.transaction("LOCK locked"):
        # Until the worker has compared the table's definition again.
        time.sleep(11)
        shop.sql("INSERT INTO t VALUES (4)")
        wait_until(lambda: len(shop.current()) == 4, seconds=40)


def test_workers_for_single_tables_take_turns_at_the_slot(shop):
    shop.sql(f"{PLAIN} CREATE TABLE u (LIKE t INCLUDING ALL); {PUBLISHED}")
    shop.configure(t=REPLICATED, u=["replicate = 'u'"])
    shop.worker("t")
    shop.worker("u")
    for key in (3, 4):
        shop.sql(f"INSERT INTO t VALUES ({key}); INSERT INTO u VALUES ({key})")
        wait_until(lambda: shop.has_caught_up("t") and shop.has_caught_up("u"))


def test_a_slot_that_falls_behind_is_trouble_until_it_is_released(shop):
    shop.settings.append("max_lag = '64MiB'")
    begin(shop)
    shop.run("status", "--check")
    shop.sql(
        "SELECT count(pg_logical_emit_message(false, 'filler', repeat('x', 1000000))) FROM generate_series(1, 80); CHECKPOINT"
    )
    assert "t (behind)" in shop.run("status", "--check", code=1)
    assert b"dropped the slot" in shop.run("release", "shop")
    assert shop.sql("SELECT count(*) FROM pg_replication_slots") == "0"


def test_after_a_lost_slot_or_a_rollback_the_table_is_faulty_until_retry(shop):
    def invalidate():
        shop.sql("ALTER SYSTEM SET max_slot_wal_keep_size = 0; SELECT pg_reload_conf()")
        lose = "SELECT pg_logical_emit_message(false, '', ''); SELECT pg_switch_wal(); CHECKPOINT; SELECT wal_status FROM pg_replication_slots"
        wait_until(lambda: shop.sql(lose).endswith("lost"))
        shop.sql("ALTER SYSTEM RESET max_slot_wal_keep_size; SELECT pg_reload_conf()")

    begin(shop)
    for turn, lose in enumerate(
        [lambda: shop.run("release", "shop"), invalidate, lambda: shop.run("rollback", "t", "--to-version", 4)]
    ):
        shop.sql(f"UPDATE t SET city = 'seen {turn}' WHERE id = 1")
        shop.once()
        lose()
        shop.sql(f"UPDATE t SET city = 'missed {turn}' WHERE id = 1")
        assert "annals retry t" in shop.run("run", "--once", code=1)
        assert "annals retry t" in shop.status()["problem"]
        shop.run("retry", "t")
        shop.once()
        assert shop.has_caught_up()
    assert [city for key, city in shop.values("city") if key == 1] == [
        "Oslo",
        "seen 0",
        "missed 0",
        "seen 1",
        "missed 1",
        "missed 2",
    ]


@pytest.mark.parametrize("recovers", [False, True], ids=["disk image", "new timeline"])
def test_a_server_that_is_restored_to_an_earlier_point_loses_no_change(shop, recovers):
    server = shop.server
    filler = "SELECT count(pg_logical_emit_message(true, 'filler', repeat('x', {})));"
    begin(shop)
    server.stop("fast")
    server.run(shutil.which("cp"), "--archive", "data", "image")
    server.start()
    shop.sql(filler.format(1_000_000) + "UPDATE t SET city = 'Undone'")
    shop.once()
    server.stop()
    shutil.rmtree(server.data)
    (server.folder / "image").rename(server.data)
    if recovers:
        server.write("recovery.signal", "")
    server.start("restore_command=false")
    wait_until(lambda: shop.sql("SELECT pg_is_in_recovery()") == "f")
    shop.sql("CHECKPOINT; DELETE FROM t WHERE id = 1")
    assert "annals retry t" in shop.run("run", "--once", code=1)
    if recovers:
        shop.sql(filler.format(2_000_000))
    else:
        shop.run("retry", "t")
    shop.once()
    assert shop.current() == [{"id": 2, "city": "Rome"}]


def test_a_server_that_is_down_is_retried_and_is_not_kept_from_shutting_down(shop):
    begin(shop, settings=["checks.not_null = ['city']"])
    shop.worker()
    wait_until(lambda: shop.sql("SELECT active FROM pg_replication_slots") == "t")
    shop.sql("CREATE TABLE busy AS SELECT 1")
    shop.server.stop("fast")
    assert "server is up" in shop.run("check", code=75) + shop.project.log
    wait_until(lambda: "keeps trying" in shop.log)
    shop.server.start()
    shop.sql("INSERT INTO t VALUES (3, 'Pisa')")
    wait_until(shop.has_caught_up)


def test_check_gives_no_sql_that_would_block_the_sources_updates(shop):
    shop.sql(
        "CREATE TABLE keyless (id int); CREATE TABLE parent (id int PRIMARY KEY); CREATE TABLE child () INHERITS (parent)"
    )
    cases = [("keyless", "primary key"), ("parent", "inherit")]
    if shop.release() >= 15:
        shop.sql(
            "CREATE TABLE listed (n int PRIMARY KEY, id int UNIQUE, more int); CREATE PUBLICATION theirs FOR TABLE listed (n)"
        )
        cases.append(("listed", "list of columns"))
    for table, cause in cases:
        shop.configure(t=[f"replicate = '{table}'", "key = ['id']"])
        said = shop.run("check", code=1) + shop.project.log
        assert cause in said and not re.search("ALTER|CREATE", said)


def test_check_gives_the_sql_that_the_server_lacks_and_quotes_every_name(shop):
    shop.sql(
        f'{PLAIN} CREATE SCHEMA "My ""s"""; CREATE ROLE "re ader" LOGIN PASSWORD \'pw\'; GRANT USAGE ON SCHEMA "My ""s""" TO "re ader";'
    )
    name = '"My ""s"""."x\'); DROP TABLE t; --"'
    shop.sql(
        f'CREATE TABLE {name} (id int NOT NULL UNIQUE, "a "" b" text); INSERT INTO {name} VALUES (1); ALTER TABLE {name} ENABLE ROW LEVEL SECURITY'
    )
    shop.settings = [f"url = '{shop.server.url('shop', 're%20ader:pw')}'", 'publication = "It\'s \\"ours\\""']
    shop.configure(t=['replicate = "My \\"s\\".x\'); DROP TABLE t; --"', "key = ['id']"])
    shop.server.stop("fast")
    shop.server.start("wal_level=replica")
    said = shop.run("check", code=1) + shop.project.log
    shop.server.stop()
    shop.server.start()
    statements = [
        f"ALTER TABLE {name} REPLICA IDENTITY FULL;",
        "ALTER SYSTEM SET wal_level = logical;",
        'ALTER ROLE "re ader" REPLICATION;',
        f'GRANT SELECT ON {name} TO "re ader";',
        'ALTER ROLE "re ader" BYPASSRLS;',
        f'CREATE PUBLICATION "It\'s ""ours""" FOR TABLE {name} WITH (publish_via_partition_root);',
    ]
    for statement in statements:
        assert statement in said
        shop.sql(statement)
    shop.run("check")
    assert shop.sql("SELECT count(*) FROM pg_replication_slots") == "0"
    shop.once()
    shop.sql(f"UPDATE {name} SET id = 2")
    shop.once()
    assert shop.current() == [{"id": 2, 'a " b': None}] and len(shop.source()) == 2
