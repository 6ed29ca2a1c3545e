"""Tables that take their drops from a query, on PostgreSQL itself and through ADBC drivers."""

import json
import re
import shutil
import sqlite3
import subprocess
from pathlib import Path

import adbc_driver_postgresql
import adbc_driver_sqlite
import pytest
import yaml
from shop import PUBLISHED, wait_until
from test_memory import LIMIT_MIB, within_limit

TABLE = """CREATE TABLE t (id int PRIMARY KEY, city text, "Changed At" timestamptz DEFAULT now());
INSERT INTO t VALUES (1, 'Oslo', now() - interval '2 days'), (2, 'Rome', now() - interval '1 day');"""
SNAPSHOTS = ["query = 'SELECT id, city FROM t;'", "key = ['id']", "mode = 'snapshot'"]
CHANGES = ["query = 'SELECT * FROM t -- all'", "key = ['id']", "mode = 'changes'", "time.column = 'changed at'"]


def library(package):
    return next(Path(package.__file__).parent.glob("lib*.so"))


@pytest.fixture(params=["built in", "ADBC"])
def either(shop, request):
    if request.param == "ADBC":
        shop.settings.append(f"driver = '{library(adbc_driver_postgresql)}'")
    return shop


def rows_in(report):
    return sum(report[count] for count in ("inserted", "changed", "unchanged"))


def test_each_run_takes_a_snapshot_at_the_time_of_its_query(either):
    either.sql(TABLE)
    either.configure(t=SNAPSHOTS)
    either.run("check")
    assert len(either.once()) == 1
    before = float(
        either.sql(
            "UPDATE t SET city = 'Bern' WHERE id = 1; DELETE FROM t WHERE id = 2; SELECT extract(epoch FROM now())"
        )
    )
    either.once()
    oslo, bern, rome = either.history()
    assert (oslo["city"], bern["city"], rome["is_current"]) == ("Oslo", "Bern", False)
    assert before < bern["valid_from"].timestamp() < float(either.sql("SELECT extract(epoch FROM now())"))


def test_changes_are_fetched_from_the_newest_time_less_the_lookback(either):
    either.sql(TABLE)
    either.configure(t=CHANGES)
    assert list(map(rows_in, either.once())) == [2]
    either.sql("INSERT INTO t VALUES (3, 'Pisa', now()), (4, 'Ahead', now() + interval '5 hours')")
    assert list(map(rows_in, either.once())) == [3]
    either.sql(
        "INSERT INTO t VALUES (5, 'Late', now() - interval '5 minutes'), (6, 'Too late', now() - interval '1 hour')"
    )
    either.once()
    assert [row["id"] for row in either.current()] == [1, 2, 3, 4, 5]
    assert either.once() == []


def test_a_resync_finds_deletions_and_does_not_undo_a_transaction_that_commits_after_it(shop):
    shop.sql(TABLE)
    shop.configure(t=[*CHANGES, "resync = '* * * * * *'", "schedule = '* * * * * *'"])
    shop.once()
    shop.sql("DELETE FROM t WHERE id = 2")
    with shop.transaction("""UPDATE t SET city = 'Bern', "Changed At" = now() WHERE id = 1"""):
        worker = shop.worker()
        wait_until(lambda: len(shop.current()) == 1)
        worker.terminate()
        worker.wait()
    shop.configure(t=CHANGES)
    shop.once()
    assert [(row["city"], row["is_current"]) for row in shop.history()] == [
        ("Oslo", False),
        ("Bern", True),
        ("Rome", False),
    ]


def test_integer_times_refuse_a_resync(shop):
    shop.sql("CREATE TABLE t AS SELECT 1 AS id, 7::bigint AS revision")
    shop.configure(t=[*CHANGES[:3], "time.column = 'revision'"])
    shop.once()
    assert "integer times" in shop.run("apply", "t", "--snapshot", code=78)
    assert not shop.status()["held"]


def test_a_timeout_of_the_servers_is_named(shop):
    shop.sql("ALTER DATABASE shop SET statement_timeout = '2s'")
    shop.configure(t=["query = 'SELECT 1 AS id FROM pg_sleep(60)'", *SNAPSHOTS[1:]])
    assert "SET statement_timeout = 0" in shop.run("apply", "t", code=75)


