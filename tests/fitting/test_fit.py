import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import optimize

import jaxpf
from jaxpf import distributions as dist
from jaxpf import models
from tests.support import kalman, key, linear_data

NILE = jaxpf.data.nile()


def exact(level, noise):
    return kalman(NILE, a=1, q=float(level), r=float(noise), mean=1120, covariance=15099)[2]


@pytest.fixture(scope="module")
def top():
    return np.exp(optimize.minimize(lambda u: -exact(*np.exp(u)), np.log([1469, 15099]), tol=1e-2).x)


@pytest.fixture(scope="module")
def maximum(top):
    return exact(*top)


def exact_errors(top):
    """From the curvature in the log-variances, by central differences."""
    steps = 0.05 * np.eye(2)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [[sum(s * t * exact(*top * np.exp(s * a + t * b)) for s, t in signs) for a in steps] for b in steps]
    return top * np.sqrt(np.diag(np.linalg.inv(-np.array(hessian) / (4 * 0.05**2))))


@pytest.mark.parametrize("factor", [10, 0.1])
def test_nile_with_the_defaults(factor, top, maximum):
    fitted = jaxpf.fit(key(0), models.local_level(1469.1 * factor, 15099.0 * factor), NILE)
    reached = exact(fitted.params["level_variance"], fitted.params["observation_variance"])
    assert fitted.converged and maximum - reached < 0.1
    assert abs(fitted.log_likelihood - reached) < 4 * fitted.log_likelihood_error
    names = ["level_variance", "observation_variance"]
    relative = [fitted.standard_errors[name] / fitted.params[name] for name in names]
    np.testing.assert_allclose(relative, exact_errors(top) / top, rtol=0.2)
    assert fitted.params["initial_mean"] == 1120 and "1120 (fixed)" in str(fitted)
    assert fitted.trace.params["level_variance"].shape == fitted.trace.log_likelihood.shape
    np.testing.assert_allclose(fitted.trace.params["level_variance"][0], 1469.1 * factor, rtol=1e-5)


def test_a_fit_that_is_cut_short_says_so(capsys):
    fitted = jaxpf.fit(key(0), models.local_level(1e9, 1e10), NILE, iterations=3, progress=True)
    assert not fitted.converged and "still rises along" in fitted.message and "Raise iterations" in fitted.message
    assert len(fitted.trace.log_likelihood) == 3 and fitted.standard_errors is None
    assert "/3" in capsys.readouterr().err


def test_a_start_that_explains_nothing_is_an_error():
    with pytest.raises(ValueError, match="not finite at the start"):
        jaxpf.fit(key(0), models.local_level(initial_variance=-1.0), NILE, 1024)


@pytest.mark.slow
def test_own_model_of_deviations_with_several_starts_and_another_optimiser(maximum):
    model = jaxpf.Model(
        lambda p: dist.Normal(p["start"], 15099**0.5),
        lambda p, x, step: dist.Normal(x, p["sd"][0]),
        lambda p, x, step: dist.Normal(x, p["sd"][1]),
        {"sd": jnp.array([1.0, 1.0]), "start": 1120},
    )
    starts = [{"sd": np.array([120.0, 390.0])}, {"sd": np.array([12.0, 39.0])}]
    fitted = jaxpf.fit(key(0), model, NILE, 500, starts=starts, optimizer=optax.rmsprop(0.1))
    assert fitted.params["start"] == 1120 and "2 of 2 starts" in fitted.message
    assert fitted.log_likelihood == max(each.log_likelihood for each in fitted.starts)
    for each in fitted.starts:
        assert each.converged and maximum - exact(*each.params["sd"] ** 2) < 0.1


@pytest.mark.slow
def test_an_optimiser_that_holds_a_key(maximum):
    noisy = optax.noisy_sgd(3.0, eta=1e-4, key=key(1))
    fitted = jaxpf.fit(key(0), models.local_level(5000.0, 5000.0), NILE, 500, optimizer=noisy)
    assert fitted.method == "gradient"
    assert maximum - exact(fitted.params["level_variance"], fitted.params["observation_variance"]) < 0.1


def test_a_held_mean_that_the_data_contradict_is_not_convergence():
    series = 2.5 + 0.05 * np.random.default_rng(0).normal(size=100)
    fitted = jaxpf.fit(key(0), models.local_level(), series, 2048)
    assert not fitted.converged and "initial_mean is held" in fitted.message


def shifted(s, c, r):
    return jaxpf.Model(shifted_initial, shifted_transition, shifted_observation, {"s": s, "c": c, "r": r})


def shifted_initial(p):
    return dist.Normal(0.0, 1.0)


def shifted_transition(p, x, step):
    return dist.Normal(0.9 * x, p["s"])


def shifted_observation(p, x, step):
    return dist.Normal(x + p["c"], p["r"])


@pytest.mark.slow
@pytest.mark.parametrize("start", [(1e-4, 3.0, 1.0), (0.7, 3.0, 0.01)])
def test_a_parameter_that_starts_far_too_small_moves(start):
    ys = linear_data(50) + 3

    def value(s, c, r):
        return kalman(ys - float(c), q=float(s) ** 2, r=float(r) ** 2)[2]

    best = -optimize.minimize(lambda u: -value(*u), [0.7, 3, 1], tol=1e-2).fun
    fitted = jaxpf.fit(key(0), shifted(*start), ys)
    assert fitted.converged and best - value(**fitted.params) < 0.15


