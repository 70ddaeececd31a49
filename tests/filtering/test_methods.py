"""The Laplace proposal, quasi-Monte Carlo and Rao-Blackwellisation, against exact answers."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxpf
from jaxpf import control, models
from jaxpf import distributions as dist
from tests.inference.reference import slope
from tests.support import assert_calibrated, assert_mean, assert_unbiased, kalman, key, keys, linear_data

LINEAR, LAPLACE, QUASI = models.linear_gaussian(), {"proposal": "laplace"}, {"quasi": True}
YS = np.where(np.arange(30) == 7, np.nan, linear_data(30))
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def many(model, ys, particles, runs=200, **options):
    """From Python, where one small program serves every run."""
    results = [jaxpf.run(each, model, ys, particles, **options) for each in keys(runs)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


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


def _counted(p, x, step):
    return dist.Poisson(jnp.exp(x + 4))


@pytest.mark.parametrize(
    ("observation", "density", "most"),
    [
        (_counted, lambda y, x: stats.poisson.pmf(y, np.exp(x + 4)), 0.2),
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


STAY, GAINS, NOISES, OFFSETS = 0.8, np.array([0.9, -0.3]), np.array([0.3, 1.5]), np.array([0.0, 1.0])


def _switch(p, x, step):
    def state(drawn):
        regime = jnp.where(drawn[0] == 1, x["regime"], 1 - x["regime"])
        return {"regime": regime, "level": p["gains"][regime] * x["level"] + p["noises"][regime] * drawn[1]}

    return dist.Transformed((dist.Categorical(jnp.stack([1 - p["stay"], p["stay"]])), dist.Normal()), state)


SWITCHING = jaxpf.Model(
    lambda p: {"regime": dist.Dirac(0), "level": dist.Normal()},
    _switch,
    lambda p, x, step: dist.Normal(x["level"] + jnp.asarray(OFFSETS)[x["regime"]], 0.4),
    {"stay": STAY, "gains": GAINS, "noises": NOISES},
)
SHORT = np.array([0.3, 2.9, np.nan, -1.2, -0.9, 0.1, 2.2, 1.0])


def enumerated(stay=STAY):
    """The log-likelihood, and the last level's mean and variance, from a Kalman filter for each path of regimes."""
    regimes = np.array(list(itertools.product([0, 1], repeat=len(SHORT))))
    log_chances = np.log(np.where(np.diff(regimes, prepend=0) == 0, stay, 1 - stay)).sum(1)
    mean, variance = 0.0, 1.0
    for y, regime in zip(SHORT, regimes.T, strict=True):
        mean, variance = GAINS[regime] * mean, GAINS[regime] ** 2 * variance + NOISES[regime] ** 2
        if not np.isnan(y):
            miss, spread = y - mean - OFFSETS[regime], variance + 0.16
            log_chances += stats.norm.logpdf(miss, 0, spread**0.5)
            mean, variance = mean + variance / spread * miss, variance * 0.16 / spread
    chances = special.softmax(log_chances)
    return special.logsumexp(log_chances), chances @ mean, chances @ (variance + mean**2) - (chances @ mean) ** 2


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


@pytest.mark.slow
@pytest.mark.parametrize("options", [LAPLACE, QUASI, {"marginalise": "level"}], ids=str)
def test_gradients(options):
    """The gradient of the likelihood, unlike that of its log, is unbiased at any count."""
    if "marginalise" in options:
        at, ys, exact = STAY, SHORT, lambda stay: enumerated(stay[0])[0]
    else:
        at, ys, exact = 0.6, YS[:10], lambda a: kalman(YS[:10], a[0])[2]

    def value(parameter, key):
        switching = SWITCHING.replace(params=SWITCHING.params | {"stay": parameter})
        return jaxpf.log_likelihood(
            key, switching if ys is SHORT else models.linear_gaussian(parameter), ys, 64, **options
        )

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value), (None, 0)))(at, keys(400))
    assert_mean(np.exp(values - exact([at])) * slopes, slope(exact, np.array([at]))[0])


def scalar(transition, observation=lambda p, x, step: dist.Normal(x, 1.0)):
    return jaxpf.Model(lambda p: dist.Normal(), transition, observation)


