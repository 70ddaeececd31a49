"""Tables in the layouts that publishers use."""

import ast
import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxpf import Panel
from jaxpf.io.tables import TableError, grid

pytestmark = pytest.mark.filterwarnings("ignore:.*no time column was found")

NAN = np.nan
PLAIN = "t,y\n1,5\n2,6\n4,7\n"
LONG = '"biweek","town","cases"\n1,"Ash",12\n2,"Ash",30\n3,"Ash",44\n1,"Elm",3\n2,"Elm",8\n'
WIDE = "Region,Part,Lat,3/30/2021,3/31/2021,4/2/2021\nNorth,,51.5,1,4,9\nSouth,,48.2,0,2,3\n"
TWO = "Yields\n\n,Gain,Rate\n200411, 0.4, 1\n200412, -2.5, 2\n\n Yearly \n,Gain,Rate\n2004, 9.5, 3\n\nBy Nobody\n"
MARKED = "# Gaps are -999.99.\nyear,month,day,level\n2010,2,7,88.5\n2010,2,14,-999.99\n2010,2,21,89.25\n"
COMMENTED = "# A station. Gaps are -99.99.\n#\n#   decimal   mean\n#   date\n"
COMMENTED += "2010  1  2010.04  88.5  30\n2010  2  2010.12  -99.99  -1\n2010  3  2010.21  89.25  31\n"
BANNER = '"----------"\n" Values from "A Book", page 7 "\n"----------"\n2003-05-01, 5\n2003-05-08, 6\n'


def check(table, values, times):
    assert_array_equal(table.observations, values)
    assert (table.times if times is None else table.times.tolist()) == times


AROUND = {
    "comments": '# Site 12, "old, new\n% 1990,3\n' + PLAIN.replace("2,6", "# moved\n#9,9\n2,6") + "# end\n",
    "more comments than the sample": "# Line 1, of 500\n" * 500 + PLAIN,
    "header in a comment": "% Two words\n%\n% t,  y (mm)\n 1 5\n 2 6\n 4 7\n",
    "rules": "=====\nt y\n-------\n1 5\n2 6\n4 7\n-------\n",
    "footer": PLAIN + "\nNotes,\n1 Revised in May,\nSource: an office, 2020\n",
    "footer with a year": PLAIN.replace(",", " ") + "(C) 2019 by An Office, A Town\n",
    "notes on rows": "t,y\n1,5 # revised, twice\n2,6\n4,7,provisional\n",
    "notes after spaces": "t y\n1 5*\n2 6\n4 7# Provisional\n",
    "repeated header": PLAIN.replace("4,7", "\nt,y\n4,7"),
    "row names": '"t" "y"\n"1" 1 5\n"2" 2 6\n"3" 4 7\n',
    "time across": "t,1,2,4\ny,5,6,7\n",
    "statistical exchange": "LAST UPDATE,TIME_PERIOD,OBS_VALUE\n"
    + "".join(f"2024-05-01,{row}\n" for row in PLAIN.split()[1:]),
}


@pytest.mark.parametrize("form", AROUND)
def test_only_the_table_is_read(read, form):
    check(read(AROUND[form]), [5, 6, 7], [1, 2, 4])


