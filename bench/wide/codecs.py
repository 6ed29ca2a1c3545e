"""What each value of `compression` costs and saves, on the large table of the wide suite."""

from collections.abc import Iterator
from pathlib import Path

from compare import EARLY, LOADED, NOW, VECTORS
from measure import Workspace, size, workspace

from wide.drops import Drops

CHOICES = {"not set": [], "snappy": ["compression = 'snappy'"], "zstd": ["compression = 'zstd'"]}


def compare(folder: Path, drops: Drops, runs: int) -> Iterator[str]:
    def fastest(start: Workspace, *arguments: object) -> str:
        seconds = []
        for _ in range(runs):
            with start.copy() as copy:
                seconds.append(copy.annals(*arguments).seconds)
        return f"{min(seconds):.2f}"

    base, key = drops.file("base.parquet"), ", ".join(map(repr, drops.shape.key))
    yield "| `compression` | First load | From CSV | Compact | Then a snapshot | Then a read | Folder over drop |"
    for choice, settings in CHOICES.items():
        with workspace(folder) as space:
            space.configure("snapshot", VECTORS, *settings, key=key)
            cells = [fastest(space, "apply", "t", drop, "--as-of", LOADED) for drop in (base, drops.file("base.csv"))]
            space.annals("apply", "t", base, "--as-of", LOADED)
            space.annals("apply", "t", drops.file("snapshot.parquet"), "--as-of", EARLY)
            cells.append(fastest(space, "compact", "t"))
            space.annals("compact", "t")
            space.annals("vacuum", "t", "--retain", "0s")
            cells.append(fastest(space, "apply", "t", base, "--as-of", NOW))
            cells.append(fastest(space, "read", "t", "--format", "arrow", "--output", "/dev/null"))
            yield f"| {choice} | {' | '.join(cells)} | {size(space.lake) / base.stat().st_size:.2f}× |"
