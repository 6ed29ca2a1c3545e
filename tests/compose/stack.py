"""The repository's docker-compose.yml, as one project on an engine."""

import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

from engine import Engine

ROOT = Path(__file__).parents[2]
PARTS = Path(os.environ["COMPOSE_TEST_PARTS"])
PROJECT = "annals-test"


class Stack:
    def __init__(self, engine: Engine, folder: Path):
        self.engine, self.folder = engine, folder
        # A copy, so that ./staging is not the repository's.
        shutil.copytree(ROOT / "config/compose", folder / "config/compose")
        shutil.copy(ROOT / "docker-compose.yml", folder)
        self.services = json.loads(self.compose("config", "--format", "json"))["services"]

    def compose(self, *arguments):
        options = ["--project-name", PROJECT, "--project-directory", self.folder]
        return self.engine.run(PARTS / "docker-compose", *options, *arguments)

    def make_images(self, binary):
        make = self.engine.make_image
        make("import", PARTS / "debian.tar", "docker.io/library/debian:bookworm-slim")
        make("import", "--change", 'ENTRYPOINT ["/bin/minio"]', PARTS / "minio.tar", self.services["minio"]["image"])
        # This folder takes the place of the Dockerfile's first stage, a release build that CI has no time for.
        stage = self.folder / "build"
        (stage / "annals/target/release").mkdir(parents=True)
        shutil.copy(binary, stage / "annals/target/release/annals")
        tags = [f"--tag={PROJECT}-{name}" for name, service in self.services.items() if "build" in service]
        # Podman's own image format has no HEALTHCHECK.
        make(
            "build", "--format=docker", "--pull-never", "--network=host", f"--build-context=build={stage}", *tags, ROOT
        )

    def up(self):
        with ThreadPoolExecutor() as pool:
            starting = pool.submit(self.compose, "up", "--detach", "--no-build", "--pull", "never")
            # Podman leaves it to systemd to run health checks, and there is none here.
            while wait([starting], timeout=1).not_done:
                self.engine.podman("healthcheck", "run", f"{PROJECT}-worker-1", check=False)
            starting.result()

    def state(self, service):
        return json.loads(self.engine.podman("inspect", f"{PROJECT}-{service}-1"))[0]["State"]

    def in_worker(self, *command):
        return self.compose("exec", "-T", "worker", *command)
