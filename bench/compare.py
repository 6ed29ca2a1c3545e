"""annals against its peers, step by step, with a check that all end with the same rows."""

import statistics
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

import pyarrow.parquet as pq
from deltalake import DeltaTable, write_deltalake
from measure import Cost, Workspace, fingerprint, size, workspace
from worker import third_drop
from workload import Shape, variations

LOADED, EARLY, NOW = "2026-01-01T00:00:00+00:00", "2026-01-02T00:00:00+00:00", "2026-01-03T00:00:00+00:00"
PEERS = ["DuckDB", "Polars", "delta-rs", "Spark"]
VECTORS = "deletion_vectors = true"


@dataclass
class Result:
    step: str
    costs: dict[str, Cost] = field(default_factory=dict)
    rows: tuple[int, ...] = ()
    peers: Sequence[str] = tuple(PEERS)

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
    read: Callable[[Path], tuple[int, ...]] = lambda lake: fingerprint(DeltaTable(lake))
    """Gives a table's checksum."""

    def measure(self, result: Result, tool: str, start: Workspace, step: Callable[[Workspace], Cost]) -> None:
        """Takes the median. A peer is run once if that takes half as long again as the fastest peer's median."""
        costs: list[Cost] = []
        fastest = min((cost.seconds for name, cost in result.costs.items() if name != "annals"), default=float("inf"))
        while len(costs) < self.runs and not (tool != "annals" and costs and costs[0].seconds > 1.5 * fastest):
            with start.copy() as copy:
                costs.append(step(copy))
                if len(costs) == 1:
                    rows = self.read(copy.lake)
                    if result.rows not in ((), rows):
                        raise RuntimeError(f"{result.step}: {tool} ends with {rows}, and others with {result.rows}")
                    result.rows = rows
        median = statistics.median_low(cost.seconds for cost in costs)
        result.costs[tool] = next(cost for cost in costs if cost.seconds == median)

    @contextmanager
    def loaded(self, shape: Shape, mode: str | None, *settings: str) -> Iterator[Workspace]:
        """A table with the shape's first rows: annals' in this mode, or else the peers'."""
        first = shape.drop(self.folder, "history" if shape.versions > 1 else "base")
        with workspace(self.folder) as space:
            if mode:
                space.configure(mode, *settings)
                space.annals(
                    *(["import", "t", first] if shape.versions > 1 else ["apply", "t", first, "--as-of", LOADED])
                )
            elif shape.versions > 1:
                write_deltalake(space.lake, pq.read_table(first))
            else:
                space.peer("delta-rs", first, "load", LOADED)
            yield space

    def step(self, shape: Shape, drop: str, mode: str, ours: Workspace, theirs: Workspace, peers: list[str]) -> Result:
        result, path = (
            Result(drop if shape.name == "customers" else f"{shape.name}: {drop}"),
            shape.drop(self.folder, drop),
        )
        self.measure(result, "annals", ours, lambda space: space.annals("apply", "t", path, "--as-of", NOW))
        for peer in (peer for peer in peers if peer in self.peers):
            self.measure(result, peer, theirs, lambda space, peer=peer: space.peer(peer, path, mode, NOW))  # type: ignore[misc]
        return result

    def in_worker(self, shape: Shape, drop: str, start: Workspace, beside: Result) -> Result:
        result = Result(f"{drop}, deletion vectors, running worker", dict(beside.costs), beside.rows)
        path, day = shape.drop(self.folder, drop), datetime.fromisoformat(NOW).date()
        self.measure(result, "annals", start, lambda space: third_drop(space, shape, path, day))
        return result

    def main_steps(self, keys: int) -> Iterator[Result]:
        shape = Shape("customers", keys)
        with ExitStack() as stack:
            empty = stack.enter_context(workspace(self.folder))
            empty.configure("snapshot")
            load = self.step(shape, "base", "load", empty, empty, ["delta-rs", "Spark"])
            yield Result("first load", load.costs, load.rows)
            theirs, ours = (stack.enter_context(self.loaded(shape, mode)) for mode in (None, "changes"))
            yield self.step(shape, "changes", "changes", ours, theirs, PEERS)
            with self.loaded(shape, "snapshot") as snapshots:
                yield self.step(shape, "snapshot", "snapshot", snapshots, theirs, PEERS)
            marking = stack.enter_context(self.loaded(shape, "changes", VECTORS, "time.name_format = '%Y-%m-%d'"))
            for drop, peers in [("trickle", PEERS), ("scattered", PEERS[:1])]:
                plain, marked = (
                    self.step(shape, drop, "changes", ours, theirs, peers),
                    self.step(shape, drop, "changes", marking, theirs, []),
                )
                if marked.rows != plain.rows:
                    raise RuntimeError(f"{drop} ends with other rows under deletion vectors")
                yield plain
                yield Result(f"{drop}, deletion vectors", plain.costs | marked.costs, plain.rows)
                yield self.in_worker(shape, drop, marking, plain)
            print(f"`_annals/` is {size(ours.lake / '_annals') / size(ours.lake):.0%} of the table's folder.")

    def other_shapes(self, keys: int) -> Iterator[Result]:
        for shape in variations(keys):
            with self.loaded(shape, None) as theirs:
                for mode in ("changes", "snapshot"):
                    with self.loaded(shape, mode) as ours:
                        yield self.step(shape, mode, mode, ours, theirs, PEERS[:2])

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
    figure, panels = pyplot.subplots(len(results), figsize=(7, 1.35 * len(results)), sharex=True, layout="constrained")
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
