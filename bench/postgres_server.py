"""A PostgreSQL server of its own, on loopback, for the benchmarks and the tests."""

import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

PROGRAMS = Path(os.environ.get("POSTGRES_BIN") or max(Path("/usr/lib/postgresql").glob("*/bin"), default=Path()))
# The server refuses to run as root.
OWNER: dict[str, Any] = {"user": "postgres", "group": "postgres"} if os.geteuid() == 0 else {}


class Postgres:
    """Its superuser `test` needs no password, and every other user does."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.data = folder / "data"
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port: int = free.getsockname()[1]

    def __call__(self, sql: str, database: str = "postgres") -> bytes:
        """Runs SQL, and returns the output."""
        return self.run(*self.psql(database), input=sql.encode())

    def url(self, database: str = "postgres", user: str = "test") -> str:
        return f"postgres://{user}@127.0.0.1:{self.port}/{database}"

    def psql(self, database: str) -> list[str]:
        return [str(PROGRAMS / "psql"), "-XqAt", "--set=ON_ERROR_STOP=1", self.url(database)]

    def run(self, program: str, *arguments: str, **more: Any) -> bytes:
        environment = {"PGDATA": str(self.data), "PGTZ": "Asia/Kolkata"}
        command = [str(PROGRAMS / program), *arguments]
        done = subprocess.run(command, cwd=self.folder, env=environment, capture_output=True, **OWNER, **more)
        if done.returncode != 0:
            raise RuntimeError(done.stderr.decode())
        return bytes(done.stdout)

    def write(self, name: str, text: str) -> None:
        """A file in its data folder, which only it may read."""
        (file := self.data / name).write_text(text)
        file.chmod(0o600)
        if OWNER:
            shutil.chown(file, **OWNER)

    def start(self, *settings: str) -> None:
        options = [f"-k {self.folder} -h 127.0.0.1 -p {self.port}", "fsync=off", "wal_level=logical", *settings]
        self.run("pg_ctl", "start", "--log=log", f"--options={' -c '.join(options)}")

    def stop(self, mode: str = "immediate") -> None:
        self.run("pg_ctl", "stop", f"--mode={mode}")

    def crash(self) -> None:
        """Kills one of its processes, upon which it ends all the others and recovers from its log."""
        find = "SELECT pid FROM pg_stat_activity WHERE backend_type = 'checkpointer'"
        victim = self(find)
        os.kill(int(victim), signal.SIGKILL)
        while subprocess.run(self.psql("postgres"), input=find.encode(), capture_output=True).stdout in (b"", victim):
            time.sleep(0.05)


@contextmanager
def running(*settings: str) -> Iterator[Postgres]:
    with tempfile.TemporaryDirectory() as folder:
        if OWNER:
            shutil.chown(folder, **OWNER)
        server = Postgres(Path(folder))
        server.run("initdb", "--no-sync", "--auth=trust", "--encoding=UTF8", "--locale=C", "--username=test")
        rules = ["local all all trust", "host all test 127.0.0.1/32 trust", "host all all 127.0.0.1/32 scram-sha-256"]
        server.write("pg_hba.conf", "\n".join(rules))
        server.start(*settings)
        try:
            yield server
        finally:
            server.stop()
