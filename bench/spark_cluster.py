"""A Spark cluster of executor processes on loopback, and the killing of one."""

import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

DELTA = {
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
    "spark.databricks.delta.snapshotPartitions": "2",
}
LOOPBACK = {
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
}


def master(executors: int, heap_mib: int) -> str:
    """A master and a worker for each executor, which has one core. They hand this process's environment on."""
    import pyspark

    os.environ.update(SPARK_HOME=str(Path(pyspark.__file__).parent), SPARK_SCALA_VERSION="2.13")
    os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable)
    return f"local-cluster[{executors},1,{heap_mib}]"


def descendants(ancestor: int) -> dict[int, list[bytes]]:
    """Each with its command line."""
    parents, commands = {}, {}
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            commands[int(folder.name)] = (folder / "cmdline").read_bytes().split(b"\0")
            parents[int(folder.name)] = int((folder / "stat").read_bytes().rpartition(b")")[2].split()[1])

    def descends(pid: int) -> bool:
        return pid in parents and (parents[pid] == ancestor or descends(parents[pid]))

    return {pid: commands[pid] for pid in parents if descends(pid)}


def kill_a_busy_executor() -> bool:
    """As when its machine is lost: it goes together with the task that it runs. False if none runs a task."""
    for pid, words in descendants(os.getpid()).items():
        if any(word.endswith(b"CoarseGrainedExecutorBackend") for word in words):
            own = descendants(pid)
            if any(words[1:2] == [b"task"] for words in own.values()):
                for each in [pid, *own]:
                    with suppress(ProcessLookupError):
                        os.kill(each, signal.SIGKILL)
                return True
    return False
