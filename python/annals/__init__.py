"""Slowly changing dimensions (SCD type 2) in Delta Lake.

Each function runs the `annals` binary that came with this package, and takes its settings from `config`, else
$ANNALS_CONFIG, else ./annals.toml. Its warnings go to the logger "annals".
"""

from ._commands import apply, history, read
from ._errors import AnnalsError, ConfigError, Rejected, Unavailable, UsageError
from ._reports import Commit, Report

__all__ = [
    "AnnalsError",
    "Commit",
    "ConfigError",
    "Rejected",
    "Report",
    "Unavailable",
    "UsageError",
    "apply",
    "history",
    "read",
]
