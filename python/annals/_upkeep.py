"""The commands that set a project up, check it and keep its tables tidy."""

from collections.abc import Sequence
from datetime import timedelta

from ._errors import AnnalsError
from ._process import StrPath, flags, objects
from ._results import (
    Check,
    Compacted,
    Fault,
    Migrated,
    Proposal,
    Released,
    Report,
    SlotReleased,
    Status,
    Vacuumed,
    parsed,
)


def demo(folder: StrPath) -> list[Report]:
    """Builds a small project in an empty folder, and applies two drops."""
    return [parsed(Report, report) for report in objects("demo", [], folder)]


def init(
    sample: StrPath | None = None,
    *,
    key: Sequence[str] = (),
    mode: str | None = None,
    encoding: str | None = None,
    add: bool = False,
    table: str | None = None,
    config: StrPath | None = None,
) -> Proposal:
    """Writes a configuration or adds a table to one, with the settings that a sample drop or a history suggests."""
    options = flags(mode=mode, encoding=encoding, add=add, table=table, config=config)
    options += [f"--key={column}" for column in ([key] if isinstance(key, str) else key)]
    [printed] = objects("init", options, *([] if sample is None else [sample]))
    return parsed(Proposal, printed)


def check(*tables: str, offline: bool = False, config: StrPath | None = None) -> list[Check]:
    """Whether each table could take a drop. One that could not is a result too, and no exception."""
    printed = objects("check", flags(offline=offline, config=config), *tables, reported=AnnalsError)
    return [parsed(Check, table) for table in printed]


def status(*tables: str, config: StrPath | None = None) -> list[Status]:
    """Each table's version, size and last drop, and the drops that wait or were rejected."""
    return [parsed(Status, table) for table in objects("status", flags(config=config), *tables)]


def retry(table: str, drop: str | None = None, *, config: StrPath | None = None) -> list[Released]:
    """Puts one rejected drop, or all, back in staging. A held table goes on once none is left."""
    return _settle("retry", table, drop, config)


def dismiss(table: str, drop: str | None = None, *, config: StrPath | None = None) -> list[Released]:
    """Gives up one rejected drop, or all. A held table goes on once none is left."""
    return _settle("dismiss", table, drop, config)


def _settle(command: str, table: str, drop: str | None, config: StrPath | None) -> list[Released]:
    printed = objects(command, flags(config=config), table, *([] if drop is None else [drop]))
    return [parsed(Released, released) for released in printed]


def release(database: str, *, config: StrPath | None = None) -> SlotReleased:
    """Drops a database's replication slot, so that the server keeps no more log for annals."""
    [printed] = objects("release", flags(config=config), database)
    return parsed(SlotReleased, printed)


def verify(table: str, *, config: StrPath | None = None) -> list[Fault]:
    """Checks the whole table, and returns its faults. A sound table has none."""
    printed = objects("verify", flags(config=config), table, reported=AnnalsError)
    return [parsed(Fault, fault) for fault in printed if "fault" in fault]


def migrate(table: str | None = None, *, dry_run: bool = False, config: StrPath | None = None) -> list[Migrated]:
    """Applies the pending migrations of one table, or of all."""
    printed = objects("migrate", flags(dry_run=dry_run, config=config), *([] if table is None else [table]))
    return [parsed(Migrated, migration) for migration in printed]


def compact(table: str, *, config: StrPath | None = None) -> Compacted:
    """Merges small files, separates closed versions from current ones, and sorts by key. No row changes."""
    [printed] = objects("compact", flags(config=config), table)
    return parsed(Compacted, printed)


def vacuum(
    table: str, *, retain: str | timedelta | None = None, dry_run: bool = False, config: StrPath | None = None
) -> Vacuumed:
    """Deletes the files that no retained version needs. `retain` overrides `maintenance.retain`."""
    duration = f"{retain // timedelta(milliseconds=1)}ms" if isinstance(retain, timedelta) else retain
    [printed] = objects("vacuum", flags(retain=duration, dry_run=dry_run, config=config), table)
    return parsed(Vacuumed, printed)
