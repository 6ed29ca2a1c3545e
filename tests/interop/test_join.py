"""`join` beside DuckDB's ASOF JOIN, and the Python package's frames of facts and of keys."""

import itertools
import random
from datetime import date

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import annals

BOUNDS = [
    [],
    ["columns.end_offset = 1"],
    ["columns.open_end = 9999", "columns.first_start = -5", "columns.current = false"],
]
CONVENTIONS = list(itertools.product(["close", "flag", "record", "ignore"], BOUNDS))
# So small that the keys are taken in many shares, and the facts in many pieces.
CRAMPED = "spare_bytes=6000 row_group_rows=16 bucket_rows=8"


@pytest.mark.parametrize("seed", range(len(CONVENTIONS)))
def test_facts_get_what_an_asof_join_finds_among_the_changes(project, seed):
    (style, bounds), chance = CONVENTIONS[seed], random.Random(seed)
    settings = ["key = ['shop', 'id']", "mode = 'changes'", "time.column = 't'", "deletes.column = 'gone'"]
    project.configure(
        *settings, f"deletes.style = '{style}'", f"deletion_vectors = {str(seed % 2 == 0).lower()}", *bounds
    )
    places = chance.sample(list(itertools.product("ab", range(40), range(0, 40, 2))), 400)
    rows = [
        {"shop": s, "id": i, "t": t, "city": chance.choice("xyz"), "gone": chance.random() < 0.25} for s, i, t in places
    ]
    for part in range(3):
        project.run("apply", "t", project.write(pa.Table.from_pylist(rows[part::3])))
    events = pa.Table.from_pylist([row for row in rows if style != "ignore" or not row["gone"]])
    if "columns.first_start = -5" in bounds:
        duckdb.register("events", events)
        first = "t = min(t) FILTER (NOT gone) OVER (PARTITION BY shop, id)"
        begun = "t >= min(t) FILTER (NOT gone) OVER (PARTITION BY shop, id)"
        events = duckdb.sql(f"SELECT * REPLACE (if({first}, -5, t) AS t) FROM events QUALIFY {begun}").to_arrow_table()

    duckdb.register("events", events)

    for count, tuning in [(2000, ""), (2000, CRAMPED), (12, "")]:
        shops, ids = chance.choices(["a", "b", None], [9, 9, 1], k=count), chance.choices(range(44), k=count)
        facts = pa.table({"n": range(count), "shop": shops, "who": ids, "sold": chance.choices(range(-8, 44), k=count)})
        project.environment["ANNALS_TUNING"] = tuning
        path = project.write(facts, row_group_size=300)
        found = project.read(path, "--on", "who=id", "--at", "sold", "--take", "city", command="join")
        expected = duckdb.sql("""SELECT f.*, if(gone, NULL, city) AS city FROM facts f
            ASOF LEFT JOIN events e ON f.shop = e.shop AND who = id AND sold >= t ORDER BY n""").to_arrow_table()
        assert found.to_pylist() == expected.to_pylist()
        assert count < 100 or 0 < found["city"].null_count < count


@pytest.fixture
def customers(project, monkeypatch):
    project.configure("key = ['id']", "mode = 'snapshot'", "time.type = 'date'", "columns.surrogate = 'sk'")
    monkeypatch.chdir(project.folder)
    annals.apply("t", pa.table({"id": range(100_000), "city": ["Oslo"] * 100_000}), as_of="2026-01-01")
    annals.apply("t", pa.table({"id": range(100_000), "city": ["Bern"] + ["Oslo"] * 99_999}), as_of="2026-02-01")


@pytest.mark.parametrize("frame", [pa.table, pl.DataFrame, pd.DataFrame])
def test_frames_of_facts_are_keyed_and_mended(customers, frame, caplog):
    facts = frame({"who": [0, 0, None, -4], "day": [date(2026, 1, 20), *[date(2026, 2, 1)] * 3]})
    keyed = annals.join("t", facts, on="who", at="day", take={"sk": "who_sk", "city": "city"}, unknown=-1)
    assert keyed["who_sk"].to_pylist() == [1, 100_001, -1, -1]
    assert "1 fact got no version, since the key or the time is NULL" in caplog.text
    annals.correct("t", key={"id": 0}, set={"city": "Rome"}, from_="2026-01-15", reason="typo")
    mended = annals.join(
        "t", keyed, on="who", at="day", take={"sk": "who_sk", "city": "city"}, unknown=-1, changed=True
    )
    assert mended.select(["who_sk", "city"]).to_pylist() == [{"who_sk": 100_002, "city": "Rome"}]


def test_many_keys_are_read_and_erased_from_lists_and_frames(customers):
    keys = list(range(1, 100_001))
    assert annals.read("t", key={"id": keys}).num_rows == 99_999
    for listed in [{"id": [0, 7]}, [{"id": 0}, {"id": 7}], pl.DataFrame({"id": [0, 7]})]:
        assert annals.read_batches("t", keys_from=listed).read_all().num_rows == 3
    assert annals.read("t", keys_from=[]).num_rows == 0
    assert annals.diff_summary("t", from_time=date(2026, 1, 5)) == annals.DiffSummary("t", 0, 1, 0, {"city": 1})
    assert annals.forget("t", keys_from={"id": keys[1:]}, yes=True).rows == 99_998
    assert sorted(annals.read("t", version=0)["id"].to_pylist()) == [0, 1]
    assert annals.changes("t", since=0, across_erasure=True).num_rows == 3
