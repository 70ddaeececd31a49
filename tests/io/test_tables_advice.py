"""Every option that a refusal advises is followed, and gives the right values."""

import ast
import io
import re

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from jaxpf import FilterWarning, Panel
from jaxpf.io.tables import TableError

pytestmark = pytest.mark.filterwarnings("ignore:.*no time column was found")

NAN = np.nan
RUSSIAN, JAPANESE = "год,сток\n1,5\n".encode("cp1251"), "年,流量値\n1,5\n".encode("cp932")


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for name, value in sheets.items():
        sheet = book.create_sheet(name)
        for row in (["y"], [value], [value + 1]):
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def way(values, times=None, file=None, **options):
    """Options to follow and what they give; on another ``file``, where the advice is for another cause."""
    return options, values, times, file


CASES = {
    "two times": (
        "t,year,y\n1,1990,5\n2,1992,6\n",
        {"columns": "y"},
        [way([5, 6], [1990, 1992], time="year"), way([5, 6], time=False)],
    ),
    "two series": (
        "1871,5\n1872,6\n",
        {},
        [way([5, 6], [1871, 1872], columns="column2", time="column1"), way([1871.5, 1872.6], decimal=",")],
    ),
    "no numbers": (
        "t,a,b\n1,x,y\n2,v,w\n",
        {},
        [
            way([NAN, NAN], [1, 2], columns="c", file="t,a,b,c\n1,x,y,\n2,v,w,\n"),
            way([5, 6], delimiter="~", header=False, file="x,y~5\nv,w~6\n"),
        ],
    ),
    "unknown name": (
        "t,flow\nday,y\n1,5\n",
        {"columns": "z"},
        [way([5], [1], columns="y"), way([5], [1], header=2, file="t,flow\nday,z\n1,5\n")],
    ),
    "name twice": ("t,y,y\n1,2,3\n", {"columns": "y"}, [way([3], [1], columns="column3")]),
    "unknown group": ("t,g,y\n1,A,2\n1,B,3\n", {"where": {"g": "C"}}, [way([3], [1], where={"g": "B"})]),
    "day or month": (
        "d,y\n01/02/2024,1\n01/03/2024,2\n",
        {},
        [
            way([1, 2], [0, 29], dayfirst=True),
            way([1, 2], [0, 1], dayfirst=False),
            way([1, 2], [0, 29], date_format="%d/%m/%Y"),
        ],
    ),
    "strange dates": (
        "date,y\n2024_031,1\n2024_033,2\n",
        {"time": "date", "columns": "y"},
        [
            way([1, 2], [0, 2], date_format="%Y_%j"),
            way([1, 2], time=False),
            way([2], [0], skip_rows=[2], file="date,y\nsoon,1\n2024-01-01,2\n"),
        ],
    ),
    "disorder": (
        "t,y\n1,1\n3,3\n2,2\n",
        {},
        [way([1, 2, 3], [1, 2, 3], sort=True), way([1, 3, 2], time=False, columns="y")],
    ),
    "part of the time": (
        "year,maand,y\n" + "".join(f"{year},{month},{month}.5\n" for year in (2023, 2024) for month in (1, 2)),
        {"columns": "y"},
        [
            way([1.5, 2.5] * 2, [0, 31, 365, 396], time=["year", "maand"], date_format="%Y %m"),
            way([1.5, 1.5], [2023, 2024], where={"maand": "1"}),
            way([1.5, 1.5], [2023, 2024], group=["maand"]),
        ],
    ),
    "no time": ("t,y\n1,1\n,2\n", {}, [way([1], [1], skip_rows=[3])]),
    "no input": ("t,y,u\n1,2,3\n2,3,\n", {"inputs": "u"}, [way([2], [1], skip_rows=[3])]),
    "text": ("t,y\n1,1\n2,oops\n", {}, [way([1, NAN], [1, 2], missing="oops"), way([1], [1], skip_rows=[3])]),
    "two headers": ("y\nabout 5\n1\n2\n", {}, [way([1, 2], header=2)]),
    "numbered columns": ("0\n1.5\n2.5\n", {}, [way([1.5, 2.5], header=1), way([0, 1.5, 2.5], header=False)]),
    "blank row": ("y\n1\n\n2\n", {}, [way([1, NAN, 2], blank_rows="missing"), way([1, 2], blank_rows="skip")]),
    "dash": ("y\n-\n1\n2\n", {}, [way([NAN, 1, 2], missing="-"), way([1, 2], skip_rows=[2])]),
    "one number or two": (
        "Nile\n1871,5\n1872,6\n",
        {},
        [way([1871.5, 1872.6], decimal=","), way([5, 6], header=False, columns="column2")],
    ),
    "thousands": (
        "t\ty\n1\t1.120\n2\t963\n",
        {},
        [way([1.12, 963], [1, 2], decimal="."), way([1120, 963], [1, 2], decimal=",")],
    ),
    "two decimal marks": ("t;y\n1;1,5\n2;2.5\n", {}, [way([1.5], [1], skip_rows=[3])]),
    "open quote": (
        't,y,note\n1,2,"open\n2,3,\n',
        {},
        [way([3], [2], skip_rows=[2]), way([2, 3], [1, 2], delimiter="~", file='t~y~note\n1~2~a,1,"b\n2~3~c,2\n')],
    ),
    "extra cell": (
        "t,y\n1,5\n2,1,120\n",
        {},
        [way([5], [1], skip_rows=[3]), way([5, 1.12], [1, 2], delimiter="~", decimal=",", file="t~y\n1~5\n2~1,120\n")],
    ),
    "short last row": ("t a b\n1 2 3\n2 4\n", {"columns": "a"}, [way([2], [1], skip_rows=[3])]),
    "stray row": ("t,y\nsee the notes\n1,5.5\n2,6.5\n", {"header": 1}, [way([5.5, 6.5], [1, 2], skip_rows=[2])]),
    "code page": (RUSSIAN, {}, [way([5], [1], encoding="cp1251"), way([5], [1], encoding="cp932", file=JAPANESE)]),
    "wrong encoding": (RUSSIAN, {"encoding": "utf-8"}, [way([5], [1], encoding="cp1251")]),
    "no text": ("t,y\n1,5\n".encode("utf-32-le"), {}, [way([5], [1], encoding="utf-32-le")]),
    "two sheets": (workbook(north=1, south=7), {}, [way([7, 8], sheet="south")]),
    "unknown sheet": (workbook(north=1), {"sheet": "east"}, [way([1, 2], sheet="north")]),
    "where as text": ("t,site,y\n1,A,2\n1,B,3\n", {"where": "A"}, [way([2], [1], where={"site": "A"})]),
}


