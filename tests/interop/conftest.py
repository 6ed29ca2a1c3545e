"""Fixtures for testing annals against real writers and readers. $ANNALS names the binary."""

import json
import os
import subprocess
from collections import defaultdict
from pathlib import Path

import postgres_server
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from browsing import DEFAULTS, Worker, chromium, visiting
from shop import Shop
from spark_cluster import DELTA, LOOPBACK

ANNALS = os.environ["ANNALS"]
os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
pytest.register_assert_rewrite("formats")


def sample_turn():
    """Which sample of the large tests to take, as in tests/support/tier.rs. None takes everything."""
    count = ["git", "rev-list", "--count", "HEAD"]
    turn = os.environ.get("ANNALS_SAMPLE") or subprocess.run(count, capture_output=True, text=True).stdout or 0
    return None if turn == "all" else int(turn)


def pytest_report_header():
    return f"ANNALS_SAMPLE={'all' if sample_turn() is None else sample_turn()}"


# Before pytest-xdist reads the groups.
@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    turn, sampled = sample_turn(), defaultdict(list)
    for item in items:
        # Tests that share a server stay in one process, so that it starts once.
        item.add_marker(pytest.mark.xdist_group("spark" if "spark" in item.fixturenames else item.path.stem))
        if turn is not None and (marker := item.get_closest_marker("sample")):
            sampled[item.function, *marker.args].append(item)
    left_out = []
    for (_, stride), cases in sampled.items():
        stride = min(stride, len(cases))
        left_out += [case for at, case in enumerate(cases) if at % stride != turn % stride]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


class Project:
    """A folder with one table, `t`, at `lake`."""

    def __init__(self, folder: Path):
        self.folder, self.lake, self.drops = folder, folder / "lake", 0
        self.environment, self.log = {}, ""
        self.configure("key = ['id']", "mode = 'snapshot'", "time.type = 'integer'")

    def configure(self, *settings):
        (self.folder / "annals.toml").write_text("\n".join(["[tables.t]", "location = 'lake'", *settings]))

    def run(self, *args, code=0):
        command = [ANNALS, *map(str, args)]
        done = subprocess.run(command, cwd=self.folder, env=self.environment, capture_output=True, timeout=300)
        self.log = done.stderr.decode()
        assert done.returncode == code, self.log
        return done.stdout if code == 0 else self.log

    def path(self, extension=".parquet"):
        self.drops += 1
        return self.folder / f"drop{self.drops}{extension}"

    def write(self, rows, **options):
        path = self.path()
        pq.write_table(pa.table(rows), path, **options)
        return path

    def apply(self, drop, *flags):
        """Returns (inserted, changed, deleted, unchanged)."""
        drop = drop if isinstance(drop, Path) else self.write(drop)
        report = json.loads(self.run("apply", "t", drop, "--json", *(flags or ("--as-of", self.drops))))
        return tuple(report[count] for count in ("inserted", "changed", "deleted", "unchanged"))

    def read(self, *flags, command="read"):
        return pa.ipc.open_stream(self.run(command, "t", "--format", "arrow", *flags)).read_all()


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    from delta import configure_spark_with_delta_pip
    from pyspark import __version__
    from pyspark.sql import SparkSession

    settings = DELTA | LOOPBACK | {"spark.driver.memory": "2g", "spark.sql.shuffle.partitions": "2"}
    settings |= {"spark.sql.session.timeZone": "UTC", "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("spark"))}
    builder = SparkSession.builder.master("local[2]").config(map=settings)
    session = configure_spark_with_delta_pip(builder, [f"org.apache.spark:spark-avro_2.13:{__version__}"]).getOrCreate()
    yield session
    session.stop()


@pytest.fixture(scope="module")
def postgres():
    with postgres_server.running() as server:
        yield server


@pytest.fixture
def shop(postgres, tmp_path):
    yield (shop := Shop(postgres, Project(tmp_path)))
    shop.close()


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def visit(browser):
    with visiting(browser) as open_page:
        yield open_page


@pytest.fixture
def hire(project):
    """Gives a worker that has not been started yet."""
    workers = []

    def worker(tables="[tables.t]", service=""):
        workers.append(Worker(project, f"{service}\n{DEFAULTS}{tables}"))
        return workers[-1]

    yield worker
    for hired in workers:
        hired.stop()
