"""What holds of every method of ``sample_posterior``, and what SMC² and particle Gibbs add."""

import functools
import pickle
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from tests.fitting import grids
from tests.fitting.grids import METHODS, SEEN_THROUGH_C, UNCONVERGED, YS, assert_moments, sample
from tests.support import LEVEL, SIGMAS, assert_mean, key

arviz = pytest.importorskip("arviz")
pytestmark = pytest.mark.slow

drawn, exact = functools.cache(sample), functools.cache(grids.one_mode_grid)
SYMMETRIC = {"a": dist.Uniform(-1.0, 1.0), "c": dist.Normal(0.0, 3.0)}


@pytest.mark.parametrize("method", METHODS)
def test_the_draws_match_a_grid(method):
    points, weights, _ = exact()
    assert drawn(method).attrs["converged"] and drawn(method).attrs["method"] == method
    for name in points:
        assert_moments(drawn(method)["posterior"][name], points[name], weights)


@UNCONVERGED
@pytest.mark.parametrize("method", METHODS)
def test_simulation_based_calibration(method):
    """Talts and others (2018). The likelihood's rank is tested too, as draws that ignore the data pass the others."""
    generator, ranks = np.random.default_rng(1), []
    sizes = {"draws": 100} if method == "smc2" else {"draws": 300, "warmup": 80, "starts": 1}
    for seed in range(50):
        a, c = generator.uniform(-1, 1), generator.lognormal(0, 0.5)
        ys = grids.simulated(generator, a, c)
        found = sample(method, ys=ys, seed=seed, chains=1, **sizes)["posterior"]
        all_a, all_c = np.append(a, found["a"]), np.append(c, found["c"])
        quantities = all_a, all_c, grids.kalman_terms(ys, all_a, all_c)[0].sum(0)
        ranks.append([np.mean(each[1:] < each[0]) for each in quantities])
    assert (stats.kstest(np.array(ranks), "uniform").pvalue > LEVEL).all()
    assert_mean((np.array(ranks) - 0.5) ** 2, 1 / 12)


@pytest.mark.parametrize("method", ["pmmh", "gibbs"])
def test_chains_start_in_both_of_two_modes_and_say_that_they_have_not_converged(method):
    ys = grids.simulated(np.random.default_rng(2), 0.5, 4.0)
    with pytest.warns(jaxpf.FilterWarning, match="different modes|R-hat is up to"):
        found = sample(method, ys=ys, prior=SYMMETRIC, draws=300)
    assert not found.attrs["converged"] and 0 < (found["posterior"]["c"] < 0).mean() < 1


def test_smc2_gives_two_modes_half_of_the_mass_each():
    found = sample("smc2", prior=SYMMETRIC)
    is_negative = (found["posterior"]["c"].values < 0) * 1.0
    assert found.attrs["converged"] and abs(is_negative.mean() - 0.5) < SIGMAS * arviz.mcse(is_negative) < 0.1


@UNCONVERGED
def test_chains_begin_at_the_starts_that_are_given():
    ys = grids.simulated(np.random.default_rng(2), 0.5, 4.0)
    found = sample("pmmh", ys=ys, prior=SYMMETRIC, starts=[{"c": -4.0}, {"c": 4.0}, {"c": -3.0}], warmup=10, draws=5)
    assert np.sign(found["posterior"]["c"][:, 0]).values.tolist() == [-1, 1, -1]


def test_the_evidence_and_each_predictive_density_are_exact_within_their_error():
    found, running = drawn("smc2"), exact()[2]
    error = found.attrs["log_evidence_error"]
    assert 0 < error < 0.1 and found["evidence"]["log_predictive"].sum() == pytest.approx(found.attrs["log_evidence"])
    np.testing.assert_allclose(found["evidence"]["log_predictive"].cumsum(), running, atol=SIGMAS * error)


