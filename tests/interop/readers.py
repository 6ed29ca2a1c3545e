"""Each Delta reader as a function from a table, a version and an SQL filter to rows that can be compared."""

import re
from collections import Counter

import duckdb
import duckdb_extensions
import polars as pl
import pyarrow as pa
from deltalake import DeltaTable, QueryBuilder


def rows(table: pa.Table, schema: pa.Schema | None = None) -> Counter:
    """Rows in any order. As text, so that NaN equals NaN."""
    table = table.select(schema.names).cast(schema) if schema else table
    return Counter(str(row) for row in table.to_pylist())


def delta_rs(lake, version, where):
    # Its literals are in nanoseconds, which end in 2262.
    where = re.sub("TIMESTAMP ('.*?')", r"""arrow_cast(\1, 'Timestamp(Microsecond, Some("UTC"))')""", where)
    query = QueryBuilder().register("t", DeltaTable(lake, version))
    return pa.table(query.execute(f"SELECT * FROM t WHERE {where}").read_all())


def duck(lake, version, where):
    connection = duckdb.connect(config={"autoinstall_known_extensions": False})
    duckdb_extensions.import_extension("delta", con=connection)
    connection.sql("SET TimeZone = 'UTC'")
    connection.sql(f"ATTACH '{lake}' AS t (TYPE delta, VERSION {version})")
    return connection.sql(f"SELECT * FROM t WHERE {where}").to_arrow_table()


def polars(lake, version, where):
    return pl.scan_delta(str(lake), version=version).filter(pl.sql_expr(where)).collect().to_arrow()


def spark_reader(spark):
    return lambda lake, version, where: (
        spark.read.format("delta").option("versionAsOf", version).load(str(lake)).where(where).toArrow()
    )


def assert_all_agree(project, readers, filters=("true",), versions=None):
    """Every reader gives the rows of `annals read`, filtered by DuckDB, at every version."""
    for version in versions or range(DeltaTable(project.lake).version() + 1):
        own = project.read("--version", version)
        # A copy, since DuckDB would hand the filter to Arrow, for which NaN is no greater than any number.
        duckdb.sql("CREATE OR REPLACE TABLE expected AS FROM own")
        for where in filters:
            expected = rows(duckdb.table("expected").filter(where).to_arrow_table(), own.schema)
            for reader in readers:
                assert rows(reader(project.lake, version, where), own.schema) == expected, (reader, version, where)
