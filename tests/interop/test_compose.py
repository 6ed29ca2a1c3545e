"""The compose stack without a container engine: its own configuration and commands, as plain processes."""

import json
import os
import re
import shlex
import socket
import subprocess
import time
from pathlib import Path

import pytest
import yaml
from conftest import ANNALS
from moto.server import ThreadedMotoServer

ROOT = Path(__file__).parents[2]
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
DOCKERFILE = (ROOT / "Dockerfile").read_text()


def interpolated(text):
    """As Compose reads it with no variables set."""
    return re.sub(r"\$\$|\$\{\w+:-([^}]*)\}", lambda found: found[1] or "$", text)


def instruction(name):
    return json.loads(re.search(rf"^{name} [^\[]*(\[.*\])$", DOCKERFILE, re.MULTILINE)[1])


@pytest.fixture
def endpoint(tmp_path):
    """MinIO's if $MINIO names its binary, and otherwise moto's."""
    if "MINIO" not in os.environ:
        server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        yield "http://{}:{}".format(*server.get_host_and_port())
        return server.stop()
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = "{}:{}".format(*probe.getsockname())
    environment = {name: interpolated(value) for name, value in SERVICES["minio"]["environment"].items()}
    environment |= {"HOME": str(tmp_path), "PATH": os.defpath, "MINIO_UPDATE": "off", "MINIO_BROWSER": "off"}
    with subprocess.Popen(
        [os.environ["MINIO"], "server", tmp_path / "data", "--address", address], env=environment
    ) as minio:
        yield f"http://{address}"
        minio.terminate()


def test_ports_bind_to_loopback_and_the_worker_is_not_root():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert len(ports) == 3 and all(port.startswith("127.0.0.1:") for port in ports)
    assert "\nUSER 10001\n" in DOCKERFILE and "user" not in SERVICES["worker"]


def test_the_stack_applies_its_samples(tmp_path, endpoint):
    (tmp_path / "annals").symlink_to(ANNALS)
    mounts = {"/stack": str(ROOT / "config/compose"), "/staging": str(tmp_path / "staging")}
    assert SERVICES["worker"]["volumes"] == ["./config/compose:/stack:ro", "./staging:/staging"]
    environment = {
        name: re.sub("^/stack|^/staging", lambda found: mounts[found[0]], interpolated(value))
        for name, value in SERVICES["worker"]["environment"].items()
    } | {"S3_ENDPOINT": endpoint, "LISTEN": "127.0.0.1:0", "PATH": f"{tmp_path}:{os.environ['PATH']}"}

    def command(name):
        service = SERVICES[name]
        return [
            interpolated(word) for word in service.get("entrypoint", instruction("ENTRYPOINT")) + service["command"]
        ]

    def run(words):
        return subprocess.run(words, env=environment, check=True, stdout=subprocess.PIPE, text=True, timeout=120).stdout

    run(command("prepare"))
    run(command("prepare"))
    with subprocess.Popen(command("worker"), env=environment, stderr=subprocess.PIPE, text=True) as worker:
        try:
            address = re.search(r"listening on http://(\S+)", worker.stderr.readline())[1]
            run([word.replace("127.0.0.1:9464", address) for word in instruction("HEALTHCHECK")])
            run(command("samples"))
            deadline = time.monotonic() + 120
            while len(list(tmp_path.glob("staging/customers/_applied/*"))) < 3:
                assert time.monotonic() < deadline and worker.poll() is None
                time.sleep(0.1)
        finally:
            worker.terminate()
    assert worker.returncode == 0
    rows = run(shlex.split("annals read customers --key customer_id=1 --columns city,valid_from"))
    assert rows.split()[4:] == ["London", "2025-01-01", "Madrid", "2025-02-01", "Lisbon", "2025-03-01"]
