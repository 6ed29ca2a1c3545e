"""Files that are easily misread or needlessly refused, and what annals says of those that it cannot take."""

import io
import json
import re
import tomllib
import uuid
import zipfile
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from formats import TABLE, first_load, refusal
from quirks import avro, current, json_lines, put, record


def arrow(project, rows):
    with pa.ipc.new_file(path := project.path(".arrow"), rows.schema) as writer:
        writer.write_table(rows)
    return path


def decimal(precision, scale):
    return {"type": "bytes", "logicalType": "decimal", "precision": precision, "scale": scale}


def workbook(project, rows, formats=(), merged=None, edit=str):
    """`edit` changes the sheet's XML."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell, form in dict(formats).items():
        book.active[cell].number_format = form
    if merged:
        book.active.merge_cells(merged)
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as parts, zipfile.ZipFile(path := project.path(".xlsx"), "w") as edited:
        for name in parts.namelist():
            edited.writestr(name, edit(parts.read(name).decode()) if "worksheets" in name else parts.read(name))
    return path


def init(project, sample, code=0):
    (project.folder / "annals.toml").unlink()
    said = project.run("init", sample, "--table", "t", code=code)
    return said if code else tomllib.loads((project.folder / "annals.toml").read_text())["tables"]["t"]


@pytest.mark.parametrize("write", [lambda project, rows: project.write(rows), arrow], ids=["Parquet", "Arrow"])
def test_a_decimal_beyond_its_precision_is_refused(project, write):
    # Ten digits still fit the four bytes that Parquet gives to nine.
    values = pa.array([Decimal("1.50"), Decimal("12345678.90")], pa.decimal128(10, 2)).view(pa.decimal128(9, 2))
    said = refusal(project, write(project, pa.table({"id": [1, 2], "v": values})))
    assert "12345678.90 (decimal(9,2)) is not within the digits that its type declares" in said


def test_an_avro_decimal_beyond_its_precision_is_refused(project):
    path = avro(project, record(id="long", v=decimal(9, 2)), {"id": 1, "v": (123_456_789_012).to_bytes(6, "big")})
    assert "1234567890.12 (decimal(9,2)) is not within the digits that its type declares" in refusal(project, path)


TEXT = str(uuid.UUID(int=7))
AVRO = {
    "BigQuery's BIGNUMERIC": (decimal(77, 38), Decimal("1.5"), "1.5" + "0" * 37),
    "a union of one type": (["long"], 5, 5),
    "a UUID in a list": ({"type": "array", "items": {"type": "string", "logicalType": "uuid"}}, [TEXT], [TEXT]),
}


@pytest.mark.parametrize("shape", AVRO)
def test_avros_shapes(project, shape):
    kind, written, expected = AVRO[shape]
    path = avro(project, record(id="long", v=kind), {"id": 1, "v": written})
    assert first_load(project, path) == {"id": [1], "v": [expected]}


def test_an_excluded_avro_record_without_fields(project):
    project.configure(*TABLE, "exclude = ['opened']")
    schema = record(id="long", opened=["null", record("Opened")], v="string")
    assert first_load(project, avro(project, schema, {"id": 1, "opened": {}, "v": "a"})) == {"id": [1], "v": ["a"]}


def test_an_arrow_map_with_sorted_keys(project):
    values = pa.array([[("a", 1)]], pa.map_(pa.string(), pa.int32(), keys_sorted=True))
    assert first_load(project, arrow(project, pa.table({"id": [1], "v": values}))) == {"id": [1], "v": [[("a", 1)]]}


def test_json_as_pandas_writes_it_by_default_is_refused(project):
    path = put(project, ".json", pd.DataFrame({"id": [1, 2], "v": ["a", "b"]}).to_json())
    assert "as pandas writes by default, and holds no records" in refusal(project, path)


def test_records_under_one_field_are_refused_by_its_name_which_init_proposes(project):
    path = put(project, ".json", json.dumps({"count": 2, "results": [{"id": 1, "v": "a"}, {"id": 2, "v": "b"}]}))
    assert "whose field `results` holds the records" in refusal(project, path)
    assert init(project, path)["json"] == {"records": "results"}


def test_an_empty_object_makes_no_false_version(project):
    project.apply(json_lines(project, {"id": 1, "v": "a", "o": {}}, {"id": 2, "v": "a", "o": {}}))
    second = json_lines(project, {"id": 1, "v": "a", "o": {}}, {"id": 2, "v": "a", "o": {"a": 1}})
    assert project.apply(second) == (0, 1, 0, 1)


def test_half_an_emoji_is_named(project):
    assert "half of a surrogate pair" in refusal(project, put(project, ".jsonl", '{"id":1,"v":"cut \\ud83d"}\n'))


def test_a_json_number_is_not_called_a_string(project):
    project.apply(json_lines(project, {"id": 1, "price": 10}))
    assert "line 1: 10.5 is not a value of the column's type, long" in refusal(
        project, json_lines(project, {"id": 1, "price": 10.5})
    )


def test_keys_that_were_first_written_with_a_point_stay_the_same_keys(project):
    project.apply(put(project, ".csv", "id,v\n1.0,a\n2.0,b\n"))
    assert project.apply(put(project, ".csv", "id,v\n1,a\n2,b\n")) == (0, 0, 0, 2)


def test_a_first_drop_with_only_a_header_is_refused(project):
    assert "the drop has no rows" in refusal(project, put(project, ".csv", "id,v\n"))


def test_a_formula_whose_result_of_zero_was_never_calculated_is_refused(project):
    rows = [["id", "net", "gross"], [1, 100, "=B2*2"]]
    said = refusal(project, workbook(project, rows, edit=lambda xml: re.sub("<v ?/>|<v></v>", "<v>0</v>", xml)))
    assert "cell C2" in said and "its formula has no stored result" in said


def test_a_text_key_has_the_leading_zeros_that_its_cell_shows(project):
    project.apply(put(project, ".csv", "id,v\n00123,a\n"))
    assert project.apply(workbook(project, [["id", "v"], [123, "a"]], {"A2": "00000"})) == (0, 0, 0, 1)


def test_a_note_under_the_table_is_refused(project):
    path = workbook(project, [["id", "v"], [1, "a"], [2, "b"], [], ["Filters: year is 2026"]])
    said = refusal(project, path)
    assert "cell A5" in said and "The row may be a total or a note" in said


def test_cells_that_are_merged_down_a_column_are_filled(project):
    rows = [["id", "region", "v"], [1, "north", "a"], [2, None, "b"], [3, None, "c"], [4, None, "d"]]
    assert first_load(project, workbook(project, rows, merged="B2:B4"))["region"] == ["north"] * 3 + [None]


def test_cells_that_are_merged_across_columns_are_refused(project):
    path = workbook(project, [["id", "region", "v"], [1, "north", "a"], [2, "unknown", None]], merged="B3:C3")
    assert "cell B3 of sheet `Sheet` is merged across columns" in refusal(project, path)


def test_a_sheet_with_a_faulty_dimension_is_refused(project):
    path = workbook(project, [["id", "v"], [1, "a"]], edit=lambda xml: xml.replace('ref="A1:B2"', 'ref="A0:B2"'))
    assert "the workbook is damaged" in refusal(project, path)


def test_a_workbooks_date_before_1900(project):
    founded = date(1890, 5, 1)
    assert first_load(project, workbook(project, [["id", "founded"], [1, founded]]))["founded"] == [founded]


def test_init_finds_dataverses_deletions(project):
    rows = ["g1,5/21/2026 8:07:17 AM,a,", "g2,5/21/2026 8:07:17 AM,b,", "g1,5/22/2026 8:07:17 AM,,True"]
    sample = put(project, ".csv", "\n".join(["Id,SinkModifiedOn,name,IsDelete", *rows, ""]))
    assert init(project, sample)["deletes"]["column"] == "IsDelete"


def test_init_knows_fivetrans_history_mode(project):
    start, change = datetime(2026, 1, 1, tzinfo=UTC), datetime(2026, 1, 3, tzinfo=UTC)
    end = datetime(9999, 12, 31, 23, 59, 59, 999000, tzinfo=UTC)
    rows = {"id": [1, 1, 2], "city": ["Oslo", "Bern", "Oslo"], "_fivetran_active": [False, True, True]}
    rows |= {"_fivetran_start": [start, change, start], "_fivetran_end": [change - timedelta(milliseconds=1), end, end]}
    table = init(project, project.write(rows))
    assert table["key"] == ["id"]
    assert table["columns"] == {
        "valid_from": "_fivetran_start",
        "valid_to": "_fivetran_end",
        "current": "_fivetran_active",
        "end_offset": "1ms",
        "open_end": "9999-12-31T23:59:59.999Z",
    }


@pytest.mark.parametrize(
    ("zone", "hour"),
    [("America/Vancouver", 19), ("America/Edmonton", 18), ("America/Winnipeg", 17), ("Africa/Casablanca", 12)],
)
def test_the_zone_rules_of_2026(project, zone, hour):
    """Three Canadian provinces stay on summer time, and Morocco returns to UTC."""
    project.configure(
        "key = ['id']", "mode = 'changes'", f"time = {{ column = 't', zone = '{zone}', max_future = '3650d' }}"
    )
    project.run("apply", "t", project.write({"id": [1], "t": [datetime(2026, 12, 15, 12)]}))
    assert current(project, "valid_from") == [(datetime(2026, 12, 15, hour, tzinfo=UTC),)]


def test_only_a_setting_that_is_like_the_unknown_one_is_suggested(project):
    project.configure(*TABLE, "where = 'id > 1'")
    said = project.run("check", code=78)
    assert "where" in said and "Did you mean" not in said
    project.configure(*TABLE, "shedule = '0 * * * *'")
    assert "Did you mean `schedule`?" in project.run("check", code=78)
