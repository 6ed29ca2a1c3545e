"""What the binary prints with --json."""

import re
from dataclasses import MISSING, dataclass, field, fields, is_dataclass
from datetime import datetime
from typing import Any, Literal, TypeVar, get_args

Outcome = Literal["applied", "already_applied", "dry_run", "rejected"]


@dataclass(frozen=True)
class Report:
    """What became of a drop. Each of its observations is counted once, by what its key was just before."""

    table: str
    drop: str
    outcome: Outcome
    version: int | None
    inserted: int
    changed: int
    deleted: int
    unchanged: int
    seconds: float
    quarantined: int = 0
    warning: str | None = None
    error: str | None = None
    skipped: int = 0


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
    expired: bool = False


@dataclass(frozen=True)
class Difference:
    """A key whose current version differs. Its values are as JSON has them."""

    change: Literal["inserted", "changed", "deleted"]
    key: dict[str, Any]
    columns: list[str]


@dataclass(frozen=True)
class DiffSummary:
    """How many keys differ, and for each column how many of the changed ones differ in it."""

    table: str
    inserted: int
    changed: int
    deleted: int
    columns: dict[str, int]


@dataclass(frozen=True)
class MendedVersion:
    """What `import_history` did to a version that overlapped the next, or was empty."""

    key: str
    repair: Literal["ended", "removed"]
    from_: str
    former_to: str | None
    to: str | None


@dataclass(frozen=True)
class Imported:
    """What became of an import."""

    report: Report
    mended: list[MendedVersion]


@dataclass(frozen=True)
class Repaired:
    """What became of a retraction or a correction."""

    table: str
    drop: str
    outcome: Outcome
    version: int | None
    rows_added: int
    rows_changed: int
    rows_removed: int


@dataclass(frozen=True)
class ChangedSetting:
    """A recorded setting, with the table's value and the configuration's."""

    setting: str
    from_: str
    to: str


@dataclass(frozen=True)
class Rebuilt:
    """What became of a rebuild."""

    table: str
    outcome: Outcome
    version: int | None
    settings: list[ChangedSetting]


@dataclass(frozen=True)
class Erasure:
    """What `forget` erases, and the drops that it cannot reach. `version` is None if nothing was erased."""

    table: str
    keys: int
    absent_keys: list[str]
    rows: int
    versions_lost: list[int]
    drops: list[str]
    unreadable_drops: list[str]
    version: int | None
    changes_nothing: bool = False


@dataclass(frozen=True)
class RolledBack:
    """The new version, which is None for a dry run, and the drops and corrections that cease to count or count again."""

    table: str
    version: int | None
    restored_version: int
    undone: list[str] | None = None
    reinstated: list[str] | None = None


@dataclass(frozen=True)
class Reconciled:
    """`version` is None if no other writer had changed the rows."""

    table: str
    version: int | None
    keys: int | None


@dataclass(frozen=True)
class ProposedSetting:
    """A line of a new configuration, and why it has that value."""

    setting: str
    reason: str


@dataclass(frozen=True)
class Proposal:
    """What `init` has written."""

    config: str
    table: str
    proposed: list[ProposedSetting]
    guessed: list[ProposedSetting]
    types: dict[str, str]
    remarks: list[str]
    next: str


@dataclass(frozen=True)
class Protocol:
    """What a Delta table asks of others. `shuts_out` has, for each feature, the well-known readers that lack it."""

    reader_version: int
    writer_version: int
    features: list[str]
    shuts_out: dict[str, list[str]]


@dataclass(frozen=True)
class Check:
    """Whether a table could take a drop."""

    table: str
    ok: bool
    version: int | None
    error: str | None
    settings: dict[str, Any] = field(default_factory=dict)
    protocol: Protocol | None = None
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Status:
    """A table's size, and what waits for it. With a `problem`, it takes no drops."""

    table: str
    version: int | None
    live_keys: int
    rows: int
    waiting: int
    rejected: int
    quarantined: int
    live_bytes: int
    old_bytes: int
    warning: str | None
    problem: str | None
    last_drop: str | None
    last_drop_at: datetime | None
    overdue: bool
    held: bool
    undone: int = 0
    state_bytes: int = 0
    lag_bytes: int | None = None
    behind: bool = False


@dataclass(frozen=True)
class SlotReleased:
    """A replication slot, and how much log it held back. `bytes` is None if there was no such slot."""

    database: str
    slot: str
    bytes: int | None


@dataclass(frozen=True)
class Released:
    """A rejected drop that has been put back in staging, or given up."""

    table: str
    drop: str


@dataclass(frozen=True)
class Fault:
    """Something that is wrong with a key, or with the whole table."""

    table: str
    key: str | None
    fault: str
    detail: str


@dataclass(frozen=True)
class Migrated:
    """A migration that was pending."""

    table: str
    migration: str
    outcome: Outcome
    version: int | None


@dataclass(frozen=True)
class Compacted:
    """`version` is None if there was nothing to do."""

    table: str
    version: int | None
    files_removed: int
    files_added: int
    bytes_written: int


@dataclass(frozen=True)
class Vacuumed:
    """The versions that stay, and the files that go."""

    table: str
    oldest_version: int
    newest_version: int
    files: int
    bytes: int
    dry_run: bool


Result = TypeVar("Result")


def parsed(kind: type[Result], printed: dict[str, Any]) -> Result:
    """A field that was not printed has its default, or is None. One that only a later binary prints is left out."""
    assert is_dataclass(kind)
    known = {}
    for own in fields(kind):
        name = own.name.removesuffix("_")
        if name in printed or own.default is own.default_factory is MISSING:
            known[own.name] = _converted(printed.get(name), *get_args(own.type)[:1])
    return kind(**known)


def _converted(value: Any, inner: Any = None) -> Any:
    """`inner` is the type in a list, or the one beside None."""
    if inner is datetime and value:
        # Python 3.10 reads no Z.
        return datetime.fromisoformat(re.sub("Z$", "+00:00", value))
    if not (value and isinstance(inner, type) and is_dataclass(inner)):
        return value
    return [parsed(inner, item) for item in value] if isinstance(value, list) else parsed(inner, value)
