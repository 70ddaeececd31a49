"""Which way gradients take through a model. Nothing here is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import distributions as dist
from jaxpf import models
from jaxpf._autodiff.methods import choose_method, parameter_names
from jaxpf.core.shapes import probe
from jaxpf.inference.arguments import configure
from jaxpf.inference.series import prepare


def method_for(model, order=1, **options):
    spec, data = configure(model, 16, **options), prepare(model, np.ones(2))
    sources = jax.tree.leaves(parameter_names(model.params))
    method = choose_method(spec, probe(spec.model, data), data, sources)
    return "refused" if method.objection(sources, order) else "density" if method.by_density else "pathwise"


def model_of(transition=lambda p, x, step: dist.Normal(p * x), observation=lambda p, x, step: dist.Normal(x)):
    return jaxpf.Model(lambda p: dist.Normal(), transition, observation, 0.5)


def simulated(function, **options):
    return lambda p, x, step: dist.Simulator(lambda key: function(p, x, key), **options)


def looped(update):
    return simulated(lambda p, x, key: jax.lax.scan(lambda c, t: (update(p, c, t), None), (x, x), jnp.ones(3))[0][1])


class Box:
    def __init__(self, centre):
        self.centre = centre

    def sample(self, key):
        return self.centre + jax.random.uniform(key, minval=-1)

    def log_prob(self, value):
        return jnp.where(abs(value - self.centre) < 1, -jnp.log(2.0), -jnp.inf)


def kinked(p, x, key):
    return jnp.where(x > 0, p * x, 0) + jax.random.normal(key)


TRANSITIONS = {
    "pathwise": [
        lambda p, x, step: dist.Normal(jnp.where(step.time > 5, p, 1) * x),
        lambda p, x, step: dist.StudentT(3 + p, jnp.clip(x, -p, p) + jax.nn.relu(x) + jax.nn.elu(x) + abs(x)),
        lambda p, x, step: dist.Normal(jnp.linalg.solve(jnp.eye(2) + p, jnp.ones(2) * x)[0]),
        lambda p, x, step: dist.Normal(jax.nn.logsumexp(jnp.stack([x, p])) + jax.nn.softmax(jnp.stack([x, p]))[0]),
        lambda p, x, step: dist.Uniform(x - p, x + p),
        lambda p, x, step: dist.EulerMaruyama(x, lambda x: jnp.where(step.time > 5, p, 1) * x, substeps=3),
        simulated(lambda p, x, key: x + p * jax.random.bernoulli(key, 0.3) + jax.random.gamma(key, p)),
        simulated(kinked, continuous=True),
        looped(lambda p, c, t: (p * c[0] * (t > 0), c[0])),
    ],
    "density": [
        lambda p, x, step: dist.Normal(p * jnp.sign(x)),
        lambda p, x, step: dist.Normal(jax.lax.cond(x > 0, lambda: p, lambda: -p)),
    ],
    "refused": [
        lambda p, x, step: dist.Normal(jnp.where(x > p, 1.0, 0.0)),
        lambda p, x, step: dist.Uniform(p * jnp.sign(x), 2.0),
        lambda p, x, step: dist.Transformed(dist.Normal(p * x), lambda z: jnp.round(z * p)),
        simulated(kinked),
        simulated(lambda p, x, key: x + jax.random.bernoulli(key, p)),
        simulated(lambda p, x, key: x + jax.random.poisson(key, p)),
        simulated(lambda p, x, key: x + jax.random.binomial(key, 5, p)),
        simulated(lambda p, x, key: x + dist.Poisson(p).sample(key)),
        simulated(lambda p, x, key: x + jax.random.categorical(key, jnp.stack([p, 1 - p]))),
        looped(lambda p, c, t: (p * c[0], jnp.floor(c[0]))),
    ],
}


@pytest.mark.parametrize(("expected", "case"), [(k, n) for k, v in TRANSITIONS.items() for n in range(len(v))])
def test_transitions(expected, case):
    assert method_for(model_of(TRANSITIONS[expected][case])) == expected


def test_observations_and_expectations_that_jump():
    assert method_for(model_of(observation=lambda p, x, step: dist.Uniform(x - 1, x + 1))) == "density"
    assert method_for(model_of(observation=lambda p, x, step: Box(x))) == "density"
    assert method_for(model_of(observation=lambda p, x, step: dist.Uniform(x - p, x + p))) == "refused"
    assert method_for(model_of(), expectation=lambda x: x > 0) == "density"
    assert method_for(model_of(simulated(kinked, continuous=True), lambda p, x, step: dist.Normal(x > 0))) == "refused"


def test_a_proposal_that_crosses_the_edge_of_the_transition():
    model = model_of(lambda p, x, step: dist.Uniform(0.0, 1.0))
    assert method_for(model, proposal=lambda p, x, y, step: dist.Normal(p)) == "density"


def test_a_jump_at_the_end_of_a_long_delay():
    model = jaxpf.Model(
        lambda p: [dist.Dirac(0.0)] * 6,
        lambda p, x, step: [dist.Normal(p), *map(dist.Dirac, x[:-1])],
        lambda p, x, step: dist.Normal(x[-1] > 0),
        0.5,
    )
    assert method_for(model) == "density"


@pytest.mark.parametrize("name", models.__all__)
def test_built_in_models_raise_no_alarm(name):
    assert method_for(getattr(models, name)()) == "pathwise"


def test_numpyro():
    laws = pytest.importorskip("numpyro.distributions")
    for law in (laws.Normal, laws.LogNormal, laws.Laplace, laws.Gamma, laws.Beta, laws.StudentT, laws.Weibull):
        both = lambda p, x, step, law=law: law(1 + x * x, p)  # noqa: E731
        assert method_for(model_of(both, lambda p, x, step, law=law: law(1 + x * x, 1 + p))) == "pathwise", law
    assert method_for(model_of(observation=lambda p, x, step: laws.NegativeBinomial2(jnp.exp(x), p))) == "pathwise"
    assert method_for(model_of(observation=lambda p, x, step: laws.TruncatedNormal(x, p, low=0.0))) == "pathwise"
    assert method_for(model_of(lambda p, x, step: laws.Poisson(p + x * x))) == "pathwise"
    assert method_for(model_of(observation=lambda p, x, step: laws.Pareto(p, 1 + x * x))) == "refused"


def test_distrax():
    laws = pytest.importorskip("distrax")
    for law in (laws.Normal, laws.Laplace, laws.Gamma, laws.Logistic):
        both = lambda p, x, step, law=law: law(1 + x * x, p)  # noqa: E731
        assert method_for(model_of(both, both)) == "pathwise", law
    assert method_for(model_of(lambda p, x, step: laws.Bernoulli(logits=p * x))) == "pathwise"
    assert method_for(model_of(lambda p, x, step: laws.Bernoulli(logits=p * x, dtype=float))) == "density"
    assert method_for(model_of(observation=lambda p, x, step: laws.Uniform(x - p, x + p))) == "refused"


def test_only_what_is_differentiated_counts():
    def value(scale, threshold):
        model = model_of(lambda p, x, step: dist.Normal(jnp.where(x > p[1], 1.0, 0.0), p[0]))
        return jaxpf.log_likelihood(jax.random.key(0), model.replace(params=(scale, threshold)), np.ones(2), 16)

    jax.eval_shape(jax.grad(value, 0), 1.0, 0.5)
    with pytest.raises(ValueError, match="the model jumps"):
        jax.eval_shape(jax.grad(value, 1), 1.0, 0.5)


def test_a_threshold_that_is_closed_over_is_refused():
    def value(threshold):
        model = model_of(lambda p, x, step: dist.Normal(jnp.where(x > threshold, 1.0, 0.0)))
        return jaxpf.log_likelihood(jax.random.key(0), model, np.ones(2), 16)

    with pytest.raises(ValueError, match="the model jumps"):
        jax.eval_shape(jax.grad(value), 0.5)


@pytest.mark.parametrize("name", ["solve", "elu", "_detached", "_trusted", "_jaxpf_continuous"])
def test_a_function_is_not_trusted_for_its_name(name):
    def jump(x):
        return jnp.sign(x)

    jump.__name__ = jump.__qualname__ = name
    assert method_for(model_of(simulated(lambda p, x, key: jax.jit(jump)(x + p)))) == "refused"


def test_a_refusal_names_the_function_the_line_and_the_parameter():
    def counted(p, x, key):
        return x + jnp.round(p["rate"] * jax.random.normal(key)) * p["gain"]

    model = model_of(simulated(counted)).replace(params={"gain": 1.0, "rate": 2.0})
    line = counted.__code__.co_firstlineno + 1
    words = rf"transition \(test_methods.py, line {line}, in counted\) with a change of params\['rate'\]\."
    with pytest.raises(ValueError, match=words):
        jax.eval_shape(jax.grad(lambda model: jaxpf.log_likelihood(jax.random.key(0), model, np.ones(2), 16)), model)


def test_supports_that_a_wrapper_hides():
    distrax, numpyro = pytest.importorskip("distrax"), pytest.importorskip("numpyro.distributions")
    shift, box = numpyro.transforms.AffineTransform, distrax.Uniform(-1.0, 1.0)
    halves = np.array([0.5, 0.5])
    for law in (
        lambda at: distrax.Transformed(box, distrax.Shift(at)),
        lambda at: distrax.Transformed(box, distrax.Lambda(lambda z: z + at, lambda y: y - at)),
        lambda at: distrax.Transformed(distrax.Gamma(1.0, 1.0), distrax.Shift(at)),
        lambda at: distrax.MixtureSameFamily(distrax.Categorical(probs=halves), distrax.Uniform(at - halves, 9.0)),
        lambda at: distrax.MixtureOfTwo(0.5, distrax.Normal(0.0, 1.0), distrax.Uniform(at, 9.0)),
        lambda at: distrax.ClippedNormal(0.0, 1.0, at, 9.0),
        lambda at: numpyro.TransformedDistribution(numpyro.Uniform(-1, 1), shift(at, 1.0)),
        lambda at: numpyro.TransformedDistribution(numpyro.Exponential(), shift(at, 1.0)),
        lambda at: numpyro.TransformedDistribution(numpyro.Normal(), [numpyro.transforms.ExpTransform(), shift(at, 1)]),
    ):
        assert method_for(model_of(observation=lambda p, x, step, law=law: law(x))) == "density", law(0.0)
        assert method_for(model_of(observation=lambda p, x, step, law=law: law(x + p))) == "refused"
    for law in (
        lambda at: distrax.Transformed(distrax.Normal(0.0, 1.0), distrax.Shift(at)),
        lambda at: distrax.Transformed(distrax.Normal(at, 1.0), distrax.Tanh()),
        lambda at: numpyro.TransformedDistribution(numpyro.Normal(), shift(at, 1.0)),
        lambda at: numpyro.MixtureSameFamily(numpyro.Categorical(halves), numpyro.Normal(at * halves, 1.0)),
    ):
        assert method_for(model_of(observation=lambda p, x, step, law=law: law(x + p))) == "pathwise"


def test_kinks_in_densities_and_smooth_functions():
    numpyro = pytest.importorskip("numpyro.distributions")
    assert method_for(model_of(observation=lambda p, x, step: numpyro.Laplace(x, 1.0)), order=2) == "refused"
    smooth = model_of(lambda p, x, step: dist.Normal(jax.nn.softplus(x) + jnp.tanh(x), jnp.maximum(p, 0.1)))
    assert method_for(smooth, order=2) == "pathwise"
