"""The commands that mend a table's past."""

from collections.abc import Mapping
from typing import Literal

from ._errors import UsageError
from ._frames import Keys, keys_as_path
from ._process import StrPath, Time, flags, objects, pairs
from ._results import Erasure, Rebuilt, Reconciled, Repaired, RolledBack, parsed


def retract(
    table: str, drop: str, *, version: int | None = None, dry_run: bool = False, config: StrPath | None = None
) -> Repaired:
    """Makes the table what it would be if a drop or a correction had never come."""
    [printed] = objects("retract", flags(version=version, dry_run=dry_run, config=config), table, drop)
    return parsed(Repaired, printed)


def correct(
    table: str,
    *,
    key: Mapping[str, object],
    set: Mapping[str, object],
    from_: Time,
    to: Time | None = None,
    reason: str,
    dry_run: bool = False,
    config: StrPath | None = None,
) -> Repaired:
    """Shows the values in `set` for one key in a period, whatever drops say. None sets NULL.

    Without `to`, each value holds until the source next changes its column. With `to="never"` it holds for good.
    """
    options = flags(from_=from_, to=to, reason=reason, dry_run=dry_run, config=config) + pairs("key", key.items())
    options += pairs("set", ((column, value) for column, value in set.items() if value is not None))
    options += [f"--set-null={column}" for column, value in set.items() if value is None]
    [printed] = objects("correct", options, table)
    return parsed(Repaired, printed)


def rebuild(table: str, *, dry_run: bool = False, config: StrPath | None = None) -> Rebuilt:
    """Converts the table to the mode, the history columns and the deletion style that the configuration now has."""
    [printed] = objects("rebuild", flags(dry_run=dry_run, config=config), table)
    return parsed(Rebuilt, printed)


def forget(
    table: str,
    *,
    key: Mapping[str, object] | None = None,
    keys_from: Keys | None = None,
    block: bool = False,
    allow_return: bool = False,
    archive: Literal["delete", "keep"] | None = None,
    yes: bool = False,
    config: StrPath | None = None,
) -> Erasure:
    """Erases keys from every file of the table, and from its earlier versions. Without `yes`, only says what would go."""
    if any(isinstance(value, list | tuple | set) for value in (key or {}).values()):
        raise UsageError("`key` is one key. Give several as `keys_from`")
    options = flags(block=block, allow_return=allow_return, archive=archive, yes=yes, config=config)
    with keys_as_path(keys_from) as path:
        options += flags(keys_from=path) + pairs("key", (key or {}).items())
        effects, *erased = objects("forget", options, table, reported=None if yes else UsageError)
    return parsed(Erasure, effects | dict(*erased))


def rollback(table: str, *, to_version: int, dry_run: bool = False, config: StrPath | None = None) -> RolledBack:
    """Restores an earlier version as a new commit, and says which drops and corrections that undoes."""
    [printed] = objects("rollback", flags(to_version=to_version, dry_run=dry_run, config=config), table)
    return parsed(RolledBack, printed)


def reconcile(table: str, *, config: StrPath | None = None) -> Reconciled:
    """Accepts another writer's change to the rows, so that the table takes drops again."""
    [printed] = objects("reconcile", flags(config=config), table)
    return parsed(Reconciled, printed)
