"""The commands that give a table's rows or its versions."""

import os
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime

import pyarrow as pa

from ._frames import ArrowStream, Keys, as_path, keys_as_path
from ._process import StrPath, Time, flags, objects, pairs, running
from ._results import Commit, Difference, DiffSummary, parsed

MAPPED_FROM_BYTES = 1 << 20
# About as many as a command line holds.
MOST_KEY_FLAGS = 20_000

Names = str | Sequence[str] | Mapping[str, str]


def read(
    table: str,
    *,
    current: bool = False,
    as_of: Time | None = None,
    version: int | None = None,
    timestamp: str | datetime | None = None,
    key: Mapping[str, object] | None = None,
    keys_from: Keys | None = None,
    columns: Sequence[str] | None = None,
    limit: int | None = None,
    config: StrPath | None = None,
) -> pa.Table:
    """The table's rows, in no particular order.

    `current` and `as_of` choose among each key's versions; `version` and `timestamp` choose a version of the
    table. `key` maps a column to a value, or to several. `keys_from` takes any number of whole keys.
    """
    with _read_flags(current, as_of, version, timestamp, key, keys_from, columns, limit, config) as options:
        return _table("read", options, table)


def read_batches(
    table: str,
    *,
    current: bool = False,
    as_of: Time | None = None,
    version: int | None = None,
    timestamp: str | datetime | None = None,
    key: Mapping[str, object] | None = None,
    keys_from: Keys | None = None,
    columns: Sequence[str] | None = None,
    limit: int | None = None,
    config: StrPath | None = None,
) -> pa.RecordBatchReader:
    """As `read`, but only a few batches are read before they are asked for."""
    with _read_flags(current, as_of, version, timestamp, key, keys_from, columns, limit, config) as options:
        return _stream("read", options, table)


def join(
    table: str,
    facts: StrPath | ArrowStream,
    *,
    at: str,
    on: Names | None = None,
    take: Names | None = None,
    unknown: int | str | None = None,
    changed: bool = False,
    version: int | None = None,
    timestamp: str | datetime | None = None,
    config: StrPath | None = None,
) -> pa.Table:
    """The facts in their order, each with columns of the version that held for its key at the time in its column `at`.

    `on` may map the facts' columns to the key's, and `take` the table's columns to their new names.
    """
    options = flags(at=at, unknown=unknown, changed=changed, version=version, timestamp=timestamp, config=config)
    with as_path(facts, None) as path:
        return _table("join", options + _named("on", on) + _named("take", take), table, path)


def _named(flag: str, names: Names | None) -> list[str]:
    if isinstance(names, Mapping):
        return pairs(flag, names.items())
    return [f"--{flag}={name}" for name in ([names] if isinstance(names, str) else names or [])]


def changes(
    table: str,
    *,
    since: int | None = None,
    until: int | None = None,
    since_time: str | datetime | None = None,
    until_time: str | datetime | None = None,
    across_erasure: bool = False,
    config: StrPath | None = None,
) -> pa.Table:
    """The rows that each commit after `since` has changed, as Delta's change data feed has them."""
    return change_batches(
        table,
        since=since,
        until=until,
        since_time=since_time,
        until_time=until_time,
        across_erasure=across_erasure,
        config=config,
    ).read_all()


def change_batches(
    table: str,
    *,
    since: int | None = None,
    until: int | None = None,
    since_time: str | datetime | None = None,
    until_time: str | datetime | None = None,
    across_erasure: bool = False,
    config: StrPath | None = None,
) -> pa.RecordBatchReader:
    """As `changes`, but only a few batches are read before they are asked for."""
    options = flags(since=since, until=until, since_time=since_time, until_time=until_time, config=config)
    return _stream("changes", options + flags(across_erasure=across_erasure), table)


def quarantine(table: str, *, drop: str | None = None, config: StrPath | None = None) -> pa.Table:
    """The bad rows that were set aside, each with its drop, its place and the reason."""
    return _stream("quarantine", flags(drop=drop, config=config), table).read_all()


def history(table: str, *, all: bool = False, config: StrPath | None = None) -> list[Commit]:
    """The table's versions, oldest first. With `all`, also those that a vacuum or an erasure has ended."""
    return [parsed(Commit, commit) for commit in objects("history", flags(all=all, config=config), table)]


def diff(
    table: str,
    from_version: int | None = None,
    to_version: int | None = None,
    *,
    from_time: Time | None = None,
    to_time: Time | None = None,
    config: StrPath | None = None,
) -> list[Difference]:
    """The keys whose current version differs between two versions of the table, or between two times."""
    options = flags(from_time=from_time, to_time=to_time, config=config)
    printed = objects("diff", options, table, *_given(from_version, to_version))
    return [parsed(Difference, difference) for difference in printed]


def diff_summary(
    table: str,
    from_version: int | None = None,
    to_version: int | None = None,
    *,
    from_time: Time | None = None,
    to_time: Time | None = None,
    config: StrPath | None = None,
) -> DiffSummary:
    """As `diff`, but it only counts the keys, and the changes of each column."""
    options = flags(from_time=from_time, to_time=to_time, summary=True, config=config)
    [printed] = objects("diff", options, table, *_given(from_version, to_version))
    return parsed(DiffSummary, printed)


def _given(*versions: int | None) -> list[str]:
    return [str(version) for version in versions if version is not None]


@contextmanager
def _read_flags(
    current: bool,
    as_of: Time | None,
    version: int | None,
    timestamp: str | datetime | None,
    key: Mapping[str, object] | None,
    keys_from: Keys | None,
    columns: Sequence[str] | None,
    limit: int | None,
    config: StrPath | None,
) -> Iterator[list[str]]:
    wanted = {column: _several(values) for column, values in (key or {}).items()}
    # An empty list matches no row, and no --key at all would match every one.
    if not all(wanted.values()) or (isinstance(keys_from, list | tuple) and not keys_from):
        limit, keys_from = 0, None
    elif keys_from is None and len(wanted) == 1 and sum(map(len, wanted.values())) > MOST_KEY_FLAGS:
        keys_from, wanted = wanted, {}
    options = flags(current=current, as_of=as_of, version=version, timestamp=timestamp, limit=limit, config=config)
    options += pairs("key", ((column, value) for column, values in wanted.items() for value in values))
    with keys_as_path(keys_from) as path:
        yield options + _named("columns", columns) + flags(keys_from=path)


def _several(values: object) -> list[object]:
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str | bytes) else [values]


def _table(command: str, options: list[str], *operands: StrPath) -> pa.Table:
    """The rows stay where the binary has written them, in a file without a name. On Linux that is only in memory."""
    with open(os.memfd_create("annals"), "w+b") if sys.platform == "linux" else tempfile.TemporaryFile() as output:
        with running(command, [*options, "--format=arrow"], *operands, output=output):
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
