"""Drops of JSON, Arrow and Avro, and packed ones, as their real writers make them."""

import bz2
import gzip
import json
import uuid
import zipfile
from datetime import UTC, date, datetime, time
from decimal import Decimal

import duckdb
import fastavro
import polars as pl
import pyarrow as pa
import pytest
import zstandard
from formats import TABLE, assert_same_as_parquet, first_load, refusal, stored
from test_writers import CUSTOMERS, retyped

MOMENT = datetime(2026, 3, 1, 18, 30, 5, 123000, UTC)


@pytest.mark.parametrize("lines", [True, False], ids=["lines", "array"])
@pytest.mark.parametrize("writer", ["pandas", "polars", "duckdb"])
def test_json(project, writer, lines):
    path, families = project.path(".jsonl" if lines else ".json"), {}
    if writer == "pandas":
        CUSTOMERS.to_pandas().to_json(path, orient="records", lines=lines, date_format="iso", indent=0 if lines else 2)
        families = {"credit": "string", "born": "timestamp_ntz"}
    elif writer == "polars":
        (pl.DataFrame.write_ndjson if lines else pl.DataFrame.write_json)(pl.DataFrame(CUSTOMERS), path)
        families = {"credit": "string"}
    else:
        duckdb.sql(f"COPY (FROM CUSTOMERS) TO '{path}' (FORMAT json, ARRAY {not lines})")
    assert_same_as_parquet(project, path, CUSTOMERS, **families)


def test_json_numbers_keep_every_digit(project):
    (path := project.path(".json")).write_text(json.dumps([{"id": 2**53 + 1}, {"id": 2**53}]))
    assert first_load(project, path) == {"id": [2**53, 2**53 + 1]}


def test_nested_json_and_a_lifted_field(project):
    project.configure(*TABLE, "rename = { 'customer.id' = 'id' }")
    rows = {"customer": [{"id": 1, "city": "Oslo"}, {"id": 2, "city": None}], "tags": [["a", None], []]}
    pl.DataFrame(rows).write_ndjson(path := project.path(".ndjson"))
    wanted = {"id": [1, 2], "customer": [{"city": "Oslo"}, {"city": None}], "tags": rows["tags"]}
    assert first_load(project, path) == wanted
    assert project.apply(rows) == (0, 0, 0, 2)


def test_json_cannot_fill_a_binary_column(project):
    project.apply({"id": [1], "code": [b"abc"]})
    duckdb.sql(f"COPY (SELECT 1 AS id, 'abc'::BLOB AS code) TO '{(path := project.path('.json'))}'")
    assert "`code`" in refusal(project, path)


@pytest.mark.parametrize("compression", [None, "lz4", "zstd"])
@pytest.mark.parametrize(("start", "extension"), [(pa.ipc.new_file, ".arrow"), (pa.ipc.new_stream, ".arrows")])
def test_arrow_from_pyarrow(project, start, extension, compression):
    path = project.path(extension)
    with start(path, CUSTOMERS.schema, options=pa.ipc.IpcWriteOptions(compression=compression)) as writer:
        writer.write_table(CUSTOMERS, max_chunksize=2)
    assert_same_as_parquet(project, path, CUSTOMERS)


@pytest.mark.parametrize(
    "types",
    [
        {"Full Name": pa.large_string(), "id": pa.uint8(), "born": pa.date64(), "local": pa.timestamp("s")},
        {"Full Name": pa.string_view(), "seen": pa.timestamp("ns", "Asia/Tokyo"), "credit": pa.decimal64(12, 2)},
        {"Full Name": pa.dictionary(pa.int8(), pa.string()), "a.b": pa.dictionary(pa.uint32(), pa.string())},
    ],
    ids=["large", "views", "dictionaries"],
)
def test_arrow_types_for_the_same_values(project, types):
    rows, path = retyped(**types), project.path(".arrow")
    with pa.ipc.new_file(path, rows.schema) as writer:
        writer.write_table(rows)
    assert_same_as_parquet(project, path, CUSTOMERS)


