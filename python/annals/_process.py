"""Finds the binary, runs it, and turns its log into Python's and its exit code into an exception."""

import json
import logging
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import date
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from ._errors import AnnalsError, ConfigError, UsageError, of_exit_code

StrPath = str | os.PathLike[str]
Time = str | int | date

LEVELS = {"ERROR": logging.ERROR, "WARN": logging.WARNING, "INFO": logging.INFO}

# How long the binary gets to clean up once its pipes are closed.
GRACE_SECONDS = 10


@cache
def binary() -> str:
    """The one that was installed with this package, whether or not its environment is activated."""
    with suppress(metadata.PackageNotFoundError):
        for file in metadata.files("annals") or []:
            if file.name == "annals" and Path(file.locate()).is_file():
                return str(file.locate())
    if found := shutil.which("annals"):
        return found
    raise ConfigError("there is no `annals` binary beside this package or on $PATH. Install the wheel with pip")


def flags(**values: object) -> list[str]:
    """As --name=value, so that no value is taken for a flag. None and False are left out."""

    def flag(name: str, value: object) -> str:
        text = os.fspath(value) if isinstance(value, os.PathLike) else value
        return "--" + name.removesuffix("_").replace("_", "-") + ("" if value is True else f"={text}")

    return [flag(name, value) for name, value in values.items() if value is not None and value is not False]


def pairs(flag: str, cells: Iterable[tuple[str, object]]) -> list[str]:
    """As --flag=column=value."""

    def spelled(value: object) -> str:
        value = value.as_py() if isinstance(value, pa.Scalar) else value
        if value is None:
            raise UsageError(f"`{flag}` cannot hold None. Give each column a value")
        if isinstance(value, bytes) and flag == "key":
            return value.hex()
        return str(value).lower() if isinstance(value, bool) else str(value)

    return [f"--{flag}={column}={spelled(value)}" for column, value in cells]


@contextmanager
def running(
    command: str, options: Iterable[str], *operands: StrPath, is_endless: bool = False, output: IO[bytes] | None = None
) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """Gives the binary's standard input and output, by default pipes. Its failure is raised in place of a broken pipe."""
    words = [binary(), command, "--log-format=json", *options, "--", *(os.fspath(word) for word in operands)]
    with tempfile.TemporaryFile() as log:
        try:
            process = subprocess.Popen(words, stdin=subprocess.PIPE, stdout=output or subprocess.PIPE, stderr=log)
        except (OSError, ValueError) as error:
            raise UsageError(
                f"cannot run annals: {error}. Check the arguments, and give many keys as `keys_from`"
            ) from error
        printed = output or process.stdout
        assert process.stdin and printed
        patience: int | None = GRACE_SECONDS
        try:
            with suppress(BrokenPipeError):
                yield process.stdin, printed
            patience = None
        finally:
            with suppress(BrokenPipeError):
                process.stdin.close()
            if process.stdout:
                process.stdout.close()
            if is_endless and patience:
                process.terminate()
                patience = None
            try:
                process.wait(patience)
            except subprocess.TimeoutExpired:
                pass
            finally:
                process.kill()
                process.wait()
            log.seek(0)
            last_words = _forward(log.read().decode(errors="replace"))
    if process.returncode != 0:
        raise of_exit_code(process.returncode, last_words or f"annals ended with status {process.returncode}")


def objects(
    command: str, options: Iterable[str], *operands: StrPath, reported: type[AnnalsError] | None = None
) -> list[dict[str, Any]]:
    """What the command prints with --json. A failure of the `reported` kind is not raised if it has printed its findings."""
    lines = []
    try:
        with running(command, ["--json", *options], *operands) as (_, printed):
            lines = printed.readlines()
    except AnnalsError as error:
        if not (lines and reported and isinstance(error, reported)):
            raise
    return [json.loads(line) for line in lines]


def _forward(log: str) -> str:
    """Logs all but the errors, which it returns."""
    errors = []
    for line in log.split("\n"):
        try:
            event = json.loads(line)
            level, message = LEVELS.get(event["level"], logging.DEBUG), event["message"]
        except (ValueError, KeyError, TypeError):
            level, message = logging.ERROR, line
        if level == logging.ERROR:
            errors.append(message)
        else:
            logging.getLogger("annals").log(level, "%s", message)
    return "\n".join(errors).strip()
