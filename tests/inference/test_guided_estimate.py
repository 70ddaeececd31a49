"""``estimate`` turns to the optimal proposal where that is exact and the bootstrap filter is dear, and nowhere else."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf import models
from tests.filtering.methods import LAPLACE, SHORT, SIMULATED, SWITCHING, many, scalar
from tests.support import SIGMAS, assert_unbiased, kalman, key

ADAPTED = LAPLACE | {"lookahead": "laplace"}


@pytest.mark.slow
@pytest.mark.parametrize("noise", [1e-4, 1e-9])
def test_a_sharp_sensor_converges_however_sharp(noise):
    model = models.linear_gaussian(1.0, 1.0, 1.0, noise)
    ys = np.asarray(jaxpf.simulate(key(0), model, 200)[1])
    result = jaxpf.estimate(key(0), model, ys, budget=2**27)  # a tenth of what the bootstrap filter needs at 1e-4
    assert result.converged and result.method == ADAPTED and 'proposal="laplace"' in repr(result)
    assert result.to_xarray().attrs["proposal"] == "laplace"
    assert abs(result.log_likelihood - kalman(ys, 1.0, 1.0, r=noise)[2]) < SIGMAS * result.log_likelihood_error


@pytest.mark.slow
def test_ten_coordinates_converge_and_the_count_is_for_the_method():
    model, one = models.linear_gaussian(initial_mean=np.zeros(10)), np.eye(10)
    ys = np.asarray(jaxpf.simulate(key(0), model, 30)[1])
    result, (means, _, exact) = (
        jaxpf.estimate(key(0), model, ys),
        kalman(ys, 0.9 * one, one / 2, one, one, 0 * ys[0], one),
    )
    assert result.converged and abs(result.log_likelihood - exact) < SIGMAS * result.log_likelihood_error
    assert np.sqrt(np.mean(((result.mean - means) / result.mean_error) ** 2)) < 2
    values = many(model, ys, result.unit_deviation_count, 100, keep=(), **result.method).log_likelihood
    assert abs(np.log(values.var())) < SIGMAS * np.sqrt(2 / (result.filters - 1) + 2 / 99)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 6])
def test_a_sensor_too_sharp_for_float32s_curvature_still_gets_a_sound_proposal(size):
    h, one = np.ones((1, size)), np.eye(size)
    model = models.linear_gaussian(one / 2, one, h, 1e-9 * np.eye(1), np.zeros(size), one)
    ys = np.array([[1.0], [-0.5], [2.0]])
    exact = kalman(ys, one / 2, one, h, 1e-9, np.zeros(size), one)[2]
    assert_unbiased(many(model, ys, 256, keep=(), **ADAPTED).log_likelihood, exact)


def sharply(seen):
    return lambda p, x, step: dist.Normal(seen(x), 1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The estimate did not converge")
@pytest.mark.parametrize(
    ("model", "options", "method"),
    [
        (SWITCHING.replace(observation=sharply(lambda x: x["level"])), {}, LAPLACE),
        (SWITCHING.replace(observation=sharply(lambda x: x["level"])), {"guide": False}, {}),
        (scalar(lambda p, x, step: dist.Normal(x, 1.0), sharply(jnp.abs)), {}, {}),
        (scalar(lambda p, x, step: dist.Normal(x, 1.0), sharply(lambda x: (x - 0.3) ** 2)), {}, {}),
        (SIMULATED.replace(observation=sharply(lambda x: x)), {}, {}),
    ],
    ids=["other noise", "forbidden", "two modes", "two smooth modes", "a simulator"],
)
def test_only_what_is_exact_is_chosen(model, options, method):
    assert jaxpf.estimate(key(0), model, np.abs(SHORT), budget=1e6, **options).method == method


@pytest.mark.slow
def test_an_optimal_proposal_loses_no_mode_of_the_first_state():
    model = jaxpf.Model(
        lambda p: dist.Normal(0.1, 1.0), lambda p, x, step: dist.Normal(x**2, 0.3), sharply(lambda x: x)
    )
    grid = np.linspace(-6, 6, 4001)
    exact = np.log(stats.norm.pdf(grid, 0.1) @ stats.norm.pdf(2.0, grid**2, np.hypot(0.3, 1e-3)) * 0.003)
    assert_unbiased(many(model, np.array([2.0]), 256, keep=(), **LAPLACE).log_likelihood, exact)
