"""annals against its peers, step by step, with a check that all end with the same rows."""

import statistics
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import duckdb
import pyarrow.parquet as pq
from deltalake import DeltaTable, write_deltalake
from measure import Cost, Workspace, checksum, fingerprint, workspace
from peers import CATALOG, attach_ducklake
from workload import Shape, variations

LOADED, EARLY, NOW = "2026-01-01T00:00:00+00:00", "2026-01-02T00:00:00+00:00", "2026-01-03T00:00:00+00:00"
PEERS = ["DuckLake", "Sail", "DuckDB", "Polars", "delta-rs", "Spark"]
LONG_SECONDS = 10
MARKING_PEERS = ["DuckLake", "Sail", "Spark"]
VECTORS = "deletion_vectors = true"


def read(space: Workspace, like: Path | None = None) -> tuple[int, ...]:
    """The checksum of any tool's table, under the types of the Parquet file `like`."""
    with duckdb.connect() as connection:
        types = connection.sql(f"DESCRIBE FROM '{like}'").fetchall() if like else []
        columns = f"* REPLACE ({', '.join(f'{name}::{kind} AS {name}' for name, kind, *_ in types)})" if like else "*"
        if not (space.lake / CATALOG).exists():
            return fingerprint(DeltaTable(space.bucket_url or space.lake), columns)
        connection.sql("SET enable_progress_bar = false")
        attach_ducklake(connection, space.lake, space.bucket_url)
        return checksum(connection.sql(f"SELECT {columns} FROM lake.t"))


@dataclass
class Result:
    step: str
    costs: dict[str, Cost] = field(default_factory=dict)
    rows: tuple[int, ...] = ()
    peers: Sequence[str] = ()

    def lead(self) -> float:
        return min(cost.seconds for tool, cost in self.costs.items() if tool != "annals") / self.costs["annals"].seconds

    def __str__(self) -> str:
        def cell(tool: str) -> str:
            own = self.costs.get(tool)
            return f"{own.seconds:.2f} / {own.peak_bytes / 1e9:.2f} / {own.written_bytes / 1e6:,.1f}" if own else ""

        lead = f"{self.lead():.1f}×" if len(self.costs) > 1 else ""
        return f"| {self.step} | {' | '.join(map(cell, ['annals', *self.peers]))} | {lead} | {self.rows[0]:,} / {self.rows[1]:,} |"


