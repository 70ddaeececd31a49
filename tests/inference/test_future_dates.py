"""A forecast goes on at the series' own spacing, and by its own calendar."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxpf
from jaxpf import models
from tests.support import key

WALK = models.local_level(0.5, 1.0, 0.0, 1.0)
pytestmark = pytest.mark.filterwarnings("ignore:The labels of", "ignore:The first step.dt")


def ahead_of(observations, **options):
    return jaxpf.forecast(key(0), WALK, observations, steps=3, paths=16, particles=256, **options)


def series_on(index):
    return pd.Series(np.zeros(len(index)), index, name="flow")


def without_frequency(index):
    return pd.DatetimeIndex(list(index), name="when") if isinstance(index, pd.DatetimeIndex) else index.rename("when")


CALENDARS = {
    "months": pd.date_range("2022-01-01", periods=28, freq="MS"),
    "months of 31 days": pd.date_range("2023-07-01", periods=6, freq="MS"),
    "months with one absent": pd.date_range("2023-01-01", periods=16, freq="MS").delete(11),
    "month ends": pd.date_range("2023-01-31", periods=15, freq="ME").delete(4),
    "mid-months": pd.date_range("2023-01-15", periods=15, freq=pd.DateOffset(months=1)),
    "quarters": pd.date_range("2020-01-01", periods=9, freq="QS"),
    "years": pd.date_range("2017-01-01", periods=9, freq="YS"),
    "weeks": pd.date_range("2024-01-07", periods=9, freq="W").delete(2),
    "working days with a holiday": pd.bdate_range("2024-01-01", "2024-01-23").delete(10),
    "days as the clocks change": pd.date_range("2024-03-20", "2024-04-02", tz="Europe/Berlin").delete(3),
    "hours as the clocks change": pd.date_range("2024-10-26 18:00", periods=11, freq="h", tz="Europe/Berlin").delete(2),
    "periods": pd.period_range("2023Q1", periods=8, freq="Q"),
    "durations": pd.to_timedelta([0, 10, 30, 40, 50, 60, 70], unit="min"),
    "numbered years": pd.Index([1990, 1995, 2000, 2010, 2015, 2020, 2025]),
}


@pytest.mark.parametrize("index", CALENDARS.values(), ids=CALENDARS)
def test_labels_go_on_by_their_own_calendar(index):
    index = without_frequency(index)
    ahead = ahead_of(series_on(index[:-3]))
    assert list(ahead.dates) == list(index[-3:]) and ahead.past_dates.equals(index[:-3])
    assert ahead.to_pandas().index.equals(index[-3:]) and ahead.to_xarray()["observations"].dims == ("path", "when")
    np.testing.assert_array_equal(ahead.times, len(index) + np.arange(-2, 1))


def test_a_monthly_table_steps_by_months(tmp_path):
    series_on(pd.date_range("2023-01-01", periods=13, freq="MS", name="month")).to_csv(tmp_path / "flow.csv")
    table = jaxpf.read_table(tmp_path / "flow.csv")
    ahead = ahead_of(table)
    np.testing.assert_array_equal(ahead.times, 365 + np.cumsum([31, 29, 31]))
    assert list(ahead.dates.astype(str)) == ["2024-02-01", "2024-03-01", "2024-04-01"]
    chosen = pd.to_datetime(["2024-01-02", "2024-01-11", "2024-12-31"])
    assert ahead_of(table, future_times=[366, 375, 730]).dates.equals(chosen)
    np.testing.assert_array_equal(ahead_of(table, future_times=chosen).times, [366, 375, 730])


def test_times_that_are_given_keep_their_meaning():
    months = pd.date_range("2023-01-01", periods=16, freq="MS")
    series, weeks = series_on(months[:13]), np.asarray((months - months[0]).days / 7)
    np.testing.assert_allclose(ahead_of(series, times=weeks[:13]).times, weeks[13:])
    np.testing.assert_allclose(ahead_of(series, times=np.arange(13) / 12).times, np.arange(13, 16) / 12)
    assert list(ahead_of(series, future_times=[14, 16, 25]).dates.month) == [2, 4, 1]
    assert ahead_of(series, future_times=[13.5, 14, 15]).dates is None


@pytest.mark.parametrize("index", [pd.RangeIndex(4), pd.Index(list("abcd"))], ids=["rows", "text"])
def test_other_labels_give_no_dates(index):
    ahead = ahead_of(series_on(index))
    assert ahead.dates is None and list(ahead.to_pandas().index) == [5, 6, 7]


def test_each_series_of_a_panel_goes_on_from_its_own_end():
    days = pd.date_range("2024-01-01", periods=12, name="day")
    panel = jaxpf.Panel({"north": series_on(days[:9]), "south": series_on(days[:5]) + 1})
    ahead = ahead_of(panel)
    assert ahead["north"].dates.equals(days[9:]) and ahead["south"].dates.equals(days[5:8])
    alone = jaxpf.forecast(jax.random.fold_in(key(0), 1), WALK, panel["south"], steps=3, paths=16, particles=256)
    np.testing.assert_array_equal(ahead["south"].observations, alone.observations)
    assert ahead.to_pandas().shape[0] == 6 and ahead.to_xarray()["observations"].shape == (2, 16, 6)
    assert "'south': Forecast of 3 steps" in repr(ahead)


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ([*range(1, 20), 49], [50, 51, 52]),
        ([1, 3, 3, 3, 5, 5, 5], [7, 9, 11]),
        ([*range(0, 700, 7), *range(700, 740)], [740, 741, 742]),
    ],
    ids=["a long last gap", "repeated times", "a new spacing"],
)
def test_a_stream_goes_on_as_the_whole_series_does(times, expected):
    state = jaxpf.init(key(1), WALK, 256)
    for time in times:
        state, _ = jaxpf.step(state, 0.0, time=time)
    np.testing.assert_array_equal(ahead_of(np.zeros(len(times)), times=times).times, expected)
    np.testing.assert_array_equal(jaxpf.forecast(key(0), state, steps=3, paths=16).times, expected)
