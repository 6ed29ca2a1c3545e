"""Workbooks as openpyxl, XlsxWriter, pandas and LibreOffice write them."""

import subprocess
from datetime import date, datetime, time, timedelta
from decimal import Decimal

import openpyxl
import pyarrow as pa
import pytest
import xlsxwriter
from formats import TABLE, assert_same_as_parquet, first_load, refusal, warnings
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900
from test_writers import CUSTOMERS

# A workbook has no time zones.
STAFF = CUSTOMERS.drop_columns("seen")
CELLS = [STAFF.column_names, *(list(row.values()) for row in STAFF.to_pylist())]
EPOCHS = pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904], ids=["1900", "1904"])
FORMULAS = [
    ["id", "sum", "text", "is_large", "day"],
    *([key, f"=A{key + 1}*1.25", f'="no. "&A{key + 1}', f"=A{key + 1}>1", f"=DATE(2026,3,{key})"] for key in (1, 2)),
]


def workbook(project, epoch=CALENDAR_WINDOWS_1900, iso_dates=False, **sheets):
    book = openpyxl.Workbook(iso_dates=iso_dates)
    book.epoch = epoch
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path := project.path(".xlsx"))
    return path


@pytest.fixture(scope="module")
def libreoffice(tmp_path_factory):
    """Opens a workbook, calculates it and saves it."""
    profile = tmp_path_factory.mktemp("libreoffice")

    def save(path, form="xlsx"):
        folder = path.parent / "saved"
        command = ["soffice", f"-env:UserInstallation={profile.as_uri()}", "--headless", "--convert-to", form]
        subprocess.run([*command, "--outdir", folder, path], check=True, capture_output=True, timeout=120)
        (saved,) = folder.glob(f"{path.stem}.{form.partition(':')[0]}")
        return saved

    return save


@EPOCHS
@pytest.mark.parametrize("iso_dates", [False, True], ids=["serial dates", "ISO dates"])
def test_openpyxl(project, epoch, iso_dates):
    assert_same_as_parquet(project, workbook(project, epoch, iso_dates, Staff=CELLS), STAFF)


@pytest.mark.parametrize("options", [{}, {"date_1904": True}, {"constant_memory": True}], ids=str)
def test_xlsxwriter(project, options):
    with xlsxwriter.Workbook(path := project.path(".xlsx"), options) as book:
        sheet = book.add_worksheet()
        styles = {date: book.add_format({"num_format": 14}), datetime: book.add_format({"num_format": 22})}
        # The letters of this format are no parts of a date.
        styles[Decimal] = book.add_format({"num_format": '#,##0.00 "days";[Red]-#,##0.00'})
        for row, cells in enumerate(CELLS):
            for column, cell in enumerate(cells):
                sheet.write(row, column, cell, styles.get(type(cell)))
    assert_same_as_parquet(project, path, STAFF)


@pytest.mark.parametrize("engine", ["openpyxl", "xlsxwriter"])
def test_pandas_with_its_unnamed_index(project, engine):
    STAFF.to_pandas().astype({"credit": float}).to_excel(path := project.path(".xlsx"), engine=engine)
    assert_same_as_parquet(project, path, STAFF)


@EPOCHS
def test_libreoffice(project, libreoffice, epoch):
    assert_same_as_parquet(project, libreoffice(workbook(project, epoch, Staff=CELLS)), STAFF)


@pytest.mark.parametrize("separator", [",", ";"])
def test_libreoffice_csv(project, libreoffice, separator):
    # With double quotes, in UTF-8.
    path = libreoffice(workbook(project, Staff=CELLS), f"csv:Text - txt - csv (StarCalc):{ord(separator)},34,76")
    assert_same_as_parquet(project, path, STAFF)


@EPOCHS
def test_times_of_day_and_durations(project, epoch):
    rows = [
        ["id", "opens", "took", "stamp"],
        [1, time(8, 30, 5), timedelta(hours=25, seconds=1), datetime(2026, 3, 1, 23, 59, 59, 999000)],
        [2, time(0), timedelta(minutes=5), datetime(2026, 3, 1)],
    ]
    assert first_load(project, workbook(project, epoch, Staff=rows)) == {
        "id": [1, 2],
        "opens": ["08:30:05", "00:00:00"],
        "took": [90_001_000_000, 300_000_000],
        "stamp": [rows[1][3], rows[2][3]],
    }


