"""A PostgreSQL database named `shop`, and a project whose tables take their drops from it."""

import json
import os
import subprocess
import time
from contextlib import contextmanager

import pyarrow as pa
from readers import delta_rs

PUBLISHED = "CREATE PUBLICATION annals FOR ALL TABLES WITH (publish_via_partition_root);"


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.1)
    return found


class Shop:
    def __init__(self, server, project):
        self.server, self.project, self.processes = server, project, []
        self.run = project.run
        self.settings = [f"url = '{server.url('shop')}'"]
        self.service = []
        server("CREATE DATABASE shop")

    def close(self):
        for process in self.processes:
            process.kill()
            process.wait()
        self.server("SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = 'shop'")
        self.server("DROP DATABASE shop WITH (FORCE); DROP ROLE IF EXISTS annals")

    def sql(self, sql):
        return self.server(sql, "shop").decode().strip()

    def release(self):
        return int(self.sql("SHOW server_version_num")) // 10000

    def configure(self, **tables):
        """Each table is at `lake/NAME`, and is given as its further settings."""
        lines = ["[service]", "listen = 'off'", "poll = '100ms'", *self.service, "[databases.shop]", *self.settings]
        for name, settings in tables.items():
            lines += [f"[tables.{name}]", f"location = 'lake/{name}'", "database = 'shop'", *settings]
        (self.project.folder / "annals.toml").write_text("\n".join(lines))

    def once(self, *tables):
        """Returns the reports."""
        return [json.loads(line) for line in self.run("run", "--once", "--json", *tables).splitlines()]

    def status(self, table="t"):
        return json.loads(self.run("status", table, "--json"))

    def commits(self, table):
        return [json.loads(line) for line in self.run("history", table, "--json").splitlines()]

    def history(self, table="t", where="true"):
        rows = delta_rs(self.project.lake / table, None, where).to_pylist()
        return sorted(rows, key=lambda row: (row["id"], row["valid_from"]))

    def values(self, column, table="t"):
        return [(row["id"], row[column]) for row in self.history(table)]

    def current(self, table="t"):
        """As annals reads them, in order of key."""
        rows = pa.ipc.open_stream(self.run("read", table, "--current", "--format", "arrow")).read_all()
        return rows.drop_columns(["valid_from", "valid_to", "is_current"]).sort_by("id").to_pylist()

    def source(self, table="t"):
        return json.loads(self.sql(f"SELECT coalesce(json_agg(r ORDER BY id), '[]') FROM {table} r"))

    def has_caught_up(self, table="t"):
        return any((self.project.lake / table).glob("_delta_log/*.json")) and self.current(table) == self.source(table)

    def slot_has_passed(self, position):
        return (
            self.sql(f"SELECT confirmed_flush_lsn >= '{position}' FROM pg_replication_slots WHERE slot_name = 'annals'")
            == "t"
        )

    def start(self, *command, **options):
        self.processes.append(process := subprocess.Popen(command, cwd=self.project.folder, **options))
        return process

    def worker(self, *tables):
        with (self.project.folder / "log").open("a") as log:
            return self.start(os.environ["ANNALS"], "run", *tables, stderr=log, env=self.project.environment)

    @property
    def log(self):
        return (self.project.folder / "log").read_text()

    @contextmanager
    def transaction(self, sql):
        """One that has run this, and commits at the end of the block."""
        client = self.start(*self.server.psql("shop"), stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        print(f"BEGIN; {sql}; SELECT 'open';", file=client.stdin, flush=True)
        assert client.stdout.readline() == "open\n"
        yield
        client.communicate("COMMIT;")
