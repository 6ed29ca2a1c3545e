"""The status page tells a key's story rightly, keeps the reader's place, and hides nothing without a word."""

import re

import pytest
from browsing import Worker, look_up, stage
from playwright.sync_api import expect
from shop import PUBLISHED

TIMED = "[tables.t]\ntime.column = 'at'\nexclude = ['at']\ndeletes.column = 'op'\n"
PHONE = {"width": 375, "height": 700}


def many_versions(count):
    return "id,at,op,v\n2,1,u,other\n" + "".join(f"1,{at},u,v{at}\n" for at in range(1, count + 1))


def test_a_deletion_and_a_return_are_told_alike_in_every_style_and_in_the_tables_zone(project, hire, visit):
    marked = "columns.deleted = 'is_deleted'\ndeletes.style = "
    styles = {"plain": "", "marked": f"{marked}'close'", "flag": f"{marked}'flag'", "record": f"{marked}'record'"}
    times = ["2025-12-31T23:00Z", "2026-02-28T23:00Z", "2026-04-30T22:00Z", "2026-05-31T22:00Z", "2026-06-30T22:00Z"]
    changes = ["u,Oslo", "d,", "u,Oslo", "u,Bern", "d,"]
    for name in styles:
        stage(
            project,
            "1.csv",
            "id,at,op,v\n" + "".join(f"1,{at},{row}\n" for at, row in zip(times, changes, strict=True)),
            name,
        )
    tables = (f"{TIMED.replace('.t]', f'.{name}]')}time.zone = 'Europe/Oslo'\n{own}\n" for name, own in styles.items())
    (worker := hire("".join(tables))).start()
    for name in styles:
        page = visit(worker, f"#table={name}&key=1")
        expect(page.locator(".changes li > div")).to_have_text(
            [
                "Deleted 2026-07-01 00:00:00 +02:00",
                "Changed 2026-06-01 00:00:00 +02:00v: Oslo → Bern",
                "Returned 2026-05-01 00:00:00 +02:00",
                "Deleted 2026-03-01 00:00:00 +01:00",
                "Added 2026-01-01 00:00:00 +01:00",
            ]
        )
        expect(page.locator(".stretch span")).to_have_text([f"2026-0{month}-01" for month in "13567"])
        expect(page.locator(".timeline .bar")).to_have_text(
            [re.compile(text) for text in ["1", "gone", r"\d", r"\d", "gone"]]
        )
        expect(page.locator("#history")).to_contain_text("in the table's zone, Europe/Oslo")


def test_only_tracked_columns_are_said_to_have_changed(project, hire, visit):
    stage(project, "1.csv", "id,at,city,phone\n1,1,Oslo,A\n1,2,Bern,A\n1,6,Bern,B\n")
    (worker := hire("[tables.t]\ntime.column = 'at'\noverwrite = ['phone']")).start()
    page = visit(worker, "#table=t&key=1")
    expect(page.locator(".changes li > div")).to_have_text(["Changed 2city: Oslo → Bern", "Added 1"])


def test_an_imported_deletion_is_not_given_a_time(project, hire, visit):
    worker = hire(f"{TIMED}deletes.style = 'flag'\ncolumns.deleted = 'is_deleted'")
    rows = "".join(f"{key},a,2026-01-01,,false,true\n" for key in (1, 2))
    (project.folder / "old.csv").write_text(
        f"id,v,valid_from,valid_to,is_current,is_deleted\n{rows}3,a,2026-04-01,,true,false\n"
    )
    project.run("import", "t", "old.csv")
    stage(project, "1.csv", "id,at,op,v\n1,2026-05-01,u,a\n")
    project.run("run", "--once")
    worker.start()
    earlier = ["Deleted at an unknown time", "Added 2026-01-01"]
    for key, story in [(1, ["Returned 2026-05-01", *earlier]), (2, earlier)]:
        expect(visit(worker, f"#table=t&key={key}").locator(".changes li > div")).to_have_text(story)


def test_a_null_key_and_the_text_null_have_a_story_each(project, hire, visit):
    stage(project, "1.jsonl", '{"id":null,"at":1,"v":"none"}\n{"id":"NULL","at":2,"v":"text"}\n')
    (worker := hire("[tables.t]\ntime.column = 'at'\nexclude = ['at']\nnull_keys = true")).start()
    for key, value in [("NULL", "text"), ("", "none")]:
        expect(visit(worker, f"#table=t&key={key}").locator("#history td.value")).to_have_text([value])