@pytest.mark.slow
def test_a_panel_with_a_shared_and_an_own_parameter():
    series = {"long": linear_data(70, seed=1) + 3, "short": linear_data(40, seed=2) - 5}

    def value(s, long, short):
        return sum(
            kalman(ys - float(c), q=float(s) ** 2)[2] for ys, c in zip(series.values(), (long, short), strict=True)
        )

    best = -optimize.minimize(lambda u: -value(*u), [0.7, 3, -5], tol=1e-2).fun
    model = shifted(2.0, jaxpf.Panel({"long": 1.0, "short": 1.0}), 1.0)
    fitted = jaxpf.fit(key(0), model, jaxpf.Panel(series), fixed=["r"])
    assert fitted.converged and best - value(fitted.params["s"], **fitted.params["c"]) < 0.15


@pytest.mark.slow
def test_the_flu_ends_near_the_published_maximum():
    """The gradient points away from it. The published value is -73.55."""
    fitted = jaxpf.fit(key(0), models.flu(2.0, 1.0, 0.9), jaxpf.data.flu())
    assert fitted.log_likelihood + 2 * fitted.log_likelihood_error > -74.3


@pytest.mark.slow
def test_a_simulator_is_not_tried_on_values_that_it_may_never_return_from():
    def thinned(p, x, step):
        def draw(key):
            return jax.random.binomial(key, x, -jnp.expm1(-p["rate"])) + 20

        return dist.Simulator(draw)

    model = jaxpf.Model(lambda p: dist.Dirac(40.0), thinned, lambda p, x, step: dist.Poisson(x), {"rate": 3.0})
    counts = np.random.default_rng(0).poisson(40, 30)  # the level is 20 exp(rate)
    fitted = jaxpf.fit(key(0), model, counts, 256)
    assert "each kept its sign" in fitted.message
    assert abs(fitted.params["rate"] - np.log(2)) < 4 * fitted.standard_errors["rate"] < 0.3
    with pytest.raises(ValueError, match=r'(?s)test_fit.py.*rate.*method="iterated"'):
        jaxpf.fit(key(0), model, counts, 256, method="gradient")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fixed": ["level"]}, "not a parameter. Choose from initial_mean"),
        ({"fixed": ["level_variance", "observation_variance"]}, "nothing to fit"),
        ({"bounds": {"level_variance": (0, 1)}}, "outside its bounds"),
        ({"bounds": {"level_variance": (5000, 1)}}, "lower one first"),
        ({"bounds": {"level_variance": 3}}, "must be a pair"),
        ({"starts": [{"level_variance": -1.0}]}, "not inside its bounds"),
        ({"starts": [{"initial_mean": 0.0}]}, "held fixed"),
        ({"starts": 0}, "at least 1"),
        ({"starts": 10**7}, "Ask for fewer"),
        ({"starts": pd.DataFrame({"level": [1.0]})}, "not a parameter"),
        ({"starts": [{}], "box": {"level_variance": (1, 2)}}, "Make starts a count"),
        ({"box": {"level_variance": (-1, 2)}}, "outside its bounds"),
        ({"box": {"level_variance": (1, None)}}, "no finite range"),
        ({"box": {"initial_mean": (1, 2)}}, "held fixed"),
        ({"fixed": "level_variance[1]"}, "has shape"),
        ({"walk": {"level_variance": -1}}, "walk of level_variance must be"),
        ({"walk": 0.1, "method": "gradient"}, "walk is for iterated filtering"),
        ({"cooling": 2}, "cooling"),
        ({"passes": 10**9}, "iterations allows 2,000"),
        ({"executor": "dask"}, "Dask client"),
        ({"out": "no/such/folder.nc"}, "cannot be written"),
        ({"optimizer": optax.adam}, "optax optimiser"),
        ({"method": "newton"}, "one of auto, iterated, gradient"),
        ({"learning_rate": 0.1}, "Unknown option"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxpf.fit(key(0), models.local_level(), NILE, 500, **options)


@pytest.mark.slow
def test_a_profile_has_the_exact_interval(top, maximum):
    def fall(noise):
        return maximum + optimize.minimize_scalar(lambda u: -exact(np.exp(u), noise), (6, 8), tol=1e-3).fun

    values = np.linspace(7000, 27_000, 11)
    found = jaxpf.profile(key(0), models.local_level(), NILE, "observation_variance", values)
    assert found.converged and 1.92 < found.cutoff < 2.1
    error = np.median(found.log_likelihood_error)
    assert found.interval[0] < top[1] < found.interval[1]
    for end in found.interval:
        assert abs(fall(end) - 1.92) < 0.1 + 4 * error  # a fit may stop 0.1 below its top
    assert jaxpf.plots.profile(found).axes[0].get_xlabel() == "observation_variance"


def test_a_profile_that_does_not_reach_an_end_says_so():
    values = np.linspace(14_000, 18_000, 5)
    found = jaxpf.profile(key(0), models.local_level(), NILE, "observation_variance", values, fixed="level_variance")
    assert not found.converged and "do not reach" in found.message and found.interval == (0, np.inf)


@pytest.mark.parametrize(
    ("name", "values", "words"),
    [
        ("level_variance", np.linspace(-1000, 3000, 5), "leave the range of level_variance, 0 to inf"),
        ("level_variance", range(10**12), "Ask for fewer"),
        ("level_variance", [1, 2, 3, 3, 3], "at least 5 different"),
    ],
)
def test_bad_profiles(name, values, words):
    with pytest.raises(ValueError, match=words):
        jaxpf.profile(key(0), models.local_level(), NILE, name, values)
