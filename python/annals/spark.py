"""Applies a drop on a Spark cluster.

The engine is the same binary, on the driver and in every task. Spark schedules the tasks, shuffles their pieces and
retries those that fail; it never looks into a row. The driver commits once. Every executor needs this package, and
must reach the table and the drop.
"""

import json
import struct
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from ._errors import Unavailable, UsageError
from ._process import StrPath, Time, flags, running
from ._results import Report, parsed

if TYPE_CHECKING:
    from pyspark import RDD, Broadcast, SparkContext
    from pyspark.sql import SparkSession

__all__ = ["apply"]

Frame = tuple[int, bytes]

# A shard's number and a length. In place of a shard, END marks the last frame, which on the way out has the answer.
HEADER = struct.Struct("<IQ")
END = 0xFFFF_FFFF


def apply(
    spark: "SparkSession",
    table: str,
    drop: StrPath,
    *,
    as_of: Time | None = None,
    shards: int | None = None,
    snapshot: bool = False,
    dry_run: bool = False,
    allow_deletes: bool = False,
    allow_changes: bool = False,
    again: bool = False,
    config: StrPath | None = None,
) -> Report:
    """As `annals.apply`, for a Parquet file or folder.

    `shards` is how many tasks merge, rounded up to a power of two. By default it follows the table's size.
    """
    if not isinstance(drop, str) and not hasattr(drop, "__fspath__"):
        raise UsageError("on Spark a drop is a path. Write the rows with `.write.parquet(path)`, and apply that")
    if "connect" in type(spark).__module__.split("."):
        raise UsageError("Spark Connect cannot run annals' tasks. Use spark-submit, or a session with a master")
    stages = _Stages(spark.sparkContext)
    options = flags(json=True, as_of=as_of, dry_run=dry_run, again=again, config=config)
    options += flags(snapshot=snapshot, allow_deletes=allow_deletes, allow_changes=allow_changes)
    options += flags(shards=shards, slots=min(max(spark.sparkContext.defaultParallelism, 1), 0xFFFF))
    try:
        with running("drive", options, table, drop) as (answers, requests):
            for line in requests:
                said = json.loads(line)
                if "stage" in said:
                    answers.write(json.dumps(stages.run(**said)).encode() + b"\n")
                    answers.flush()
    except Unavailable as error:
        if stages.failure:
            raise Unavailable(f"{error}. Spark says: {stages.failure}") from stages.failure
        raise
    finally:
        stages.release()
    return parsed(Report, said)


class _Stages:
    """Runs what the binary asks for. See "A scheduler's part" in docs/tasks/scale.md."""

    def __init__(self, context: "SparkContext") -> None:
        self.context = context
        self.failure: Exception | None = None
        self.broadcasts: list[Broadcast[Any]] = []
        self.shuffled: RDD[tuple[int, Any]] = context.emptyRDD()

    def run(self, stage: str, job: str, tasks: list[str], shards: int | None) -> list[str] | None:
        """Each task's answer. None tells the binary to give up, and to delete what the tasks have written."""
        try:
            if stage == "reduce":
                return self._reduce(self._share(job), self._share(tasks))
            if stage == "shuffle" and shards:
                return self._shuffle(self._share(job), tasks, shards)
            return self._map(self._share(job), tasks)
        except Exception as error:
            self.failure = error
            return None

    def release(self) -> None:
        if not self.failure:
            for broadcast in self.broadcasts:
                broadcast.destroy()

    def _share(self, value: object) -> "Broadcast[Any]":
        self.broadcasts.append(self.context.broadcast(value))
        return self.broadcasts[-1]

    def _numbered(self, tasks: list[str]) -> "RDD[tuple[int, str]]":
        return self.context.parallelize(list(enumerate(tasks)), max(len(tasks), 1))

    def _map(self, job: "Broadcast[str]", tasks: list[str]) -> list[str]:
        return self._numbered(tasks).map(lambda task: _answer(job.value, task[1], [])).collect()

    def _shuffle(self, job: "Broadcast[str]", tasks: list[str], shards: int) -> list[str]:
        """The answers travel in the same shuffle, to a partition after the shards'. Fetching that one runs the
        tasks, and Spark keeps their pieces for the stages that follow."""

        def pieces(task: tuple[int, str]) -> Iterator[tuple[int, Any]]:
            for shard, body in _frames(job.value, task[1], []):
                yield (shards, (task[0], body.decode())) if shard == END else (shard, body)

        self.shuffled = self._numbered(tasks).flatMap(pieces).partitionBy(shards + 1, int)
        answers = self.context.runJob(self.shuffled.values(), list, [shards])
        return [answer for _, answer in sorted(answers)]

    def _reduce(self, job: "Broadcast[str]", tasks: "Broadcast[list[str]]") -> list[str]:
        def merge(shard: int, pieces: Iterable[Frame]) -> list[str]:
            return [_answer(job.value, tasks.value[shard], pieces)]

        return self.context.runJob(self.shuffled.mapPartitionsWithIndex(merge), list, range(len(tasks.value)))


def _frames(job: str, task: str, pieces: Iterable[Frame]) -> Iterator[Frame]:
    """Runs a task on an executor. An exception here makes Spark run it again."""
    from pyspark import TaskContext

    context = TaskContext.get()
    with running("task", flags(cores=context.cpus() if context else 1)) as (to_task, from_task):
        try:
            with to_task:
                to_task.write(f"{job}\n{task}\n".encode())
                for shard, body in pieces:
                    to_task.write(HEADER.pack(shard, len(body)))
                    to_task.write(body)
                # Without it, a fetch that failed halfway would look like a smaller shard.
                to_task.write(HEADER.pack(END, 0))
        except BrokenPipeError:
            pass  # It has ended early, and its answer says why.
        while len(header := from_task.read(HEADER.size)) == HEADER.size:
            shard, length = HEADER.unpack(header)
            yield shard, from_task.read(length)


def _answer(job: str, task: str, pieces: Iterable[Frame]) -> str:
    *_, (_, answer) = _frames(job, task, pieces)
    return answer.decode()
