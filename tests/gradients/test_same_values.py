"""Differentiating changes no value, whichever library a law is from and however it is nested."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf._autodiff import terms
from jaxpf._kernels.noise import KeyNoise
from jaxpf.distributions import laws
from tests.support import assert_mean, assert_unbiased, key, keys

distrax, numpyro = pytest.importorskip("distrax"), pytest.importorskip("numpyro.distributions")
Affine, biject_to = numpyro.transforms.AffineTransform, numpyro.transforms.biject_to

VALUES = np.array([-2.5, -1.0, 0.0, 0.4, 1.0, 2.0, 7.5])
"""Each support that has an edge holds some of these, and not others."""
QUICK_TO_COMPILE = {"xla_backend_optimization_level": 0}


def scalar_laws_of_numpyro(generator):
    """Each class whose arguments are numbers with stated ranges, as a function of x that moves them all."""
    found = {}
    for name, kind in sorted(vars(numpyro).items()):
        if not (inspect.isclass(kind) and issubclass(kind, numpyro.Distribution)):
            continue
        wanted = inspect.signature(kind).parameters
        ranges = kind.arg_constraints if isinstance(kind.arg_constraints, dict) else {}
        offsets = {argument: generator.uniform(-0.5, 0.5) for argument in ranges if argument in wanted}

        def build(x, kind=kind, ranges=ranges, offsets=offsets):
            return kind(**{n: 5 if ranges[n].is_discrete else biject_to(ranges[n])(x + c) for n, c in offsets.items()})

        try:
            shape = jax.eval_shape(lambda x: jax.jvp(lambda x: build(x).log_prob(1), (x,), (x,))[0], 0.0).shape
        except Exception:  # it needs a vector, another law or a derivative that JAX lacks
            continue
        if offsets and shape == () and name != "Unit":  # which is a factor, and no law of a value
            found[name] = build
    return found


HALVES = np.array([0.5, 0.5])
OTHER_NUMPYRO = {
    "Uniform": lambda x: numpyro.Uniform(x - 1, x + 1),
    "TruncatedNormal": lambda x: numpyro.TruncatedNormal(x, low=x - 1, high=1.5),
    "Folded": lambda x: numpyro.FoldedDistribution(numpyro.Normal(x)),
    "Categorical": lambda x: numpyro.Categorical(logits=x * jnp.arange(2.0)),
    "Dirichlet": lambda x: numpyro.Dirichlet(jnp.exp(x) + HALVES),
    "MultivariateNormal": lambda x: numpyro.MultivariateNormal(x * HALVES, np.eye(2)),
    "ZeroInflated": lambda x: numpyro.ZeroInflatedDistribution(numpyro.Poisson(jnp.exp(x)), gate=0.2),
    "MixtureGeneral": lambda x: numpyro.MixtureGeneral(
        numpyro.Categorical(HALVES), [numpyro.Exponential(jnp.exp(x)), numpyro.HalfNormal(jnp.exp(x))]
    ),
}
NUMPYRO_WRAPPERS = {
    "shifted": lambda law, x: numpyro.TransformedDistribution(law, Affine(x, 1.0)),
    "expanded": lambda law, x: law.expand((2,)),
    "joined": lambda law, x: numpyro.TransformedDistribution(law.expand((2,)).to_event(1), Affine(x, -2.0)),
    "masked": lambda law, x: law.mask(np.array(True)),
    "mixed": lambda law, x: numpyro.MixtureGeneral(numpyro.Categorical(HALVES), [law, law], support=law.support),
}
DISTRAX = {
    **{
        name: lambda x, name=name: getattr(distrax, name)(jnp.exp(x), 1 + jnp.exp(x))
        for name in ("Normal", "LogStddevNormal", "Laplace", "Logistic", "Gumbel", "Gamma", "Beta", "VonMises")
    },
    "Uniform": lambda x: distrax.Uniform(x - 1, x + 1),
    "Bernoulli": lambda x: distrax.Bernoulli(logits=x),
    "Categorical": lambda x: distrax.Categorical(logits=x * jnp.arange(2.0)),
    "Deterministic": lambda x: distrax.Deterministic(x, atol=0.5),
    "ClippedNormal": lambda x: distrax.ClippedNormal(x, 1.0, 0.0, 2.0),
    "Quantized": lambda x: distrax.Quantized(distrax.Logistic(x, 1.0), 0.0, 2.0),
    "Dirichlet": lambda x: distrax.Dirichlet(jnp.exp(x) + HALVES),
    "MultivariateNormalDiag": lambda x: distrax.MultivariateNormalDiag(x * HALVES),
    "Independent": lambda x: distrax.Independent(distrax.Uniform(x - HALVES, 3.0), 1),
    "MixtureSameFamily": lambda x: distrax.MixtureSameFamily(
        distrax.Categorical(probs=HALVES), distrax.Uniform(x - np.arange(2.0), 3.0)
    ),
}
DISTRAX_WRAPPERS = {
    "shifted": lambda law, x: distrax.Transformed(law, distrax.Shift(x)),
    "closed over": lambda law, x: distrax.Transformed(law, distrax.Lambda(lambda z: z + x, lambda y: y - x)),
    "mixed": lambda law, x: distrax.MixtureOfTwo(0.3, law, law),
}


def with_nested(builders, wrappers, generator):
    """The laws. Of those of one real number, three in four are put in a wrapper that is chosen at random."""
    found = dict(builders)
    for name, build in builders.items():
        like = jax.eval_shape(lambda x, build=build: laws.draw(build(x), KeyNoise(key(0))), 0.0)
        if like.shape == () and like.dtype.kind == "f" and generator.uniform() < 0.75:
            del found[name]
            wrapper = generator.choice(list(wrappers))
            found[f"{name}, {wrapper}"] = lambda x, build=build, wrap=wrappers[wrapper]: wrap(build(x), x)
    return found


@pytest.fixture(scope="module", params=["numpyro", "distrax"])
def builders(request):
    generator = np.random.default_rng(0)
    if request.param == "distrax":
        return with_nested(DISTRAX, DISTRAX_WRAPPERS, generator)
    found = scalar_laws_of_numpyro(generator)
    assert len(found) > 30
    return with_nested(found | OTHER_NUMPYRO, NUMPYRO_WRAPPERS, generator)


def for_each(builders, function):
    """``function(build, x)`` for each law, in one program."""
    every = jax.jit(lambda x: {n: function(b, x) for n, b in builders.items()}, compiler_options=QUICK_TO_COMPILE)
    return jax.device_get(every(0.3))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Out-of-support")
def test_an_observation_keeps_its_density(builders):
    def both_ways(build, x):
        like = laws.draw_shape(build(x))

        def at(value):
            value, seen = jnp.full(like.shape, value).astype(like.dtype), jnp.ones(like.shape, bool)
            plain = laws.observed_log_density(build(x), value, seen)
            return plain, jax.jvp(lambda x: terms.gated_log_density(build(x), value, seen), (x,), (1.0,))[0]

        return jax.vmap(at)(jnp.asarray(VALUES))

    ruled_out = 0
    for name, (plain, value) in for_each(builders, both_ways).items():
        np.testing.assert_allclose(value, plain, rtol=1e-5, atol=1e-5, err_msg=name)
        ruled_out += (plain == -np.inf).any()
    assert ruled_out > len(builders) / 4


@pytest.mark.slow
def test_a_transition_keeps_its_draw_and_its_weight(builders):
    """A draw takes long to compile, so a seeded sample of the laws is tried."""
    chosen = np.random.default_rng(1).choice(list(builders), 8, replace=False)

    def three_ways(build, x):
        def drawn(x, by_density):
            value, score = terms.scored_draw(build(x), KeyNoise(key(0)), by_density)
            return value, terms.tangent_only(score)

        differentiated = [jax.jvp(lambda x, way=way: drawn(x, way), (x,), (1.0,))[0] for way in (False, True)]
        return laws.draw(build(x), KeyNoise(key(0))), differentiated

    for name, (plain, differentiated) in for_each({str(n): builders[n] for n in chosen}, three_ways).items():
        for value, log_weight in differentiated:
            np.testing.assert_allclose(value, plain, rtol=1e-5, err_msg=name)
            assert log_weight == 0, name


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_the_derivative_is_cut_off_only_where_a_value_is_ruled_out(derivative):
    def density(x):
        law = numpyro.TransformedDistribution(numpyro.Weibull(1.0, 1.5), Affine(x, 1.0))
        return terms.gated_log_density(law, jnp.ones(()), jnp.array(True))

    slope = jax.jit(derivative(density))
    assert slope(2.0) == 0
    assert slope(0.0) == pytest.approx(1.0)  # the log-density of z = 1 - x is log(1.5 √z) - z^1.5


@pytest.mark.slow
def test_a_shifted_exponential_keeps_its_support():
    """Each step has x ~ N(p, 1) and y = x + Exp(1), which is an exponentially modified normal."""
    model = jaxpf.Model(
        lambda p: dist.Dirac(0.0),
        lambda p, x, step: dist.Normal(p, 1.0),
        lambda p, x, step: numpyro.TransformedDistribution(numpyro.Exponential(1.0), Affine(x, 1.0)),
    )
    below, exact, above = (10 * stats.exponnorm.logpdf(2, 1, p) for p in (0.499, 0.5, 0.501))
    assert (exact, (above - below) / 0.002) == pytest.approx((-13.69, 4.91), abs=0.005)

    value = jax.value_and_grad(lambda p, key: jaxpf.log_likelihood(key, model.replace(params=p), np.full(10, 2.0), 512))
    values, slopes = jax.jit(jax.vmap(value, (None, 0)))(0.5, keys(200))
    assert_unbiased(values, exact)
    assert_mean(np.exp(values - exact) * slopes, (above - below) / 0.002)
