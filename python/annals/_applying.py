"""The commands that bring rows into a table."""

import json
from collections.abc import Generator, Sequence

from ._errors import Rejected
from ._frames import ArrowStream, as_path
from ._process import StrPath, Time, flags, objects, running
from ._results import Imported, MendedVersion, Report, parsed


def apply(
    table: str,
    drop: StrPath | ArrowStream,
    *,
    as_of: Time | None = None,
    name: str | None = None,
    snapshot: bool = False,
    dry_run: bool = False,
    allow_deletes: bool = False,
    allow_changes: bool = False,
    again: bool = False,
    replaces: str | None = None,
    version: int | None = None,
    config: StrPath | None = None,
) -> Report:
    """Applies one drop as one commit, or raises `Rejected`.

    `drop` is a file, a folder or a cloud's URL, or a table in memory, which goes into the history as `name`. The
    same rows under the same `name` and `as_of` are `already_applied`, so a task that is retried does no harm.
    """
    options = flags(as_of=as_of, dry_run=dry_run, again=again, replaces=replaces, version=version, config=config)
    options += flags(snapshot=snapshot, allow_deletes=allow_deletes, allow_changes=allow_changes)
    with as_path(drop, name) as path:
        [printed] = objects("apply", options + flags(from_memory=path is not drop), table, path)
    return parsed(Report, printed)


def apply_all(
    table: str,
    drops: StrPath | ArrowStream | Sequence[StrPath] | None = None,
    *,
    as_of: Time | None = None,
    name: str | None = None,
    snapshot: bool = False,
    batch: bool = False,
    split_by: str | None = None,
    dry_run: bool = False,
    allow_deletes: bool = False,
    allow_changes: bool = False,
    again: bool = False,
    config: StrPath | None = None,
) -> list[Report]:
    """Applies several drops in order, or the stacked snapshots in one. Those before a rejected one stay applied.

    Without `drops`, they are fetched from the table's database.
    """
    options = flags(as_of=as_of, batch=batch, split_by=split_by, dry_run=dry_run, again=again, config=config)
    options += flags(snapshot=snapshot, allow_deletes=allow_deletes, allow_changes=allow_changes)
    if drops is None:
        return [parsed(Report, printed) for printed in objects("apply", options, table)]
    if isinstance(drops, Sequence) and not isinstance(drops, str):
        return [parsed(Report, printed) for printed in objects("apply", options, table, *drops)] if drops else []
    with as_path(drops, name) as path:
        options += flags(from_memory=path is not drops)
        return [parsed(Report, printed) for printed in objects("apply", options, table, path)]


def import_history(
    table: str,
    history: StrPath | ArrowStream,
    *,
    name: str | None = None,
    repair: bool = False,
    dry_run: bool = False,
    config: StrPath | None = None,
) -> Imported:
    """Creates a table from an existing history, history columns included."""
    with as_path(history, name) as path:
        *mended, report = objects("import", flags(repair=repair, dry_run=dry_run, config=config), table, path)
    return Imported(parsed(Report, report), [parsed(MendedVersion, version) for version in mended])


def run_once(*tables: str, config: StrPath | None = None) -> list[Report]:
    """Applies every drop that is ready in staging. A rejected one is a report too, and no exception."""
    printed = objects("run", flags(once=True, config=config), *tables, reported=Rejected)
    return [parsed(Report, report) for report in printed]


def run(*tables: str, config: StrPath | None = None) -> Generator[Report, None, None]:
    """Runs the worker, and gives each drop's report. Closing the generator stops the worker after the drops in hand."""
    with running("run", flags(json=True, config=config), *tables, is_endless=True) as (_, printed):
        for line in printed:
            yield parsed(Report, json.loads(line))
