"""What a terminal shows that a pipe does not."""

import os
import pty
import subprocess
import termios
from contextlib import suppress

from conftest import ANNALS

LONG = {"id": range(250_000)}


def on_a_terminal(project, *args):
    """Returns what the command wrote to standard error."""
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    streams = {"stdout": subprocess.DEVNULL, "stderr": terminal}
    with subprocess.Popen([ANNALS, *args], cwd=project.folder, env={"TERM": "xterm"}, **streams) as process:
        os.close(terminal)
        shown = b""
        # Linux ends a terminal's output with an error.
        with open(screen, "rb", buffering=0) as output, suppress(OSError):
            while more := output.read(4096):
                shown += more
    assert process.returncode == 0, shown
    return shown.decode()


def test_only_long_work_shows_a_progress_bar(project):
    assert " rows" not in on_a_terminal(project, "apply", "t", project.write({"id": [1]}), "--as-of", "1")
    assert "/250,000 rows" in on_a_terminal(project, "apply", "t", project.write(LONG), "--as-of", "2")


def test_a_pipe_gets_no_progress_bar(project):
    command = [ANNALS, "apply", "t", project.write(LONG), "--as-of", "1"]
    done = subprocess.run(command, cwd=project.folder, env={"TERM": "xterm"}, capture_output=True, check=True)
    assert done.stderr == b""
