import pathlib

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize

from tests.support import kalman


def walk(seed, steps=100):
    generator = np.random.default_rng(seed)
    return 2.5 + np.cumsum(0.02 * generator.normal(size=steps)) + 0.05 * generator.normal(size=steps)


@pytest.fixture
def gauge(cli):
    pd.DataFrame({"level": walk(0)}).to_csv("gauge.csv", index=False)
    return walk(0)


@pytest.mark.slow
def test_a_built_in_model_starts_from_the_data(cli, gauge):
    found = cli("fit gauge.csv --model local_level --json").json
    level, noise, mean, variance = (
        found["params"][name] for name in ("level_variance", "observation_variance", "initial_mean", "initial_variance")
    )

    def value(level, noise):
        return kalman(gauge, a=1, q=level, r=noise, mean=mean, covariance=variance)[2]

    best = -optimize.minimize(lambda u: -value(*np.exp(u)), np.log([4e-4, 25e-4]), tol=1e-2).fun
    assert mean == pytest.approx(gauge[0]) and found["converged"] and best - value(level, noise) < 0.1
    assert 0 < found["standard_errors"]["observation_variance"] < noise / 3


@pytest.mark.slow
def test_filter_names_the_defaults_of_another_series(cli, gauge):
    text = cli("filter gauge.csv --model local_level --initial-mean 2.5 --particles 256").out
    assert "initial_variance, level_variance, observation_variance: from the Nile" in text
    assert "from the Nile" not in cli("filter nile.csv --model local_level --particles 256").out


@pytest.mark.slow
def test_a_report_leads_with_a_fit_that_did_not_converge(cli):
    ran = cli("fit nile.csv --model local_level --level-variance 1e6 --iterations 1 --starts 2 --report fit.html")
    page = pathlib.Path("fit.html").read_text(encoding="utf-8")
    assert ran.code == 3 and 0 < page.index("The fit did not converge") < page.index("The filter at these parameters")


@pytest.mark.slow
def test_groups_are_fitted_together(cli):
    rows = [(name, value) for name, values in {"a": walk(1), "b": walk(2, 60)}.items() for value in values]
    pd.DataFrame(rows, columns=["well", "level"]).to_csv("wells.csv", index=False)
    found = cli("fit wells.csv --model local_level --group well --own observation-variance --json").json
    assert found["free"] == ["level_variance", "observation_variance.a", "observation_variance.b"]
    for name in found["free"][1:]:
        assert abs(found["params"][name] - 0.05**2) < 4 * found["standard_errors"][name]


def test_profile(cli):
    line = "profile nile.csv --model local_level --over observation-variance=9000,24000,9 --fixed level-variance"
    found, flow = cli(f"{line} --json --out profile.csv --plot profile.png").json, pd.read_csv("nile.csv").iloc[:, -1]
    heights = [kalman(flow.values, 1, 1469.1, 1, r, 1120, 15099)[2] for r in (*found["interval"], found["estimate"])]
    np.testing.assert_allclose(heights[2] - np.array(heights[:2]), 1.92, atol=4 * max(found["log_likelihood_error"]))
    assert len(pd.read_csv("profile.csv")) == 9 and pathlib.Path("profile.png").stat().st_size > 1000


@pytest.mark.slow
def test_sample_says_when_it_needs_more_and_goes_on_from_its_file(cli):
    pytest.importorskip("arviz")
    line = "sample nile.csv --model local_level --prior 'level-variance=LogNormal(7,1)' --particles 128 --out draws.nc"
    first = cli(f"{line} --draws 10")
    assert first.code == 3 and "Not converged" in first.out
    low, high = cli(f"{line} --draws 1000 --json").json["params"]["level_variance"]["interval"]
    assert 100 < low < 1469 < high < 10_000
    assert xr.load_dataset("draws.nc", group="posterior", engine="h5netcdf").sizes == {"chain": 4, "draw": 1000}


@pytest.mark.slow
def test_sample_takes_the_method_and_prints_the_evidence(cli):
    pytest.importorskip("arviz")
    line = "sample nile.csv --model local_level --prior 'level-variance=LogNormal(7,1)' --method smc2"
    few = cli(f"{line} --draws 10")
    assert few.code == 3 and "log-evidence" in few.out and "Raise --draws" in few.out
    found = cli(f"{line} --draws 100 --json").json
    assert found["method"] == "smc2" and -641 < found["log_evidence"] < -638 and found["log_evidence_error"] < 0.3


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("profile --over level-variance=1", "NAME=LOW,HIGH"),
        ("profile --over level-variance=9,1", "lower end first"),
        ("profile --over level=1,9", "not a parameter"),
        ("sample --prior level-variance=open('x','w')", "NAME=LAW(NUMBERS)"),
        ("sample --prior level-variance=Normal(1,2) --out draws.csv", "End it with .nc"),
    ],
)
def test_mistakes(cli, line, words):
    command, options = line.split(" ", 1)
    ran = cli(f"{command} nile.csv --model local_level {options}")
    assert ran.code == 2 and words in ran.err
