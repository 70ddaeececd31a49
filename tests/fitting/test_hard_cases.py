"""Textbook models whose ranges, scales or geometry have misled a fit, against their exact likelihoods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from scipy import signal

import jaxpf
from jaxpf import distributions as dist
from jaxpf import models
from tests.fitting.exact import TOLERANCE, errors, maximise, scalar_kalman
from tests.support import kalman, key, linear_data

pytestmark = pytest.mark.slow
CURVATURE = 0.3  # the relative error allowed in a standard error: four times the 7% that a fit aims at


def numbers(fitted, *names):
    return [np.asarray(fitted.params[name], float) for name in names]


def stationary(one, two, xp):
    variance = (1 - two) / ((1 + two) * ((1 - two) ** 2 - one**2))
    return variance * xp.array([[1, one / (1 - two)], [one / (1 - two), 1]])


def test_a_guess_does_not_cut_an_autoregression_at_1():
    generator = np.random.default_rng(0)
    ys = signal.lfilter([1], [1, -1.5, 0.75], generator.normal(size=200))[-100:] + generator.normal(size=100)
    model = jaxpf.Model(
        lambda p: dist.MultivariateNormal(jnp.zeros(2), stationary(p["one"], p["two"], jnp)),
        lambda p, x, step: dist.Transformed(
            dist.Normal(p["one"] * x[0] + p["two"] * x[1], 1.0), lambda new: jnp.stack([new, x[0]])
        ),
        lambda p, x, step: dist.Normal(x[0], 1.0),
        {"one": 0.5, "two": 0.0},
    )

    def value(one, two):
        first = stationary(one, two, np)
        return kalman(ys, [[one, two], [1, 0]], np.diag([1, 0]), [[1, 0]], 1, [0, 0], first)[2]

    fitted = jaxpf.fit(key(0), model, ys)
    assert fitted.converged and maximise(value, [1.5, -0.75])[1] - value(*numbers(fitted, "one", "two")) < TOLERANCE


NOISE = np.random.default_rng(1).normal(size=100)


def of_noise(level, noise):
    return scalar_kalman(NOISE, 1, level, noise, 0, 1)


def test_a_variance_at_its_bound_is_named_and_spoils_no_other_error():
    top, maximum = maximise(lambda noise: of_noise(0, noise), [1.0])
    assert of_noise(1e-5, *top) < maximum
    fitted = jaxpf.fit(key(0), models.local_level(0.5, 0.5, 0.0, 1.0), NOISE)
    assert fitted.converged and "level_variance is at its bound of 0" in fitted.message
    assert maximum - of_noise(*numbers(fitted, "level_variance", "observation_variance")) < TOLERANCE
    assert fitted.at_bound == {"level_variance": 0} and np.isnan(fitted.standard_errors["level_variance"])
    exact = errors(lambda noise: of_noise(0, noise), top, [0.01])
    np.testing.assert_allclose(fitted.standard_errors["observation_variance"], exact, rtol=CURVATURE)


@pytest.mark.parametrize("values", [np.linspace(0, 0.02, 9), np.geomspace(1e-5, 0.03, 9)])
def test_the_profile_of_that_variance_starts_at_0(values):
    found = jaxpf.profile(key(0), models.local_level(0.5, 0.5, 0.0, 1.0), NOISE, "level_variance", values, passes=0)
    assert found.interval[0] == 0 and "extend" not in found.message
    fall = maximise(lambda r: of_noise(0, r), [1.0])[1] - maximise(lambda r: of_noise(found.interval[1], r), [1.0])[1]
    assert abs(fall - 1.92) < TOLERANCE + 4 * np.median(found.log_likelihood_error)


def around_initial(p):
    return dist.Normal(0.0, 1.0)


def around_transition(p, x, step):
    return dist.Normal(p["a"] * x, p["s"])


def around_observation(p, x, step):
    return dist.Normal(p["gain"] * p["more_gain"] * x + p["m1"] + p["m2"], 1.0)


def around(**values):
    params = {"a": 0.9, "s": 0.7, "m1": 0.0, "m2": 0.0, "gain": 1.0, "more_gain": 1.0} | values
    constraints = dict.fromkeys(params, "real") | {"a": (-1, 1), "s": "positive"}
    return jaxpf.Model(around_initial, around_transition, around_observation, params, constraints=constraints)


SERIES = linear_data(100, seed=3)


def of_series(a, s, mean):
    return scalar_kalman(SERIES - mean, a, s * s, 1, 0, 1)


def test_of_two_means_only_the_sum_is_identified():
    fitted = jaxpf.fit(key(0), around(m1=1.0, m2=2.0), SERIES + 5, free=["s", "m1", "m2"])
    assert fitted.unidentified == (("m1", "m2"),) and "only their sum" in fitted.message
    assert np.isnan(fitted.standard_errors["m1"]) and np.isnan(fitted.standard_errors["m2"])
    top, maximum = maximise(lambda s, mean: of_series(0.9, s, mean), [0.7, 0.1])
    s, m1, m2 = numbers(fitted, "s", "m1", "m2")
    assert maximum - of_series(0.9, s, m1 + m2 - 5) < TOLERANCE
    exact = errors(lambda s, mean: of_series(0.9, s, mean), top, [0.01, 0.01])[0]
    np.testing.assert_allclose(fitted.standard_errors["s"], exact, rtol=CURVATURE)


def test_a_curved_ridge_is_not_identified_either():
    fitted = jaxpf.fit(key(0), around(gain=2.0, more_gain=1.0), SERIES, free=["gain", "more_gain", "m1"])
    assert fitted.unidentified == (("gain", "more_gain"),) and np.isfinite(fitted.standard_errors["m1"])


@pytest.mark.parametrize("seed", range(4))
def test_a_weak_direction_is_told_from_a_flat_one(seed):
    """On a short series the two noises trade off along a bent ridge. A gain and a deviation do so exactly."""
    model = jaxpf.Model(
        lambda p: dist.Dirac(0.0),
        around_transition,
        lambda p, x, step: dist.Normal(p["gain"] * x, p["r"]),
        {"a": 0.3, "s": 1.0, "gain": 1.0, "r": 1.0},
        constraints={"a": (-1, 1), "s": "positive", "gain": "positive", "r": "positive"},
    )
    assert not jaxpf.fit(key(seed), model, SERIES[:60], fixed="gain", passes=0).unidentified
    assert jaxpf.fit(key(seed), model, SERIES[:60], passes=0).unidentified == (("gain", "s"),)


@pytest.mark.parametrize("mean", [3000.0, 100_000.0])
def test_an_offset_changes_nothing(mean):
    fitted = jaxpf.fit(key(0), around(m1=mean), SERIES + mean, free=["a", "s", "m1"])
    a, s, found = numbers(fitted, "a", "s", "m1")
    top, maximum = maximise(of_series, [0.9, 0.7, 0.1])
    assert fitted.converged and maximum - of_series(a, s, found - mean) < TOLERANCE
    exact = errors(of_series, top, [0.003, 0.01, 0.01])
    np.testing.assert_allclose(fitted.standard_errors["s"], exact[1], rtol=CURVATURE)


def test_one_day_reported_as_0_does_not_lose_a_good_start():
    days = np.arange(150)
    counts = np.random.default_rng(0).poisson(20 + 6000 * np.exp(-(((days - 75) / 20) ** 2) / 2)).astype(float)
    counts[72] = 0

    def value(level, noise):
        return scalar_kalman(counts, 1, np.exp(level), np.exp(noise), 20, 1e4)

    top, maximum = maximise(value, [10.0, 12.0])
    start = top + [0.3, 0.15]
    fitted = jaxpf.fit(key(0), models.local_level(*np.exp(start), 20.0, 1e4), counts)
    reached = value(*np.log(numbers(fitted, "level_variance", "observation_variance")))
    assert reached > value(*start) and maximum - reached < 1
    assert fitted.log_likelihood == pytest.approx(maximum, abs=1 + 4 * fitted.log_likelihood_error)


def test_where_the_bootstrap_filter_is_too_noisy_the_twisted_one_finishes(tmp_path):
    model = jaxpf.Model(
        lambda p: dist.Normal(jnp.zeros(5), 1.0),
        lambda p, x, step: dist.Normal(p["a"] * x, p["s"]),
        lambda p, x, step: dist.Normal(x, 0.1),
        {"a": 0.7, "s": 1.0},
        constraints={"a": (-1, 1), "s": "positive"},
    )
    ys = np.asarray(jaxpf.simulate(key(1), model, 40)[1], float)

    def value(a, s):
        return sum(scalar_kalman(column, a, s**2, 0.01, 0, 1) for column in ys.T)

    _, maximum = maximise(value, [0.7, 1.0])
    fitted = jaxpf.fit(key(0), model, ys, passes=5, out=tmp_path / "search.nc")
    assert fitted.converged and "Twisted" in fitted.message
    assert maximum - value(*numbers(fitted, "a", "s")) < 0.3
    assert fitted.log_likelihood == pytest.approx(maximum, abs=0.3)
    assert jaxpf.fit(key(0), model, ys, passes=5, out=tmp_path / "search.nc").message == fitted.message


def decay(solve):
    def transition(p, x, step):
        return dist.Normal(solve(x, p["a"]), 0.5)

    return jaxpf.Model(lambda p: dist.Normal(0.0, 1.0), transition, lambda p, x, step: dist.Normal(x, 0.5), {"a": 1.0})


def by_odeint(x, a):
    return odeint(lambda x, _: -a * x, x, jnp.array([0.0, 1.0]), rtol=1e-4, atol=1e-4)[1]


def by_diffrax(x, a):
    diffrax = pytest.importorskip("diffrax")
    term, steps = diffrax.ODETerm(lambda _, x, a: -a * x), diffrax.PIDController(1e-4, 1e-4)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, x, a, stepsize_controller=steps, max_steps=64).ys[0]


def raising_beyond_1(x, a):
    def rate(a):
        if np.any(a > 1.05):
            raise RuntimeError("too stiff")
        return a

    return x * jnp.exp(-jax.pure_callback(rate, jax.typeof(a), a, vmap_method="expand_dims"))


@pytest.mark.parametrize("solve", [by_odeint, by_diffrax, raising_beyond_1])
def test_an_adaptive_solver_gives_the_fit_of_the_closed_form(solve):
    generator = np.random.default_rng(0)
    ys = signal.lfilter([0.5], [1, -np.exp(-0.3)], generator.normal(size=40)) + 0.5 * generator.normal(size=40)

    def value(a):
        return scalar_kalman(ys, np.exp(-a), 0.25, 0.25, 0, 1)

    fitted = jaxpf.fit(key(0), decay(solve), ys, 128, passes=10)
    assert fitted.converged and maximise(value, [0.3])[1] - value(*numbers(fitted, "a")) < TOLERANCE
    assert ("passed over, where the model raised RuntimeError: too stiff" in fitted.message) == (
        solve is raising_beyond_1
    )


def regimes_initial(p):
    return dist.Categorical(jnp.array([0.5, 0.5]))


def regimes_transition(p, x, step):
    return dist.Categorical(p["P"][x])


def regimes_observation(p, x, step):
    return dist.Normal(2.0 * x, 1.0)


@pytest.mark.parametrize("constraints", [{"P": "simplex"}, {}])
def test_the_rows_of_a_transition_matrix_sum_to_1_and_have_errors(constraints):
    generator, states = np.random.default_rng(0), [0]
    for _ in range(200):
        states.append(int(generator.random() < (0.15, 0.7)[states[-1]]))
    ys = 2.0 * np.array(states[1:]) + generator.normal(size=200)

    def value(up, down):
        belief, total = np.array([0.5, 0.5]), 0.0
        for y in ys:
            belief = belief @ [[1 - up, up], [down, 1 - down]] * np.exp(-((y - np.array([0, 2])) ** 2) / 2)
            belief, total = belief / belief.sum(), total + np.log(belief.sum())
        return total

    functions = regimes_initial, regimes_transition, regimes_observation
    fitted = jaxpf.fit(key(0), jaxpf.Model(*functions, {"P": np.full((2, 2), 0.5)}, constraints=constraints), ys)
    (matrix,), (top, maximum) = numbers(fitted, "P"), maximise(value, [0.15, 0.3])
    np.testing.assert_allclose(matrix.sum(1), 1, rtol=1e-6)
    assert fitted.converged and maximum - value(matrix[0, 1], matrix[1, 0]) < TOLERANCE
    exact = errors(value, top, [0.005, 0.005])
    np.testing.assert_allclose(fitted.standard_errors["P"], np.tile(exact, (2, 1)).T, rtol=CURVATURE)
    assert "P[1,0]" in str(fitted) and ("P is a simplex" in fitted.message) == (not constraints)


def test_a_parameter_of_the_first_state_has_its_error():
    """Its score lies in the first steps and is 0 at the maximum, so the outer product of the scores misses it."""
    ys = 3 + np.cumsum(np.random.default_rng(2).normal(size=100)) + NOISE
    model = models.local_level(1.0, 1.0, 0.0, 0.5)
    fitted = jaxpf.fit(key(0), model, ys, free=["initial_mean", "level_variance"])

    def value(mean, level):
        return scalar_kalman(ys, 1, level, 1, mean, 0.5)

    top, maximum = maximise(value, [3.0, 1.0])
    assert fitted.converged and maximum - value(*numbers(fitted, "initial_mean", "level_variance")) < TOLERANCE
    np.testing.assert_allclose(np.diag(fitted.covariance) ** 0.5, errors(value, top, [0.05, 0.01]), rtol=CURVATURE)


def test_a_guessed_bound_that_binds_is_not_convergence():
    def transition(p, x, step):
        return dist.Simulator(lambda key: jax.random.poisson(key, 20 * jnp.exp(p["b"])).astype(float))

    model = jaxpf.Model(lambda p: dist.Dirac(0.0), transition, lambda p, x, step: dist.Normal(x, 4.0), {"b": 0.1})
    ys = 14 + 5 * NOISE[:20]
    fitted = jaxpf.fit(key(0), model, ys, 128, passes=0)
    assert not fitted.converged and "b ends at 0, a bound that was only guessed" in fitted.message


def test_polio_from_its_maximum_and_from_the_published_guess():
    from benchmarks.fits import polio

    model, cases = polio.load()
    fitted = jaxpf.fit(key(0), model, cases, starts=[polio.MAXIMUM, polio.GUESS], passes=10)
    for each in fitted.starts:
        assert each.converged and each.log_likelihood + 2 * each.log_likelihood_error > polio.PUBLISHED - 1
        assert 0 < each.params["SO_0"] < 1 and 0 < each.standard_errors["sigma_env"] < 0.2


def test_polio_with_almost_no_imported_cases_is_not_called_converged():
    """There three parameters have almost no effect, and the likelihood is 2 below its maximum."""
    from benchmarks.fits import polio

    model, cases = polio.load()
    fitted = jaxpf.fit(key(3), model, cases, box=polio.BOX)
    assert not fitted.converged or fitted.log_likelihood + 2 * fitted.log_likelihood_error > polio.PUBLISHED - 1
