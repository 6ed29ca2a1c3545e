"""The status page in headless Chromium. With $ANNALS_SCREENSHOTS set to a folder, it leaves pictures there."""

import os
import random
import re
import shutil
import subprocess
from datetime import date, timedelta

import pytest
from conftest import ANNALS, Project
from playwright.sync_api import expect, sync_playwright

MARKUP = "<img src=x onerror=document.title='taken'>"
SETTINGS = """
[service]
listen = "127.0.0.1:0"

[tables.customers]
location = "lake/customers"
staging = "staging/customers"
key = ["customer_id"]
mode = "snapshot"
settle = "0s"
time = { name_format = "%Y-%m-%d", type = "date" }

[tables.notes]
location = "lake/notes"
staging = "staging/notes"
key = ["id"]
mode = "changes"
settle = "0s"

[tables.stores]
location = "lake/stores"
staging = "staging/stores"
key = ["country", "store_id"]
mode = "snapshot"
"""
# From which week customer 7 is where, and on which plan. None is no customer.
STORY = {0: "London,basic", 5: "Madrid,basic", 11: "Madrid,gold", 16: None, 20: "Lisbon,gold"}


def stage(folder):
    chance, customers = random.Random(1), {key: "Oslo,basic" for key in range(100, 1300)}
    for name in ("customers", "notes"):
        (folder / name).mkdir(parents=True)
    for week in range(24):
        for key in chance.sample(sorted(customers), chance.randint(15, 60)):
            customers[key] = f"City {week},basic" if chance.random() < 0.85 else None
        customers |= {2000 + 50 * week + new: "Rome,basic" for new in range(chance.randint(3, 25))}
        customers |= {7: STORY[week]} if week in STORY else {}
        lines = "".join(f"{key},Ada Byron,{values}\n" for key, values in customers.items() if values)
        day = date(2025, 1, 6) + timedelta(weeks=week)
        (folder / f"customers/customers_{day}.csv").write_text("customer_id,name,city,plan\n" + lines)
    (folder / "customers/customers_2025-06-23.csv").write_text("customer_id,name,city,plan\n,Ben,Oslo,gold\n")
    (folder / "notes/1.csv").write_text(f"id,<b>note</b>\n1,{MARKUP}\n")
    (folder / f"notes/2 {MARKUP}.csv").write_text("no key\n1\n")


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("page"))
    (project.folder / "annals.toml").write_text(SETTINGS)
    stage(project.folder / "staging")
    project.run("run", "--once", code=65)
    with subprocess.Popen([ANNALS, "run"], cwd=project.folder, stderr=subprocess.PIPE, text=True) as worker:
        yield re.search(r"listening on (\S+)", worker.stderr.readline())[1]
        worker.terminate()


@pytest.fixture(scope="module")
def browser():
    path = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    assert path, "install Chromium, or name it in $CHROMIUM"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def visit(browser, address):
    problems = []

    def open_page(place="", **options):
        page = browser.new_page(**options)
        page.on("pageerror", problems.append)
        page.on("console", lambda message: "Content Security Policy" in message.text and problems.append(message.text))
        page.on("request", lambda request: request.url.startswith(address) or problems.append(request.url))
        page.goto(f"{address}/{place}")
        return page

    expect.set_options(timeout=60_000)
    yield open_page
    assert problems == []


def test_a_table_shows_its_health_rejections_chart_and_versions(visit):
    page = visit()
    expect(page.locator(".health")).to_have_text("Needs a look")
    expect(page.locator("#rejected li")).to_contain_text("line 2: the key `customer_id` is NULL")
    expect(page.locator("#chart .column")).to_have_count(24)
    expect(page.locator("#versions tbody tr").first).to_contain_text("customers_2025-06-16.csv")
    page.get_by_role("link", name="stores").click()
    expect(page.locator(".health")).to_have_text("Healthy")
    expect(page.locator("#versions")).to_have_text("The first drop creates the table.")
    expect(page.locator("input[name=key]")).to_have_count(2)
    expect(page.locator("#rejected")).to_be_hidden()


def test_a_key_is_drawn_with_its_changes_at_any_version(visit):
    page = visit()
    page.get_by_label("customer_id").fill("7")
    page.get_by_role("button", name="Show").click()
    expect(page.locator(".timeline .bar")).to_have_text(["1", "2", "3", "gone", "4"])
    expect(page.locator("#history td mark")).to_have_text(["Madrid", "gold", "Lisbon"])
    page.get_by_label("at table version").fill("5")
    page.keyboard.press("Enter")
    expect(page.locator(".timeline .bar")).to_have_text(["1", "2"])
    page.get_by_label("customer_id").fill("seven")
    page.keyboard.press("Enter")
    expect(page.locator("#history")).to_contain_text("`seven` is not a value of `customer_id`")
    page.go_back()
    expect(page.locator(".timeline .bar")).to_have_count(2)


def test_values_and_file_names_stay_text(visit):
    page = visit("#table=notes&key=1")
    expect(page.locator(".health")).to_have_text("Held by a rejected drop")
    expect(page.locator("#history td.value")).to_have_text(MARKUP)
    expect(page.locator("#history th").last).to_have_text("<b>note</b>")
    expect(page.locator("#rejected b")).to_have_text(f"2 {MARKUP}.csv")
    assert page.locator("img").count() == 0 and page.title() == "notes · annals"


@pytest.mark.parametrize("scheme", ["light", "dark"])
@pytest.mark.parametrize(("device", "width"), [("laptop", 1180), ("phone", 375)])
def test_it_fits_the_screen_in_either_scheme(visit, device, width, scheme):
    page = visit("#key=7", viewport={"width": width, "height": 800}, color_scheme=scheme)
    expect(page.locator(".timeline .bar")).to_have_count(5)
    expect(page.locator("#versions tbody tr")).to_have_count(24)
    assert page.evaluate("() => document.documentElement.scrollWidth") <= width
    red = int(page.evaluate("() => getComputedStyle(document.body).backgroundColor.match(/\\d+/)[0]"))
    assert (red > 128) == (scheme == "light")
    if folder := os.environ.get("ANNALS_SCREENSHOTS"):
        page.screenshot(path=f"{folder}/{device}-{scheme}.png", full_page=True)
