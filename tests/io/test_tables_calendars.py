"""Times that look like something else: dates as numbers, financial years, local times and sparse labels."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxpf import FilterWarning
from jaxpf.io.tables import TableError

pytestmark = pytest.mark.filterwarnings("error")

MONTHS = pd.date_range("1871-01-01", periods=26, freq="MS")
QUARTERS = pd.date_range("1971-04-01", periods=7, freq="QS")
DAYS = pd.date_range("2023-12-28", periods=8)
WEEKS = pd.date_range("2023-12-04", periods=16, freq="7D")
CLOCK = pd.date_range("1900-01-01 00:30", periods=9, freq="15min")
SECONDS = pd.date_range("1900-01-01 09:58:20", periods=12, freq="20s")
UNEVEN = CLOCK[0] + pd.to_timedelta(np.random.default_rng(0).integers(1, 20, 80).cumsum(), "min")
APRIL_ON = "Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec,Jan,Feb,Mar"


def series(times, name="time"):
    return f"{name}\ty\n" + "".join(f"{time}\t{at}.5\n" for at, time in enumerate(times))


def advised(message):
    return [(name, ast.literal_eval(value)) for name, value in re.findall(r"(\w+)=('.*?'|\[.*?\])", str(message))]


CARRIES = {
    "months": (MONTHS.strftime("%Y.%m"), MONTHS),
    "October as .1": ([cell.rstrip("0") for cell in MONTHS.strftime("%Y.%m")], MONTHS),
    "decimal comma": (MONTHS.strftime("%Y,%m"), MONTHS),
    "short years": (MONTHS.strftime("%y%m"), MONTHS + pd.DateOffset(years=100)),
    "quarters": ([f"{date.year}.{date.quarter}" for date in QUARTERS], QUARTERS),
    "quarters without a point": ([f"{date.year}{date.quarter}" for date in QUARTERS], QUARTERS),
    "weeks": ([cell.rstrip("0") for cell in WEEKS.strftime("%G.%V")], WEEKS),
    "days": (DAYS.strftime("%Y%j"), DAYS),
    "working days": (DAYS[[0, 1, 5, 6]].strftime("%Y%j"), DAYS[[0, 1, 5, 6]]),
    "clock": (CLOCK.strftime("%H%M"), CLOCK),
    "clock without zeros": (CLOCK.strftime("%H%M").astype(int), CLOCK),
    "clock with a point": (CLOCK.strftime("%H.%M").astype(float), CLOCK),
    "clock to 2400": ([2200, 2230, 2300, 2330, 2400], pd.date_range("1900-01-01 22:00", periods=5, freq="30min")),
    "uneven clock": (UNEVEN.strftime("%H%M").astype(int), UNEVEN),
    "seconds": (SECONDS.strftime("%H%M%S").astype(int), SECONDS),
}


@pytest.mark.parametrize("case", CARRIES)
def test_numbers_that_carry_are_pointed_out_and_the_advice_dates_them(read, case):
    cells, dates = CARRIES[case]
    with pytest.warns(FilterWarning, match="would carry") as caught:
        plain = read(series(cells))
    assert_array_equal(plain.times, [float(str(cell).replace(",", ".")) for cell in cells])
    first, *_, last = advised(caught[0].message)
    assert list(read(series(cells), **dict([first])).index) == list(dates)
    assert_array_equal(read(series(cells), **dict([last])).times, plain.times)


def test_ordinary_numbers_raise_no_alarm(read):
    rng = np.random.default_rng(1)
    ordinary = [np.arange(start, start + 40 * step, step) for start in (0, 1, 1871) for step in (1, 5, 15, 50, 100)]
    ordinary += [(1971 + np.arange(30) / parts).round(digits) for parts in (2, 4, 10, 12, 52) for digits in (2, 4)]
    ordinary += [[0, 10, 20, 30, 40, 50, 100, 150, 200], [0, 0.25, 0.5, 1, 1.5, 2, 4], [1, 2, 5, 10, 20, 50, 100, 200]]
    ordinary += [[100 * burst + at for burst in range(1, 4) for at in range(20)], [0, 15, 30, 45, 100]]
    ordinary += [rng.integers(1, gap, size).cumsum() for gap in (5, 30, 90) for size in (4, 8, 30) for _ in range(5)]
    for times in ordinary:
        assert_array_equal(read(series(times), decimal=".").times, times)


def test_a_clock_past_midnight_is_not_to_be_sorted(read):
    with pytest.raises(TableError, match="started anew"):
        read(series(["2330", "2345", "0000", "0015"]), date_format="%H%M")


@pytest.mark.parametrize("mark", "-/")
def test_financial_years(read, mark):
    def years(last):
        return series([f"{year}{mark}{year - 1999:02}" for year in range(2008, last)], "Financial year")

    with pytest.raises(TableError, match="financial year or a month") as caught:
        read(years(2012))
    as_years, as_months = advised(caught.value)
    assert read(years(2012), **dict([as_years])).times.tolist() == [2008, 2009, 2010, 2011]
    assert read(years(2012), **dict([as_months])).index.month.tolist() == [9, 10, 11, 12]
    assert read(years(2015)).times.tolist() == list(range(2008, 2015))
    assert read(series([f"2011{mark}11", f"2011{mark}12"])).times.tolist() == [0, 30]


@pytest.mark.parametrize("options", [{}, {"across": "months"}])
@pytest.mark.parametrize("names", [APRIL_ON, "4,5,6,7,8,9,10,11,12,1,2,3"])
def test_months_across_that_start_in_april(read, names, options):
    def table(*years):
        rows = (f"{year}," + ",".join(f"{12 * at + month}.5" for month in range(12)) for at, year in enumerate(years))
        return "\n".join([f"Year,{names}", *rows])

    with pytest.raises(TableError, match="run past December"):
        read(table(2003, 2004), header=1, **options)
    assert_array_equal(read(table(2003, 2004), header=1, time=False, **options).observations, np.arange(24) + 0.5)
    dated = read(table("2003-04", "2004-05"), header=1, **options)
    assert list(dated.index) == list(pd.date_range("2003-04-01", periods=24, freq="MS"))
    assert_array_equal(dated.observations, np.arange(24) + 0.5)


def test_across_does_not_overrule_the_names(read):
    with pytest.raises(TableError, match="does not fit the column 'Apr-Jun'"):
        read("Year,Apr-Jun,Jul-Sep,Oct-Dec,Jan-Mar\n2020,1,2,3,4\n2021,5,6,7,8\n", across="quarters")


def gauge(start, zone="%Z", shown_in="America/New_York"):
    moments = pd.date_range(start, periods=8, freq="30min", tz="UTC")
    cells = zip(
        moments.tz_convert(shown_in).strftime("%Y-%m-%d %H:%M"),
        moments.tz_convert("America/New_York").strftime(zone),
        strict=True,
    )
    return moments, "when,tz_cd,flow\n" + "".join(f"{time},{zone},{at}\n" for at, (time, zone) in enumerate(cells))


@pytest.mark.parametrize("zone", ["%Z", "%z"])
@pytest.mark.parametrize("start", ["2024-03-10 05:00", "2023-11-05 04:00"])
def test_a_column_of_zones_is_applied(read, start, zone):
    moments, text = gauge(start, zone)
    table = read(text, columns="flow")
    assert list(table.index) == list(moments)
    assert_array_equal(table.observations, range(8))


def test_zones_that_cannot_be_applied_are_pointed_out(read):
    with pytest.warns(FilterWarning, match="do not jump"):
        assert_allclose(read(gauge("2024-03-10 05:00", shown_in="UTC")[1]).times, np.arange(8) / 48)
    unknown = gauge("2023-11-05 04:00")[1].replace("EDT", "summer")
    with pytest.warns(FilterWarning, match="'summer' is not known"), pytest.raises(TableError, match="daylight saving"):
        read(unknown)


def test_places_in_different_zones_stay_separate_series(read):
    rows = (f"2024-01-05 0{hour}:00,{zone},{hour}.5\n" for zone in ("EST", "PST") for hour in range(4))
    with pytest.raises(TableError, match="several series, told apart by 'tz'"):
        read("when,tz,y\n" + "".join(rows))


def test_rows_under_a_merged_year_are_not_to_be_skipped(read):
    with pytest.raises(TableError, match="merged cells") as caught:
        read("Year,Quarter,y\n2021,Q3,5\n,Q4,6\n2022,Q1,7\n,Q2,8\n")
    assert not advised(caught.value)


@pytest.mark.parametrize("name", ["Title", "Label", "Period"])
def test_the_advice_to_keep_the_years_reads_them(read, name):
    text = series([2021, 2022, "2021 JAN", "2021 FEB", "2021 MAR"], name)
    with pytest.raises(TableError, match="Keep the years") as caught:
        read(text)
    table = read(text, **dict(advised(str(caught.value).split(", or the")[0])))
    assert (table.times.tolist(), table.observations.tolist()) == ([2021, 2022], [0.5, 1.5])