def test_a_worker_loads_a_new_table_at_once_and_then_waits_for_its_schedule(shop):
    shop.sql(TABLE)
    shop.configure(t=[*SNAPSHOTS, "schedule = '0 0 1 1 *'"], often=[*SNAPSHOTS, "schedule = '* * * * * *'"])
    shop.worker()
    wait_until(lambda: (shop.status("often")["version"] or 0) >= 2)
    assert shop.status()["version"] == 0


def test_a_query_that_fails_midway_is_no_drop(either):
    either.configure(t=["query = 'SELECT id, 1 / (50000 - id) AS v FROM generate_series(1, 60000) id'", *SNAPSHOTS[1:]])
    assert "division by zero" in either.run("apply", "t", code=75 if len(either.settings) > 1 else 65)
    assert either.status()["version"] is None


def test_a_query_cannot_write(either):
    either.sql(f"{TABLE} CREATE FUNCTION purge() RETURNS int LANGUAGE sql AS 'DELETE FROM t RETURNING id'")
    either.configure(t=["query = 'SELECT purge() AS id'", *SNAPSHOTS[1:]])
    # A driver's stream of rows does not say whether its error would pass.
    said = either.run("run", "--once", code=75 if len(either.settings) > 1 else 1)
    assert "read-only" in said and len(either.source()) == 2


def test_an_emptied_source_is_rejected_until_the_user_allows_it(shop):
    shop.sql(TABLE)
    shop.configure(t=SNAPSHOTS)
    shop.once()
    shop.sql("TRUNCATE t")
    shop.run("run", "--once", code=65)
    assert shop.status()["rejected"] == 1
    assert json.loads(shop.run("apply", "t", "--allow-deletes", "--dry-run", "--json"))["deleted"] == 2
    assert len(shop.current()) == 2
    shop.run("apply", "t", "--allow-deletes")
    shop.run("dismiss", "t")
    assert (shop.current(), shop.status()["rejected"]) == ([], 0)


@pytest.mark.parametrize("rows,width", [(600_000, 1_000), (600, 1_000_000)])
@pytest.mark.sample(2)
def test_rows_stream_within_the_memory_limit(either, rows, width):
    either.service.append(f"memory_limit = '{LIMIT_MIB}MiB'")
    query = f"SELECT id, repeat(md5(id::text), {width // 32}) AS v FROM generate_series(1, {rows}) id"
    either.configure(t=[f"query = '{query}'", *SNAPSHOTS[1:]])
    within_limit(either.project, "run", "--once")
    assert either.status()["live_keys"] == rows


def test_sqlite_is_read_through_its_driver_and_never_created(shop):
    file = shop.project.folder / "my shop?.db"
    shop.settings = [f"driver = '{library(adbc_driver_sqlite)}'", f"url = '{file.name}'"]
    shop.configure(t=[*CHANGES, "resync = '0 0 1 1 *'"])
    assert "Check `url`" in shop.run("run", "--once", code=75) and not file.exists()
    with sqlite3.connect(file, isolation_level=None) as database:
        database.execute('CREATE TABLE t (id integer, city text, "Changed At" text)')
        database.execute("INSERT INTO t VALUES (1, 'Oslo', '2026-01-01 10:00:00'), (2, 'Rome', '2026-03-01T10:00:00')")
        shop.once()
        database.execute("INSERT INTO t VALUES (3, 'Pisa', '2026-03-01 11:00:00')")
        assert list(map(rows_in, shop.once())) == [2]
        database.execute("DELETE FROM t WHERE id = 1")
    shop.run("apply", "t", "--snapshot")
    assert [row["city"] for row in shop.current()] == ["Rome", "Pisa"]


def test_the_password_is_found_as_libpq_finds_it_and_is_never_shown(shop):
    shop.sql(f"{TABLE} CREATE ROLE ann LOGIN PASSWORD 'a:s3cret'")
    url = shop.server.url("shop", "ann")

    def check(url, code=0, **environment):
        shop.settings, shop.project.environment = [f"url = '{url}'"], environment
        shop.configure(t=SNAPSHOTS)
        said = str(shop.run("check", code=code)) + shop.project.log
        assert "s3cret" not in said
        return said

    assert "$PGPASSWORD" in check(url.replace("ann", "ann:wrong-s3cret"), code=1)
    assert "GRANT SELECT" in check(url, code=1, PGPASSWORD="a:s3cret")
    assert "Percent-encode" in check(url.replace("ann", "ann:a/s3cret"), code=78)
    shop.sql("GRANT SELECT ON t TO ann")
    (file := shop.project.folder / ".pgpass").write_text("*:*:shop:ann:a\\:s3cret\n")
    file.chmod(0o600)
    check(url, HOME=str(file.parent))
    check(url.replace("ann", "ann:a%3As3cret"))
    shop.once()
    assert not any(b"s3cret" in file.read_bytes() for file in shop.project.lake.rglob("*") if file.is_file())
    check(f"postgres://ann@/shop?host={shop.server.folder}&port={shop.server.port}")


