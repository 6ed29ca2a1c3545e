"""What is shipped beside the code: the release's files, the manifests, the alert rules and the schema."""

import json
import os
import re
import subprocess
import tarfile
import tomllib
import zipfile
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import urlopen

import jsonschema
import kubernetes_validate
import pytest
import yaml
from conftest import ANNALS

ROOT = Path(__file__).parents[2]
DIST = Path(os.environ["ANNALS_DIST"])
TOOLS = Path(os.environ["CHECK_TOOLS"])
MANIFEST = list(yaml.safe_load_all((ROOT / "config/kubernetes.yml").read_text()))


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_the_binary_runs_outside_the_checkout_on_an_old_glibc(tmp_path):
    run("sha256sum", "--check", "SHA256SUMS", cwd=DIST)
    (archive,), (wheel,) = DIST.glob("*.tar.gz"), DIST.glob("*manylinux_2_28*.whl")
    with tarfile.open(archive) as files:
        files.extractall(tmp_path, filter="data")
    (loader,) = TOOLS.glob("*/sysroot/lib64/ld-linux*.so.*")
    assert (loader.parent / "libc-2.28.so").exists()
    assert "valid_from" in run(loader, "--library-path", loader.parent, "./annals", "demo", cwd=tmp_path, env={})
    with zipfile.ZipFile(wheel) as files:
        (binary,) = (name for name in files.namelist() if name.endswith("scripts/annals"))
        assert files.read(binary) == (tmp_path / "annals").read_bytes()


def test_the_workflows_and_their_scripts_are_valid():
    run(TOOLS / "bin/actionlint", "-shellcheck", TOOLS / "bin/shellcheck", *ROOT.glob(".github/workflows/*.yml"))
    run(TOOLS / "bin/shellcheck", ROOT / "release/build", ROOT / ".ci/run")


def test_the_systemd_unit_is_valid(tmp_path):
    unit = (ROOT / "config/annals.service").read_text()
    (tmp_path / "annals.service").write_text(unit.replace("/usr/local/bin/annals", ANNALS))
    assert "annals.service" not in run("systemd-analyze", "verify", "--man=no", tmp_path / "annals.service")
    spill = re.search(r"TMPDIR=/var/cache/(\S+)", unit)[1]
    assert f"CacheDirectory={spill}\n" in unit


def test_the_kubernetes_manifest_is_valid_and_its_probes_are_answered(tmp_path):
    for resource in MANIFEST:
        kubernetes_validate.validate(resource, kubernetes_validate.utils.latest_version(), strict=True)
    settings = MANIFEST[0]["data"]["annals.toml"]
    (tmp_path / "annals.toml").write_text(settings.replace("s3://", "").replace("0.0.0.0:9464", "127.0.0.1:0"))
    (container,) = MANIFEST[1]["spec"]["template"]["spec"]["containers"]
    limit = int(tomllib.loads(settings)["service"]["memory_limit"].removesuffix("GiB"))
    assert int(container["resources"]["limits"]["memory"].removesuffix("Gi")) >= 1.5 * limit
    options = {"cwd": tmp_path, "env": {"ANNALS_TOKEN": "dummy"}, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([ANNALS, "run"], **options) as worker:
        try:
            address = re.search(r"listening on (\S+)", worker.stderr.readline())[1]
            assert "watching" in worker.stderr.readline()
            for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
                assert urlopen(address + container[probe]["httpGet"]["path"]).status == 200
            with pytest.raises(HTTPError):
                urlopen(f"{address}/nowhere")
        finally:
            worker.terminate()


def test_the_alerts_fire_for_tables_that_are_late_or_have_never_had_a_drop(tmp_path):
    hours = 30
    # For each table, when it had its last drop in hours, and whether it is overdue by its own `expect_every`.
    tables = {"never": (0, None), "late": (1, None), "fresh": (20, None), "weekly": (1, 0), "awaited": (0, 1)}
    series = []
    for table, (last, overdue) in tables.items():
        values = {"last_success_timestamp_seconds": 3600 * last, "overdue": overdue}
        series += [
            {"series": f'annals_{name}{{table="{table}"}}', "values": f"{value}x{60 * hours}"}
            for name, value in values.items()
            if value is not None
        ]
    firing = {"AnnalsNeverHadADrop": "never", "AnnalsNoDrops": "late", "AnnalsOverdue": "awaited"}
    samples = [{"labels": f'{{alertname="{name}",table="{table}"}}', "value": 1} for name, table in firing.items()]
    query = 'count by (alertname, table) (ALERTS{alertstate="firing"})'
    checks = [{"expr": query, "eval_time": f"{hours}h", "exp_samples": samples}]
    test = {"interval": "1m", "input_series": series, "promql_expr_test": checks}
    (tmp_path / "test.yml").write_text(yaml.dump({"rule_files": [str(ROOT / "config/alerts.yml")], "tests": [test]}))
    run(TOOLS / "usr/bin/promtool", "test", "rules", tmp_path / "test.yml")


def test_the_schema_takes_every_example_and_refuses_mistakes(project):
    schema = json.loads(project.run("schema"))
    jsonschema.Draft7Validator.check_schema(schema)
    valid = jsonschema.Draft7Validator(schema)
    blocks = [
        block
        for page in ROOT.glob("docs/**/*.md")
        for block in re.findall(r"```toml\n(.*?)```", page.read_text(), re.S)
    ]
    examples = [block for block in blocks if re.search(r"^\[(tables|defaults|service|stor)", block, re.M)]
    examples += [path.read_text() for path in ROOT.glob("config/**/*.toml")] + [MANIFEST[0]["data"]["annals.toml"]]
    assert len(examples) > 10
    for example in examples:
        valid.validate(json.loads(json.dumps(tomllib.loads(example), default=str)))
    for mistake in [
        "defaults.setle = '1s'",
        "tables.t.mode = 'snapshots'",
        "tables.t.batch = 'yes'",
        "tables.t.deletes.max_share = 50",
    ]:
        assert not valid.is_valid(tomllib.loads(mistake)), mistake
