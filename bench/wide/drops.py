"""The input files of one shape and size. Each is made when it is first asked for."""

from dataclasses import dataclass
from pathlib import Path

import duckdb
import polars as pl
import polars.selectors as cs
from compare import NOW
from workload import write

from wide.shape import Shape

TIME = "updated_at"
DAY = "snapshot_day"
SNAPSHOTS = 30
START = "TIMESTAMPTZ '2025-01-01 00:00:00+00'"


@dataclass(frozen=True)
class Drops:
    folder: Path
    shape: Shape
    keys: int

    def file(self, name: str) -> Path:
        """The name is one of `queries`, with the extension of a format."""
        path = self.folder / name
        if path.exists():
            return path
        if path.suffix in (".avro", ".xlsx"):
            write_with_polars(pl.read_parquet(self.file(f"{path.stem}.parquet")), path)
        else:
            write(self.queries()[path.stem], path, self.shape.codec)
        return path

    def records(self) -> Path:
        """As a web service gives them, in a field of one object."""
        path = self.folder / "records.json"
        if not path.exists():
            path.write_text(f'{{"data": [{",".join(self.file("sheet.jsonl").read_text().splitlines())}]}}')
        return path

    def some_keys(self, count: int) -> list[dict[str, str]]:
        """Keys from all over the table, as text."""
        rows = self.shape.select(f"SELECT range * {self.keys // count} AS id, 0 AS moved FROM range({count})")
        with duckdb.connect() as connection:
            found = connection.sql(rows).project(", ".join(self.shape.key)).fetchall()
        return [dict(zip(self.shape.key, map(str, key), strict=True)) for key in sorted(found)]

    def queries(self) -> dict[str, str]:
        select, noise, keys = self.shape.select, self.shape.noise, self.keys

        def every(count: int, moved: int) -> str:
            return f"SELECT range AS id, {moved} AS moved FROM range({count})"

        def scattered(count: int, moved: int) -> str:
            return f"SELECT range * {keys // count} + {moved} AS id, {moved} AS moved FROM range({count})"

        def timed(day: int) -> str:
            return f"{START} + to_days({day}) + to_seconds({noise('time')} % 86400) AS {TIME}"

        # 2% of the keys change, 0.1% are gone and 0.1% are new.
        changed = f"""SELECT id, ({noise("changed")} % 50 = 0)::INT AS moved
            FROM range({keys + keys // 1000}) t(id) WHERE {noise("gone")} % 1000 > 0"""
        snapshot = select(changed)
        return {
            "base": select(every(keys, 0)),
            "sheet": select(every(keys // 20, 0)),
            "snapshot": snapshot,
            "sparse": f"SELECT * REPLACE (CASE WHEN hash(name) % 50 > 0 THEN name END AS name) FROM ({snapshot})",
            "scoped": f"FROM ({snapshot}) WHERE region <> 'Region0'",
            "timed-base": select(every(keys, 0), timed(0)),
            "timed-snapshot": select(changed, timed(0)),
            "truncation": f"SELECT 't' AS op, {{ts_ms: epoch_ms(TIMESTAMPTZ '{NOW}'), lsn: 8}} AS source",
            "timed-changes": select(every(keys, 1), timed(1)),
            "log": self.log(keys // 6, 6),
            "debezium": self.debezium(),
            "stacked": self.stacked(),
            "history": self.history(),
            **{f"few-{moved}": select(scattered(100, moved)) for moved in range(1, 10)},
        }

    def log(self, keys: int, changes: int, *more: str) -> str:
        """Each key's changes, in the order of time. One in ten repeats the values of the one before."""
        noise = self.shape.noise
        ids = f"""SELECT id, turn, turn - (turn > 0 AND {noise("repeat", "id * 64 + turn")} % 10 = 0)::INT AS moved
            FROM range({keys}) t(id), range({changes}) u(turn)"""
        time = f"{START} + to_days(turn::INT) + to_milliseconds({noise('time')} % 86400000) AS {TIME}"
        return self.shape.select(ids, time, *more, first_by=TIME)

    def debezium(self) -> str:
        """Envelopes without a schema. One key in twenty ends with a deletion."""
        op = f"CASE WHEN turn = 0 THEN 'c' WHEN turn = 2 AND {self.shape.noise('gone')} % 20 = 0 THEN 'd' ELSE 'u' END"
        row = f"struct_pack({', '.join(column.name for column in self.shape.columns)})"
        return f"""SELECT CASE WHEN op = 'd' THEN {row} END AS before, CASE WHEN op <> 'd' THEN {row} END AS after,
            {{connector: 'postgresql', ts_ms: epoch_ms({TIME}), lsn: 8 * row_number() OVER ()}} AS source, op
            FROM ({self.log(self.keys // 6, 3, f"{op} AS op")})"""

    def stacked(self) -> str:
        """Each day 2% of the keys change, and 0.1% are away."""
        noise = self.shape.noise
        ids = f"""SELECT id, day, (day + ({noise("changed")} % 50)::INT) // 50 AS moved
            FROM range({self.keys // SNAPSHOTS}) t(id), range({SNAPSHOTS}) u(day)
            WHERE {noise("gone", "id * 64 + day")} % 1000 > 0"""
        return self.shape.select(ids, f"{START} + to_days(day::INT) AS {DAY}", first_by=DAY)

    def history(self) -> str:
        """Three versions of each key."""
        return self.shape.select(
            f"FROM range({self.keys // 3}) t(id), range(3) u(moved)",
            f"{START} + to_days(moved::INT) AS valid_from",
            f"CASE WHEN moved < 2 THEN {START} + to_days(moved::INT + 1) END AS valid_to",
            "moved = 2 AS is_current",
        )


def write_with_polars(rows: pl.DataFrame, path: Path) -> None:
    unfinished = path.with_name(f".{path.name}")
    # A workbook has no time zones, and Polars writes none to Avro.
    rows = rows.with_columns(cs.datetime().dt.replace_time_zone(None))
    if path.suffix == ".avro":
        rows.write_avro(unfinished, "snappy", name="row")
    else:
        rows.write_excel(unfinished)
    unfinished.rename(path)
