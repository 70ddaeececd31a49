"""The Laplace proposal, quasi-Monte Carlo and Rao-Blackwellisation, against exact answers."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import control, models
from jaxpf import distributions as dist
from tests.filtering.methods import LAPLACE, LINEAR, QUASI, SHORT, SWITCHING, YS, counted, enumerated, many, slow
from tests.support import assert_calibrated, assert_mean, assert_unbiased, kalman, key, keys, linear_data


def on_grid(ys, grid, first, moves, density):
    chances, total = first / first.sum(), 0.0
    for y in ys:
        joint = chances @ (moves / moves.sum(1, keepdims=True)) * density(y, grid)
        total, chances = total + np.log(joint.sum()), joint / joint.sum()
    return total


@pytest.mark.parametrize(
    "options",
    [
        LAPLACE,
        QUASI,
        slow(LAPLACE | QUASI),
        slow(LAPLACE | {"lookahead": "laplace"}),
        slow(QUASI | {"ess_threshold": 0.5}),
    ],
    ids=str,
)
def test_the_likelihood_is_unbiased_and_varies_less(options):
    found, plain = (many(LINEAR, YS, 100, keep=(), **each).log_likelihood for each in (options, {}))
    assert_unbiased(found, kalman(YS)[2])
    assert stats.f.cdf(found.var() / plain.var(), 199, 199) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("options", [LAPLACE, QUASI, {"marginalise": True}], ids=str)
def test_each_works_with_a_controller_under_jit_and_vmap(options):
    series, rule = linear_data(20, runs=300), control.Uniformity(initial=128, minimum=64, maximum=256, window=5)
    series[:, 3] = np.nan
    result = jax.jit(jax.vmap(lambda key, ys: jaxpf.run(key, LINEAR, ys, rule, capacities=[256], **options)))(
        keys(300), series
    )
    assert len(np.unique(result.num_particles)) == 3
    assert_calibrated(result)
    ratios = np.exp(result.log_likelihood - np.array([kalman(ys)[2] for ys in series]))
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 300**0.5 + 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("options", [LAPLACE, QUASI], ids=str)
def test_a_stream_and_any_padding_give_the_same_run(options):
    whole, state = (
        jaxpf.run(key(0), LINEAR, YS[:9], 48, capacities=[256], **options),
        jaxpf.init(key(0), LINEAR, 48, **options),
    )
    for y in YS[:9]:
        state, _ = jaxpf.step(state, y)
    assert state.log_likelihood == pytest.approx(float(whole.log_likelihood), rel=1e-5)


def test_laplace_is_the_optimal_proposal_from_the_initial_law_on():
    """Its weights depend on the ancestor alone, and at the first step on nothing: even a wide prior costs nothing."""
    model = models.linear_gaussian(0.0, 1.0, 1.0, 1e-2, 0.0, 1.0)
    result = jaxpf.run(key(0), model, YS, 100, keep=(), **LAPLACE)
    assert result.log_likelihood == pytest.approx(kalman(YS, 0.0, 1.0, r=1e-2)[2], abs=1e-3)
    wide, first = models.linear_gaussian(1.0, 0.01, 1.0, 1.0, 0.0, 1e6), np.where(np.arange(30) == 0, 700, np.nan)
    result = jaxpf.run(key(0), wide, first, 100, keep=(), **LAPLACE)
    assert result.log_likelihood == pytest.approx(stats.norm.logpdf(700, 0, (1e6 + 1.01) ** 0.5), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 6])
@pytest.mark.parametrize("options", [LAPLACE, QUASI, {"marginalise": True}], ids=str)
def test_vectors_with_singular_noise_and_partly_missing_rows(size, options):
    generator = np.random.default_rng(size)
    a, root, h = (
        0.5 * np.eye(size) + 0.3 * np.eye(size, k=1),
        generator.normal(size=(size, size - 1)) / 2,
        np.eye(size)[:2],
    )
    q, r, ys = root @ root.T, np.array([[1.0, 0.4], [0.4, 0.8]]), generator.normal(size=(8, 2))
    ys[2, 0] = ys[4] = np.nan
    means, variances, exact = kalman(ys, a, q, h, r, np.zeros(size), np.eye(size))
    model = models.linear_gaussian(a, q, h, r, np.zeros(size), np.eye(size))
    if "marginalise" in options:
        result = jaxpf.run(key(0), model, ys, 1, **options)
        np.testing.assert_allclose([result.mean, result.variance], [means, variances], atol=1e-4)
        assert result.log_likelihood == pytest.approx(exact, abs=1e-4)
    else:
        assert_unbiased(many(model, ys, 256, keep=(), **options).log_likelihood, exact)


@pytest.mark.slow
def test_the_derived_lookahead_leaves_even_weights():
    result = jaxpf.run(key(0), LINEAR, YS, 100, lookahead="laplace", **LAPLACE)
    np.testing.assert_allclose(result.ess, 100, rtol=1e-4)


def _squared(p, x, step):
    return dist.Normal(x**2, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("observation", "density", "most"),
    [
        (counted, lambda y, x: stats.poisson.pmf(y, np.exp(x + 4)), 0.2),
        slow(_squared, lambda y, x: stats.norm.pdf(y, x**2, 0.5), 5.0),  # two modes: the defence's bound
    ],
)
def test_laplace_on_nonlinear_observations(observation, density, most):
    model = jaxpf.Model(lambda p: dist.Normal(), lambda p, x, step: dist.Normal(0.5 * x, 1.0), observation)
    ys, grid = np.asarray(jaxpf.simulate(key(1), model, 12)[1]), np.linspace(-7, 7, 1401)
    exact = on_grid(ys, grid, stats.norm.pdf(grid), stats.norm.pdf(grid, 0.5 * grid[:, None]), density)
    found, plain = (many(model, ys, 256, keep=(), **each).log_likelihood for each in (LAPLACE, {}))
    assert_unbiased(found, exact)
    assert found.var() < most * plain.var()


@pytest.mark.slow
@pytest.mark.parametrize("quasi", [False, slow(True)])
def test_marginalising_matches_an_enumeration(quasi):
    exact, mean, variance = enumerated()
    result = many(SWITCHING, SHORT, 200, marginalise="level", quasi=quasi, expectation=lambda x: x["level"] ** 2)
    assert_unbiased(result.log_likelihood, exact)
    weights, levels = np.exp(result.log_likelihood - exact), result.mean["level"][:, -1]  # which remove the means' bias
    assert_mean(weights * (levels - mean), 0)
    assert_mean(weights * (result.variance["level"][:, -1] + levels**2 - variance - mean**2), 0)
    assert_mean(weights * (result.expectation[:, -1] - variance - mean**2), 0)


@pytest.mark.slow
def test_a_frozen_coordinate_is_seen_under_quasi_and_kalman_means_are_not_taken_for_one():
    ys = np.asarray(jaxpf.simulate(key(0), SWITCHING, 200)[1])
    result = jaxpf.run(key(1), SWITCHING, ys, control.Fixed(512), marginalise="level", **QUASI)
    assert result.diversity.min() == 512 and "frozen" not in result.verdict.reason
    constant = jaxpf.Model(
        lambda p: {"x": dist.Normal(), "c": dist.Normal()},
        lambda p, x, step: {"x": dist.Normal(0.9 * x["x"] + 0.1 * x["c"], 0.7), "c": dist.Dirac(x["c"])},
        lambda p, x, step: dist.Normal(x["x"], 1.0),
    )
    assert "frozen" in jaxpf.run(key(1), constant, linear_data(500), control.Fixed(64), **QUASI).verdict.reason


@pytest.mark.slow
def test_a_marginalised_filter_is_saved_and_forecasts(tmp_path):
    state, like = (jaxpf.init(key(seed), SWITCHING, 4096, marginalise="level") for seed in (0, 1))
    for y in SHORT:
        state, result = jaxpf.step(state, y)
    jaxpf.save_state(tmp_path / "filter", state)
    state = jaxpf.load_state(tmp_path / "filter", like)
    spread = state.weights @ (state.particles["level"] - result.mean["level"]) ** 2
    assert spread == pytest.approx(float(result.variance["level"]), rel=4 * (4 / float(result.ess)) ** 0.5)
    with pytest.raises(ValueError, match="option marginalise"):
        jaxpf.load_state(tmp_path / "filter", jaxpf.init(key(0), SWITCHING, 4096))
    ahead = jaxpf.forecast(key(0), LINEAR, YS, steps=1, paths=4000, marginalise=True).observations[:, 0]
    means, variances, _ = kalman(YS)
    assert stats.kstest(ahead, stats.norm(0.9 * means[-1], (0.81 * variances[-1] + 1.5) ** 0.5).cdf).pvalue > 1e-4