@pytest.mark.parametrize("case", CASES)
def test_all_advice_is_followed(read, case):
    content, given, ways = CASES[case]
    with pytest.raises(TableError) as caught:
        read(content, **given)
    advised = re.findall("\x1f(\\w+)=(.*?)\x1f", caught.value.args[0])
    assert advised
    for name, value in advised:
        followed = [options[name] for options, *_ in ways if name in options]
        assert ast.literal_eval(value) in followed if value else followed, f"{name}={value} is not followed"
    for options, values, times, other in ways:
        table = read(content if other is None else other, **given | options)
        table = next(iter(table.values())) if isinstance(table, Panel) else table
        assert_array_equal(table.observations, values)
        assert (None if table.times is None else table.times.tolist()) == times


@pytest.mark.parametrize("name", ["date", "Time"])
def test_a_spreadsheets_serial_dates_are_pointed_out(read, name):
    text = f"{name},y\n45322,1\n45323.5,2\n"
    with pytest.warns(FilterWarning, match="date_format='spreadsheet'"):
        assert read(text).times.tolist() == [45322, 45323.5]
    assert read(text, date_format="spreadsheet").index.astype(str).tolist() == [
        "2024-01-31 00:00:00",
        "2024-02-01 12:00:00",
    ]


def test_months_keep_their_meaning_under_a_thousands_separator(read):
    assert read("month\ty\n199.012\t1\n199.101\t2\n").times.tolist() == [0, 31]
    assert read("t,y\n200.001,1\n200.002,2\n").times.tolist() == [200.001, 200.002]
