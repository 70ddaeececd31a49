"""The prior alone says where a parameter may lie."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxpf
from jaxpf import distributions as dist
from tests.fitting.grids import METHODS, SEEN_THROUGH_C, assert_moments, sample
from tests.support import SIGMAS

arviz = pytest.importorskip("arviz")
numpyro = pytest.importorskip("numpyro.distributions")
pytestmark = pytest.mark.slow


def test_a_coefficient_that_reaches_a_sampler_of_jax_may_change_its_sign():
    model = jaxpf.Model(
        lambda p: dist.Dirac(0),
        lambda p, x, step: dist.Simulator(lambda key: jax.random.poisson(key, 3 * jnp.exp(p["b"]))),
        lambda p, x, step: dist.Normal(x, 1.0),
        {"b": 0.1},
    )
    ys, b, counts = np.array([2.0, 3.5, 1.0, 4.0, 2.5, 2.0]), np.linspace(-3, 3, 601), np.arange(120)
    likelihoods = stats.poisson.pmf(counts, 3 * np.exp(b[:, None])) @ stats.norm.pdf(ys, counts[:, None])
    weights = likelihoods.prod(1) * stats.norm.pdf(b)
    assert weights[b < 0].sum() > 0.65 * weights.sum()
    found = jaxpf.sample_posterior(
        jax.random.key(0), model, ys, prior={"b": dist.Normal(0.0, 1.0)}, particles=32, draws=500
    )
    assert_moments(found["posterior"]["b"], b, weights)


def stationary(first, second):
    """The variance and the first autocorrelation of an AR(2) with unit noise."""
    return (1 - second) / ((1 + second) * ((1 - second) ** 2 - first**2)), first / (1 - second)


def first_law(p):
    variance, correlation = stationary(p["first"], p["second"])
    return dist.MultivariateNormal(jnp.zeros(2), variance * jnp.array([[1, correlation], [correlation, 1]]))


def test_an_autoregression_is_not_cut_where_its_start_would_stop_being_stationary():
    model = jaxpf.Model(
        first_law,
        lambda p, x, step: dist.Normal(jnp.array([p["first"] * x[0] + p["second"] * x[1], x[0]]), jnp.array([1.0, 0])),
        lambda p, x, step: dist.Normal(x[0], 1.0),
        {"first": 0.5, "second": 0.0},
    )
    generator, xs = np.random.default_rng(0), [0.0, 0.0]
    for _ in range(100):
        xs.append(1.5 * xs[-1] - 0.75 * xs[-2] + generator.normal())
    ys = xs[-40:] + generator.normal(size=40)

    first, second = (each.ravel() for each in np.meshgrid(np.linspace(0.7, 2, 60), np.linspace(-0.995, 0, 60)))
    first, second = first[first + second < 0.999], second[first + second < 0.999]
    variance, correlation = stationary(first, second)
    lags = [np.ones_like(first), correlation]
    while len(lags) < len(ys):
        lags.append(first * lags[-1] + second * lags[-2])
    covariances = (variance * np.array(lags)).T[:, abs(np.subtract.outer(np.arange(40), np.arange(40)))] + np.eye(40)
    logs = -(np.linalg.slogdet(covariances)[1] + np.linalg.solve(covariances, ys) @ ys + first**2 + second**2) / 2

    found = sample("pmmh", model, ys, dict.fromkeys(model.params, dist.Normal(0.0, 1.0)))
    assert found.attrs["converged"] and found["posterior"]["first"].mean() > 1.2
    assert_moments(found["posterior"]["first"], first, special.softmax(logs))


@pytest.mark.parametrize("method", METHODS)
def test_a_dirichlet_prior_has_its_conjugate_posterior(method):
    model = SEEN_THROUGH_C.replace(
        transition=lambda p, x, step: dist.Normal(0.0, 1.0),
        observation=lambda p, x, step: dist.Categorical(p["shares"]),
        params={"shares": np.ones(3) / 3},
    )
    ys, before = np.array([0, 0, 2, 0, 1, 0, 2, 0]), np.array([1.0, 2.0, 0.5])
    found = sample(method, model, ys, {"shares": numpyro.Dirichlet(before)}, particles=16)
    after, levels = before + np.bincount(ys), (np.arange(4000) + 0.5) / 4000
    np.testing.assert_allclose(found["posterior"]["shares"].sum("shares_dim_0"), 1, atol=1e-5)
    for entry, own in enumerate(after):
        assert_moments(found["posterior"]["shares"][..., entry], stats.beta.ppf(levels, own, after.sum() - own), None)
    if method == "smc2":
        log_beta = [special.gammaln(each).sum() - special.gammaln(each.sum()) for each in (after, before)]
        assert abs(found.attrs["log_evidence"] - np.subtract(*log_beta)) < SIGMAS * found.attrs["log_evidence_error"]


def test_moves_keep_joint_conditional_and_matrix_priors_where_the_data_say_nothing():
    params = {"a": 0.5, "c": 2.0, "u": 0.0, "v": np.zeros(2), "top": 1.0, "below": 0.5, "root": np.eye(2)}
    covariance = np.array([[1.0, 0.8, 0.0], [0.8, 1.0, 0.0], [0.0, 0.0, 4.0]])
    prior = {
        ("u", "v"): dist.MultivariateNormal(np.arange(3.0), covariance),
        "top": dist.Gamma(3.0, 1.0),
        "below": lambda p: numpyro.Uniform(0.0, p["top"]),
        "root": numpyro.LKJCholesky(2, 2.0),
    }
    model = SEEN_THROUGH_C.replace(params=params, observation=lambda p, x, step: dist.Normal(0.0, 1.0))
    found = sample("pmmh", model, np.zeros(1), prior, particles=16, warmup=600, draws=6000)["posterior"]
    levels = (np.arange(4000) + 0.5) / 4000
    assert_moments(found["v"][..., 0] - found["u"], stats.norm.ppf(levels, 1, 0.4**0.5), None)
    assert_moments(found["below"] / found["top"], levels, None)
    assert_moments(found["top"], stats.gamma.ppf(levels, 3), None)
    assert_moments(found["root"][..., 1, 0], 2 * stats.beta.ppf(levels, 2, 2) - 1, None)


def test_draws_beyond_a_declared_constraint_are_kept_and_remarked_on():
    model = SEEN_THROUGH_C.replace(constraints={"c": "positive"})
    with pytest.warns(jaxpf.FilterWarning, match="of the draws of c lie outside the model's constraint"):
        sample("smc2", model, prior={"a": dist.Uniform(-1.0, 1.0), "c": dist.Normal(0.0, 3.0)}, draws=200)


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        ({"a": lambda p: dist.Normal(p["c"], 1.0), "c": dist.Normal()}, "List that one first"),
        ({"a": lambda p: 3.0}, "must be a distribution"),
        ({"a": dist.Poisson(3.0)}, "is discrete"),
        ({"a": dist.Normal(np.zeros(3), 1.0)}, r"has the shape \(3,\)"),
        ({("a", "c"): numpyro.Dirichlet(np.ones(2))}, "one array"),
        ({("a", "c"): dist.Normal(), "c": dist.Normal()}, "another as well"),
        ({"a": numpyro.ImproperUniform(numpyro.constraints.real, (), ())}, "cannot be drawn from"),
    ],
)
def test_mistakes(prior, words):
    with pytest.raises((TypeError, ValueError), match=words):
        sample("smc2", prior=prior)


@pytest.mark.parametrize(
    ("method", "law"), [("smc2", numpyro.Beta(0.1, 0.1)), ("pmmh", dist.Gamma(0.001, 0.001))], ids=["beta", "gamma"]
)
def test_a_posterior_with_mass_beyond_the_last_number_that_can_be_held_has_not_converged(method, law):
    """Under the beta 11% of the mass is within 3e-7 of 1, and under the gamma 94% is below 1e-26."""
    model = SEEN_THROUGH_C.replace(params=SEEN_THROUGH_C.params | {"unused": 0.5})
    with pytest.warns(jaxpf.FilterWarning, match="unused come as near to an end of its range"):
        assert not sample(method, model, prior={"unused": law}, draws=300).attrs["converged"]