@dataclass
class Bench:
    folder: Path
    runs: int
    peers: list[str]
    like: Path | None = None
    """A Parquet file under whose types the tables are compared, where each tool guesses its own."""

    def measure(self, result: Result, tool: str, start: Workspace, step: Callable[[Workspace], Cost]) -> None:
        """Takes the median. A peer is run once if that takes long, or half as long again as the fastest peer."""
        costs: list[Cost] = []
        fastest = min((cost.seconds for name, cost in result.costs.items() if name != "annals"), default=float("inf"))
        while len(costs) < self.runs and not (
            tool != "annals" and costs and costs[0].seconds > min(1.5 * fastest, LONG_SECONDS)
        ):
            with start.copy() as copy:
                costs.append(step(copy))
                if len(costs) == 1:
                    rows = read(copy, self.like)
                    if result.rows not in ((), rows):
                        raise RuntimeError(f"{result.step}: {tool} ends with {rows}, and others with {result.rows}")
                    result.rows = rows
        median = statistics.median_low(cost.seconds for cost in costs)
        result.costs[tool] = next(cost for cost in costs if cost.seconds == median)

    @contextmanager
    def loaded(self, shape: Shape, mode: str, *settings: str) -> Iterator[Workspace]:
        """annals' table with the shape's first rows."""
        with workspace(self.folder) as space:
            space.configure(mode, *settings)
            if shape.versions > 1:
                space.annals("import", "t", shape.drop(self.folder, "history"))
            else:
                space.annals("apply", "t", shape.drop(self.folder, "base"), "--as-of", LOADED)
            yield space

    @contextmanager
    def loaded_by_peers(self, shape: Shape, peers: Sequence[str]) -> Iterator[dict[str, Workspace]]:
        """Each peer's table with the shape's first rows. Those that rewrite files share one from delta-rs."""
        loaders = {peer: peer if peer in MARKING_PEERS else "delta-rs" for peer in peers if peer in self.peers}
        with ExitStack() as stack:
            tables = {loader: stack.enter_context(workspace(self.folder)) for loader in set(loaders.values())}
            for loader, space in tables.items():
                if shape.versions > 1:
                    write_deltalake(space.lake, pq.read_table(shape.drop(self.folder, "history")))
                else:
                    space.peer(loader, shape.drop(self.folder, "base"), "load", LOADED)
            yield {peer: tables[loader] for peer, loader in loaders.items()}

    def step(self, name: str, drop: Path, mode: str, ours: Workspace, theirs: dict[str, Workspace]) -> Result:
        result = Result(name, peers=list(theirs))
        self.measure(result, "annals", ours, lambda space: space.annals("apply", "t", drop, "--as-of", NOW))
        for peer, start in theirs.items():
            self.measure(result, peer, start, lambda space, peer=peer: space.peer(peer, drop, mode, NOW))  # type: ignore[misc]
        return result

    def main_steps(self, keys: int) -> Iterator[Result]:
        shape = Shape("customers", keys)
        drop = partial(shape.drop, self.folder)
        with workspace(self.folder) as empty:
            empty.configure("snapshot")
            yield self.step("first load", drop("base"), "load", empty, dict.fromkeys(self.peers, empty))
        with self.loaded_by_peers(shape, self.peers) as theirs:
            with self.loaded(shape, "changes") as ours:
                yield (changes := self.step("changes, 1%", drop("changes"), "changes", ours, theirs))
            with self.loaded(shape, "changes", VECTORS) as ours:
                marked = replace(changes, step="the same, with deletion vectors", costs=dict(changes.costs))
                self.measure(
                    marked, "annals", ours, lambda space: space.annals("apply", "t", drop("changes"), "--as-of", NOW)
                )
                yield marked
                ours.annals("compact", "t")
                yield self.step(
                    "1,000 scattered keys, with deletion vectors", drop("scattered"), "changes", ours, theirs
                )
            with self.loaded(shape, "snapshot") as ours:
                yield self.step("snapshot", drop("snapshot"), "snapshot", ours, theirs)
                yield self.step("snapshot in which every key changed", drop("all changed"), "snapshot", ours, theirs)

    def other_shapes(self, keys: int) -> Iterator[Result]:
        for shape in variations(keys):
            with self.loaded_by_peers(shape, ["DuckDB", "Polars"]) as theirs:
                for mode in ("changes", "snapshot"):
                    with self.loaded(shape, mode) as ours:
                        yield self.step(f"{shape.name}: {mode}", shape.drop(self.folder, mode), mode, ours, theirs)

    def late(self, keys: int) -> Iterator[Result]:
        """No peer can do this. The rows are checked against those of the same drops in order."""
        shape = Shape("customers", keys)
        early, later = (shape.drop(self.folder, drop) for drop in ("changes", "later"))
        with self.loaded(shape, "changes", "time.name_format = '%Y'") as start:
            with start.copy() as in_order:
                in_order.annals("apply", "t", early, "--as-of", EARLY)
                in_order.annals("apply", "t", later, "--as-of", NOW)
                result = Result("late changes", rows=fingerprint(DeltaTable(in_order.lake)))
            start.annals("apply", "t", later, "--as-of", NOW)
            self.measure(result, "annals", start, lambda space: space.annals("apply", "t", early, "--as-of", EARLY))
        yield result


def chart(results: list[Result], path: Path) -> None:
    from matplotlib import pyplot, rcParams

    rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "annals", "font.size": 10})
    figure, panels = pyplot.subplots(len(results), figsize=(7, 1.6 * len(results)), layout="constrained")
    for panel, result in zip(panels, results, strict=True):
        tools = sorted(result.costs, key=lambda tool: -result.costs[tool].seconds)
        colours = ["#2563b8" if tool == "annals" else "#b9c0c9" for tool in tools]
        panel.bar_label(
            panel.barh(tools, [result.costs[tool].seconds for tool in tools], color=colours), fmt="%.2f s", padding=3
        )
        panel.set_title(result.step, loc="left", fontweight="bold")
        panel.spines[["top", "right", "bottom"]].set_visible(False)
        panel.tick_params(length=0, labelbottom=False)
        panel.margins(x=0.12)
    figure.savefig(path, metadata={"Date": None})
