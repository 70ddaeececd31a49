"""xlsx workbooks."""

import datetime
import re
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from jaxpf.io.tables import TableError, grid, read_table

ROWS = [["year", "volume"], [1871, 1.125], [1872, None], [1873, 963]]
VALUES = [1.125, np.nan, 963]


@pytest.fixture
def save(tmp_path):
    def save(edit=None, **sheets):
        """Write the sheets, then apply `edit`, a pattern and its replacement, to their XML."""
        book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
            sheet["B9"].number_format = "0.00"  # Formatted, and empty.
        book.save(path)
        if edit:
            with zipfile.ZipFile(path) as archive:
                members = {name: archive.read(name) for name in archive.namelist()}
            with zipfile.ZipFile(path, "w") as archive:
                for name, content in members.items():
                    archive.writestr(name, re.sub(*edit, content))
        return path

    return save


def test_title_blank_rows_and_a_sheet_of_notes(save):
    table = read_table(save(notes=[["Read me"]], data=[["Nile"], [], *ROWS[:2], [], *ROWS[2:]]))
    assert_array_equal(table.observations, VALUES)
    assert (table.times.tolist(), table.columns) == ([1871, 1872, 1873], ("volume",))


def test_stored_numbers_keep_their_point_beside_text_with_a_comma(save):
    path = save(data=[["t", "y"], [1, 1.125], [2, "2,5"], [3, "#N/A"]])
    assert_array_equal(read_table(path).observations, [1.125, 2.5, np.nan])


def test_dates_and_times_of_day(save):
    day = datetime.date(2024, 2, 1)
    path = save(data=[["Date", "Time", "y"], [day, datetime.time(6), 1], [day, datetime.time(18), 2]])
    table = read_table(path)
    assert (table.times.tolist(), table.index[0]) == ([0, 0.5], datetime.datetime(2024, 2, 1, 6))


def test_several_sheets(save):
    path = save(first=[["y"], [5]], second=ROWS)
    with pytest.raises(TableError, match="sheet=.*'first', 'second'"):
        read_table(path)
    with pytest.raises(TableError, match="no sheet 'third'"):
        read_table(path, sheet="third")
    assert_array_equal(read_table(path, sheet="SECOND").observations, VALUES)


def test_formulas(save):
    rows = [*ROWS, [1874, "=B4*2"]]
    with pytest.raises(TableError, match="row 5.*no saved result"):
        read_table(save(data=rows))
    calculated = save((rb"</f><v ?(/>|></v>)", b"</f><v>1926</v>"), data=rows)
    assert_array_equal(read_table(calculated).observations, [*VALUES, 1926])


def test_wrong_declared_size_loses_no_rows(save):
    assert_array_equal(read_table(save((rb'ref="A1:B9"', b'ref="A1:B2"'), data=ROWS)).observations, VALUES)


@pytest.mark.parametrize(
    ("rows", "message"),
    [([*ROWS, [1874, "#DIV/0!"]], "row 5.*#DIV/0!"), ([["y"], [1], [], [2]], "row 3.*blank_rows="), ([], "empty")],
)
def test_message_names_the_row(save, rows, message):
    with pytest.raises(TableError, match=message):
        read_table(save(data=rows))


def test_damaged_or_too_large_when_unpacked(save, monkeypatch):
    path = save(data=ROWS)
    monkeypatch.setattr(grid, "MAX_BYTES", path.stat().st_size + 1)
    with pytest.raises(TableError, match="over the limit"):
        read_table(path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(TableError, match="damaged"):
        read_table(path)
