"""Tables in memory as drops. They go to a temporary Parquet file, since the binary reads a drop more than once."""

import os
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

import pyarrow as pa
import pyarrow.parquet as pq

from ._errors import Rejected, UsageError
from ._process import StrPath

# Smaller row groups are slow to apply.
GROUP_ROWS = 131_072
GROUP_BYTES = 32 << 20


class ArrowStream(Protocol):
    """A table of pyarrow, pandas, Polars, DuckDB or any other library that speaks Arrow."""

    def __arrow_c_stream__(self, requested_schema: object | None = None) -> object: ...


Keys = StrPath | ArrowStream | Mapping[str, Sequence[object]] | Sequence[Mapping[str, object]]
"""A file or a table with the key's columns, a list of values for each of those, or a list of keys."""


@contextmanager
def keys_as_path(keys: Keys | None) -> Iterator[StrPath | None]:
    if keys is None:
        yield None
        return
    rows: Any = keys
    try:
        if isinstance(keys, Mapping):
            rows = pa.table(dict(keys))
        elif isinstance(keys, list | tuple):
            rows = pa.Table.from_pylist(list(keys))
    except (pa.ArrowException, AttributeError, TypeError, OverflowError) as error:
        raise UsageError(f"the keys make no table: {error}. Give them as {{'id': [7, 8]}} or [{{'id': 7}}]") from error
    with as_path(rows, None) as path:
        yield path


@contextmanager
def as_path(drop: StrPath | ArrowStream, name: str | None) -> Iterator[StrPath]:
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
            _write(drop, Path(folder, name))
        except (pa.ArrowException, ValueError, OverflowError) as error:
            raise Rejected(f"{name}: it cannot be written as Parquet: {error}. Give each column one type") from error
        yield Path(folder, name)


def _write(drop: Any, path: Path) -> None:
    libraries = {kind.__module__.split(".")[0] for kind in type(drop).__mro__ if kind.__name__ == "DataFrame"}
    if "pandas" in libraries:
        # Otherwise a named index of 1, 2, 3 is left out. annals leaves out one that has no name.
        _write_batches(pa.Table.from_pandas(drop, preserve_index=True).to_reader(), path)
    elif "polars" in libraries:
        _write_with_polars(drop, path)
    elif hasattr(drop, "__arrow_c_stream__"):
        _write_batches(pa.RecordBatchReader.from_stream(drop), path)
    else:
        raise UsageError(f"a drop is a path, or an Arrow, pandas or Polars table, and not a {type(drop).__name__}")


def _write_with_polars(frame: Any, path: Path) -> None:
    """Polars encodes on all cores, and a first load can copy the columns as it has written them."""
    rows = max(1, min(GROUP_ROWS, GROUP_BYTES * frame.height // max(1, frame.estimated_size())))
    try:
        frame.write_parquet(path, compression="snappy", row_group_size=rows)
    except sys.modules["polars"].exceptions.PolarsError as error:
        raise ValueError(error) from error


def _write_batches(batches: pa.RecordBatchReader, path: Path) -> None:
    # The file is read at once and then deleted, so packing it would only take time.
    plain = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    with pq.ParquetWriter(path, batches.schema, **plain) as writer:
        gathered, rows, size = [], 0, 0
        for batch in batches:
            gathered.append(batch)
            rows, size = rows + batch.num_rows, size + batch.nbytes
            if rows >= GROUP_ROWS or size >= GROUP_BYTES:
                writer.write_table(pa.Table.from_batches(gathered), row_group_size=GROUP_ROWS * 2)
                gathered, rows, size = [], 0, 0
        if gathered:
            writer.write_table(pa.Table.from_batches(gathered))