def test_tls_is_as_sslmode_says_for_queries_and_for_replication(shop):
    def certificate(name):
        command = f"openssl req -x509 -newkey rsa:2048 -nodes -subj /CN={name} -keyout {name}.key -out {name}.crt"
        extensions = ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=critical,CA:FALSE"]
        subprocess.run([*command.split(), *extensions], cwd=shop.project.folder, check=True, capture_output=True)

    def run(parameters, code=0):
        shop.settings = [f"url = '{shop.server.url('shop')}?{parameters}'"]
        shop.configure(t=["replicate = 't'"])
        return shop.run("run", "--once", code=code)

    shop.sql(TABLE + PUBLISHED)
    assert "does not support TLS" in run("sslmode=require", code=1)
    certificate("server")
    certificate("other")
    for name in ("server.key", "server.crt"):
        shop.server.write(name, (shop.project.folder / name).read_text())
    shop.server.stop()
    shop.server.start("ssl=on")
    assert "sslrootcert" in run("sslmode=verify-full&sslrootcert=other.crt", code=1)
    for mode in ["sslmode=require", "sslmode=verify-full&sslrootcert=server.crt"]:
        shop.sql(f"UPDATE t SET city = '{mode}'")
        run(mode)
        assert {row["city"] for row in shop.current()} == {mode}


def test_init_proposes_settings_that_work_and_leaves_the_password_out(shop):
    shop.sql(f"""{TABLE} {PUBLISHED} CREATE VIEW "Cities ${{x}}" AS SELECT id, city FROM t""")
    url = shop.server.url("shop", "test:s3cret")
    (shop.project.folder / "annals.toml").unlink()
    said = shop.run("init", url, "--table", "public.t").decode()
    assert "--key" in shop.run("init", url, "--table", "Cities ${x}", "--add", code=2)
    shop.run("init", url, "--table", "Cities ${x}", "--add", "--key", "id")
    written = (shop.project.folder / "annals.toml").read_text()
    assert "s3cret" not in written + said and "PGPASSWORD" in said
    assert written.count("[databases.") == 1 and 'replicate = "public.t"' in written
    shop.once()
    assert shop.current("cities_x") == [{"id": 1, "city": "Oslo"}, {"id": 2, "city": "Rome"}]
    assert len(shop.current()) == 2


def test_the_manuals_example_prints_what_it_says(shop):
    page = (Path(__file__).parents[2] / "docs/tasks/databases.md").read_text().split("\n## ")[1]
    shop.project.environment = {"PGPASSWORD": "secret"}
    for kind, text in re.findall(r"```(\w+)\n(.*?)```", page, re.S):
        if kind == "sql":
            shop.sql(text)
        elif kind == "toml":
            (shop.project.folder / "annals.toml").write_text(text.replace("@db/", f"@127.0.0.1:{shop.server.port}/"))
        elif kind == "sh":
            printed = [shop.run(*line.split("#")[0].split()[1:]) for line in text.splitlines()][-1]
        else:
            assert sorted(printed.decode().splitlines()) == sorted(text.splitlines())
    assert kind == "text"


def test_the_compose_profiles_files_work_together(shop):
    root = Path(__file__).parents[2]
    given = yaml.safe_load((root / "docker-compose.yml").read_text())["services"]["replicator"]["environment"]
    shop.sql((root / "config/compose/shop.sql").read_text())
    shutil.copy(root / "config/compose" / Path(given.pop("ANNALS_CONFIG")).name, shop.project.folder / "annals.toml")
    url = given["DATABASE_URL"].replace("@postgres/", f"@127.0.0.1:{shop.server.port}/")
    here = {"DATABASE_URL": url, "LAKE": "lake", "LISTEN": "off", "S3_ENDPOINT": "http://127.0.0.1:1"}
    shop.project.environment = given | here
    shop.once()
    shop.sql("UPDATE stores SET city = 'Bern' WHERE id = 1")
    shop.once()
    assert shop.values("city", "stores") == [(1, "Oslo"), (1, "Bern"), (2, "Rome")]
