"""Follows docs/start/tutorial.md: runs its `sh` blocks, and expects the `text` and the worker's `log` that it shows."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from http.client import HTTPConnection
from pathlib import Path

import pytest
from conftest import ANNALS

PAGE = (Path(__file__).parents[2] / "docs/start/tutorial.md").read_text()
BLOCKS = re.findall(r"^```(\w*)\n(.*?)^```$", PAGE, re.MULTILINE | re.DOTALL)
# tests/interop/run has installed annals and these libraries.
INSTALLS = ["cargo install --locked --path .\n", "pip install 'deltalake>=1.7' duckdb pyarrow\n"]
# A log line's time, a commit's time, a drop's duration, the port and the token.
VARYING = re.compile(
    r"^\S+\.\d{6}Z|\d{4}-\d\d-\d\d \d\d:\d\d:\d\d|\(\d+\.\d\d s\)|(?<=127\.0\.0\.1:)\d+|(?<=token=)\w+", re.MULTILINE
)


def steady(text):
    return VARYING.sub("…", text)


class Terminals:
    """The reader's two terminals: one for commands, and one for the worker."""

    def __init__(self, home: Path):
        (home / "bin").mkdir()
        (home / "bin/annals").symlink_to(Path(ANNALS).resolve())
        self.environment = {"HOME": str(home), "PATH": f"{home}/bin:{Path(sys.executable).parent}:{os.defpath}"}
        self.home, self.folder, self.log, self.worker = home, home, home / "worker.log", None

    def run(self, commands):
        """Returns what they print. The next commands start in the folder where these end."""
        script = commands + 'pwd > "$HOME/folder"'
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        done = subprocess.run(["bash", "-ec", script], cwd=self.folder, env=self.environment, timeout=120, **streams)
        assert done.returncode == 0, commands + done.stdout
        self.folder = Path((self.home / "folder").read_text().strip())
        return done.stdout

    def start_worker(self, commands):
        # The page's port may be in use.
        with (self.folder / "annals.toml").open("a") as settings:
            settings.write('\n[service]\nlisten = "127.0.0.1:0"\n')
        # With exec, the process that is signalled later is the worker and not its shell.
        script = commands.replace("annals run", "exec annals run")
        with self.log.open("w") as log:
            self.worker = subprocess.Popen(["bash", "-ec", script], cwd=self.home, env=self.environment, stderr=log)
        self.wait_for(lambda: "watching" in self.log.read_text())

    def wait_for(self, condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline and self.worker.poll() is None, self.log.read_text()
            time.sleep(0.1)

    def expect_in_log(self, lines):
        self.wait_for(lambda: steady(lines) in steady(self.log.read_text()))

    def get(self, path):
        address, token = re.search(r"open http://(\S+)/#token=(\w+)", self.log.read_text()).groups()
        connection = HTTPConnection(address, timeout=60)
        connection.request("GET", path, headers={"Authorization": f"Bearer {token}"})
        with connection.getresponse() as response:
            assert response.status == 200, path
            return response.read().decode()


@pytest.fixture
def terminals(tmp_path):
    terminals = Terminals(tmp_path)
    yield terminals
    if terminals.worker:
        terminals.worker.kill()
        terminals.worker.wait()


def test_the_tutorial_shows_what_its_commands_do(terminals):
    unshown = ""
    for kind, text in BLOCKS:
        if kind == "text":
            assert steady(unshown) == steady(text)
            unshown = ""
            continue
        assert unshown == "", "the page leaves out this output"
        assert kind in ("sh", "log")
        if kind == "log":
            terminals.expect_in_log(text)
        elif text.endswith("annals run\n"):
            terminals.start_worker(text)
        elif text not in INSTALLS:
            unshown = terminals.run(text)
    assert unshown == "", "the page leaves out this output"

    # What the page says in words about the status page and about Ctrl-C.
    assert "Look up a key" in terminals.get("/table.js")
    [status] = json.loads(terminals.get("/api/tables"))
    assert (status["version"], status["live_keys"], status["rejected"]) == (2, 3, 1)
    history = json.loads(terminals.get("/api/tables/customers/history?key=1"))
    city = [column["name"] for column in history["columns"]].index("city")
    assert [version["values"][city] for version in history["versions"]] == ["London", "Madrid", "Lisbon"]
    terminals.worker.send_signal(signal.SIGINT)
    assert terminals.worker.wait(timeout=60) == 0
