"""An exception for each exit code."""


class AnnalsError(Exception):
    """Anything that went wrong, in a message that names the cause and the remedy."""

    exit_code = 1


class UsageError(AnnalsError):
    """Correct the call."""

    exit_code = 2


class Rejected(AnnalsError):
    """The drop is bad, and the table is unchanged."""

    exit_code = 65


class Unavailable(AnnalsError):
    """Storage or the cluster did not answer. It is safe to try again."""

    exit_code = 75


class ConfigError(AnnalsError):
    """Correct the configuration."""

    exit_code = 78


def of_exit_code(code: int, message: str) -> AnnalsError:
    kinds = {kind.exit_code: kind for kind in (UsageError, Rejected, Unavailable, ConfigError)}
    return kinds.get(code, AnnalsError)(message)