@pytest.mark.parametrize(
    ("text", "options", "values", "times"),
    [
        ("```csv\nsite,y\nEast,1.5\nEast,2\n```\n", {}, [1.5, 2], None),
        ("site,y\nEast,1.5\nWest,\n", {}, [1.5, NAN], None),
        ("id,y\n#1,5\n#2,6\n", {}, [5, 6], None),
        ("% ill,t\n5,1\n6,2\n", {"columns": "% ill"}, [5, 6], [1, 2]),
        ("depth,layer,y\n1,A,1\n2,A,2\n3,B,3\n4,B,4\n", {"columns": "y"}, [1, 2, 3, 4], None),
        (
            COMMENTED,
            {"columns": "column4", "time": "column3", "missing": -99.99},
            [88.5, NAN, 89.25],
            [2010.04, 2010.12, 2010.21],
        ),
        ('## In bed\n"B" "C" "day"\n"1985-03-01" 4 0 1\n"1985-03-02" 11 2 2\n', {"columns": "B"}, [4, 11], [0, 1]),
        (
            "Rates\nDay Date Wdy X/Y\n7 2001/03/02 Fri 0.5\n10 2001/03/05 Mon 0.6\n(C) 2011 by A, B\n",
            {"columns": "X/Y"},
            [0.5, 0.6],
            [0, 3],
        ),
        ("1990 1 2\n1991 3 4\n -99.9\nAn index\n", {"columns": "column3"}, [2, 4], None),
        (BANNER, {}, [5, 6], [0, 7]),
        (BANNER, {"skip_rows": [1, 2, 3]}, [5, 6], [0, 7]),
        ('"never closed\n' + PLAIN, {"skip_rows": 1}, [5, 6, 7], [1, 2, 4]),
        ('t,y,note\n1,5,"two\nlines"\n2,6,\n', {"skip_rows": 2}, [6], [2]),
        (PLAIN, {"skip_rows": range(3, 10**12)}, [5], [1]),
        (PLAIN + "5,8\n", {"skip_rows": [range(2, 3), "4-5"]}, [6], [2]),
        ("2,0,0,5,1\n", {}, [2, 0, 0, 5, 1], None),
        ("cases 2 0 5\n", {}, [2, 0, 5], None),
        (WIDE, {"columns": "south"}, [0, 2, 3], [0, 1, 3]),
        (WIDE, {"columns": "3/31/2021"}, [4, 2], None),
        (
            "Source,Bank,\n\nName,1998,1999,2000,\nPeru,,5,6,\nMali,1,2,3,\n",
            {"where": {"name": "Peru"}},
            [NAN, 5, 6],
            [1998, 1999, 2000],
        ),
        ("2021-01-01,2021-01-07,5\n2021-01-08,,6\n", {"time": "column1"}, [5, 6], [0, 7]),
        ("t,id,y\n1,7.0,1\n1,8.0,2\n2,8.0,3\n", {"where": {"id": 8}}, [2, 3], [1, 2]),
        (",Gain,Rate\n200412,1,0\n200501,2,0\n", {"columns": "Gain", "time": "column1"}, [1, 2], [0, 31]),
        ("Season\tWeek\tRate\n2018/19\t2018-W52\t4\n2018/19\t2019-W01\t6\n", {}, [4, 6], [0, 7]),
        ("YEAR,WEEK,ILI\n2001,52,2\n2002,1,3\n", {"time": ["YEAR", "WEEK"]}, [2, 3], [0, 7]),
        ("year,day,y\n2020,366,2\n2021,2,3\n", {"time": ["year", "day"]}, [2, 3], [0, 2]),
        ("Yr,Mon,y\n2021.0,2.0,2\n2021.0,3.0,3\n", {}, [2, 3], [0, 28]),
        ("year,quarter,y\n2021,4,2\n2022,1,3\n", {}, [2, 3], [0, 92]),
        ("t,y\n0,0\n1,2\n", {"missing": 0}, [NAN, 2], [0, 1]),
        ("t,y\n1,95\n2,99\n3,90\n", {}, [95, 99, 90], [1, 2, 3]),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_layouts(read, text, options, values, times):
    check(read(text, **options), values, times)


@pytest.mark.parametrize(
    ("name", "first", "second", "gap"),
    [
        ("t", "2020-W53", "2021-W01", 7),
        ("epiweek", "202101", "202102", 7),
        ("t", "201952", "202001", 7),
        ("t", "202101", "202102", 31),
        ("t", "202112.0", "202201.0", 31),
        ("t", "2021M12", "2022M01", 31),
        ("t", "2021 JAN", "2021 FEB", 31),
        ("t", "2021123112", "2022010100", 0.5),
        ("t", "31/12/68", "01/01/69", 1),
    ],
)
def test_times(read, name, first, second, gap):
    check(read(f"{name},y\n{first},1\n{second},2\n"), [1, 2], [0, gap])


@pytest.mark.parametrize(("year", "calendar", "start"), [(2015, "ISO", "2015-12-28"), (2014, "MMWR", "2014-12-28")])
def test_week_53_tells_the_calendar(read, year, calendar, start):
    table = read(f"year,week,y\n{year},53,1\n{year + 1},1,2\n")
    assert (table.time_name, table.index[0]) == (f"year week ({calendar})", pd.Timestamp(start))
    assert table.times.tolist() == [0, 7]


def test_years_by_months_are_one_series(read):
    months = ",".join(pd.date_range("2001", periods=12, freq="MS").strftime("%b"))
    rows = [",".join(map(str, [2001 + year, *range(12 * year, 12 * year + 12), 50])) for year in (0, 1)]
    text = "\n".join([f"Year,{months},Annual", *rows])
    table = read(text)
    assert table.observations.tolist() == list(range(24))
    assert table.index.tolist() == pd.date_range("2001", periods=24, freq="MS").tolist()
    check(read(text, columns="Feb"), [1, 13], [2001, 2002])


def test_a_wide_table_whose_counts_look_like_years(read):
    days = ",".join(f"2021-03-{day}" for day in range(11, 19))
    table = read(f"Region,{days}\nNorth,5,1700,1750,1800,1810,1900,2000,2500\n")
    assert (table.observations[[0, -1]].tolist(), table.times[-1]) == ([5, 2500], 7)


def advice(message):
    """Each option that the message gives a value, in order."""
    found = re.findall(r"(\w+)=(\[.*?\]|\{.*?\}|'.*?'|True|False|-?\d+(?:\.\d+)?(?:e\+\d+)?)", message)
    return [{name: ast.literal_eval(value)} for name, value in found]


ASH, NORTH = ([12, 30, 44], [1, 2, 3]), ([1, 4, 9], [0, 1, 3])


# Each refusal, and what following each piece of its advice gives. Of a panel, the first series is checked.
@pytest.mark.parametrize(
    ("text", "options", "cause", "outcomes"),
    [
        (
            MARKED,
            {},
            "row 4.*missing=-999.99",
            [([88.5, NAN, 89.25], [0, 7, 14]), ([88.5, -999.99, 89.25], [0, 7, 14])],
        ),
        ("y\n5\n-9999\n1e20\n", {}, "far from", [([5, NAN, NAN], None), ([5, -9999, 1e20], None)]),
        ("y\n5\nlost\n999.9\n", {"missing": "lost"}, "999.9", [([5, NAN, NAN], None), ([5, NAN, 999.9], None)]),
        (LONG, {"columns": "cases"}, "several series.*'town'", [ASH, ASH]),
        (LONG, {"sort": True}, "several series.*'town'", [ASH, ASH]),
        ("t,set,y\n1,1,5\n1,2,6\n2,1,7\n2,2,8\n", {"columns": "y"}, "'set'", [([5, 7], [1, 2])] * 2),
        ("t,a,b,y\n1,x,p,1\n1,x,q,2\n1,z,p,3\n1,z,q,4\n", {}, "'a', 'b'", [([1], [1])] * 2),
        ("site,y\nA,1\nA,2\nB,3\nB,4\n", {}, "'site'", [([1, 2], None), ([1, 2], None), ([1, 2, 3, 4], None)]),
        (
            "t,site,y\n1,A,1\n3,A,2\n2,B,3\n4,B,4\n",
            {},
            "'site'",
            [([1, 2], [1, 3]), ([1, 2], [1, 3]), ([1, 3, 2, 4], [1, 2, 3, 4])],
        ),
        (WIDE, {}, "'Region'.*time runs across", [NORTH, NORTH]),
        (TWO, {"columns": "Gain"}, "second table starts at row 7", [([0.4, -2.5], None), ([9.5], None)]),
        (
            TWO,
            {"columns": "column2", "skip_rows": 8},
            "second table starts at row 7",
            [([0.4, -2.5], None), ([9.5], None)],
        ),
        ("t,y\n1,5\nt,y\n1,6\n", {}, "second table starts at row 3", [([5], [1]), ([6], [1])]),
        ("t,y\n1,5\ngauge moved\n2,6\n", {}, "'gauge moved' is only a note", [([5], [1]), ([5, 6], [1, 2])]),
        ("Flow of a river\n1 5\n2 6\n", {"columns": "column2"}, "names do not fit", [([5, 6], None)]),
        ("t,y\n1,5\n2,1,120\n", {}, "row 3 has 3 cells", [([5], [1])]),
        ("t,y\n1,5\n2,6\nTotal,11\n", {}, "summary", [([5, 6], [1, 2])]),
        ("year,week,y\n2015,52,1\n2016,1,2\n", {}, "week 53", [([1, 2], [0, 14]), ([1, 2], [0, 7])]),
        ("year,week,y\n2019,52,1\n2019,53,2\n", {}, "row 3.*no week", [([1], [0])]),
        ("date,y\n850131,1\n850201,2\n", {}, "looks like a date", [([1, 2], [0, 1])]),
        ("time,y\n2019-10-27 02:00,1\n2019-10-27 02:00,2\n", {"columns": "y"}, "daylight saving", [([1, 2], None)]),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_advice_can_be_followed(read, text, options, cause, outcomes):
    with pytest.raises(TableError, match=cause) as caught:
        read(text, **options)
    for step, outcome in zip(advice(str(caught.value)), outcomes, strict=True):
        result = read(text, **options | step)
        check(next(iter(result.values())) if "group" in step else result, *outcome)


def test_fixed_width_is_told_and_pandas_converts_it(read):
    text = "Year   Jan   J-D D-N\n1901   -14   -20****\n1902     8   -11 -12\n"
    with pytest.raises(TableError, match="row 2.*fixed-width.*pandas.read_fwf"):
        read(text, columns="Jan")
    check(read(pd.read_fwf(io.StringIO(text)).to_csv(index=False), columns="Jan"), [-14, 8], [1901, 1902])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LONG, {"where": {"town": "Oak"}}, "no row has 'Oak'.*'Ash', 'Elm'"),
        (LONG, {"where": "town=Ash"}, "takes columns and their values"),
        (LONG, {"group": "city"}, "no column 'city'.*group="),
        ("t,g,y\n1,A,1\n2,,2\n3,,2\n1,B,3\n2,,4\n", {"where": {"g": "A"}}, "merged cells"),
        (WIDE, {"columns": "North", "inputs": "South"}, "time runs across"),
        ("t,y,flag\n1,5,ok\n2,1,120,ok\n", {}, "row 3 has 4 cells"),
        ("y\n1\n2\nlost\n", {}, "row 4.*not a number"),
        (PLAIN, {"skip_rows": "4-2"}, "no row number or range"),
        (PLAIN, {"calendar": "lunar"}, "not one of"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-9], {}, "damaged"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_message_names_the_cause(read, text, options, message):
    with pytest.raises(TableError, match=message):
        read(text, **options)


def test_a_panel_keeps_the_order_and_shares_the_date_format(read):
    text = "date,g,y,u\n01/02/2024,Z,1,7\n13/02/2024,A,2,8\n01/03/2024,Z,3,9\n"
    panel = read(text, group="g", inputs="u")
    assert isinstance(panel, Panel) and list(panel) == ["Z", "A"]
    check(panel["Z"], [1, 3], [0, 29])
    assert (panel["Z"].inputs.tolist(), panel["A"].inputs.tolist()) == ([7, 9], [8])
    assert list(read(WIDE, group=["Region", "Part"])) == [("North", ""), ("South", "")]


def zipped(data, names=("table.csv",)):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, data)
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_compressed_files_are_read_within_the_limit(read, monkeypatch, pack):
    monkeypatch.setattr(grid, "MAX_BYTES", 1000)
    check(read(pack(PLAIN.encode())), [5, 6, 7], [1, 2, 4])
    with pytest.raises(TableError, match="over the limit"):
        read(pack(b"1\n" * 501))


def test_an_archive_of_several_files(read):
    with pytest.raises(TableError, match="'a.csv', 'b.csv'. Unpack"):
        read(zipped(PLAIN, ["a.csv", "b.csv"]))


def test_parquet(read, monkeypatch):
    pytest.importorskip("pyarrow")
    days = pd.to_datetime(["2024-01-01", "2024-01-03", "2024-01-01"], utc=True)
    frame = pd.DataFrame({"site": ["A", "A", "B"], "y": np.float32([1.125, NAN, -999.99])}, days.rename("day"))
    data = frame.to_parquet()
    check(read(data, where={"site": "A"}), [1.125, NAN], [0, 2])
    check(read(data, group="site", missing=-999.99)["B"], [NAN], [0])
    with pytest.raises(TableError, match="damaged"):
        read(data[:-20])
    monkeypatch.setattr(grid, "MAX_CELLS", 8)
    with pytest.raises(TableError, match="8 cells"):
        read(data)


def test_parquet_without_pyarrow(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(TableError, match="pip install pyarrow"):
        read(b"PAR1\x15\x04")
