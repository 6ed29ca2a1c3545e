"""Each of PostgreSQL's ordinary types keeps its value, by query, in a replica's snapshot, and from the log."""

import json

import pytest
from shop import PUBLISHED

OWN_TYPES = """
CREATE TYPE mood AS ENUM ('sad', 'so so');
CREATE DOMAIN price AS numeric(8, 2);
CREATE DOMAIN tags AS text[];
CREATE TYPE pair AS (a int, b text);
-- None of these may show.
ALTER DATABASE shop SET DateStyle = 'German';
ALTER DATABASE shop SET IntervalStyle = 'sql_standard';
ALTER DATABASE shop SET TimeZone = 'Asia/Kolkata';
ALTER DATABASE shop SET extra_float_digits = -5;
ALTER DATABASE shop SET bytea_output = 'escape';
"""

# For each type: its Delta type, and values as PostgreSQL reads them, each with what `read --format jsonl` prints. Numbers are compared as text.
TYPES = {
    "boolean": ("boolean", {"t": True, "f": False}),
    "smallint": ("short", {"-32768": "-32768"}),
    "integer": ("integer", {"2147483647": "2147483647"}),
    "bigint": ("long", {"-9223372036854775808": "-9223372036854775808"}),
    "real": ("float", {"0.1": "0.1", "NaN": "NaN"}),
    "float8": ("double", {"0.30000000000000004": "0.30000000000000004", "-Infinity": "-Infinity"}),
    "numeric(12, 2)": ("decimal(12,2)", {"-1234567890.5": "-1234567890.50", "0": "0.00", "10000": "10000.00"}),
    "numeric(38, 37)": ("decimal(38,37)", {"9." + "9" * 37: "9." + "9" * 37, "1e-37": "0." + "0" * 36 + "1"}),
    "numeric(5, -2)": ("string", {"12345": "12300"}),
    "numeric": ("string", {"1.50": "1.50", "1e50": "1" + "0" * 50, "NaN": "NaN", "Infinity": "Infinity"}),
    "money": ("string", {"1234.5": "$1,234.50"}),
    "text": ("string", {'Zoë\t"\\\n': 'Zoë\t"\\\n', "": "", "NULL": "NULL"}),
    "char(4)": ("string", {"ab": "ab  "}),
    "bytea": ("binary", {"\\x00ff": "00ff", "": ""}),
    "date": (
        "date",
        {"1969-12-31": "1969-12-31", "infinity": "infinity", "-infinity": "-infinity", "0044-03-15 BC": "-0043-03-15"},
    ),
    "timestamp": (
        "timestamp_ntz",
        {"1969-12-31 23:59:59.999999": "1969-12-31T23:59:59.999999", "-infinity": "-infinity"},
    ),
    "timestamptz": ("timestamp", {"2026-03-01 18:30:00.25+05:30": "2026-03-01T13:00:00.250Z", "infinity": "infinity"}),
    "time": ("string", {"09:30:00.25": "09:30:00.250000", "24:00": "24:00:00"}),
    "timetz": ("string", {"09:30+02": "09:30:00+02"}),
    "interval": ("string", {"1 year 2 months -3 days 4.5 seconds": "P1Y2M-3DT4.5S"}),
    "uuid": ("string", {"A0EEBC999C0B4EF8BB6D6BB9BD380A11": "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"}),
    "json": ("string", {'{"a":  1.10}': '{"a":  1.10}', "null": "null"}),
    "jsonb": ("string", {'{"b":1,"a":[]}': '{"a": [], "b": 1}'}),
    "inet": ("string", {"10.0.0.1": "10.0.0.1"}),
    "bit(3)": ("string", {"101": "101"}),
    "tstzrange": ("string", {"[2026-01-01Z,)": '["2026-01-01 00:00:00+00",)'}),
    "mood": ("string", {"so so": "so so"}),
    "price": ("decimal(8,2)", {"1.5": "1.50"}),
    "pair": ("string", {"(,)": "(,)", '(1,"a b")': '(1,"a b")'}),
    "int[]": ("array", {"{1,NULL}": ["1", None], "{}": []}),
    "int[][]": ("string", {"{{1},{2}}": "{{1},{2}}"}),
    "tags": ("array", {'{"a,\\"b",NULL,"NULL",""}': ['a,"b', None, "NULL", ""]}),
    "mood[]": ("array", {'{sad,"so so"}': ["sad", "so so"]}),
    "price[]": ("array", {"{1.5}": ["1.50"]}),
    "bytea[]": ("array", {'{"\\\\x00ff"}': ["00ff"]}),
    "timestamptz[]": ("array", {"{2026-01-01Z}": ["2026-01-01T00:00:00Z"]}),
    "box[]": ("string", {"{(1,1),(0,0);(2,2),(0,0)}": "{(1,1),(0,0);(2,2),(0,0)}"}),
}
QUERY = ["query = 'SELECT * FROM t'", "key = ['id']", "mode = 'snapshot'"]


def test_every_type_keeps_its_value_in_all_three_ways(shop):
    names = {f"c{at}": name for at, name in enumerate(TYPES) if name != "numeric(5, -2)" or shop.release() >= 15}
    shop.sql(f"{OWN_TYPES} CREATE TABLE t (id int PRIMARY KEY, {', '.join(map(' '.join, names.items()))}); {PUBLISHED}")
    tables = {"from_log": ["replicate = 't'"]}
    shop.configure(**tables)
    shop.once()
    cells = [(column, *pair) for column, name in names.items() for pair in TYPES[name][1].items()]
    shop.sql("".join(f"INSERT INTO t (id, {cell[0]}) VALUES ({at}, $${cell[1]}$$);" for at, cell in enumerate(cells)))
    shop.once()
    tables |= {"from_snapshot": ["replicate = 't'"], "from_query": QUERY}
    shop.configure(**tables)
    shop.once()
    for table in tables:
        lines = shop.run("read", table, "--format", "jsonl", "--columns", ",".join(["id", *names])).splitlines()
        rows = {int(row.pop("id")): row for row in (json.loads(line, parse_float=str, parse_int=str) for line in lines)}
        found = [
            (column, written, {name: v for name, v in rows[at].items() if v is not None})
            for at, (column, written, _) in enumerate(cells)
        ]
        assert found == [(column, written, {column: printed}) for column, written, printed in cells], table
        first = (shop.project.lake / table / "_delta_log" / f"{0:020}.json").read_text().splitlines()
        schema = next(
            json.loads(action["metaData"]["schemaString"]) for action in map(json.loads, first) if "metaData" in action
        )
        types = {
            field["name"]: field["type"] if isinstance(field["type"], str) else "array" for field in schema["fields"]
        }
        assert {name: types[column] for column, name in names.items()} == {
            name: TYPES[name][0] for name in names.values()
        }


@pytest.mark.parametrize("settings", [QUERY, ["replicate = 't'"]])
@pytest.mark.parametrize("kind,value", [("numeric(5, 2)", "NaN"), ("int[]", "{{1},{2}}"), ("int[]", "[0:0]={1}")])
def test_a_value_that_its_columns_type_cannot_hold_is_rejected_until_that_is_text(shop, settings, kind, value):
    shop.sql(f"CREATE TABLE t (id int PRIMARY KEY, v {kind}); INSERT INTO t VALUES (1, '{value}'); {PUBLISHED}")
    shop.configure(t=settings)
    assert "Make the column a string" in shop.run("apply", "t", code=65)
    shop.configure(t=[*settings, "types.v = 'string'"])
    shop.once()
    assert shop.current() == [{"id": 1, "v": value}]
