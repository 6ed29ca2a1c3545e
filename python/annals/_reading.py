"""The commands that give a table's rows or its versions."""

import os
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime

import pyarrow as pa

from ._process import StrPath, Time, flags, objects, pairs, running
from ._results import Commit, Difference, parsed

MAPPED_FROM_BYTES = 1 << 20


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
    return _table("read", _read_flags(current, as_of, version, timestamp, key, columns, limit, config), table)


def read_batches(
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
) -> pa.RecordBatchReader:
    """As `read`, but only a few batches are read before they are asked for."""
    return _stream("read", _read_flags(current, as_of, version, timestamp, key, columns, limit, config), table)


def changes(
    table: str,
    *,
    since: int | None = None,
    until: int | None = None,
    since_time: str | datetime | None = None,
    until_time: str | datetime | None = None,
    config: StrPath | None = None,
) -> pa.Table:
    """The rows that each commit after `since` has changed, as Delta's change data feed has them."""
    return change_batches(
        table, since=since, until=until, since_time=since_time, until_time=until_time, config=config
    ).read_all()


def change_batches(
    table: str,
    *,
    since: int | None = None,
    until: int | None = None,
    since_time: str | datetime | None = None,
    until_time: str | datetime | None = None,
    config: StrPath | None = None,
) -> pa.RecordBatchReader:
    """As `changes`, but only a few batches are read before they are asked for."""
    options = flags(since=since, until=until, since_time=since_time, until_time=until_time, config=config)
    return _stream("changes", options, table)


def quarantine(table: str, *, drop: str | None = None, config: StrPath | None = None) -> pa.Table:
    """The bad rows that were set aside, each with its drop, its place and the reason."""
    return _stream("quarantine", flags(drop=drop, config=config), table).read_all()


def history(table: str, *, all: bool = False, config: StrPath | None = None) -> list[Commit]:
    """The table's versions, oldest first. With `all`, also those that a vacuum or an erasure has ended."""
    return [parsed(Commit, commit) for commit in objects("history", flags(all=all, config=config), table)]


def diff(table: str, from_version: int, to_version: int, *, config: StrPath | None = None) -> list[Difference]:
    """The keys whose current version differs between two versions of the table."""
    printed = objects("diff", flags(config=config), table, str(from_version), str(to_version))
    return [parsed(Difference, difference) for difference in printed]


def _read_flags(
    current: bool,
    as_of: Time | None,
    version: int | None,
    timestamp: str | datetime | None,
    key: Mapping[str, object] | None,
    columns: Sequence[str] | None,
    limit: int | None,
    config: StrPath | None,
) -> list[str]:
    wanted = {column: _several(values) for column, values in (key or {}).items()}
    # An empty list matches no row, and no --key at all would match every one.
    limit = limit if all(wanted.values()) else 0
    options = flags(current=current, as_of=as_of, version=version, timestamp=timestamp, limit=limit, config=config)
    options += pairs("key", ((column, value) for column, values in wanted.items() for value in values))
    options += [f"--columns={column}" for column in ([columns] if isinstance(columns, str) else columns or [])]
    return options


def _several(values: object) -> list[object]:
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str | bytes) else [values]


def _table(command: str, options: list[str], table: str) -> pa.Table:
    """The rows stay where the binary has written them, in a file without a name. On Linux that is only in memory."""
    with open(os.memfd_create("annals"), "w+b") if sys.platform == "linux" else tempfile.TemporaryFile() as output:
        with running(command, [*options, "--format=arrow"], table, output=output):
            pass
        # A process may have only so many mappings, which a program that keeps many small results would use up.
        open_rows = pa.memory_map if os.fstat(output.fileno()).st_size > MAPPED_FROM_BYTES else pa.OSFile
        output.seek(0)
        with open_rows(f"/dev/fd/{output.fileno()}") as rows:
            return pa.ipc.open_stream(rows).read_all()


def _stream(command: str, options: list[str], table: str) -> pa.RecordBatchReader:
    def schema_and_batches() -> Iterator[pa.Schema | pa.RecordBatch]:
        cut_short = None
        with running(command, [*options, "--format=arrow"], table) as (_, printed):
            try:
                reader = pa.ipc.open_stream(printed)
                yield reader.schema
                yield from reader
            except (pa.ArrowInvalid, OSError) as error:
                # The binary's own failure says more, and is raised as it ends.
                cut_short = error
        if cut_short:
            raise cut_short

    stream = schema_and_batches()
    return pa.RecordBatchReader.from_batches(next(stream), stream)
