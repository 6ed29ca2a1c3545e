"""Applies drops on the Spark cluster that spark-submit names, each as one commit, and prints their reports as JSON."""

import argparse
import json
import logging
import sys
from dataclasses import asdict

from . import spark
from ._errors import AnnalsError


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="annals-spark.py",
        description=__doc__,
        epilog='Example: spark-submit "$(which annals-spark.py)" customers s3://drops/2026-03-01 --as-of 2026-03-01',
    )
    parser.add_argument("table", help="the table's name in the configuration")
    parser.add_argument("drops", nargs="+", metavar="DROP", help="Parquet files or folders; paths or URLs in a cloud")
    parser.add_argument("--config", metavar="FILE", help="default: $ANNALS_CONFIG, else annals.toml")
    parser.add_argument("--as-of", metavar="T", help="the drop's time; default: the time in its name, else now")
    parser.add_argument("--shards", type=int, metavar="N", help="how many tasks merge; default: by the table's size")
    parser.add_argument("--snapshot", action="store_true", help="the drops are snapshots, in a table of changes")
    parser.add_argument("--dry-run", action="store_true", help="check and count, and change nothing")
    parser.add_argument("--allow-deletes", action="store_true", help="let through a snapshot that deletes most keys")
    parser.add_argument("--allow-changes", action="store_true", help="let through a drop that changes many keys")
    parser.add_argument("--again", action="store_true", help="apply a drop that has been applied before")
    options = vars(parser.parse_args())
    table, drops = options.pop("table"), options.pop("drops")
    logging.basicConfig(format="%(levelname)s %(name)s: %(message)s")
    logging.getLogger("annals").setLevel(logging.INFO)

    from pyspark.sql import SparkSession

    with SparkSession.builder.appName(f"annals {table}").getOrCreate() as session:
        try:
            for drop in drops:
                print(json.dumps(asdict(spark.apply(session, table, drop, **options))), flush=True)
        except AnnalsError as error:
            print(f"error: {error}", file=sys.stderr)
            return error.exit_code
    return 0
