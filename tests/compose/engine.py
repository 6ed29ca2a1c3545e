"""A Podman that shares no images, containers or ports with the machine, and leaves nothing running."""

import os
import resource
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

# Podman's default limits can be above the caller's own, which a container may not be allowed to raise.
SETTINGS = """
[containers]
default_ulimits = ["nofile={files}:{files}", "nproc=4096:4096"]
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "file"
lock_type = "file"
tmp_dir = "{folder}/tmp"
[network]
network_backend = "netavark"
network_config_dir = "{folder}/networks"
"""
STORAGE = """
[storage]
driver = "overlay"
graphroot = "{folder}/storage"
runroot = "{folder}/run"
"""
# The shell is the first process of its namespace, so every container ends when it does. It ends when its input
# closes, which also happens if the tests are killed. Podman keeps its network state in /run whatever the settings say.
SERVE = 'mount -t tmpfs tmpfs /run; ip link set lo up; podman system service --time 0 "$1" & cat; exit'


def wait_until(condition, what, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"waited {seconds}s for {what}"
        time.sleep(0.2)


class Engine:
    def __init__(self, folder: Path):
        self.socket = folder / "podman.sock"
        self.url = f"unix://{self.socket}"
        _, files = resource.getrlimit(resource.RLIMIT_NOFILE)
        (folder / "containers.conf").write_text(SETTINGS.format(folder=folder, files=files))
        (folder / "storage.conf").write_text(STORAGE.format(folder=folder))
        # Nothing else is inherited, so that the compose file's defaults are what is tested.
        self.environment = {
            "PATH": os.environ["PATH"],
            "HOME": str(folder),
            "DOCKER_HOST": self.url,
            "DISABLE_HC_SYSTEMD": "true",
            "CONTAINERS_CONF": str(folder / "containers.conf"),
            "CONTAINERS_STORAGE_CONF": str(folder / "storage.conf"),
        }

    def run(self, *command, check=True):
        done = subprocess.run(command, env=self.environment, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0 or not check, f"{command}\n{done.stdout}{done.stderr}"
        return done.stdout

    def make_image(self, *arguments):
        """Runs `podman build` or `podman import` on the machine's network, which apt needs."""
        self.run("unshare", "--mount", "podman", *arguments)

    def podman(self, *arguments, check=True):
        return self.run("podman", "--url", self.url, *arguments, check=check)

    def on_host(self, *command):
        """Runs a command on the network where the containers' ports are published."""
        return self.run("nsenter", f"--target={self.service.pid}", "--net", *command)

    @contextmanager
    def serving(self):
        command = ["unshare", "--net", "--pid", "--fork", "--mount-proc", "sh", "-ec", SERVE, "sh", self.url]
        with subprocess.Popen(command, env=self.environment, stdin=subprocess.PIPE) as self.service:
            wait_until(self.socket.exists, "Podman's socket", 30)
            yield
