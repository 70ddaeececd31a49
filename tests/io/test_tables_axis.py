"""Dates become numbers on one axis, whichever series or file they are in."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpf
from jaxpf import distributions as dist

TOWNS = "date,town,y\n2024-01-15,Elm,3\n2024-01-22,Elm,4\n2024-01-01,Ash,1\n2024-01-08,Ash,2\n"


def test_towns_that_start_apart_read_one_covariate_at_their_own_dates(read):
    days = np.arange(40)
    heat = 5 * np.sin(days / 4)
    seen = {"Ash": days[:25], "Elm": days[14:]}
    noise = {town: np.random.default_rng(len(own)).normal(size=len(own)).round(3) for town, own in seen.items()}
    lines = [
        f"{pd.Timestamp('2024-03-01') + pd.Timedelta(days=day):%Y-%m-%d},{town},{heat[day] + error}"
        for town, own in seen.items()
        for day, error in zip(own, noise[town], strict=True)
    ]
    covariate = jaxpf.interpolate(days, heat)
    model = jaxpf.Model(
        initial=lambda p: dist.Normal(0.0, 1.0),
        transition=lambda p, x, step: dist.Normal(0.0, 1.0),
        observation=lambda p, x, step: dist.Normal(covariate(step.time), 1.0),
    )
    panel = read("\n".join(["date,town,y", *lines]), group="town")
    exact = sum(stats.norm.logpdf(errors).sum() for errors in noise.values())
    assert jaxpf.log_likelihood(jax.random.key(0), model, panel, 16) == pytest.approx(exact, abs=1e-3)


def test_the_origin_is_the_earliest_date_of_any_series(read):
    panel = read(TOWNS, group="town", time_unit="weeks")
    assert [table.times.tolist() for table in panel.values()] == [[2, 3], [0, 1]]
    for table in panel.values():
        assert (table.origin, table.time_unit) == (pd.Timestamp("2024-01-01"), "weeks")
        assert list(table.origin + table.times * table.unit) == list(table.index)


@pytest.mark.parametrize("origin", ["2024-01-01", pd.Timestamp("2024-01-01"), np.datetime64("2024-01-01")])
def test_a_given_origin_puts_another_table_on_that_axis(read, origin):
    assert read(TOWNS, where={"town": "Elm"}, origin=origin).times.tolist() == [14, 21]
    assert read("date,y\n2023-12-31T12:00Z,1\n", origin=origin).times.tolist() == [-0.5]


def test_times_of_day_have_an_origin_too(read):
    assert read("time,y\n09:00,1\n10:30,2\n", origin="08:00:00", time_unit="hours").times.tolist() == [1, 2.5]


@pytest.mark.parametrize(
    ("text", "origin", "message"),
    [
        ("date,y\n2024-01-01,1\n", "01/02/2024", "Write it as 2024-01-31"),
        ("date,y\n2024-01-01,1\n", 2024, "Write it as 2024-01-31"),
        ("date,y\n2024-01-01,1\n", "2024-01-01T00:00Z", "has a time zone"),
        ("t,y\n1,1\n", "2024-01-01", "times are numbers"),
        ("y\n1\n", "2024-01-01", "no time was read"),
    ],
)
def test_an_origin_that_cannot_apply_is_refused(read, text, origin, message):
    with pytest.raises(jaxpf.TableError, match=message):
        read(text, origin=origin)
