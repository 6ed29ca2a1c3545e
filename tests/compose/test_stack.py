"""What `docker compose up` gives a user. The tests share one stack, and the last one starts it afresh."""

import os
import re
import tempfile
from pathlib import Path

import pytest
from engine import Engine, wait_until
from stack import Stack

HISTORY = [
    "1,Ada,Lisbon,2025-03-01,",
    "1,Ada,London,2025-01-01,2025-02-01",
    "1,Ada,Madrid,2025-02-01,2025-03-01",
    "2,Ben,Oslo,2025-01-01,2025-03-01",
    "3,Chloe,Paris,2025-01-01,",
    "4,Dev,Pune,2025-03-01,",
]


@pytest.fixture(scope="module")
def stack():
    # Not tmp_path: Podman needs short paths, and pytest would keep the images.
    with tempfile.TemporaryDirectory(prefix="annals-") as folder:
        engine = Engine(Path(folder))
        stack = Stack(engine, Path(folder, "project"))
        stack.make_images(os.environ["ANNALS"])
        with engine.serving():
            try:
                start(stack, applied=3)
                yield stack
            finally:
                print(stack.compose("logs"))
                stack.compose("down", "--volumes", "--timeout", "5")


def start(stack, applied):
    stack.up()
    staging = stack.folder / "staging/customers"
    wait_until(lambda: len(list(staging.glob("_applied/*"))) >= applied, "the samples to be applied")


def history(stack):
    columns = "customer_id,name,city,valid_from,valid_to"
    rows = stack.in_worker("annals", "read", "customers", "--format", "csv", "--columns", columns)
    return sorted(rows.splitlines()[1:])


def http_status(stack, url, *options):
    return int(stack.engine.on_host("curl", "--silent", "--output", os.devnull, "-w", "%{http_code}", *options, url))


def test_the_services_come_up(stack):
    assert stack.state("worker")["Health"]["Status"] == "healthy"
    assert http_status(stack, "http://127.0.0.1:9464/readyz") == 200
    assert http_status(stack, "http://127.0.0.1:9000/minio/health/ready") == 200
    for job in ("prepare", "samples"):
        state = stack.state(job)
        assert (state["Status"], state["ExitCode"]) == ("exited", 0)


def test_postgres_is_only_in_its_profile(stack):
    added = set(stack.compose("--profile", "postgres", "config", "--services").split()) - set(stack.services)
    assert added == {"postgres", "replicator"}


def test_the_samples_are_applied(stack):
    assert history(stack) == HISTORY


def test_the_worker_is_not_root(stack):
    assert stack.in_worker("stat", "--format", "%u", "/proc/1") == "10001\n"


def test_ports_are_published_on_loopback_only(stack):
    listening = stack.engine.on_host("ss", "--listening", "--tcp", "--numeric", "--no-header")
    addresses = {line.split()[3] for line in listening.splitlines()}
    assert addresses == {"127.0.0.1:9000", "127.0.0.1:9001", "127.0.0.1:9464"}


def test_the_page_wants_the_token_that_the_worker_has_made(stack):
    token = re.search(r"http://127.0.0.1:9464/#token=(\w+)", stack.compose("logs", "worker"))[1]
    for route in ["tables", "tables/customers/history?key=1"]:
        url = f"http://127.0.0.1:9464/api/{route}"
        assert http_status(stack, url) == 401
        assert http_status(stack, url, "--user", "anyone:local-stack-only") == 401
        assert http_status(stack, url, "--user", f"anyone:{token}") == 200


def test_the_worker_logs_no_error(stack):
    log = stack.compose("logs", "worker")
    assert "2025-03-01.csv" in log and "ERROR" not in log, log


def test_the_worker_stops_cleanly_and_the_table_outlives_the_containers(stack):
    stack.compose("stop", "--timeout", "30", "worker")
    assert stack.state("worker")["ExitCode"] == 0
    stack.compose("down")
    # The bucket now exists, and the same samples are dropped again.
    start(stack, applied=6)
    assert history(stack) == HISTORY