def test_a_drop_for_another_key_and_enter_leave_the_scrolling_and_the_focus_alone(project, hire, visit):
    stage(project, "1.csv", many_versions(200))
    (worker := hire(TIMED)).start()
    page = visit(worker, "#table=t&key=1")
    expect(page.locator("#by-column")).to_be_attached()
    place = "() => [scrollY, document.querySelector('.changes').scrollTop, document.querySelector('#history .scroll').scrollTop, document.activeElement.className]"
    page.locator("#history .scroll").focus()
    page.evaluate(
        "() => document.querySelectorAll('.changes, #history .scroll').forEach((list) => (list.scrollTop = 900))"
    )
    before = page.evaluate(place)
    assert before[0] > 0 and before[1:] == [900, 900, "scroll"]
    stage(project, "2.csv", "id,at,op,v\n2,2,u,new\n")
    expect(page.locator("#history")).to_contain_text("Shown as of Delta version 1")
    expect(page.locator("#summary")).to_contain_text("2.csv")
    assert page.evaluate(place)[1:] == before[1:] and abs(page.evaluate(place)[0] - before[0]) < 30

    page.get_by_label("id", exact=True).fill("2")
    height = page.evaluate("() => scrollY")
    page.keyboard.press("Enter")
    expect(page.locator("#history td.value")).to_have_text(["other", "new"])
    expect(page.get_by_label("id", exact=True)).to_be_focused()
    assert page.evaluate("() => scrollY") == height
    page.go_back()
    expect(page.get_by_label("id", exact=True)).to_have_value("1")


def test_a_long_history_ends_in_sight_and_is_neither_asked_for_nor_drawn_again_while_idle(project, hire, visit):
    stage(project, "1.csv", many_versions(2005))
    (worker := hire(TIMED)).start()
    project.run("run", "--once")
    page = visit(worker, "#table=t&key=1", viewport=PHONE)
    current = page.locator(".timeline .bar").last
    expect(current).to_have_text("2005 · current")
    assert current.evaluate(
        "(bar) => bar.scrollWidth <= bar.clientWidth && bar.getBoundingClientRect().right <= innerWidth"
    )
    expect(page.locator("#history")).to_contain_text(
        re.compile("Not shown: 5 earlier versions.*leaves out 1,976 earlier events")
    )
    expect(page.locator("#by-column")).to_be_attached()
    expect(page.locator("#summary")).to_contain_text("1.csv")

    def wait_for_overviews(count):
        for _ in range(count):
            page.wait_for_event("requestfinished", lambda request: request.url.endswith("overview"))

    wait_for_overviews(2)
    asked = []
    page.on("request", lambda request: asked.append(request.url.rsplit("/", 1)[1]))
    page.evaluate(
        """() => {
            window.work = { built: 0, changed: 0 };
            const create = document.createElement.bind(document);
            document.createElement = (tag) => (work.built++, create(tag));
            new MutationObserver((all) => (work.changed += all.length)).observe(document.body, { subtree: true, childList: true, attributes: true, characterData: true });
        }"""
    )
    wait_for_overviews(2)
    work = page.evaluate("() => work")
    assert set(asked) == {"overview"} and work["changed"] == 0 and work["built"] < 2000


def test_an_old_repair_every_waiting_drop_and_a_rejections_commands_are_accounted_for(project, hire, visit):
    worker = hire("[tables.t]\nbatch = true\ntime.name_format = '%Y'")
    stage(project, "1900.csv", "id,v\n1,a\n")
    project.run("run", "--once")
    project.run("correct", "t", "--key", "id=1", "--set", "v=c", "--from", "2020-01-01", "--reason", "ticket 7")
    for number in range(1901, 2002):
        stage(project, f"{number}.csv", f"id,v\n{number},b\n")
    stage(project, "2002.csv", "id,v\n" + "".join(f",bad {row}\n" for row in range(100)))
    project.run("run", "--once", code=65)
    for number in range(12):
        stage(project, "part.csv", "id,v\n1,a\n", f"t/folder{2003 + number}")
    worker.start()
    page = visit(worker, "#table=t", viewport=PHONE)
    expect(page.locator("#repairs")).to_contain_text("ticket 7")
    expect(page.locator("#versions")).not_to_contain_text("ticket 7")
    expect(page.locator("#summary")).to_contain_text(re.compile("(folder.*){10}and 2 more drops"))
    page.locator("#rejected h2").evaluate("(heading) => heading.scrollIntoView()")
    expect(page.locator("#rejected code").last).to_be_in_viewport(ratio=1)
    page.get_by_text(re.compile(r"^\d+ more lines")).click()
    stage(project, "2020.csv", "id,v\n1,d\n")
    expect(page.locator("#versions")).to_contain_text("2020.csv")
    expect(page.locator("#rejected details .faults")).to_be_visible()


