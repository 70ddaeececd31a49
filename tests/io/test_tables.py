"""Text files, in the forms that people save them."""

import dataclasses
import pickle
import re
import tracemalloc
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxpf.io.tables import TableError, grid, read_table

pytestmark = pytest.mark.filterwarnings("ignore:.*no time column was found")

NAN = np.nan
CLEAN = "year,débit\n1871,1120.5\n1872,\n1873,-963.25\n1875,12\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n")},
    **{f"delimiter {mark!r}": CLEAN.replace(",", mark) for mark in ("\t", ";", "|", ", ", ",\t", "   ")},
    "unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "decimal commas": SEMICOLONS,
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "thousands commas": CLEAN.replace("1120.5", '"1,120.5"'),
    **{f"thousands {mark!r}": SEMICOLONS.replace("1120", f"1{mark}120") for mark in ". '\xa0\u202f"},
    "sep line": "sep=;\n" + SEMICOLONS,
    "title": "The Nile at Aswan\n" + CLEAN,
    "title with a comma": "Nile, annual flow\n\n" + SEMICOLONS,
    "padded title": "Nile,\n,\n" + CLEAN,
    "export details": "Source,Agency\nStation,123\nDate,2024-01-31\n" + CLEAN,
    "units": CLEAN.replace("débit\n", "débit\n(a),m3/s\n"),
    "dashes for units": CLEAN.replace("débit\n", "débit\n,-\n"),
    "group names": "when,what\n" + CLEAN,
    "blank rows": "\n" + CLEAN.replace("1873", "\n  \n,\n1873") + "\n,\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "short row": CLEAN.replace("1872,", "1872"),
    "notes": CLEAN.replace("débit", "débit,note").replace("1872,", '1872,,"gauge lost;\nsee log"'),
    "row numbers": ",year,débit\n0,1871,1120.5\n1,1872,\n2,1873,-963.25\n3,1875,12\n",
    "exponent": CLEAN.replace("1120.5", "1.1205E+03"),
    **{f"negative {form}": CLEAN.replace("-963.25", form) for form in ("\u2212963.25", "(963.25)", "963.25-")},
    **{f"missing {na}": CLEAN.replace("1872,", f"1872,{na}") for na in ("NA", "n/a", "NaN", "#N/A", "NULL", "-", ".")},
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(read, form):
    table = read(FORMS[form])
    assert_array_equal(table.observations, [1120.5, NAN, -963.25, 12])
    assert_array_equal(table.times, [1871, 1872, 1873, 1875])
    assert (table.time_name, table.columns, table.inputs) == ("year", ("débit",), None)


def test_nile_needs_no_options():
    path = files("jaxpf") / "data" / "nile.csv"
    table, expected = read_table(path), np.loadtxt(path, delimiter=",", skiprows=1)
    assert_array_equal(np.column_stack([table.times, table.observations]), expected)
    assert table.observations.dtype == table.times.dtype == np.float64
    pd.testing.assert_index_equal(table.index, pd.Index(np.arange(1871, 1971), name="year"))
    with pytest.raises(dataclasses.FrozenInstanceError):
        table.times = None


