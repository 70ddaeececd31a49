"""A forecast goes on at the series' own spacing, and by its own calendar."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jaxpf
from jaxpf import distributions as dist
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
    "the 1st and the 15th": pd.date_range("2023-01-01", periods=15, freq="SMS"),
    "the 15th and the last": pd.date_range("2023-01-15", periods=15, freq="SME"),
    "Sunday to Thursday": pd.bdate_range("2024-01-09", periods=15, freq="C", weekmask="Sun Mon Tue Wed Thu"),
    "Monday to Thursday": pd.bdate_range("2024-01-01", periods=19, freq="C", weekmask="Mon Tue Wed Thu"),
    "three days a week": pd.bdate_range("2024-01-01", periods=15, freq="C", weekmask="Mon Wed Fri"),
    "working days at Christmas": pd.bdate_range("2023-12-20", "2024-01-10").delete([3, 8]),
    "days with some absent": pd.date_range("2024-01-01", periods=30).delete([3, 8, 19]),
    "periods": pd.period_range("2023Q1", periods=8, freq="Q"),
    "durations": pd.to_timedelta([0, 10, 30, 40, 50, 60, 70], unit="min"),
    "numbered years": pd.Index([1990, 1995, 2000, 2010, 2015, 2020, 2025]),
}


@pytest.mark.parametrize("index", CALENDARS.values(), ids=CALENDARS)
def test_labels_go_on_by_their_own_calendar(index):
    index = without_frequency(index)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The calendar")
        ahead = ahead_of(series_on(index[:-3]))
    assert list(ahead.dates) == list(index[-3:]) and ahead.past_dates.equals(index[:-3])
    assert ahead.to_pandas().index.equals(index[-3:]) and ahead.to_xarray()["observations"].dims == ("path", "when")
    np.testing.assert_array_equal(ahead.times, len(index) + np.arange(-2, 1))


UNTOLD = {
    "no pattern": pd.Timestamp("2024-01-01") + pd.to_timedelta([0, 3, 11, 16, 29, 33, 50, 57], unit="D"),
    "last working days": pd.date_range("2023-01-01", periods=13, freq="BME").delete(4),
    "hours from 8 to 4": pd.date_range(
        "2024-01-01 08:00", periods=24, freq=pd.offsets.BusinessHour(1, start="08:00", end="16:00")
    ),
}


@pytest.mark.parametrize("index", UNTOLD.values(), ids=UNTOLD)
def test_dates_that_are_a_guess_come_with_a_warning(index):
    with pytest.warns(jaxpf.FilterWarning, match="calendar of the series' dates could not be told"):
        ahead_of(series_on(without_frequency(index)))


@pytest.mark.parametrize(
    "index",
    [pd.date_range(end="2024-03-30", periods=5, tz="Europe/London"), pd.bdate_range("2024-01-01", periods=5)],
    ids=["before the clocks change", "before a weekend"],
)
def test_without_times_the_time_stays_the_steps_number(index):
    ahead = ahead_of(series_on(index))
    np.testing.assert_array_equal(ahead.times, [6, 7, 8])
    assert ahead.dates.equals(pd.date_range(index[0], periods=8, freq=index.freq)[5:])


def test_one_row_shows_no_spacing(tmp_path):
    (tmp_path / "flow.csv").write_text("date,site,flow\n2023-01-01,a,1\n2023-02-01,a,1\n2023-02-01,b,1\n")
    with pytest.warns(jaxpf.FilterWarning, match="'b'.*only one time"):
        ahead = ahead_of(jaxpf.read_table(tmp_path / "flow.csv", group="site"))
    assert ahead["b"].dates is None and ahead["a"].dates[0] == pd.Timestamp("2023-03-01")


MONTHS = pd.date_range("2023-01-01", periods=8, freq="MS")
COVARIATES = pd.DataFrame({"price": np.arange(8.0), "heat": 20.0}, MONTHS)
PRICED = jaxpf.Model(
    lambda p: dist.Normal(), lambda p, x, step: dist.Dirac(step.inputs[0]), lambda p, x, step: dist.Normal(x, 10.0)
)


def priced(future, observations=None):
    past = {} if observations else {"inputs": COVARIATES[:5]}
    observations = observations or series_on(MONTHS[:5])
    return jaxpf.forecast(key(0), PRICED, observations, steps=3, paths=4, particles=256, future_inputs=future, **past)


@pytest.mark.slow
def test_the_labels_of_future_inputs_are_checked(tmp_path):
    future = COVARIATES[5:]
    for agreeing in (future, future.to_numpy(), future.reset_index(drop=True), future.set_axis(future.index.date)):
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*future_inputs")
            np.testing.assert_array_equal(priced(agreeing).states[0], [5, 6, 7])
    for wrong, message in [
        (future[["heat", "price"]], r"has the columns \['heat', 'price'\]"),
        (future[::-1], "future_inputs do not increase"),
        (COVARIATES[:3], "its row 2023-01-01 00:00:00 is used for 2023-06-01"),
    ]:
        with pytest.warns(jaxpf.FilterWarning, match=message):
            priced(wrong)
    COVARIATES[:5].assign(flow=0.0).rename_axis("date").to_csv(tmp_path / "flow.csv")
    with pytest.warns(jaxpf.FilterWarning, match="has the columns"):
        priced(future[["heat", "price"]], jaxpf.read_table(tmp_path / "flow.csv", inputs=["price", "heat"]))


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
