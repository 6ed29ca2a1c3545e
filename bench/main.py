"""Measures annals, and prints the rows of the tables in docs/internals/performance.md."""

import argparse
from collections.abc import Callable, Iterable
from itertools import chain
from pathlib import Path
from statistics import median

import answers
import compare
import endurance
import limits
import many_tables
import on_s3
import on_spark
import repairs
import small_drops
import text
import versus
import wide.codecs
import wide.databases
import wide.suite


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", default=["peers"], help="default: peers")
    parser.add_argument("--folder", type=Path, required=True, help="for the data and the tables")
    parser.add_argument("--scale", type=float, default=1, help="a factor on every size, for a quick look")
    parser.add_argument("--runs", type=int, default=3, help="how many runs a median or the fastest is taken of")
    parser.add_argument("--without", action="append", default=[], choices=compare.PEERS, help="leave out a peer")
    parser.add_argument("--chart", type=Path, help="draw the peers suite into this SVG file")
    parser.add_argument("--against", type=Path, help="for the versus suite: another build of annals")
    wide.suite.add_options(parser)

    def scaled(size: int) -> int:
        return int(size * options.scale)

    def peers() -> Iterable[object]:
        yield f"| Step | annals | {' | '.join(bench.peers)} | Lead | Rows / current |"
        results = []
        for result in bench.main_steps(scaled(10_000_000)):
            results.append(result)
            yield result
        yield f"The median lead is {median(result.lead() for result in results):.1f}×."
        if options.chart:
            compare.chart(results, options.chart)

    suites: dict[str, Callable[[], Iterable[object]]] = {
        "peers": peers,
        "shapes": lambda: chain(bench.other_shapes(scaled(10_000_000)), bench.late(scaled(10_000_000))),
        "text": lambda: text.steps(folder, scaled(10_000_000), options.runs),
        "s3": lambda: on_s3.steps(folder, scaled(10_000_000)),
        "lookups": lambda: small_drops.lookups(folder, scaled(10_000_000), options.runs),
        "large-lookups": lambda: small_drops.lookups(folder, scaled(100_000_000), options.runs),
        "backlog": lambda: small_drops.backlog(folder, scaled(10_000_000), options.runs),
        "repairs": lambda: repairs.steps(folder, scaled(10_000_000), options.runs),
        "audit": lambda: answers.audit(folder, scaled(1_000_000), 365, options.runs),
        "join": lambda: answers.join(folder, scaled(10_000_000), options.runs),
        "landing": lambda: small_drops.kept_files(folder, scaled(100_000)),
        "checks": lambda: limits.checks(folder, scaled(10_000_000), options.runs),
        "feed": lambda: limits.change_feed(folder, scaled(10_000_000), options.runs),
        "memory": lambda: chain(
            limits.memory(folder, scaled(10_000_000), "512MiB", is_shuffled=True),
            *(limits.large_changes(folder, scaled(10_000_000), limit) for limit in ["2GiB", "512MiB"]),
        ),
        "awkward": lambda: chain(
            limits.small_row_groups(folder, scaled(10_000_000), options.runs),
            limits.one_long_key(folder, scaled(400_000)),
        ),
        "large": lambda: limits.large(folder, scaled(100_000_000), options.runs),
        "drops": lambda: endurance.many_drops(folder, scaled(10_000)),
        "tables": lambda: chain(
            many_tables.idle(folder, scaled(1_000)), many_tables.beside_large(folder, scaled(10_000_000))
        ),
        "upkeep": lambda: endurance.upkeep(folder, scaled(1_000_000), scaled(2_000)),
        "spark": lambda: on_spark.race(folder, scaled(10_000_000), options.runs),
        "year": lambda: endurance.year(folder, scaled(100_000), scaled(365)),
        "versus": lambda: versus.compare(bench, scaled(10_000_000), options.against.resolve()),
        "codecs": lambda: wide.codecs.compare(
            folder, wide.suite.tables_of(folder, "large", options).drops, options.runs
        ),
        "database": lambda: wide.databases.paces(wide.suite.tables_of(folder, "large", options), options.runs),
        "wide": lambda: wide.suite.run(folder, options),
    }
    parser.epilog = f"The suites are {', '.join(suites)}."
    options = parser.parse_args()
    if unknown := set(options.suites) - set(suites):
        parser.error(f"there is no suite {unknown.pop()}. {parser.epilog}")
    if "versus" in options.suites and not options.against:
        parser.error("the versus suite needs --against")
    folder = options.folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    bench = compare.Bench(folder, options.runs, [peer for peer in compare.PEERS if peer not in options.without])
    with wide.databases.SERVERS:
        for suite in options.suites:
            print(f"\n{suite}")
            for line in suites[suite]():
                print(line, flush=True)


if __name__ == "__main__":
    main()