def test_shapes_and_names_in_another_case(read):
    text = "When,A ,B,Rain\n1,2,3,4\n5,6,,8\n"
    table = read(text, time="WHEN", columns=["b", "a"], inputs="rain")
    assert_array_equal(table.observations, [[3, 2], [NAN, 6]])
    assert table.inputs.tolist() == [4, 8]
    assert (table.time_name, table.columns, table.input_names) == ("When", ("B", "A"), ("Rain",))
    table = read(text, columns=["a"], inputs=["rain"])
    assert (table.observations.shape, table.inputs.shape, table.times) == ((2,), (2, 1), None)
    assert table.index.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("1.5\n2.5\n", {}, [1.5, 2.5]),
        ("NA\n1.5\n", {}, [NAN, 1.5]),
        ("NA\n" * 500 + "1.5\n", {}, [NAN] * 500 + [1.5]),
        ("y\n1\n2\n\n\n", {}, [1, 2]),
        ('y\n""\n1.5\n""\n', {}, [NAN, 1.5, NAN]),
        ("y\n1\n\n2\n", {"blank_rows": "missing"}, [1, NAN, 2]),
        ("y\n1\n\n2\n", {"blank_rows": "skip"}, [1, 2]),
        ("y\n-\n2\n", {"missing": "-"}, [NAN, 2]),
        ("a,b\n1,2\n\n3,4\n", {"columns": "b"}, [2, 4]),
        ("y\n1120,5\n963\n", {}, [1120.5, 963]),
        ("y\n1 120\n963\n", {}, [1120, 963]),
        ("1,5\n2,25\n", {"decimal": ","}, [1.5, 2.25]),
        ("1871,5\n1872,25\n", {"time": "column1"}, [5, 25]),
        ("Nile\n1871,5\n1872,25\n", {"time": "column1", "header": False}, [5, 25]),
        ("Flow of the Nile\nvolume\n1\n2\n", {}, [1, 2]),
        ("flow\n(m3/s)\n1\n2\n", {}, [1, 2]),
        ("Nile\nvolume\n1\n2\n", {"header": 2}, [1, 2]),
        (",0\n0,1.5\n1,2.5\n", {}, [1.5, 2.5]),
        ("year,10,20\n1871,3,4\n1872,5,6\n", {"columns": "20"}, [4, 6]),
        ("# t y\n 1.0  1.5\n 2.0  2.5\n", {}, [1.5, 2.5]),
        ("step,time,y\n1,0.5,7\n2,1.0,8\n", {}, [7, 8]),
        ("t,y\n1,5\n2,\n3\n", {}, [5, NAN, NAN]),
        ('t,y\n1,"1,120"\n2,963\n', {}, [1120, 963]),
        ("t;y\n1;1.120\n2;963\n", {}, [1120, 963]),
        ("t;y\n1;1,125\n2;2,375\n", {}, [1.125, 2.375]),
        ("t;y\n0,5;1.125\n1;2.375\n", {}, [1125, 2375]),
        ("t,y\n1,1.120\n2,963\n", {}, [1.12, 963]),
        ('t,y\n1,"1,125"\n', {"decimal": "."}, [1125]),
        ('t,y\n1,"1,125"\n', {"decimal": ","}, [1.125]),
        ("t,y\n1,-999.0\n2,lost\n3,4\n", {"missing": [-999, "lost"]}, [NAN, NAN, 4]),
        ("t,y\n1,5\n2,6\nTotal,11\n", {"skip_rows": [4]}, [5, 6]),
        ("t,y\n2,5\n1,6\n", {"sort": True}, [6, 5]),
        ("t,y\n2,5\n2,6\n", {"time": False, "columns": "y"}, [5, 6]),
        ("t:y\n1:5\n2:6\n", {"delimiter": ":"}, [5, 6]),
        ("год,сток\n1,5\n".encode("cp1251"), {"encoding": "cp1251", "columns": "СТОК"}, [5]),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_observations(read, text, options, expected):
    assert_array_equal(read(text, **options).observations, expected)


@pytest.mark.parametrize(
    ("first", "second", "options"),
    [
        ("2024-01-31", "2024-02-02", {}),
        ("2024/01/31", "2024/02/02", {}),
        ("20240131", "20240202", {}),
        ("31/01/2024", "02/02/2024", {}),
        ("1/31/24", "2/2/24 12:00 AM", {}),
        ("31.01.2024 00:00", "02.02.2024", {}),
        ("31 Jan 2024", "2 Feb 2024", {}),
        ('"January 31, 2024"', '"February 2, 2024"', {}),
        ("2024-031", "2024-033", {"date_format": "%Y-%j"}),
    ],
)
def test_dates_become_days_and_stay_as_labels(read, first, second, options):
    table = read(f"date,y\n{first},1\n{second},2\n", **options)
    assert table.times.tolist() == [0, 2]
    assert table.index.tolist() == [pd.Timestamp(2024, 1, 31), pd.Timestamp(2024, 2, 2)]


