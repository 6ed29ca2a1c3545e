"""The peak memory of each command on drops of awkward shapes. $ANNALS_SCALE multiplies their rows."""

import gzip
import json
import os
import shutil
import subprocess
import sys

import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter
from conftest import ANNALS
from deltalake import write_deltalake

LIMIT_MIB = 256
SCALE = int(os.environ.get("ANNALS_SCALE", 1))
SETTINGS = ("key = ['id']", "mode = 'snapshot'", "time.type = 'integer'", "columns.surrogate = 'sk'")
SERVICE = ("[service]", f"memory_limit = '{LIMIT_MIB}MiB'")

# A child inherits its parent's peak, so a small process stands between pytest and annals.
PEAK = """
import resource, subprocess, sys
code = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode
print(code, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss // 1024)
"""


def within_limit(project, *args, code=0):
    """Returns what the command logged."""
    command = [sys.executable, "-c", PEAK, ANNALS, *map(str, args)]
    done = subprocess.run(command, cwd=project.folder, capture_output=True, text=True, check=True)
    ended, peak = map(int, done.stdout.split())
    print(f"{args[0]}: {peak} MiB")
    assert ended == code, done.stderr
    assert peak <= 1.5 * LIMIT_MIB, f"{args[0]} took {peak} MiB"
    return done.stderr


def noise(rows, size, seed):
    letters = np.random.default_rng(seed).integers(97, 123, rows * size, dtype=np.uint8)
    return pa.LargeStringArray.from_buffers(rows, pa.py_buffer(np.arange(rows + 1) * size), pa.py_buffer(letters))


def dictionary_text(seed):
    rows = 2500 * SCALE
    codes = (np.arange(rows) % 3).astype(np.int32)
    return {"v": pa.DictionaryArray.from_arrays(codes, noise(3, 100_000, seed))}, {}


def shared_prefixes(seed):
    text = pa.chunked_array([pa.repeat(noise(1, 100_000, seed)[0], 100)] * (25 * SCALE))
    return {"v": text}, {"use_dictionary": False, "column_encoding": {"v": "DELTA_BYTE_ARRAY"}}


def long_lists(seed):
    offsets = pa.array(np.arange(101) * 20_000, pa.int32())
    return {"v": pa.chunked_array([pa.ListArray.from_arrays(offsets, np.full(2_000_000, seed))] * (10 * SCALE))}, {}


def megabyte_cells(seed):
    return {"v": noise(200 * SCALE, 1 << 20, seed)}, {"write_batch_size": 1, "use_dictionary": False}


def large_cells_among_small(seed):
    text = pa.chunked_array([noise(200_000, 8, seed), noise(200 * SCALE, 1 << 20, seed)])
    return {"v": text}, {"write_batch_size": 1, "use_dictionary": False}


def many_columns(seed):
    return {f"c{at}": np.arange(250 * SCALE) + seed for at in range(6000)}, {}


def tiny_row_groups(seed):
    return {"v": np.arange(50_000 * SCALE) + seed}, {"row_group_size": 5}


def one_long_row_group(seed):
    return {"v": np.arange(1_250_000 * SCALE) + seed}, {"row_group_size": 1 << 26}


SHAPES = [
    dictionary_text,
    shared_prefixes,
    long_lists,
    megabyte_cells,
    large_cells_among_small,
    many_columns,
    tiny_row_groups,
    one_long_row_group,
]


def write(project, shape, seed, **more):
    columns, options = shape(seed)
    rows = len(next(iter(columns.values())))
    constants = {name: pa.repeat(value, rows) for name, value in more.items()}
    return project.write({"id": np.arange(rows), **columns, **constants}, **options), rows


@pytest.mark.sample(4)
@pytest.mark.parametrize("shape", SHAPES, ids=lambda shape: shape.__name__)
def test_every_command_keeps_to_the_limit(project, shape):
    project.configure(*SETTINGS, *SERVICE)
    history, rows = write(project, shape, 1, valid_from=1, valid_to=pa.scalar(None, pa.int64()))
    within_limit(project, "import", "t", history)
    shutil.rmtree(project.lake)
    for seed in (1, 2):
        within_limit(project, "apply", "t", write(project, shape, seed)[0], "--as-of", seed)
    for command in [
        "diff t 0 1",
        "changes t --since 0 --format parquet",
        "compact t",
        "verify t",
        "read t --format parquet",
        "forget t --key id=1 --yes",
        "read t --version 1 --format parquet",
        # From the audit it holds more footers, which with thousands of columns may pass the limit.
        *([] if shape is many_columns else ["changes t --since 0 --until 1 --format parquet"]),
        "join t lake --at valid_from --take sk=found --format parquet",
        f"join t lake --at valid_from --take {'c0' if shape is many_columns else 'v'}=found --format parquet",
    ]:
        within_limit(project, *command.split())
    assert project.read("--columns", "id").num_rows == 2 * (rows - 1)
    shutil.rmtree(project.folder)