def test_dates_around_the_leap_day_that_1900_did_not_have(project):
    days = [date(1900, 1, 1), date(1900, 2, 28), date(1900, 3, 1), date(9999, 12, 31)]
    assert first_load(project, workbook(project, Staff=[["id", "day"], *enumerate(days)]))["day"] == days


def test_a_formula_counts_as_its_stored_result(project, libreoffice):
    rows = {"id": [1, 2], "sum": [1.25, 2.5], "text": ["no. 1", "no. 2"], "is_large": [False, True]}
    rows["day"] = [date(2026, 3, 1), date(2026, 3, 2)]
    book = openpyxl.load_workbook(path := workbook(project, Staff=FORMULAS))
    for cell in book.active["E"][1:]:
        cell.number_format = "yyyy-mm-dd"
    book.save(path)
    assert_same_as_parquet(project, libreoffice(path), pa.table(rows))


def test_a_formula_without_a_stored_result_is_named(project):
    assert "cell B2" in refusal(project, workbook(project, Staff=FORMULAS))


@pytest.mark.parametrize("is_calculated", [False, True], ids=["openpyxl", "LibreOffice"])
def test_error_cells_are_null(project, libreoffice, is_calculated):
    errors = ["=1/0", "=NA()"] if is_calculated else ["#DIV/0!", "#N/A"]
    path = workbook(project, Staff=[["id", "limit", "name"], [1, 10.5, "Ada"], [2, *errors]])
    assert warnings(project, libreoffice(path) if is_calculated else path)
    assert project.apply({"id": [1, 2], "limit": [10.5, None], "name": ["Ada", None]}) == (0, 0, 0, 2)


def test_titles_blank_rows_and_a_total_are_not_data(project):
    rows = [["Staff"], ["As of", date(2026, 3, 1)], [], ["id", "limit"], [1, 10], [], [2, 20], ["Total", 30]]
    assert "total" in warnings(project, workbook(project, Staff=rows)).lower()
    assert project.apply({"id": [1, 2], "limit": [10, 20]}) == (0, 0, 0, 2)


def test_the_sheet_is_the_one_that_names_the_key(project):
    path = workbook(project, Notes=[["About"], ["Made by hand"]], Empty=[], Staff=CELLS)
    assert_same_as_parquet(project, path, STAFF)


def test_two_sheets_that_name_the_key_need_a_setting(project):
    path = workbook(project, Left=[["id"], [9]], Staff=CELLS)
    assert "xlsx.sheet" in refusal(project, path)
    assert_same_as_parquet(project, path, STAFF, "xlsx.sheet = 'Staff'")


def test_text_in_a_cell_is_kept_as_it_shows(project):
    with xlsxwriter.Workbook(path := project.path(".xlsx")) as book:
        sheet, texts = book.add_worksheet(), ["<a> & b", " padded ", "a\nb", "a\x01b", "_x0041_"]
        sheet.write_column(0, 0, ["id", *range(6)])
        sheet.write_column(0, 1, ["v", *texts])
        sheet.write_rich_string(6, 1, "half ", book.add_format({"bold": True}), "bold")
    assert first_load(project, path)["v"] == [*texts, "half bold"]


def test_a_cell_that_does_not_convert_is_named(project):
    project.apply({"id": [1], "limit": [10]})
    rows = [["Staff"], [], ["id", "limit"], [1, 10], [2, 20], [3, 30], [4, "plenty"]]
    assert "cell B7" in refusal(project, workbook(project, Staff=rows))


@pytest.mark.parametrize("kind", ["long", "decimal(38,0)", "string"])
def test_digits_that_a_workbook_cannot_hold_are_refused(project, kind):
    project.configure(*TABLE, f"types.card = '{kind}'")
    project.apply(workbook(project, Staff=[["id", "card"], [1, 400_123_456_789_012]]))
    assert "cell B2" in refusal(project, workbook(project, Staff=[["id", "card"], [1, 4_001_234_567_890_120]]))