@pytest.mark.parametrize(
    ("text", "options", "gap"),
    [
        ("seen,y\n01/02/2024,1\n01/03/2024,2\n", {"dayfirst": True}, 29),
        ("seen,y\n01/02/2024,1\n01/03/2024,2\n", {"dayfirst": False}, 1),
        ("t,y\n2024-03-31T01:00+01:00,1\n2024-03-31T03:00+02:00,2\n", {"time_unit": "hours"}, 1),
        ("Date,Time,y\n13/01/2024,10:00,1\n13/01/2024,22:00,2\n", {}, 0.5),
        ("date,sunrise,y\n2024-01-01,08:06,1\n2024-01-02,08:05,2\n", {}, 1),
        ("year,month,y\n2024,2,1\n2024,3,2\n", {}, 29),
        ("quarter,y\n2024Q1,1\n2024Q2,2\n", {}, 91),
        ("time,y\n11:30 AM,1\n12:15 PM,2\n", {"time_unit": "minutes"}, 45),
        ("2024-01-01,1\n2024-01-08,2\n", {"time_unit": "weeks"}, 1),
    ],
)
def test_elapsed_time(read, text, options, gap):
    table = read(text, **options)
    assert (table.times.tolist(), table.observations.tolist()) == ([0, gap], [1, 2])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,a,b\n1,2,3\n", {}, "'a', 'b'.*columns="),
        ("t,a,b\n1,<5,3\n2,<5,4\n", {}, "'a', 'b'.*columns="),
        ("1871,5\n1872,6\n", {}, "columns=.*time="),
        ("year,day,y\n1,2,3\n", {}, "'year', 'day'.*time="),
        ("t,y\n1,2\n", {"columns": "z"}, "no column 'z'.*'t', 'y'"),
        ("t,y,y\n1,2,3\n", {"columns": "y"}, "'column2', 'column3'"),
        ("d,y\n01/02/2024,1\n01/03/2024,2\n", {}, "row 2.*dayfirst=True or dayfirst=False"),
        ("d,y\n2024-02-28,1\n2024-02-30,2\n", {}, "row 3.*'2024-02-30'"),
        ("date,y\n2024-02-28,1\nnow,2\n", {}, "row 3.*'now'"),
        ("d,y\n13/01/2024,1\n01/14/2024,2\n", {}, "row 3"),
        ("d,y\n2024-01-01T00:00Z,1\n2024-01-02T00:00,2\n", {}, "row 3.*time zone"),
        ("Title\n\nt,y\n1,1\n3,1\n\n2,1\n", {}, "row 7.*earlier than row 5.*sort=True"),
        ("t,y\n1,1\n2,1\n1,1\n", {"sort": True}, "row 4.*repeats the time of row 2"),
        ("t,y\n1,1\n,2\n", {}, "row 3.*no time"),
        ('t,y,note\n1,1,"a\nb"\n2,oops,\n', {}, "row 4, column 'y': 'oops' is not a number"),
        ("t,y\n1,oops\n2,3\n3,4\n", {}, "row 2.*'oops'"),
        ("y\n#DIV/0!\n1\n2\n", {}, "row 2.*'#DIV/0!'"),
        ("y\nabout 5\n1\n2\n", {}, "row 1 or row 2.*header="),
        ("y\noops\n1\n2\n", {"columns": "y"}, "row 2.*'oops'"),
        ("t,y\n1,1_000\n", {}, "row 2.*not a number"),
        *((f"t,y\n1,2\n2,{cell}\n", {}, "row 3.*infinite") for cell in ("inf", "-Infinity", "1e999")),
        ("t,y,u\n1,2,3\n2,3,\n", {"inputs": "u"}, "row 3, column 'u' gives no input"),
        ("y\n1\n\n2\n", {}, "row 3.*blank_rows='missing'"),
        ("y\n-\n1\n2\n", {}, "row 2.*missing='-'"),
        ("a,b\n1,2\n,\n3,4\n", {"columns": "a"}, "row 3.*blank_rows="),
        ("0\n1.5\n2.5\n", {}, "header=1 or header=False"),
        ("Nile\n1871,5\n1872,6\n", {}, "decimal=','.*header=False"),
        ('t,y\n1,"1,125"\n', {}, "row 2.*decimal="),
        ("t\ty\n1\t1.120\n2\t963\n", {}, "row 2.*decimal="),
        ("t;y\n1;1,5\n2;2.5\n", {}, "row 3.*another decimal mark"),
        ("t,y\n1,2\n2,1,120\n", {}, "row 3 has 3 cells"),
        ("t a b\n1 2 3\n2   4\n", {"columns": "a"}, "row 3 has 2 cells"),
        ("site,y\nA,1\nB,2\nTotal,3\n", {}, r"row 4.*skip_rows=\[4\]"),
        ('t,y,note\n1,2,"open\n2,3,\n', {}, "row 2.*quotation mark"),
        ("год,сток\n1,5\n".encode("cp1251"), {}, "row 1.*encoding="),
        (b"7z\xbc\xaf\x27\x1c\x00\x04" + bytes(range(128, 160)), {}, "not text"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", {}, "old xls"),
        ("", {}, "empty"),
        ("t,y\n", {}, "no rows"),
        (CLEAN, {"encoding": "klingon"}, "not a known encoding"),
        (CLEAN, {"header": 0}, "count from 1"),
        (CLEAN, {"header": 99}, "absent row"),
        (CLEAN, {"decimal": ";"}, "not one of"),
        (CLEAN, {"delimiter": "::"}, "one character"),
        (CLEAN, {"time_unit": "days"}, "applies to dates"),
        (CLEAN, {"date_format": "%Q"}, "not a usable format"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_message_names_the_cause(read, text, options, message):
    with pytest.raises(TableError, match=message):
        read(text, **options)


def test_message_for_the_command_line(read):
    with pytest.raises(TableError) as caught:
        read("d,y\n01/02/2024,1\n01/03/2024,2\n")
    assert "--dayfirst or --no-dayfirst" in caught.value.for_command_line()
    with pytest.raises(TableError) as caught:
        read("t,y\n1,2\n2,sort=True x\n")
    message = pickle.loads(pickle.dumps(caught.value)).for_command_line()
    assert re.search(r"table.csv: row 3.*'sort=True x'.*--missing 'sort=True x'.*--skip-rows 3", message)


def test_absent_file(tmp_path):
    with pytest.raises(TableError, match="nothing.csv: cannot open"):
        read_table(tmp_path / "nothing.csv")


def test_size_limits(read, tmp_path, monkeypatch):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(grid.MAX_BYTES + 1)
    with pytest.raises(TableError, match="500 MB"):
        read_table(tmp_path / "huge.csv")
    monkeypatch.setattr(grid, "MAX_CELLS", 9)
    with pytest.raises(TableError, match="9 cells"):
        read(CLEAN)


def rows(count):
    return "t,y\n" + "".join([f"{step},{step % 1000}.25\n" for step in range(count)])


@pytest.mark.slow
def test_a_million_rows(read):
    table = read(rows(10**6))
    assert_array_equal(table.times, np.arange(10**6))
    assert_array_equal(table.observations, np.arange(10**6) % 1000 + 0.25)


def test_memory_is_proportional_to_length(read):
    def peak(text):
        tracemalloc.start()
        try:
            read(text)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    short = peak(rows(5000))
    assert peak(rows(20000)) < 5 * short
    assert peak(rows(5000) + "5000,1" + "," * 1000 + "\n") < 2 * short  # One wide row does not widen the rest.
