"""annals against the fastest peers that run on S3, with 30 ms added to each request."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from compare import EARLY, LOADED, NOW, VECTORS, read
from measure import Cost, Workspace, workspace
from object_storage import LATENCY_SECONDS, Proxy, minio, use
from worker import moves, running
from workload import Shape

PEERS = ["Sail", "DuckLake"]
WORKER_DROPS = 8

# A table on S3 cannot be copied by links, so each of these has its own, and each step runs once.
SEQUENCES = {
    "snapshot": [("first load", "base", LOADED), ("snapshot", "snapshot", NOW)],
    "changes": [("", "base", LOADED), ("changes, 1%", "changes", EARLY), ("100 scattered keys", "hundred", NOW)],
}


def steps(folder: Path, keys: int) -> Iterator[str]:
    """Every tool marks rows instead of rewriting files. Before the last step, annals' table is compacted."""
    shape = Shape("customers", keys)
    yield f"| Step | annals | {' | '.join(PEERS)} | Lead |"
    with minio(folder) as endpoint, ExitStack() as stack:
        proxy = Proxy(endpoint, LATENCY_SECONDS)
        delayed = proxy.start()

        def run(tool: str, space: Workspace, drop: Path, mode: str, time: str) -> tuple[Cost, str]:
            proxy.requests = proxy.replied_bytes = 0
            if tool == "annals":
                cost = space.annals("apply", "t", drop, "--as-of", time)
            else:
                cost = space.peer(tool, drop, "load" if time == LOADED else mode, time)
            return cost, f"{cost.seconds:.2f} / {proxy.requests:,} / {proxy.replied_bytes / 1e6:,.1f}"

        for mode, sequence in SEQUENCES.items():
            spaces = {tool: stack.enter_context(workspace(folder)) for tool in ["annals", *PEERS]}
            for tool, space in spaces.items():
                space.bucket_url = f"s3://bench/{mode}-{tool}"
            spaces["annals"].configure(mode, VECTORS)
            for step, drop, time in sequence:
                use(endpoint)
                if drop == "hundred":
                    spaces["annals"].annals("compact", "t")
                use(delayed if step else endpoint)
                costs = [run(tool, space, shape.drop(folder, drop), mode, time) for tool, space in spaces.items()]
                lead = min(cost.seconds for cost, _ in costs[1:]) / costs[0][0].seconds
                if step:
                    yield f"| {step} | {' | '.join(cell for _, cell in costs)} | {lead:.1f}× |"
            use(endpoint)
            if len({read(space) for space in spaces.values()}) != 1:
                raise RuntimeError(f"the tools end the {mode} sequence with different rows")
        use(delayed)
        yield from in_worker(spaces["annals"], shape, proxy)


def in_worker(space: Workspace, shape: Shape, proxy: Proxy) -> Iterator[str]:
    """Further drops of 100 keys, each with other keys, in a worker that keeps running."""
    space.configure("changes", VECTORS, "maintenance.compact = false")
    with running(space) as worker:
        for drop in range(1, WORKER_DROPS + 1):
            rows, proxy.requests = moves(shape, 100, drop), 0
            yield f"| drop {drop} in a worker | {worker.deliver(rows):.2f} / {proxy.requests:,} |"
