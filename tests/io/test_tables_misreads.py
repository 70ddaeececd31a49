"""Times and orders that invite a misreading. Each is read rightly, or refused with advice that leads to the truth."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxpf import FilterWarning, TableError
from tests.io.advice import advice, endings, rows

RUNNING = ["DJF", "JFM", "FMA", "MAM", "AMJ", "MJJ", "JJA", "JAS", "ASO", "SON", "OND", "NDJ"]
MONTHS = list(pd.date_range("2001", periods=12, freq="MS").strftime("%b"))
pytestmark = pytest.mark.filterwarnings("error")


def by_year(header, years, columns=12, extra=""):
    cells = np.arange(len(years) * columns).reshape(-1, columns) + 1.5
    return header + "".join(
        f"{year} {' '.join(map(str, row))}{extra}\n" for year, row in zip(years, cells, strict=True)
    )


def check_counts_up(table, dates=None):
    assert_array_equal(table.observations, np.arange(len(table.index)) + 1.5)
    if dates is not None:
        assert table.index.tolist() == list(dates)


DAYS = pd.date_range("2019-09-28", periods=6)


def padded(day):
    return f"{day.day:2}"


SPELLINGS = {
    "padded day": lambda day: f"{day:%b} {padded(day)} {day.year}",
    "padded numbers": lambda day: f"{day.year}-{day.month:2}-{padded(day)}",
    "padded slashes": lambda day: f"{day.month:2}/{padded(day)}/{day.year}",
    "weekday": lambda day: f"{day:%a, %d %b %Y}",
    "long weekday": lambda day: f"{day:%A, %B} {day.day}, {day.year}",
    "ordinal": lambda day: f"{day:%B} {day.day}{ {1: 'st', 2: 'nd', 3: 'rd'}.get(day.day, 'th') }, {day.year}",
    "abbreviation": lambda day: f"{day:%b. %d, %Y}".replace("Sep", "Sept"),
    "ctime": lambda day: day.ctime(),
    "no separators": lambda day: f"{day:%d%b%Y}".upper(),
    "year and name": lambda day: f"{day:%Y-%b-%d}",
    "no-break space": lambda day: f"{day:%d\xa0%b\xa0%Y}",
    "year first, points": lambda day: f"{day:%y.%m.%d} 00:00:00",
    "year first, slashes": lambda day: f"{day:%y/%m/%d}",
    "year first, dashes": lambda day: f"{day:%y-%m-%d}",
    "year first, named month": lambda day: f"{day:%y-%b-%d}",
    "digits, day first": lambda day: f"{day:%d%m%Y}",
    "six digits, day first": lambda day: f"{day:%d%m%y}",
    "day first, points": lambda day: f"{day:%d.%m.%y}",
    "day first, dashes": lambda day: f"{day:%d-%m-%y}",
}


@pytest.mark.parametrize("options", [{}, {"sort": True}], ids=str)
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_dates_newest_first_in_any_spelling(read, spelling, options):
    text = rows("Date;Level", map(SPELLINGS[spelling], DAYS[::-1]), np.arange(6)[::-1] + 1.5, ";")
    for table in endings(read, text, **options):
        check_counts_up(table, DAYS)


def test_a_year_first_is_suspected_within_one_month_too(read):
    with pytest.raises(TableError, match="'%y.%m.%d' for 03 May 2021 to 05 May 2021"):
        read(rows("date,y", ["21.05.03", "21.05.04", "21.05.05"]))
    assert read(rows("date,y", ["03.05.21", "04.05.21", "05.05.21"])).times.tolist() == [0, 1, 2]


def test_one_impossible_day_does_not_put_the_year_first(read):
    with pytest.raises(TableError, match="'30.02.21' is not a time"):
        read(rows("date,y", [f"{day}.02.21" for day in (*range(10, 29), 30)]))


@pytest.mark.parametrize(
    "labels", [["11.2021", "12.2021", "01.2022", "02.2022"], ["2021.8", "2021.9", "2021.10", "2021.11"]]
)
def test_months_that_look_like_decimals_are_not_sorted_as_numbers(read, labels):
    for table in endings(read, rows("date,y", labels), sort=True):
        check_counts_up(table, pd.date_range(table.index[0], periods=4, freq="MS"))


def test_two_digit_years_keep_their_order(read):
    table = read(rows("date,y", ["31/12/58", "31/12/64", "31/12/70", "31/12/04"]))
    assert table.index.year.tolist() == [1958, 1964, 1970, 2004]


def test_unnamed_parts_of_a_date_are_pointed_out(read):
    text = "2020 1 3 3.5\n2020 1 2 2.5\n2020 1 1 1.5\n"
    for table in endings(read, text, columns="column4", sort=True):
        check_counts_up(table, pd.date_range("2020", periods=3))


HOURS = pd.date_range("2018-12-31 22:00", periods=4, freq="h")


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("#YY MM DD hh mm y\n#yr mo dy hr mn degC", "%Y %m %d %H %M"),
        ("YY MM DD hh y", "%y %m %d %H"),
        ("YEAR MO DY HR y", "%Y %m %d %H"),
        ("dd mm yyyy hh min sec y", "%d %m %Y %H %M %S"),
        ("Jahr Monat Tag Stunde y", "%Y %m %d %H"),
        ("year doy hour y", "%Y %j %H"),
        ("year month day hour y", "%Y %b %d %H"),
        ("Date Time y", "%Y-%m-%d %H.%M.%S"),
        ("date hour y", "%Y-%m-%d %H"),
        ("YYYYMMDD HH y", "%Y%m%d %H"),
    ],
)
def test_a_time_in_several_columns_newest_first(read, header, form):
    text = rows(header, HOURS[::-1].strftime(form), np.arange(4)[::-1] + 1.5, " ")
    for table in [read(text, columns="y", sort=True), *endings(read, text)]:
        check_counts_up(table, HOURS)


def test_hours_from_1_to_24_and_rain_in_mm(read):
    assert read("date,hour,y\n2020-01-01,23,1\n2020-01-01,24,2\n", time_unit="hours").times.tolist() == [0, 1]
    assert read("year,mm\n2020,3\n2021,7\n").observations.tolist() == [3, 7]
    assert read("year,month,day,mm\n2020,1,1,3\n2020,1,2,7\n").observations.tolist() == [3, 7]


@pytest.mark.parametrize(
    ("parts", "first", "frequency"),
    [
        (RUNNING, "2001-01", "MS"),
        (MONTHS, "2001-01", "MS"),
        ([f"M{month:02}" for month in range(1, 13)], "2001-01", "MS"),
        (["Q1", "Q2", "Q3", "Q4"], "2001-01", "QS"),
        (RUNNING[::3], "2001-01", "QS"),
    ],
    ids=lambda value: str(value)[:14],
)
def test_parts_of_the_year_down_a_column_or_across(read, parts, first, frequency):
    dates = pd.date_range(first, periods=2 * len(parts), freq=frequency)
    check_counts_up(
        read(rows("SEAS YR y", [f"{part} {year}" for year in (2001, 2002) for part in parts], gap=" ")), dates
    )
    for corner in ("Year", "Annum"):
        check_counts_up(read(by_year(f"{corner} {' '.join(parts)}\n", [2001, 2002], len(parts))), dates)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (by_year("2001 2003\n", [2001, 2002, 2003]) + " -99.9\n An index\n", {}),
        (by_year("", [2001, 2002, 2003], extra=" 7.5"), {}),
        (by_year(f"year {' '.join(map(str, range(1, 13)))}\n", [2001, 2002, 2003]), {}),
        (by_year("Jahr Jän Feb Mär Apr Mai Jun Jul Aug Sep Okt Nov Dez\n", [2001, 2002, 2003]), {}),
    ],
    ids=["no header", "with the year's mean", "numbered", "German"],
)
def test_years_by_months_that_are_not_named_in_english(read, text, options):
    for table in endings(read, text, **options):
        check_counts_up(table, pd.date_range("2001", periods=36, freq="MS"))


FISCAL = MONTHS[9:] + MONTHS[:9]


@pytest.mark.parametrize(
    "text",
    [
        rows("time,y", ["22:00", "23:00", "00:00", "01:00"]),
        rows("time,y", [f"2020-01-01 {hour}:00" for hour in ("11", "12", "01", "02")]),
        rows("week,y", [51, 52, 1, 2]),
        rows("year,month,y", [f"{year},{month}" for year in (2001, 2002) for month in FISCAL]),
        by_year(f"Year {' '.join(FISCAL)}\n", [2001, 2002]),
        rows("year,name,y", [f"{year},{part}" for year in (2001, 2002) for part in ("Spring", "Autumn")]),
        rows("year,term,y", [f"{year},{part}" for year in (2001, 2002) for part in ("Lent", "Trinity")]),
    ],
    ids=["midnight", "noon", "New Year", "fiscal year", "water year", "seasons", "terms"],
)
def test_rows_that_are_in_order_are_not_sorted_or_split(read, text):
    with pytest.raises(TableError) as caught:
        read(text)
    assert advice(caught.value) == [{"time": False}]
    check_counts_up(read(text, time=False, **{"columns": "y"} if ",y" in text else {}))


def test_sorting_a_count_that_starts_anew_is_remarked_on(read):
    with pytest.warns(FilterWarning, match="started anew"):
        read(rows("week,y", [51, 52, 1, 2]), sort=True)


@pytest.mark.parametrize(
    "labels", [["9 Mär 2020", "8 Mär 2020", "7 Mär 2020"], ["2020-03-09", "2020-03-08", "2020-03-08"], [3, 2, 1]]
)
def test_rows_that_run_backwards_are_not_to_be_taken_as_they_come(read, labels):
    with pytest.raises(TableError) as caught:
        read(rows("date,y", labels))
    assert {"time": False} not in advice(caught.value)
    with pytest.warns(FilterWarning, match="'date' runs backwards"):
        read(rows("date,y", labels), time=False, columns="y")


YEARS, QUARTERS = ["2001", "2002", "2003"], ["2002 Q4", "2003 Q1"]


@pytest.mark.parametrize(
    ("header", "labels", "row", "kept"),
    [
        ("Title,Prices\nUnit,Index", [*YEARS, "2003 JAN", "2003 FEB"], 6, [[0, 1, 2], [3, 4]]),
        ("period,y", [*YEARS, *QUARTERS, "2003 JAN", "2003 FEB"], 5, [[0, 1, 2], [3, 4], [5, 6]]),
        ("date,y", ["2003-01", "2003-02", *YEARS], 4, [[0, 1], [2, 3, 4]]),
        ("year,part,y", ["2002,M11", "2002,M12", "2002,M13", "2003,M01", "2003,M13"], 4, [[0, 1, 3], [2, 4]]),
        ("when,y", ["200301", "200302", *YEARS], 4, [[0, 1], [2, 3, 4]]),
        ("when,y", ["2002Q3", "2002Q4", "2002", "2003Q1", "2003Q2", "2003"], 4, [[0, 1, 3, 4], [2, 5]]),
    ],
)
def test_frequencies_are_not_joined(read, header, labels, row, kept):
    text = rows(header, labels, itertools.count())
    last = f"column{labels[0].count(',') + 2}"
    with pytest.raises(TableError, match=f"second table of another frequency starts at row {row}") as caught:
        read(text, columns=last)
    for step, values in zip(advice(caught.value), kept, strict=True):
        for table in endings(read, text, columns=last, **step):
            assert table.observations.tolist() == values


@pytest.mark.parametrize(
    ("text", "options"),
    [("y\n2\n1\n", {}), ("k,y\nb,2\na,1\n", {}), ("t,y\n2,2\n1,1\n", {"time": False, "columns": "y"})],
)
def test_sort_needs_a_time(read, text, options):
    with pytest.raises(TableError, match="sort= orders the rows by their time"):
        read(text, sort=True, **options)


def test_a_table_without_a_time_says_so(read):
    text = rows("vintage,y", [1999, 1997, 1996], [3.5, 2.5, 1.5])
    with pytest.warns(FilterWarning, match="no time column was found") as caught:
        read(text, columns="y")
    assert advice(caught[0].message) == [{"time": "vintage"}, {"sort": True}]
    check_counts_up(read(text, time="vintage", sort=True), [1996, 1997, 1999])
    assert "no time" in repr(read("y\n1\n2\n"))
    assert read("site,y\nA,1\nB,2\n", time=False).times is None


def test_parts_of_a_date_as_numpy_writes_them(read):
    assert read("year,month,y\n2.019e+03,1.2e+01,1\n2.020e+03,1E+00,2\n").times.tolist() == [0, 31]