@UNCONVERGED
def test_the_evidence_is_unbiased_and_its_error_is_about_its_spread():
    runs = [sample("smc2", seed=seed, draws=100).attrs for seed in range(20)]
    misses, errors = np.array([(run["log_evidence"] - exact()[2][-1], run["log_evidence_error"]) for run in runs]).T
    assert_mean(np.exp(misses), 1)
    assert LEVEL < stats.chi2.cdf(np.sum((misses / errors) ** 2), len(runs)) < 1 - LEVEL


def test_smc2_takes_in_more_data_but_not_other_data(tmp_path):
    file = tmp_path / "draws.nc"
    first = sample("smc2", ys=YS[:18], out=file)
    with pytest.raises(ValueError, match="a change in the data"):
        sample("smc2", ys=np.append(YS[0] + 1, YS[1:]), out=file)
    later, (points, weights, running) = sample("smc2", out=file), exact()
    np.testing.assert_array_equal(later["evidence"]["log_predictive"][:18], first["evidence"]["log_predictive"])
    assert abs(later.attrs["log_evidence"] - running[-1]) < SIGMAS * later.attrs["log_evidence_error"]
    assert_moments(later["posterior"]["c"], points["c"], weights)
    with pytest.raises(ValueError, match="a change in the data"):
        sample("smc2", ys=YS[:18], out=file)


def test_smc2_raises_a_count_that_is_too_small():
    found = sample("smc2", particles=16, ys=(ys := grids.simulated(np.random.default_rng(2), 0.5, 4.0)))
    assert found.attrs["num_particles"] > 16 and found.attrs["converged"]
    assert (
        abs(found.attrs["log_evidence"] - grids.one_mode_grid(ys)[2][-1]) < SIGMAS * found.attrs["log_evidence_error"]
    )


def test_smc2_takes_in_a_sharp_observation_under_a_vague_prior_by_powers():
    model = SEEN_THROUGH_C.replace(observation=lambda p, x, step: dist.Normal(p["c"], 0.01))
    ys = 5 + 0.01 * np.random.default_rng(0).normal(size=3)
    found = sample("smc2", model, ys, {"c": dist.Normal(0.0, 100.0)}, particles=16)
    evidence = stats.multivariate_normal.logpdf(ys, cov=1e4 + 1e-4 * np.eye(3))
    assert abs(found.attrs["log_evidence"] - evidence) < SIGMAS * found.attrs["log_evidence_error"] < 1
    assert_moments(found["posterior"]["c"], ys.mean() + np.array([-0.01, 0.01]) / 3**0.5, None)


@pytest.mark.parametrize("method", ["gibbs", "smc2"])
def test_paths_have_the_exact_law_of_the_last_state_and_resume_with_the_draws(method):
    points, weights, _ = exact()
    _, mean, variance = grids.kalman_terms(YS, **points)
    found = sample(method, paths=True)
    assert found["posterior"]["states"].shape[2:] == YS.shape
    either_side = np.concatenate([mean - variance**0.5, mean + variance**0.5])
    assert_moments(found["posterior"]["states"][..., -1], either_side, np.tile(weights, 2))
    assert sample(method, paths=True, resume=found)["posterior"].to_dataset().equals(found["posterior"].to_dataset())


@pytest.mark.parametrize("method", METHODS)
def test_ctrl_c_keeps_the_draws_and_they_go_on_as_if_it_had_not_come(method, tmp_path):
    file, done = tmp_path / "draws.nc", [0]

    def update(_, amount):
        done[0] += amount
        if done[0] > (2 if method == "smc2" else 500):
            raise KeyboardInterrupt

    with mock.patch("tqdm.std.tqdm.update", update), pytest.warns(jaxpf.FilterWarning, match="interrupted"):
        kept = sample(method, out=file)
    whole = drawn(method)["posterior"].to_dataset()
    assert not kept["posterior"].to_dataset().equals(whole) and kept["posterior"].sizes["draw"] >= 100
    resumed = sample(method, out=file)
    assert resumed["posterior"].to_dataset().equals(whole)
    assert resumed["log_likelihood"].to_dataset().equals(drawn(method)["log_likelihood"].to_dataset())
    with pytest.raises(ValueError, match=f"method was {method}"):
        sample("pmmh" if method != "pmmh" else "gibbs", out=file)