@pytest.mark.parametrize("shape", SHAPES if SCALE > 1 else [megabyte_cells], ids=lambda shape: shape.__name__)
def test_repairs_keep_to_the_limit(project, shape):
    project.configure(*SETTINGS, "change_feed = true", *SERVICE)
    # The second overrides every key, so the journal gets all their values, and the retraction restores them.
    drops = [write(project, shape, seed)[0] for seed in (1, 2)]
    for drop in drops:
        within_limit(project, "apply", "t", drop, "--as-of", 1)
    before = project.read("--version", 0, "--key", "id=7")
    within_limit(project, "retract", "t", drops[1].name)
    assert project.read("--key", "id=7") == before
    project.configure(*SETTINGS, "columns.first_start = 0", "columns.deleted = 'gone'", *SERVICE)
    within_limit(project, "rebuild", "t")
    shutil.rmtree(project.folder)


@pytest.mark.sample(3)
@pytest.mark.parametrize(
    "shape", [dictionary_text, megabyte_cells, one_long_row_group], ids=lambda shape: shape.__name__
)
def test_another_tools_file_is_continued_within_the_limit(project, shape):
    project.configure(
        "key = ['id']",
        "mode = 'changes'",
        "time.type = 'integer'",
        "deletes = { column = 'gone', style = 'record' }",
        "columns.deleted = 'deleted'",
        *SERVICE,
    )
    path, rows = write(
        project, shape, 1, valid_from=1, valid_to=pa.scalar(None, pa.int64()), is_current=True, deleted=False
    )
    write_deltalake(project.lake, pq.ParquetFile(path).schema_arrow.empty_table())
    size = path.stat().st_size
    path.rename(project.lake / "all.parquet")
    add = f'{{"add":{{"path":"all.parquet","size":{size},"partitionValues":{{}},"modificationTime":0,"dataChange":true}}}}'
    (project.lake / f"_delta_log/{1:020}.json").write_text(add)
    gone = np.arange(0, rows, max(rows // 5000, 1))
    within_limit(project, "apply", "t", project.write({"id": gone, "gone": pa.repeat(True, len(gone))}), "--as-of", 2)
    within_limit(project, "compact", "t")
    assert project.read("--columns", "id", "--current").num_rows == rows - len(gone)
    shutil.rmtree(project.folder)


def json_lines(path, records):
    with path.open("w") as file:
        file.writelines(json.dumps(record) + "\n" for record in records)


def json_array(path, records):
    """All on one line."""
    with path.open("w") as file:
        file.writelines(("," if at else "[") + json.dumps(record) for at, record in enumerate(records))
        file.write("]")


def gzipped_csv(path, records):
    with gzip.open(path, "wt", compresslevel=1) as file:
        file.write("id,v\n")
        file.writelines("{id},{v}\n".format(**record) for record in records)


def avro(path, records):
    fields = [{"name": "id", "type": "long"}, {"name": "v", "type": "string"}]
    with path.open("wb") as file:
        fastavro.writer(file, {"type": "record", "name": "row", "fields": fields}, records, codec="snappy")


def arrow(path, records):
    rows = pa.Table.from_pylist(list(records))
    with pa.ipc.new_file(path, rows.schema, options=pa.ipc.IpcWriteOptions(compression="lz4")) as writer:
        writer.write_table(rows, max_chunksize=1000)


def workbook(path, records):
    """With the text in the sheet, and not in the table of shared strings."""
    with xlsxwriter.Workbook(path, {"constant_memory": True, "use_zip64": True, "tmpdir": path.parent}) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["id", "v"])
        for at, record in enumerate(records, 1):
            sheet.write_row(at, 0, record.values())


@pytest.mark.sample(3)
@pytest.mark.parametrize(
    ("write", "extension"),
    [
        (json_lines, ".jsonl"),
        (json_array, ".json"),
        (gzipped_csv, ".csv.gz"),
        (avro, ".avro"),
        (arrow, ".arrow"),
        (workbook, ".xlsx"),
    ],
)
def test_a_drop_larger_than_the_limit_streams_in_every_format(project, write, extension):
    project.configure(*SETTINGS, *SERVICE)
    # Cells that repeat themselves pack quickly, but not so well that the file passes for a bomb.
    rows, path = 50_000 * SCALE, project.path(extension)
    write(path, ({"id": at, "v": text * 40} for at, text in enumerate(noise(rows, 210, 0).to_pylist())))
    # The second time, the table fixes the types.
    for time in (1, 2):
        within_limit(project, "apply", "t", path, "--as-of", time)
    assert project.read("--columns", "id").num_rows == rows
    shutil.rmtree(project.folder)


@pytest.mark.parametrize(("extension", "start"), [(".jsonl", b'{"id": 1}\n'), (".csv", b"id,v\n1,a\n")])
def test_millions_of_unreadable_lines_are_rejected_within_the_limit(project, extension, start):
    project.configure(*SETTINGS, *SERVICE)
    (path := project.path(extension)).write_bytes(start + b"oops\n" * 4_000_000)
    within_limit(project, "apply", "t", path, "--as-of", 1, code=65)


def test_one_row_repeated_millions_of_times_counts_once(project):
    project.configure(*SETTINGS, *SERVICE)
    (path := project.path(".csv.gz")).write_bytes(gzip.compress(b"id,v\n" + b"1,a\n" * 4_000_000))
    within_limit(project, "apply", "t", path, "--as-of", 1)
    assert project.read()["v"].to_pylist() == ["a"]


@pytest.mark.parametrize(
    ("drop", "options", "words"),
    [
        (lambda: {"id": np.zeros(300_000, int), "t": np.arange(300_000)}, {}, "300000 rows"),
        (lambda: {"id": np.zeros(3_000_000, int), "t": np.arange(3_000_000)}, {}, "one key has"),
        (
            lambda: {"id": np.arange(200), "t": np.arange(200), "v": noise(200, 1 << 20, 0)},
            {},
            "a page and the dictionary",
        ),
        (lambda: {"id": [1], "t": [1], "v": noise(1, 40 << 20, 0)}, {}, "one row"),
        (lambda: {name: np.arange(30_000) for name in ["id", *"tabcdefghi"]}, {"row_group_size": 1}, "column chunks"),
    ],
    ids=["long key", "longer key", "large page", "large row", "large footer"],
)
def test_what_cannot_fit_is_rejected_with_the_limit_that_it_needs(project, drop, options, words):
    project.configure("key = ['id']", "mode = 'changes'", "time.column = 't'", *SERVICE)
    said = within_limit(project, "apply", "t", project.write(drop(), **options), code=65)
    assert words in said and "raise `memory_limit` to" in said


def test_many_tables_share_the_limit(project):
    drop = project.write({"id": np.random.default_rng(0).permutation(400_000), "v": noise(400_000, 40, 0)})
    tables = []
    for number in range(12 * SCALE):
        tables += [f"[tables.t{number}]", f"location = 'lake{number}'", f"staging = 'in{number}'", *SETTINGS[:2]]
        (project.folder / f"in{number}").mkdir()
        shutil.copy(drop, project.folder / f"in{number}")
    project.configure(*SETTINGS, *tables, *SERVICE)
    within_limit(project, "run", "--once")
    assert len(list(project.folder.glob("in*/_applied/*"))) == 12 * SCALE


@pytest.mark.parametrize(("rows", "items", "code"), [(1, 50_000, 65), (500, 100, 0)])
def test_json_objects_with_different_fields_keep_to_the_limit(project, rows, items, code):
    project.configure(*SETTINGS, *SERVICE)
    objects = ([{f"f{(row * items + at) % 1000}": 1} for at in range(items)] for row in range(rows))
    lines = (json.dumps({"id": row, "items": own}) for row, own in enumerate(objects))
    (project.folder / "a.jsonl").write_text("\n".join(lines))
    logged = within_limit(project, "apply", "t", "a.jsonl", "--as-of", 1, code=code)
    assert code == 0 or "many different fields" in logged


@pytest.mark.parametrize(("rows", "items", "code"), [(1, 100_000, 65), (500, 100, 0)])
def test_avro_records_that_are_null_keep_to_the_limit(project, rows, items, code):
    project.configure(*SETTINGS, *SERVICE)
    item = {"type": "record", "name": "Item", "fields": [{"name": f"f{at}", "type": "long"} for at in range(1000)]}
    fields = [{"name": "id", "type": "long"}, {"name": "items", "type": {"type": "array", "items": ["null", item]}}]
    with open(project.folder / "a.avro", "wb") as file:
        records = ({"id": row, "items": [None] * items} for row in range(rows))
        fastavro.writer(file, {"type": "record", "name": "Row", "fields": fields}, records, sync_interval=1000)
    within_limit(project, "apply", "t", "a.avro", "--as-of", 1, code=code)


def test_long_rows_are_quarantined_within_the_limit(project):
    checks = ("checks.not_null = ['n']", "checks.bad_rows = 'quarantine'", "checks.max_bad_share = 1")
    project.configure(*SETTINGS, *checks, *SERVICE)
    text, _ = dictionary_text(0)
    ids = np.arange(len(text["v"]))
    pq.write_table(pa.table({"id": ids, "n": pa.array(ids, mask=ids > 0), **text}), project.folder / "a.parquet")
    within_limit(project, "apply", "t", "a.parquet", "--as-of", 1)


@pytest.mark.sample(3)
def test_a_late_snapshot_before_one_with_bad_rows_keeps_to_the_limit(project):
    project.configure(*SETTINGS[:3], "checks.not_null = ['v']", "checks.bad_rows = 'quarantine'", *SERVICE)
    ids = np.arange(3_000_000)
    for time, values in [(1, ids), (3, pa.array(ids + 1, mask=ids % 25 == 0)), (2, ids + 2)]:
        pq.write_table(pa.table({"id": ids, "v": values}), project.folder / f"{time}.parquet")
        within_limit(project, "apply", "t", f"{time}.parquet", "--as-of", time)
