"""What the binary prints with --json."""

import re
from dataclasses import dataclass, fields
from datetime import datetime
from typing import Any, Literal


@dataclass(frozen=True)
class Report:
    """What became of a drop. Each of its observations is counted once, by what its key was just before."""

    table: str
    drop: str
    outcome: Literal["applied", "already_applied", "dry_run"]
    version: int | None
    inserted: int
    changed: int
    deleted: int
    unchanged: int
    seconds: float
    quarantined: int = 0
    warning: str | None = None


@dataclass(frozen=True)
class Commit:
    """One Delta version. Only that of a drop has a drop and counts."""

    version: int
    time: datetime | None
    operation: str
    drop: str | None
    as_of: str | None
    inserted: int | None
    changed: int | None
    deleted: int | None
    unchanged: int | None
    restored_version: int | None
    migration: str | None
    quarantined: int | None = None
    replaces: str | None = None
    retracted_version: int | None = None
    reason: str | None = None


def report(printed: dict[str, Any]) -> Report:
    return Report(**{field.name: printed[field.name] for field in fields(Report) if field.name in printed})


def commit(printed: dict[str, Any]) -> Commit:
    known: dict[str, Any] = {field.name: printed.get(field.name) for field in fields(Commit)}
    # Python 3.10 reads no Z.
    known["time"] = known["time"] and datetime.fromisoformat(re.sub("Z$", "+00:00", known["time"]))
    return Commit(**known)