SIMULATED = scalar(lambda p, x, step: dist.Simulator(lambda key: x + jax.random.normal(key)))
ALL = {"marginalise": True}


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (SIMULATED, LAPLACE, "needs a Gaussian transition"),
        (scalar(lambda p, x, step: dist.StudentT(3.0, x)), LAPLACE, "needs a Gaussian transition"),
        (models.stochastic_growth(), {"lookahead": "laplace"}, "linear in that noise"),
        (SWITCHING, {"lookahead": "laplace"}, "all Gaussian"),
        (LINEAR, {"proposal": "optimal"}, '"laplace" or None'),
        (SIMULATED, QUASI, "come from a key"),
        (scalar(lambda p, x, step: dist.EulerMaruyama(x, jnp.sin, substeps=3)), QUASI, "from a loop"),
        (models.linear_gaussian(0.9, 1.0, np.ones((1, 20)), 1.0), QUASI, "this one has 20"),
        (LINEAR, QUASI | {"resampling": "multinomial", "error_bars": True}, "no error bars"),
        (models.stochastic_growth(), ALL, "transition is not linear"),
        (scalar(lambda p, x, step: dist.Normal(x + (x > 0), 1.0)), ALL, "transition is not linear"),
        (models.stochastic_volatility(), ALL, "spread depends on it"),
        (LINEAR.replace(observation=_counted), ALL, "observation is no dist.Normal"),
        (SWITCHING, ALL, "holds integers"),
        (SWITCHING, {"marginalise": "slope"}, "'slope', which is no array.*'level', 'regime'"),
        (
            jaxpf.Model(
                lambda p: (dist.Normal(), dist.Normal()),
                lambda p, x, step: (dist.Normal(x[0] + x[1], 1.0), dist.Normal(x[1], 1.0)),
                lambda p, x, step: dist.Normal(x[0], 1.0),
            ),
            {"marginalise": 1},
            "the rest depends on it",
        ),
        (LINEAR, ALL | LAPLACE, "takes no proposal"),
        (LINEAR, ALL | {"history": True}, "draws of the whole state"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_model_that_cannot_be_served_is_told_why(model, options, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda: jaxpf.run(key(0), model, np.ones(3), 16, **options))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "advice", "options"),
    [
        (SWITCHING, "marginalise='level'", {"marginalise": "level"}),
        (
            scalar(lambda p, x, step: dist.Normal(jnp.sin(x), 1.0), lambda p, x, step: dist.Normal(x, 0.02)),
            '"laplace"',
            LAPLACE,
        ),
        (models.stochastic_volatility(), "quasi=True", QUASI),
    ],
)
def test_estimate_names_the_method_that_would_help(model, advice, options):
    ys = jaxpf.simulate(key(0), model, 100)[1]
    settings = {"tolerance": 0.02, "budget": 2e6}
    with pytest.warns(jaxpf.FilterWarning, match=advice):
        plain = jaxpf.estimate(key(0), model, ys, **settings)
    helped = jaxpf.estimate(key(0), model, ys, tolerance=0.02, **options)
    assert helped.converged and 3 * helped.unit_deviation_count < plain.unit_deviation_count


@pytest.mark.slow
@pytest.mark.parametrize("options", [LAPLACE | QUASI, ALL], ids=str)
def test_fit_takes_them(options):
    flow = jaxpf.data.nile()
    fitted = jaxpf.fit(key(0), models.local_level(500.0, 30_000.0), flow, 256, **options)
    best, found = (jaxpf.kalman_filter(model, flow).log_likelihood for model in (models.local_level(), fitted.model))
    assert fitted.converged and found > best - 0.15


@pytest.mark.slow
def test_smoothing_with_them():
    ys = linear_data(6)
    covariance = 0.9 ** abs(np.subtract.outer(*2 * [np.arange(6)])) * 0.5 / 0.19
    model, exact = (
        models.linear_gaussian(initial_covariance=0.5 / 0.19),
        covariance @ np.linalg.solve(covariance + np.eye(6), ys),
    )
    for options in (LAPLACE | {"lag": 5}, QUASI | {"paths": 64}):
        found = jax.jit(
            jax.vmap(functools.partial(jaxpf.smooth, model=model, observations=ys, particles=512, **options))
        )(keys(60))
        assert_mean(np.exp(found.log_likelihood - found.log_likelihood.mean())[:, None] * (found.mean - exact), 0)


def test_a_planned_schedule_puts_particles_on_the_hard_step():
    ys = np.where(np.arange(30) == 20, 5.0, np.nan_to_num(YS) / 2)
    plan = control.Schedule.from_pilot(jaxpf.run(key(1), LINEAR, ys, control.Fixed(2000)), 100)
    counts = np.array([count for _, count in plan.changes])
    assert counts.argmax() == 20 and counts.mean() == pytest.approx(100, abs=0.5)
    planned, even = (many(LINEAR, ys, each, keep=()).log_likelihood for each in (plan, 100))
    assert_unbiased(planned, kalman(ys)[2])
    assert stats.f.cdf(planned.var() / even.var(), 199, 199) < 0.01


def test_candidate_models_share_a_budget_by_their_evidence():
    candidates, prior = (
        {"right": LINEAR, "wide": models.linear_gaussian(observation_covariance=2.5)},
        {"right": 1, "wide": 3},
    )
    exact = np.array([kalman(YS)[2], kalman(YS, r=2.5)[2]])
    found = jax.vmap(lambda key: jaxpf.compare_models(key, candidates, YS, 512, prior=prior))(keys(200))
    right, wide = found.results.values()
    assert (right.num_particles + wide.num_particles == 512).all() and (right.num_particles[:, 0] == 25 + 115).all()
    np.testing.assert_allclose(wide.num_particles[:, 1:], 25 + 462 * found.probability["wide"][:, :-1], atol=1.1)
    assert_unbiased(right.log_likelihood, exact[0])
    assert_unbiased(wide.log_likelihood, exact[1])
    odds = right.log_likelihood - wide.log_likelihood - np.log(3)
    np.testing.assert_allclose(found.probability["right"][:, -1], special.expit(odds), atol=1e-4)
    with pytest.raises(ValueError, match="a probability for each model"):
        jaxpf.compare_models(key(0), candidates, YS, 512, prior={"right": 1})


@pytest.mark.slow
def test_a_candidate_can_come_back():
    candidates = {name: models.linear_gaussian(0.0, 0.1, 1.0, r) for name, r in (("calm", 0.1), ("wild", 9.0))}
    ys = np.random.default_rng(0).normal(size=90) * np.repeat([0.4, 3, 0.4], 30)
    calm = jaxpf.compare_models(key(0), candidates, ys, 512, switch=0.02).probability["calm"]
    assert np.median(calm[10:30]) > 0.9 and np.median(calm[40:60]) < 0.1 and np.median(calm[70:]) > 0.9
