import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from tests.fitting.exact import scalar_kalman
from tests.fitting.grids import assert_moments
from tests.support import SIGMAS, key

arviz = pytest.importorskip("arviz")
pytestmark = pytest.mark.slow

PRIOR = {
    "level_variance": dist.LogNormal(np.log(1000), 1.0),
    "observation_variance": dist.LogNormal(np.log(10_000), 1.0),
}


def exact_moments():
    """The posterior means and deviations of the log-variances, by a Kalman filter at each point of a grid."""
    grid = np.array(np.meshgrid(np.linspace(3, 11, 120), np.linspace(8, 11, 120))).reshape(2, -1)
    (level, noise), mean, variance = np.exp(grid), 1120.0, 15099.0
    total = stats.norm.logpdf(grid.T, np.log([1000, 10_000])).sum(1)
    for y in jaxpf.data.nile():
        spread = variance + level + noise
        total += stats.norm.logpdf(y, mean, np.sqrt(spread))
        mean, variance = y + (mean - y) * noise / spread, (spread - noise) * noise / spread
    weights = np.exp(total - total.max())
    return np.average(grid, 1, weights), np.sqrt(np.diag(np.cov(grid, aweights=weights, ddof=0)))


def sample(prior=PRIOR, **options):
    return jaxpf.sample_posterior(key(0), jaxpf.models.local_level(), jaxpf.data.nile(), prior=prior, **options)


def test_the_draws_have_the_exact_posterior():
    tree = sample()
    logs = np.log(tree["posterior"].to_dataset())
    assert tree.attrs["converged"] and 50 < tree.attrs["num_particles"] < 400
    for name, mean, deviation in zip(PRIOR, *exact_moments(), strict=True):
        assert abs(logs[name].mean() - mean) < SIGMAS * arviz.mcse(logs, method="mean")[name]
        assert abs(logs[name].std() - deviation) < SIGMAS * arviz.mcse(logs, method="sd")[name]


@pytest.mark.filterwarnings("ignore:The chains cannot be said")
def test_paths_have_the_smoothers_mean():
    tree = sample({"level_variance": dist.Uniform(1469.0, 1469.2)}, particles=128, draws=500, warmup=60, paths=True)
    states = tree["posterior"].to_dataset()[["states"]]
    exact = jaxpf.kalman_filter(jaxpf.models.local_level(), jaxpf.data.nile()).smoothed_mean
    error = arviz.mcse(states, method="mean")["states"]
    assert (abs(states["states"].mean(["chain", "draw"]) - np.asarray(exact)) < (SIGMAS + 1) * error).all()


@pytest.mark.filterwarnings("ignore:The chains cannot be said")
def test_a_chain_goes_on_from_a_result_or_a_file_as_if_it_had_not_stopped(tmp_path):
    short, file = {"particles": 128, "warmup": 40}, tmp_path / "chains.nc"
    with pytest.warns(jaxpf.FilterWarning, match="cannot be said to have converged"):
        first = sample(draws=30, out=file, **short)
    assert not first.attrs["converged"]
    whole = sample(draws=90, **short)["posterior"].to_dataset()
    assert sample(draws=90, resume=first, **short)["posterior"].to_dataset().equals(whole)
    assert sample(draws=90, out=file, **short)["posterior"].to_dataset().equals(whole)
    before = file.read_bytes()
    with pytest.raises(ValueError, match="another key, model, prior or data"):
        sample(PRIOR | {"level_variance": dist.LogNormal(5.0, 1.0)}, out=file, **short)
    assert file.read_bytes() == before


@pytest.mark.filterwarnings("ignore:The chains cannot be said")
def test_a_file_is_refused_for_a_late_edit_a_small_change_of_the_data_or_another_setting(tmp_path):
    moved_at, ys = [10], 101_300 + np.arange(40.0) % 3
    model = jaxpf.Model(
        lambda p: dist.Normal(101_300.0, 1.0),
        lambda p, x, step: dist.Normal(x + p["jump"] * (step.number == moved_at[0]), 1.0),
        lambda p, x, step: dist.Normal(x, 2.0),
        {"jump": 0.5},
    )
    settings = {"prior": {"jump": dist.Normal(0.0, 5.0)}, "particles": 32, "draws": 4, "warmup": 4, "chains": 2}

    def sample(ys=ys, **changes):
        return jaxpf.sample_posterior(key(0), model, ys, out=tmp_path / "chains.nc", **settings | changes)

    first = sample()["posterior"].to_dataset()
    others = {"ys": ys + 5, "chains": 3, "warmup": 5, "particles": 33, "resampling": "residual", "ess_threshold": 0.5}
    for name, value in others.items():
        with pytest.raises(ValueError, match="Nothing was changed"):
            sample(**{name: value})
    moved_at[0] = 30
    with pytest.raises(ValueError, match="a change in the model"):
        sample()
    moved_at[0] = 10
    assert sample()["posterior"].to_dataset().equals(first)


@pytest.mark.parametrize("size", ["draws", "warmup", "chains"])
def test_chains_that_cannot_fit_in_memory_are_refused_at_once(size):
    with pytest.raises(ValueError, match="GiB of memory.*Lower chains, warmup or draws"):
        sample(**{size: 10**12})


def test_a_biased_filter_is_refused():
    class Biased(jaxpf.Filter):
        unbiased = False

    with pytest.raises(ValueError, match="that of Biased is biased"):
        sample(filter=Biased())


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        ({}, "dict of names and distributions"),
        ({"level": dist.Normal(0, 1)}, "not a parameter"),
        ({"level_variance": 3.0}, "must be a distribution"),
        ({"level_variance": dist.Uniform(0, 1)}, "no density"),
    ],
)
def test_bad_priors(prior, words):
    with pytest.raises((TypeError, ValueError), match=words):
        sample(prior)


def test_a_file_that_could_not_be_written_or_is_not_its_own_is_refused_at_once(tmp_path):
    with pytest.raises(ValueError, match="folder is missing"):
        sample(out=tmp_path / "absent" / "draws.nc")
    (other := tmp_path / "notes.nc").write_text("notes")
    with pytest.raises(ValueError, match="does not come from sample_posterior"):
        sample(out=other)
    assert other.read_text() == "notes"


@pytest.mark.filterwarnings("ignore:The chains cannot be said")
def test_chains_turn_to_the_twisted_filter_where_the_bootstrap_would_be_dear_and_resume_with_it():
    model, generator = jaxpf.models.local_level(1.0, 1e-4, 0.0, 1.0), np.random.default_rng(0)
    ys = generator.normal(size=60).cumsum() + 0.01 * generator.normal(size=60)
    variances = np.exp(np.linspace(-1.5, 1.5, 200))
    logs = scalar_kalman(ys, 1, variances, 1e-4, 0, 1) + stats.norm.logpdf(np.log(variances))
    settings = {"prior": {"level_variance": dist.LogNormal(0.0, 1.0)}, "warmup": 120}
    first = jaxpf.sample_posterior(key(0), model, ys, draws=10, **settings)
    tree = jaxpf.sample_posterior(key(0), model, ys, draws=400, resume=first, **settings)
    assert tree.attrs["filter"] == "Twisted" and tree.attrs["num_particles"] <= 64
    assert_moments(tree["posterior"]["level_variance"], variances, np.exp(logs - logs.max()))
