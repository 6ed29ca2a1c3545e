"""Runs the code of docs/tasks/recipes.md on DuckDB and on Spark, and expects the rows that the page shows."""

import re
from datetime import date
from pathlib import Path

import duckdb
import duckdb_extensions
import pyarrow as pa
import pytest
from deltalake import write_deltalake
from readers import rows

import annals

PAGE = (Path(__file__).parents[2] / "docs/tasks/recipes.md").read_text()
*QUERIES, (MERGE, _) = re.findall(r"^```sql\n(.*?)^```\n\n((?:\|[^\n]*\n)*)", PAGE, re.MULTILINE | re.DOTALL)
[FETCH] = re.findall(r"^```python\n(.*?)^```$", PAGE, re.MULTILINE | re.DOTALL)
ORDERS = {
    "order_id": [101, 102, 103],
    "customer_id": [1, 1, 2],
    "ordered_on": [date(2026, 1, 31), date(2026, 2, 1), date(2025, 5, 5)],
}


class DuckDB:
    def __init__(self, request):
        self.connection = duckdb.connect(config={"autoinstall_known_extensions": False})
        duckdb_extensions.import_extension("delta", con=self.connection)

    def run(self, sql):
        return self.connection.execute(sql).to_arrow_table()

    def view(self, name, table):
        self.connection.register(name, table)

    def copy(self, name, table, folder):
        self.connection.from_arrow(table).create(name)


class Spark:
    def __init__(self, request):
        self.spark = request.getfixturevalue("spark")

    def run(self, sql):
        return self.spark.sql(sql).toArrow()

    def view(self, name, table):
        self.spark.createDataFrame(table).createOrReplaceTempView(name)

    def copy(self, name, table, folder):
        write_deltalake(folder / name, table)
        self.run(f"CREATE TABLE {name} USING delta LOCATION '{folder / name}'")


def snapshot(month, cities):
    rows = pa.table({"customer_id": list(cities), "city": list(cities.values())})
    annals.apply("customers", rows, as_of=date(2026, month, 1), name=f"month {month}")


def shown(table):
    return sorted(
        " | ".join("NULL" if cell is None else str(cell) for cell in row.values()) for row in table.to_pylist()
    )


@pytest.mark.parametrize("kind", [DuckDB, Spark])
def test_the_recipes(request, project, monkeypatch, kind):
    monkeypatch.chdir(project.folder)
    settings = [
        "[tables.customers]",
        "location = 'lake'",
        "key = ['customer_id']",
        "mode = 'snapshot'",
        "time.type = 'date'",
    ]
    Path("annals.toml").write_text("\n".join(settings))
    for month, cities in enumerate([{1: "Oslo", 2: "Rome"}, {1: "Bern", 2: "Rome"}, {1: "Lima"}], 1):
        snapshot(month, cities)
    engine = kind(request)
    [naming] = re.findall(rf"^\| {kind.__name__} \| `(.*)` \|$", PAGE, re.MULTILINE)
    engine.run(naming.replace("/lake/customers", str(project.lake)))
    engine.view("orders", pa.table(ORDERS))
    assert len(QUERIES) == 3
    for query, table in QUERIES:
        *_, found = map(engine.run, query.split(";"))
        header, _, *lines = [line.strip("| ") for line in table.splitlines()]
        assert (" | ".join(found.column_names), shown(found)) == (header, sorted(lines))

    reached = 0
    engine.copy("customers_copy", annals.read("customers", version=reached), project.folder)
    for _ in range(2):
        fetched = {"reached": reached}
        exec(FETCH, fetched)
        engine.view("changes", fetched["changes"])
        engine.run(MERGE)
        table, reached = annals.read("customers"), fetched["newest"]
        assert rows(engine.run("SELECT * FROM customers_copy"), table.schema) == rows(table)
        snapshot(4 + reached, {1: "Lima", 3: "Pune"})
        annals.retract("customers", "month 1")
        annals.compact("customers")
