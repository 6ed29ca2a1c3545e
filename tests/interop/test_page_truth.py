"""The status page while things go wrong or change: it must never show one thing's data as another's, or old data as new."""

import re
import signal
import socket
import subprocess
import sys
import time
from urllib.request import Request, urlopen

import pytest
from browsing import look_up, stage
from playwright.sync_api import expect


def test_a_lookup_while_the_worker_is_down_never_shows_the_former_keys_rows(project, hire, visit):
    stage(project, "1.csv", "id,v\n1,one\n3,three\n")
    (worker := hire()).start()
    page = visit(worker, "#table=t&key=1")
    expect(page.locator("#history td.value")).to_have_text("one")
    worker.stop()
    look_up(page, "3")
    expect(page.locator("#history")).to_have_text("History of 3The worker cannot be reached.")
    expect(page.get_by_role("alert")).to_contain_text(re.compile(r"Not updated since \d{4}-.* UTC"))
    worker.start()
    page.goto(f"{page.url}&token={worker.token}")
    expect(page.locator("#history td.value")).to_have_text("three")
    expect(page.locator(".stale")).to_have_count(0)


def test_a_damaged_table_shows_nothing_of_the_one_before_and_no_backtrace(project, hire, visit):
    worker = hire("[tables.t]\n[tables.torn]")
    for table in ("t", "torn"):
        stage(project, f"of_{table}.csv", "id,v\n1,one\n", table)
    stage(project, "rejected_by_t.csv", "id,v\n,one\n")
    project.run("run", "--once", code=65)
    (project.folder / "lake/torn/_delta_log/00000000000000000000.json").write_text('{"commitInfo": {"time')
    worker.start()
    page = visit(worker, "#table=t")
    expect(page.locator("main")).to_contain_text("rejected_by_t.csv")
    expect(page.locator("#versions")).to_contain_text("of_t.csv")
    expect(page.locator("#chart .axis").first).to_contain_text(re.compile("^1 change(?!s)"))
    page.evaluate("() => { location.hash = 'table=torn' }")
    expect(page.locator("#versions")).to_contain_text("Delta log")
    expect(page.locator(".words")).to_have_text("Faulty")
    assert not re.search(r"_t\.csv|\d: \w+::|\.rs:\d", page.locator("main").inner_text())


def test_a_frozen_worker_makes_the_page_say_since_when(hire, visit):
    (worker := hire()).start()
    page = visit(worker)
    expect(page.locator(".words")).to_have_text("Healthy")
    with worker.frozen():
        expect(page.locator(".stale")).to_contain_text("Not updated since")
        expect(page.locator(".words")).to_have_text("Unknown")
    expect(page.locator(".words")).to_have_text("Healthy")


@pytest.fixture
def s3():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", str(port)]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, stdout=subprocess.DEVNULL) as server:
        server.endpoint = f"http://127.0.0.1:{port}"
        try:
            while server.poll() is None:
                try:
                    urlopen(Request(f"{server.endpoint}/lake", method="PUT"))
                    break
                except OSError:
                    time.sleep(0.2)
            yield server
        finally:
            server.kill()


def test_s3_that_hangs_or_is_gone_shows_and_holds_up_no_other_table(project, hire, visit, s3):
    project.environment = {"AWS_ACCESS_KEY_ID": "dummy-access-key", "AWS_SECRET_ACCESS_KEY": "dummy-secret-key"}
    remote = (
        f"[tables.far]\nlocation = 's3://lake/far'\nstaging = 's3://lake/in'\n[storage]\nendpoint = '{s3.endpoint}'"
    )
    (worker := hire(f"[tables.t]\n{remote}")).start()
    expect(visit(worker).locator(".words")).to_have_text(["Healthy", "Healthy"])
    s3.send_signal(signal.SIGSTOP)
    page = visit(worker)
    expect(page.locator(".words")).to_have_text([re.compile("Not answering"), "Healthy"])
    stage(project, "1.csv", "id,v\n1,one\n")
    page.get_by_role("link", name="far").click()
    expect(page.locator("#versions")).to_contain_text("no answer yet")
    for key in range(6):
        page.evaluate(f"() => {{ location.hash = 'table=far&key={key}' }}")
        expect(page.locator("#history")).to_contain_text(f"History of {key}")
    page.evaluate("() => { location.hash = 'table=t&key=1' }")
    expect(page.locator("#history td.value")).to_have_text("one")
    expect(page.locator(".stale")).to_have_count(0)
    s3.kill()
    page.get_by_role("link", name="All tables").click()
    expect(page.locator("tbody tr").first).to_contain_text(re.compile("Faulty.*s3://lake"))
    assert "dummy-" not in page.content()


