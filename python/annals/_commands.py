"""apply, read and history."""

import json
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any, Protocol

import pyarrow as pa
import pyarrow.parquet as pq

from . import _reports
from ._errors import Rejected, UsageError
from ._process import StrPath, Time, flags, output
from ._reports import Commit, Report

# Smaller row groups are slow to apply.
GROUP_ROWS = 131_072
GROUP_BYTES = 64 << 20


class ArrowStream(Protocol):
    """A table of pyarrow, pandas, Polars, DuckDB or any other library that speaks Arrow."""

    def __arrow_c_stream__(self, requested_schema: object | None = None) -> object: ...


def apply(
    table: str,
    drop: StrPath | ArrowStream,
    *,
    as_of: Time | None = None,
    name: str | None = None,
    dry_run: bool = False,
    allow_deletes: bool = False,
    allow_changes: bool = False,
    again: bool = False,
    config: StrPath | None = None,
) -> Report:
    """Applies one drop as one commit, or raises `Rejected`.

    `drop` is a file, a folder or an s3:// URL, or a table in memory, which goes into the history as `name`. The
    same rows under the same `name` and `as_of` are `already_applied`, so a task that is retried does no harm.
    """
    options = flags(json=True, as_of=as_of, dry_run=dry_run, again=again, config=config)
    options += flags(allow_deletes=allow_deletes, allow_changes=allow_changes)
    with _as_path(drop, name) as path:
        return _reports.report(json.loads(output("apply", options, table, path)))


def read(
    table: str,
    *,
    current: bool = False,
    as_of: Time | None = None,
    version: int | None = None,
    timestamp: str | datetime | None = None,
    key: Mapping[str, object] | None = None,
    columns: Sequence[str] | None = None,
    limit: int | None = None,
    config: StrPath | None = None,
) -> pa.Table:
    """The table's rows, in no particular order.

    `current` and `as_of` choose among each key's versions; `version` and `timestamp` choose a version of the
    table. `key` maps a column to a value, or to several.
    """
    wanted = {column: _several(values) for column, values in (key or {}).items()}
    # An empty list matches no row, and no --key at all would match every one.
    limit = limit if all(wanted.values()) else 0
    options = flags(current=current, as_of=as_of, version=version, timestamp=timestamp, limit=limit, config=config)
    options += [f"--key={column}={_spelled(value)}" for column, values in wanted.items() for value in values]
    options += [f"--columns={column}" for column in ([columns] if isinstance(columns, str) else columns or [])]
    return pa.ipc.open_stream(output("read", [*options, "--format=arrow"], table)).read_all()


def history(table: str, *, config: StrPath | None = None) -> list[Commit]:
    """The table's versions, oldest first."""
    lines = output("history", flags(json=True, config=config), table).splitlines()
    return [_reports.commit(json.loads(line)) for line in lines]


def _several(values: object) -> list[object]:
    several = values if isinstance(values, Iterable) and not isinstance(values, str | bytes) else [values]
    return [value.as_py() if isinstance(value, pa.Scalar) else value for value in several]


def _spelled(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


@contextmanager
def _as_path(drop: StrPath | ArrowStream, name: str | None) -> Iterator[StrPath]:
    if isinstance(drop, str | os.PathLike):
        if name is not None:
            raise UsageError("`name` is for a table in memory; a file has its own. Leave it out")
        yield drop
        return
    name = "dataframe" if name is None else name
    if name in ("", ".", "..") or "/" in name or "\0" in name:
        raise UsageError(f"`name` is {name!r}, but must do as the name of a file. Choose another")
    with tempfile.TemporaryDirectory(prefix="annals-") as folder:
        try:
            _write(_batches(drop), Path(folder, name))
        except (pa.ArrowException, ValueError, OverflowError) as error:
            raise Rejected(f"{name}: it cannot be written as Parquet: {error}. Give each column one type") from error
        yield Path(folder, name)


def _batches(drop: Any) -> pa.RecordBatchReader:
    libraries = {kind.__module__.split(".")[0] for kind in type(drop).__mro__ if kind.__name__ == "DataFrame"}
    if "pandas" in libraries:
        # Otherwise a named index of 1, 2, 3 is left out. annals leaves out one that has no name.
        return pa.Table.from_pandas(drop, preserve_index=True).to_reader()
    if "polars" in libraries:
        # Its stream has categories of string views, which pyarrow cannot write.
        return drop.to_arrow().to_reader()
    if not hasattr(drop, "__arrow_c_stream__"):
        raise UsageError(f"a drop is a path, or an Arrow, pandas or Polars table, and not a {type(drop).__name__}")
    return pa.RecordBatchReader.from_stream(drop)


def _write(batches: pa.RecordBatchReader, path: Path) -> None:
    with pq.ParquetWriter(path, batches.schema) as writer:
        gathered, rows, size = [], 0, 0
        for batch in batches:
            gathered.append(batch)
            rows, size = rows + batch.num_rows, size + batch.nbytes
            if rows >= GROUP_ROWS or size >= GROUP_BYTES:
                writer.write_table(pa.Table.from_batches(gathered), row_group_size=GROUP_ROWS * 2)
                gathered, rows, size = [], 0, 0
        if gathered:
            writer.write_table(pa.Table.from_batches(gathered))