@pytest.mark.filterwarnings("ignore:Estimated shape", "ignore:For one or more samples")
@pytest.mark.parametrize("method", METHODS)
def test_arviz_reads_the_result_as_it_is(method):
    found, (points, weights, _) = drawn(method), exact()
    assert list(arviz.summary(found).index) == ["a", "c"] == list(arviz.rhat(found).data_vars)
    terms = grids.kalman_terms(YS, **points)[0][~np.isnan(YS)]
    assert found["log_likelihood"]["y"].shape[2] == len(terms)
    left_out = arviz.loo(found)
    elpd = left_out.elpd_loo if hasattr(left_out, "elpd_loo") else left_out.elpd
    assert elpd == pytest.approx(-np.log(np.exp(-terms) @ weights).sum(), abs=0.5)  # its own error is about 0.1


def test_the_result_is_still_a_tree_that_can_be_changed_plotted_and_stored(tmp_path):
    import matplotlib.pyplot as plt

    found = pickle.loads(pickle.dumps(drawn("pmmh")))
    found["posterior"]["product"] = found.posterior["a"] * found.posterior.to_dataset()["c"]
    assert isinstance(found, xr.DataTree) and "/posterior" in found.groups
    assert len(arviz.extract(found.sel(draw=slice(9)), var_names=["a", "product"])["product"]) == 40
    arviz.plot_trace(found, var_names=["a"])
    plt.close("all")
    jaxpf.save_result(tmp_path / "draws.nc", found)
    assert list(arviz.summary(jaxpf.load_result(tmp_path / "draws.nc")).index) == ["a", "c", "product"]


@pytest.mark.parametrize("method", ["gibbs", "smc2"])
def test_a_panel_has_the_product_of_its_series_likelihoods(method):
    points, weights, _ = exact()
    other = grids.simulated(np.random.default_rng(3), 0.7, 2.0, steps=12)
    weights = weights * np.exp(grids.kalman_terms(other, **points)[0].sum(0))
    found = sample(method, ys=jaxpf.Panel({"long": YS, "short": other}))
    assert_moments(found["posterior"]["c"], points["c"], weights)
    assert found["log_likelihood"]["series"].values.tolist() == 29 * ["long"] + 12 * ["short"]


def test_a_forecast_holds_the_parameters_uncertainty():
    points, weights, _ = exact()
    _, mean, variance = grids.kalman_terms(YS, **points)
    a, c = points["a"], points["c"]
    ahead = jaxpf.forecast(key(0), SEEN_THROUGH_C, YS, steps=2, paths=250, particles=512, posterior=drawn("smc2"))
    centre, spread = c * a * a * mean, c * c * (a**4 * variance + a * a + 1) + 1
    assert_mean(ahead.observations[:, 1], centre @ weights)
    assert_mean(ahead.observations[:, 1] ** 2, (centre**2 + spread) @ weights)


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [
        ("nuts", {}, "method must be one of"),
        ("gibbs", {"proposal": "laplace"}, "conditional filter of its own"),
        ("gibbs", {"particles": 1}, "needs others"),
        (
            "gibbs",
            {"model": SEEN_THROUGH_C.replace(transition=lambda p, x, step: dist.Simulator(lambda _: x))},
            "no log_prob",
        ),
        ("smc2", {"filter": jaxpf.filters.Twisted()}, "one at a time"),
        ("smc2", {"filter": jaxpf.filters.EnsembleKalman()}, "is biased"),
        ("smc2", {"starts": 3}, "takes no starts"),
        ("smc2", {"draws": 10**11}, "GiB of memory"),
        ("smc2", {"ys": np.where(np.arange(30) == 4, 1e30, YS)}, "explains the observation of step 5"),
        ("pmmh", {"starts": [{"c": 1.0}], "chains": 2}, "1 points for 2 chains"),
        ("pmmh", {"starts": [{"c": -1.0}]}, "Start it inside"),
        ("pmmh", {"resume": 3}, "resume must be"),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxpf.FilterWarning")
def test_mistakes(method, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        sample(method, **options)