def test_a_keys_history_says_so_while_storage_hangs_and_is_never_anothers(project, hire, visit, s3):
    project.environment = {"AWS_ACCESS_KEY_ID": "dummy-access-key", "AWS_SECRET_ACCESS_KEY": "dummy-secret-key"}
    stage(project, "1.csv", "id,v\n1,one\n2,two\n")
    (worker := hire(f"[tables.t]\nlocation = 's3://lake/t'\n[storage]\nendpoint = '{s3.endpoint}'")).start()
    page = visit(worker, "#table=t&key=1")
    expect(page.locator("#history td.value")).to_have_text("one")
    s3.send_signal(signal.SIGSTOP)
    expect(page.locator("#history .stale")).to_contain_text("Not updated since")
    expect(page.locator("#history td.value")).to_have_text("one")
    look_up(page, "2")
    expect(page.locator("#history")).to_have_text("History of 2There is no answer yet.")
    s3.send_signal(signal.SIGCONT)
    expect(page.locator("#history td.value")).to_have_text("two")


def test_an_open_history_follows_drops_and_an_erasure(project, hire, visit):
    stage(project, "1.csv", "id,v\n1,one\n2,two\n")
    (worker := hire()).start()
    page = visit(worker, "#table=t&key=1")
    expect(page.locator("#history td.value")).to_have_text(["one"])
    page.get_by_label("at table version").fill("17")
    stage(project, "2.csv", "id,v\n1,uno\n")
    expect(page.locator("#history td.value")).to_have_text(["one", "uno"])
    expect(page.get_by_label("at table version")).to_have_value("17")
    project.run("forget", "t", "--key", "id=1", "--archive", "delete", "--yes")
    expect(page.locator("#history")).to_contain_text("has no such key")
    expect(page.locator("#repairs")).to_contain_text("forget")
    expect(page.locator("#chart .column")).to_have_count(2)
    expect(page.locator("#versions")).to_contain_text("2.csv (expired)")


def test_times_are_as_stored_and_a_change_in_the_last_column_is_in_sight(project, hire, visit):
    names, same = ",".join(f"column_{at}" for at in range(40)), "some text," * 39
    stage(project, "1.csv", f"id,at,{names}\n1,2026-03-01T00:00:00Z,{same}old\n1,2026-03-02T12:00:00+02:00,{same}new\n")
    (worker := hire("[tables.t]\ntime.column = 'at'\nexclude = ['at']\ncolumns.end_offset = '1s'")).start()
    page = visit(worker, "#table=t&key=1", viewport={"width": 375, "height": 2000})
    expect(page.locator("#history tbody tr").first).to_contain_text("2026-03-01 00:00:00 UTC2026-03-02 09:59:59 UTC")
    expect(page.locator("#history")).to_contain_text("end_offset")
    expect(page.locator(".change")).to_have_text("column_39: old → new")
    expect(page.locator(".change mark")).to_be_in_viewport(ratio=1)


def test_long_lists_say_so_and_the_newest_bar_is_whole(project, hire, visit):
    worker = hire("[tables.t]\nbatch = true\nchecks = { bad_rows = 'quarantine', max_bad_share = 0.2 }")
    for number in range(101):
        stage(project, f"{number}.csv", f"id,v\n{number},a\n")
    for number in range(50):
        stage(project, f"z{number}.csv", "v\na\n")
    project.run("run", "--once", code=65)
    stage(project, "large.csv", "id,v\n" + "".join(f"{key},b\n" for key in range(500)) + ",bad row\n" * 60)
    stage(project, "a.csv", "v\na\n")
    project.run("run", "--once", code=65)
    project.run("correct", "t", "--key", "id=1", "--set", "v=c", "--from", "2020-01-01", "--reason", "ticket 7")
    worker.start()
    page = visit(worker, "#table=t", viewport={"width": 375, "height": 800})
    expect(page.locator("#rejected")).to_contain_text("51 rejected dropsOnly the newest 50 are shown.a.csv")
    expect(page.locator("#quarantine")).to_contain_text(re.compile("Only 50 are shown.*large.csv.*bad row"))
    expect(page.locator("#versions")).to_contain_text("Only the newest 100 lines")
    expect(page.locator("#repairs")).to_contain_text("ticket 7")
    expect(page.locator("#chart .cut")).to_have_count(0)
    bar, frame = page.locator("#chart .column").last.bounding_box(), page.locator("#chart .columns").bounding_box()
    assert bar["width"] >= 1 and bar["x"] + bar["width"] <= frame["x"] + frame["width"] + 0.5


def test_signing_in_with_the_token(project, hire, visit):
    stage(project, "1.csv", "id,v\n1,one\n")
    (worker := hire(service="token = 'open-sesame'")).start()
    for password, shown in [("wrong", "Send the token"), ("open-sesame", "History of 1")]:
        page = visit(worker, "#table=t&key=1", http_credentials={"username": "anyone", "password": password})
        expect(page.locator("body")).to_contain_text(shown)
    expect(page.locator("#history td.value")).to_have_text("one")