@pytest.mark.parametrize("deltas", [False, True], ids=["replaced", "extended"])
def test_an_arrow_stream_whose_dictionary_changes(project, deltas):
    path, schema = project.path(".arrows"), pa.schema({"id": pa.int64(), "v": pa.dictionary(pa.int64(), pa.string())})
    with pa.ipc.new_stream(path, schema, options=pa.ipc.IpcWriteOptions(emit_dictionary_deltas=deltas)) as writer:
        for key, words in enumerate([["a"], ["a", "b"], ["c"]]):
            writer.write(pa.record_batch([[key], pa.DictionaryArray.from_arrays([len(words) - 1], words)], schema))
    assert first_load(project, path) == {"id": [0, 1, 2], "v": ["a", "b", "c"]}


@pytest.mark.parametrize("compression", ["uncompressed", "lz4", "zstd"])
@pytest.mark.parametrize("writer", ["polars", "polars stream", "pandas"])
def test_arrow_from_data_frames(project, writer, compression):
    path = project.path(".feather" if writer == "pandas" else ".ipc")
    if writer == "pandas":
        CUSTOMERS.to_pandas().astype({"a.b": "category"}).iloc[[2, 0, 1]].to_feather(path, compression=compression)
    else:
        frame = pl.DataFrame(CUSTOMERS).cast({"a.b": pl.Categorical})
        (frame.write_ipc if writer == "polars" else frame.write_ipc_stream)(path, compression=compression)
    assert_same_as_parquet(project, path, CUSTOMERS)


def test_nested_arrow_from_polars(project):
    rows = {"id": [1, 2], "place": [{"city": "A name too long for a view"}, None], "tags": [["a", None], []]}
    rows |= {"pair": [[1, 2], [3, 4]], "code": [b"\xff", None]}
    pl.DataFrame(rows).cast({"pair": pl.Array(pl.Int64, 2)}).write_ipc(path := project.path(".arrow"))
    assert first_load(project, path) == rows
    assert project.apply(rows) == (0, 0, 0, 2)


def logical(kind, meaning, **more):
    return {"type": kind, "logicalType": meaning, **more}


def write_avro(project, types, rows, **options):
    fields = [{"name": name, "type": kind} for name, kind in types.items()]
    with (path := project.path(".avro")).open("wb") as file:
        fastavro.writer(file, {"type": "record", "name": "row", "fields": fields}, rows, **options)
    return path


@pytest.mark.parametrize("codec", ["null", "deflate", "snappy", "bzip2", "zstandard", "xz"])
def test_avro_in_every_codec(project, codec):
    rows = CUSTOMERS.rename_columns({"Full Name": "name", "a.b": "code"})
    types = {
        "id": "long",
        "name": ["null", "string"],
        "code": "string",
        "credit": ["null", logical("bytes", "decimal", precision=12, scale=2)],
        "ratio": ["double", "null"],
        "born": ["null", logical("int", "date")],
        "seen": ["null", logical("long", "timestamp-micros")],
        "local": ["null", logical("long", "local-timestamp-micros")],
        "active": ["null", "boolean"],
    }
    # A block for each row.
    assert_same_as_parquet(project, write_avro(project, types, rows.to_pylist(), codec=codec, sync_interval=1), rows)


