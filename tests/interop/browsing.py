"""A worker that tests can stop, freeze and start again, and a browser that looks at its page."""

import os
import re
import shutil
import signal
import subprocess
import time
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

DEFAULTS = """
[defaults]
location = "lake/{table}"
staging = "staging/{table}"
key = ["id"]
mode = "changes"
settle = "0s"
on_reject = "continue"
"""


class Worker:
    """It keeps its port over a restart. `settings` go on from the `[service]` section."""

    def __init__(self, project, settings):
        self.project, self.settings, self.port, self.process = project, settings, 0, None
        self.configure()

    def configure(self):
        text = f"[service]\nlisten = '127.0.0.1:{self.port}'\npoll = '200ms'\n{self.settings}"
        (self.project.folder / "annals.toml").write_text(text)

    @property
    def address(self):
        return f"http://127.0.0.1:{self.port}"

    @property
    def token(self):
        """The one that it has made for itself, if the settings give it none."""
        link = re.search(r"#token=(\w+)", (self.project.folder / "log").read_text())
        return link and link[1]

    def start(self):
        self.configure()
        log, environment = self.project.folder / "log", self.project.environment | {"RUST_BACKTRACE": "1"}
        with log.open("w") as output:
            self.process = subprocess.Popen(
                [os.environ["ANNALS"], "run"], cwd=self.project.folder, env=environment, stderr=output
            )
        deadline = time.monotonic() + 120
        while not (listening := re.search(r"listening on \S+:(\d+)\n.*watching", log.read_text(), re.DOTALL)):
            assert self.process.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.05)
        self.port = int(listening[1])

    def stop(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    @contextmanager
    def frozen(self):
        self.process.send_signal(signal.SIGSTOP)
        yield
        self.process.send_signal(signal.SIGCONT)


@contextmanager
def chromium():
    path = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    assert path, "install Chromium, or name it in $CHROMIUM"
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@contextmanager
def visiting(browser):
    """Opens pages, none of which may raise an error, break its policy or ask another server."""
    problems, pages = [], []

    def open_page(worker, place="", has_link=True, **options):
        address = worker.address
        if has_link and worker.token:
            place = f"#token={worker.token}&{place.removeprefix('#')}"
        pages.append(page := browser.new_page(**options))
        page.on("pageerror", problems.append)
        page.on("console", lambda message: "Content Security Policy" in message.text and problems.append(message.text))
        page.on("request", lambda request: request.url.startswith(address) or problems.append(request.url))
        page.goto(f"{address}/{place}")
        return page

    yield open_page
    for page in pages:
        page.close()
    assert problems == []


def stage(project, name, text, table="t"):
    (project.folder / "staging" / table).mkdir(parents=True, exist_ok=True)
    (project.folder / "next").write_text(text)
    (project.folder / "next").rename(project.folder / "staging" / table / name)


def look_up(page, key):
    page.get_by_label("id", exact=True).fill(key)
    page.keyboard.press("Enter")
