"""What the tests of formats share: the check that a file means the same as its rows do in Parquet."""

import pyarrow as pa
from conftest import Project
from readers import delta_rs

TABLE = ("key = ['id']", "mode = 'snapshot'", "time.type = 'integer'")


def stored(project):
    """The current rows in order of key, as delta-rs reads them."""
    rows = delta_rs(project.lake, None, "is_current").drop_columns(["valid_from", "valid_to", "is_current"])
    return pa.Table.from_pylist(sorted(rows.to_pylist(), key=lambda row: row["id"]), rows.schema)


def first_load(project, path):
    project.apply(path)
    return stored(project).to_pydict()


def refusal(project, path):
    return project.run("apply", "t", path, "--as-of", project.drops, code=65)


def warnings(project, path):
    """Applies a drop, and returns the warnings that it logged."""
    project.apply(path)
    return "\n".join(line for line in project.log.splitlines() if "WARN" in line)


def family(kind):
    """Formats without a schema cannot tell one type of number from another."""
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return "number"
    if pa.types.is_timestamp(kind):
        return "timestamp" if kind.tz else "timestamp_ntz"
    return "string" if "string" in str(kind) else str(kind)


def assert_same_as_parquet(project, path, rows, *settings, **families):
    """The file makes no version after the rows in Parquet, and as a first load it gives their values.

    `families` names the columns that the writer gives another type.
    """
    project.configure(*TABLE, *settings)
    project.apply(project.write(rows), "--as-of", 1)
    assert project.apply(path, "--as-of", 2) == (0, 0, 0, rows.num_rows)

    (folder := project.path("")).mkdir()
    fresh = Project(folder)
    fresh.configure(*TABLE, *settings)
    assert fresh.apply(path) == (rows.num_rows, 0, 0, 0)
    got = stored(fresh)
    assert {field.name: family(field.type) for field in got.schema} == {
        field.name: families.get(field.name, family(field.type)) for field in rows.schema
    }
    for field in rows.schema:
        # By way of text, since Arrow's casts between decimals and floats may be a digit off.
        column = got[field.name].cast(pa.string()) if family(field.type) == "number" else got[field.name]
        assert column.cast(field.type).to_pylist() == rows[field.name].to_pylist(), field.name
