"""Rows are read by position, so labels that say otherwise get a warning."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxpf
from jaxpf import models
from tests.support import key

WALK, YS = models.local_level(1.0, 1.0, 0.0, 1.0), np.random.default_rng(0).normal(size=12)
DAYS = pd.date_range("2024-03-25", periods=12)
SKIPPING = DAYS[0] + pd.to_timedelta(np.arange(12) ** 2, "D")


def run(observations, model=WALK, **options):
    return jaxpf.run(key(0), model, observations, 16, **options)


@pytest.mark.parametrize(
    ("index", "words"),
    [
        (DAYS[::-1], "do not increase"),
        (DAYS[[0, *range(11)]], "do not increase"),
        (DAYS[::-1].strftime("%Y-%m-%d"), "do not increase"),
        (pd.Index(np.arange(2011, 1999, -1)), "do not increase"),
        (pd.MultiIndex.from_product([["a", "b"], DAYS[:6]]), "do not increase"),
        (SKIPPING, "unevenly spaced.* Pass times="),
        (SKIPPING.to_period("D"), "unevenly spaced"),
        (SKIPPING - SKIPPING[0], "unevenly spaced"),
        (pd.Index([*range(6), *range(7, 13)]), "unevenly spaced"),
        (pd.bdate_range("2024-01-01", periods=12), "unevenly spaced"),
    ],
)
def test_labels_that_are_out_of_order_or_uneven(index, words):
    with pytest.warns(jaxpf.FilterWarning, match=words) as caught:
        run(pd.Series(YS, index))
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "index",
    [
        *(pd.date_range("2024-01-01", periods=12, freq=freq) for freq in ("W", "MS", "ME", "QS", "YE")),
        DAYS.tz_localize("Europe/Berlin"),
        pd.Index(list("twelve names")),
        pd.Index(np.round(2000 + np.arange(12) / 12, 3)),
    ],
)
def test_even_labels_keep_their_meaning(index):
    with warnings.catch_warnings(action="error"):
        assert run(pd.Series(YS, index)).log_likelihood == run(YS).log_likelihood


def test_trading_days_are_even_to_a_model_without_a_clock():
    with warnings.catch_warnings(action="error"):
        run(pd.Series(YS, pd.bdate_range("2024-01-01", periods=12)), models.stochastic_volatility())


def test_labels_that_disagree_with_each_other():
    series = pd.Series(YS, DAYS)
    with pytest.warns(jaxpf.FilterWarning, match="inputs has the same labels in another order"):
        run(series, inputs={"rain": series[::-1]})
    with pytest.warns(jaxpf.FilterWarning, match="inputs has other labels"):
        run(series.to_xarray(), inputs=xr.Dataset({"rain": series.shift(1, freq="D").to_xarray()}))
    with pytest.warns(jaxpf.FilterWarning, match="times has other labels"):
        run(series, times=pd.Series(np.arange(12), SKIPPING))


@pytest.mark.slow
def test_time_on_the_second_axis_of_a_square_array():
    square = xr.DataArray(np.eye(2), {"gauge": ["a", "b"], "day": DAYS[:2]})
    with pytest.warns(jaxpf.FilterWarning, match="Time runs along day"):
        jaxpf.kalman_filter(models.linear_gaussian(np.eye(2)), square)