def test_a_long_key_fits_a_phone(project, hire, visit):
    stage(project, "1.csv", f"id,v\n{'k' * 300},{'v' * 300}\n")
    (worker := hire()).start()
    page = visit(worker, "#table=t", viewport=PHONE)
    look_up(page, "k" * 300)
    expect(page.locator("#history td.value")).to_be_attached()
    assert page.evaluate("() => document.documentElement.scrollWidth") <= PHONE["width"]
    assert page.locator("#history h2").evaluate("(heading) => heading.scrollWidth <= heading.clientWidth")


def test_a_column_that_the_source_has_blanked_comes_first_and_says_when(project, hire, visit):
    for day, email in [(1, "a@b"), (2, "a@b"), (3, ""), (4, "")]:
        rows = "".join(f"{key},2026-01-0{day},u,town {day},{email},same\n" for key in range(50))
        stage(project, f"{day}.csv", f"id,at,op,town,email,plan\n{rows}")
    worker = hire(TIMED)
    project.run("run", "--once")
    worker.start()
    page = visit(worker, "#table=t")
    expect(page.locator("#columns li .axis")).to_have_text(
        ["email 50 changes50 blanked, most at 2026-01-03", "town 150 changes"]
    )
    expect(page.locator("#columns li").first.locator(".column:has(.deleted)")).to_have_attribute(
        "title", "2026-01-03: 50 changes, 50 blanked"
    )
    expect(page.locator("#columns")).to_contain_text("Never changed: 1 column")


def test_the_chart_says_when_it_has_only_a_sample_and_stretches_of_time(project, hire, visit):
    rows = (f"{key},{at},u,{at if at < 99 else ''},same\n" for key in range(2500) for at in range(1, 101))
    stage(project, "1.csv", "id,at,op,v,plan\n" + "".join(rows))
    worker = hire(TIMED)
    project.run("run", "--once")
    worker.start()
    expect(visit(worker, "#table=t").locator("#columns")).to_contain_text(
        re.compile(
            "estimates from a sample of one key in 2.*blanked, most from 98 onwards.*Unchanged in that sample: 1 column"
        )
    )


def test_a_replicated_table_shows_its_databases_lag_and_is_looked_up_by_its_primary_key(shop, visit):
    shop.sql(f"CREATE TABLE t (id int PRIMARY KEY, v text NULL); INSERT INTO t VALUES (1, 'one'); {PUBLISHED}")
    table = "[tables.t]\nlocation = 'lake'\ndatabase = 'shop'\nreplicate = 't'\nchecks.not_null = ['v']"
    worker = Worker(shop.project, f"[databases.shop]\n{shop.settings[0]}\nmax_lag = '64MiB'\n{table}")
    worker.start()
    shop.processes.append(worker.process)
    page = visit(worker, "#table=t")
    look_up(page, "1")
    expect(page.locator("#history td.value")).to_have_text("one")
    shop.sql("UPDATE t SET v = NULL")
    expect(page.locator(".words")).to_contain_text("Held")
    shop.sql("SELECT count(pg_logical_emit_message(true, '', repeat('x', 1000000))) FROM generate_series(1, 80)")
    expect(page.locator(".words")).to_contain_text("Behind")
    expect(page.locator("#summary")).to_contain_text(re.compile(r"Database lag\d+\.\d MiBof log that shop keeps"))
    metrics = page.request.get(f"{worker.address}/metrics").text()
    assert 'annals_behind{table="t"} 1' in metrics and re.search(r'annals_database_lag_bytes{table="t"} \d{8}', metrics)


DAMAGE = {
    "entry": ("_delta_log/*12.json", b'{"add": {"path": 7}}'),
    "protocol": (
        "_delta_log/*12.json",
        b'{"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, "readerFeatures": ["new"], "writerFeatures": []}}',
    ),
    "gap": ("_delta_log/*11.json", None),
    "checkpoint": ("_delta_log/*checkpoint.parquet", b"PAR1 torn PAR1"),
    "manifest": ("_annals/manifests/*", b"[]"),
    "data": ("*.parquet", b"PAR1\0\0\0\0\x04\0\0\0PAR1"),
    "missing": ("*.parquet", None),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_no_debug_text_of_rust_reaches_the_page(project, hire, visit, damage):
    for number in range(13):
        stage(project, f"{number}.csv", f"id,v\n1,{number}\n")
    worker = hire("[tables.t]\n[tables.sound]")
    project.run("run", "--once")
    pattern, content = DAMAGE[damage]
    for file in (project.lake / "t").glob(pattern):
        file.write_bytes(content) if content else file.unlink()
    worker.start()
    page = visit(worker, "#table=t&key=1")
    expect(page.locator("#history .stale")).to_be_visible()
    expect(page.get_by_text("Loading…")).to_have_count(0)
    text = page.locator("main").inner_text()
    assert not re.search(r'[A-Z]\w+ \{ \w+:|[A-Z]\w+\(["\[\dA-Z]|\w::\w|\.rs:\d', text), text
