"""The status page in headless Chromium. With $ANNALS_SCREENSHOTS set to a folder, it leaves pictures there."""

import os
import random
from datetime import date, timedelta
from functools import partial

import pytest
from browsing import Worker, visiting
from conftest import Project
from playwright.sync_api import expect

MARKUP = "<img src=x onerror=document.title='taken'>"
SETTINGS = """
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

[tables.products]
location = "lake/products"
staging = "staging/products"
key = ["id"]
mode = "snapshot"
expect_every = "1d"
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
def worker(tmp_path_factory):
    worker = Worker(Project(tmp_path_factory.mktemp("page")), SETTINGS)
    stage(worker.project.folder / "staging")
    worker.project.run("run", "--once", code=65)
    (worker.project.folder / "staging/notes/3.csv").write_text("id\n3\n")
    worker.start()
    yield worker
    worker.stop()


@pytest.fixture
def visit(browser, worker):
    with visiting(browser) as open_page:
        yield partial(open_page, worker)


def test_the_overview_has_faults_first_in_words_and_can_be_filtered(visit):
    page = visit()
    expect(page.locator(".words")).to_have_text(["Held, 1 rejected drop", "1 rejected drop", "Overdue", "Healthy"])
    expect(page.locator("td.table")).to_have_text(["notes", "customers", "products", "stores"])
    expect(page.locator(".sign")).to_have_text(["✕", "!", "!", "✓"])
    expect(page.locator("td.version")).to_have_text(["0", "23", "none", "none"])
    expect(page.locator("td.keys").first).to_have_text("1")
    expect(page.locator("td.last").nth(1)).to_contain_text("customers_2025-06-16.csv")
    expect(page.locator("td.waits").first).to_have_text(
        "1 dropuntil the rejected or undone drop is retried or dismissed"
    )
    page.get_by_label("Filter").press_sequentially("over")
    expect(page.locator("td.table")).to_have_text(["products"])
    page.reload()
    expect(page.get_by_label("Filter")).to_have_value("over")
    page.get_by_label("Filter").fill("sto")
    expect(page.locator("td.table")).to_have_text(["customers", "stores"])
    page.get_by_role("link", name="customers").click()
    page.get_by_label("customer_id").fill("7")
    page.keyboard.press("Enter")
    page.get_by_role("link", name="All tables").click()
    expect(page.get_by_label("Filter")).to_have_value("sto")
    for _ in range(3):
        page.go_back()
    expect(page.locator("td.table")).to_have_text(["customers", "stores"])


@pytest.mark.parametrize(
    ("place", "words"), [("#key=7", "names no table"), ("#table=gone&key=7", "no table named “gone”")]
)
def test_a_link_without_a_known_table_shows_no_tables_data(visit, place, words):
    page = visit(place)
    expect(page.get_by_role("alert")).to_contain_text(words)
    expect(page.locator("td.table")).to_have_count(4)
    expect(page.locator("#history, #versions, #summary")).to_have_count(0)


def test_a_table_shows_its_health_rejections_chart_and_versions(visit):
    page = visit("#table=customers")
    expect(page.locator("#rejected li")).to_contain_text("line 2: the key `customer_id` is NULL")
    expect(page.locator("#rejected code").first).to_contain_text("retry customers customers_2025-06-23.csv")
    expect(page.locator("#chart .column")).to_have_count(24)
    expect(page.locator("#versions tbody tr").first).to_contain_text("customers_2025-06-16.csv")
    page.get_by_role("link", name="All tables").click()
    page.get_by_role("link", name="stores").click()
    expect(page.locator(".words")).to_have_text("Healthy")
    expect(page.locator("#versions")).to_contain_text("The first drop creates the table.")
    expect(page.locator("#rejected")).to_have_count(0)


def test_a_key_is_drawn_with_its_changes_at_any_version(visit):
    page = visit("#table=customers")
    page.get_by_label("customer_id").fill("7")
    page.get_by_role("button", name="Show").click()
    expect(page.locator(".timeline .bar")).to_have_text(["1", "2", "3", "gone", "4 · current"])
    expect(page.locator("#history td mark")).to_have_text(["Madrid", "gold", "Lisbon"])
    page.get_by_label("at table version").fill("5")
    page.keyboard.press("Enter")
    expect(page.locator(".timeline .bar")).to_have_text(["1", "2 · current"])
    expect(page.locator("#history h2")).to_contain_text("as of the earlier Delta version 5")
    page.get_by_label("customer_id").fill("seven")
    page.keyboard.press("Enter")
    expect(page.locator("#history")).to_contain_text("`seven` is not a value of `customer_id`")
    page.go_back()
    expect(page.locator(".timeline .bar")).to_have_count(2)


def test_rows_need_the_workers_link_and_its_token_leaves_the_address(visit, worker):
    page = visit("#table=customers&key=7", has_link=False)
    expect(page.locator("#history")).to_contain_text("Open the link that it logged")
    expect(page.locator("#versions tbody tr").first).to_contain_text("customers_2025-06-16.csv")
    assert "Madrid" not in page.content()
    page.goto(f"{worker.address}/#token={worker.token}&table=customers&key=7")
    expect(page.locator("#history td mark")).to_have_text(["Madrid", "gold", "Lisbon"])
    assert worker.token not in page.url


def test_values_and_file_names_stay_text(visit):
    page = visit("#table=notes&key=1")
    expect(page.locator(".words")).to_have_text("Held, 1 rejected drop")
    expect(page.locator("#history td.value")).to_have_text(MARKUP)
    expect(page.locator("#history th").last).to_have_text("<b>note</b>")
    expect(page.locator("#rejected b")).to_have_text(f"2 {MARKUP}.csv")
    assert page.locator("img").count() == 0 and page.title() == "notes · annals"


@pytest.mark.parametrize("scheme", ["light", "dark"])
@pytest.mark.parametrize(("device", "width"), [("laptop", 1180), ("phone", 375)])
def test_it_fits_the_screen_in_either_scheme(visit, device, width, scheme):
    for name, place, last in [("overview", "", "td.table >> nth=3"), ("table", "#table=customers&key=7", "#by-column")]:
        page = visit(place, viewport={"width": width, "height": 800}, color_scheme=scheme)
        expect(page.locator(last)).to_be_visible()
        expect(page.get_by_text("Loading…")).to_have_count(0)
        assert page.evaluate("() => document.documentElement.scrollWidth") <= width
        red = int(page.evaluate("() => getComputedStyle(document.body).backgroundColor.match(/\\d+/)[0]"))
        assert (red > 128) == (scheme == "light")
        if folder := os.environ.get("ANNALS_SCREENSHOTS"):
            page.locator("body").screenshot(path=f"{folder}/{name}-{device}-{scheme}.png")
            if name == "table":
                page.locator("#history").screenshot(path=f"{folder}/key-{device}-{scheme}.png")