def test_avro_types(project):
    place = {"type": "record", "name": "place", "fields": [{"name": "city", "type": ["null", "string"]}]}
    key, local, price = uuid.UUID(int=7), MOMENT.replace(tzinfo=None), Decimal("-12.345")
    # The type, what is written and what is stored.
    columns = {
        "id": ("int", 1, 1),
        "size": ({"type": "enum", "name": "size", "symbols": ["S", "M"]}, "M", "M"),
        "token": (logical("string", "uuid"), key, str(key)),
        "price": (logical("fixed", "decimal", name="price", size=5, precision=9, scale=3), price, price),
        "half": ("float", 0.5, 0.5),
        "raw": ("bytes", b"\xff\0", b"\xff\0"),
        "pair": ({"type": "fixed", "name": "pair", "size": 2}, b"ab", b"ab"),
        "born": (logical("int", "date"), date(1000, 1, 1), date(1000, 1, 1)),
        "opens": (logical("int", "time-millis"), time(8, 30), "08:30:00"),
        "closes": (logical("long", "time-micros"), time(23, 59, 59, 1), "23:59:59.000001"),
        "seen": (logical("long", "timestamp-millis"), MOMENT, MOMENT),
        "local": (logical("long", "local-timestamp-millis"), local, local),
        "home": (place, {"city": "Oslo"}, {"city": "Oslo"}),
        "work": (["null", "place"], None, None),
        "past": ({"type": "array", "items": "place"}, [{"city": None}], [{"city": None}]),
        "none": ({"type": "array", "items": "long"}, [], []),
        "counts": ({"type": "map", "values": ["null", "long"]}, {"a": 1, "b": None}, [("a", 1), ("b", None)]),
    }
    types, written, wanted = ({name: column[at] for name, column in columns.items()} for at in range(3))
    project.apply(write_avro(project, types, [written]))
    assert stored(project).to_pylist() == [wanted]


def test_an_avro_file_that_is_cut_short_is_rejected(project):
    path = write_avro(project, {"id": "long"}, ({"id": key} for key in range(1000)), sync_interval=100)
    project.apply(path)
    (cut := project.path(".avro")).write_bytes(path.read_bytes()[:-20])
    refusal(project, cut)


def zstandard_stream(data):
    """Such a frame does not say how large it is."""
    packer = zstandard.ZstdCompressor().compressobj()
    return packer.compress(data) + packer.flush()


def as_text(rows, extension):
    frame = pl.DataFrame(rows)
    return (frame.write_csv() if extension == ".csv" else frame.write_ndjson()).encode()


@pytest.mark.parametrize("members", [1, 2], ids=["whole", "concatenated"])
@pytest.mark.parametrize("extension", [".csv", ".jsonl"])
@pytest.mark.parametrize(
    ("pack", "suffix"),
    [(gzip.compress, ".gz"), (bz2.compress, ".bz2"), (zstandard.compress, ".zst"), (zstandard_stream, ".zst")],
    ids=["gzip", "bzip2", "zstandard", "zstandard stream"],
)
def test_packed_text(project, pack, suffix, extension, members):
    rows, path = CUSTOMERS.drop_columns("credit"), project.path(extension + suffix)
    text = as_text(rows, extension)
    path.write_bytes(pack(text) if members == 1 else pack(text[:100]) + pack(text[100:]))
    assert_same_as_parquet(project, path, rows)
    (cut := project.path(extension + suffix)).write_bytes(path.read_bytes()[:-3])
    refusal(project, cut)


@pytest.mark.parametrize(
    "method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2], ids=["stored", "deflate", "bzip2"]
)
@pytest.mark.parametrize("extension", [".csv", ".jsonl", ".parquet"])
def test_a_zip_is_a_folder(project, extension, method):
    rows = CUSTOMERS.drop_columns("credit")
    with zipfile.ZipFile(path := project.path(".zip"), "w", method) as archive:
        archive.mkdir("export")
        for at, part in enumerate([rows.slice(0, 1), rows.slice(1)]):
            data = project.write(part).read_bytes() if extension == ".parquet" else as_text(part, extension)
            with archive.open(f"export/part-{at}{extension}", "w", force_zip64=bool(at)) as member:
                member.write(data)
        archive.writestr("export/_SUCCESS", "")
        archive.writestr(f"__MACOSX/export/._part-0{extension}", b"\0\5\26\7")
    assert_same_as_parquet(project, path, rows)
