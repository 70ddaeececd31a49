"""Library code compares values to choose a formula or a step. That is no jump, but the user's comparisons are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from jax.scipy import special
from jax.scipy import stats as jax_stats
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from tests.support import assert_mean, kalman, key, keys, linear_data

distrax, numpyro = pytest.importorskip("distrax"), pytest.importorskip("numpyro.distributions")


def objection(function, order=1):
    """Why a derivative is refused, for a model in which ``function`` of a parameter and the state moves a mean."""
    model = jaxpf.Model(
        lambda p: dist.Normal(),
        lambda p, x, step: dist.Normal(),
        lambda p, x, step: dist.Normal(function(p + x)),
    )

    def value(p):
        return jaxpf.log_likelihood(key(0), model.replace(params=p), np.ones(1), 16)

    try:
        jax.eval_shape(jax.grad(value) if order == 1 else jax.jacfwd(jax.jacfwd(value)), 0.5)
    except ValueError as error:
        return str(error)
    return None


def total(*functions):
    return lambda x: sum(jnp.sum(function(x)) for function in functions)


SMOOTH = total(
    *(special.ndtr, special.log_ndtr, special.ndtri, special.erfc, special.gamma, special.i0, special.exp1),
    *(jax_stats.norm.cdf, jax_stats.norm.logcdf, jax_stats.norm.sf, jax_stats.norm.logsf, jax_stats.norm.ppf),
    *(jax.nn.softplus, jax.nn.log_sigmoid, jax.nn.gelu, jnp.sinc),
    lambda x: jnp.logaddexp(x, 0.0) + jnp.hypot(x, 1.0) + special.gammainc(2.0, x) + special.betaln(x, 2.0),
    lambda x: jax.scipy.linalg.expm(x * jnp.eye(2)),
    lambda x: dist.Normal(x, x).cdf(x) + dist.Normal(x, x).log_prob(x) + dist.LogNormal(x, x).cdf(x),
    lambda x: dist.Poisson(x).cdf(2.0) + dist.Poisson(x).log_prob(2.0) + dist.Gamma(x, x).log_prob(2.0),
    lambda x: special.logsumexp(x * jnp.ones(2), b=jnp.ones(2)) + jax_stats.binom.logpmf(2, 5, x),
    lambda x: dist.EulerMultinomial(9, x * jnp.ones(2)).log_prob(np.ones(2)),
    lambda x: numpyro.Normal(x).cdf(0.0) + distrax.Normal(x, 1.0).cdf(0.0),
)
CONTINUOUS = total(
    *(jax_stats.expon.cdf, jax_stats.laplace.cdf, jax_stats.uniform.cdf, jax_stats.cauchy.cdf, jax.nn.celu),
    lambda x: jax_stats.gamma.cdf(x, 2.0) + jax_stats.gamma.sf(x, x) + jax_stats.truncnorm.cdf(x, -1.0, 2.0),
    lambda x: jax_stats.poisson.cdf(2, x),
    lambda x: numpyro.Laplace(x).cdf(0.0) + numpyro.StudentT(3.0, x).cdf(0.0) + distrax.Laplace(x, 1.0).cdf(0.0),
    lambda x: dist.Uniform(x, 9.0).cdf(x) + dist.Gamma(x, x).cdf(x) + dist.StudentT(x, x).cdf(x),
    lambda x: dist.Binomial(5, x).cdf(2) + dist.NegativeBinomial(x, x).cdf(2) + dist.VonMises(x, x).cdf(0.0),
    lambda x: dist.Rounded(dist.Normal(x, x), 0).log_prob(2.0) + dist.Categorical(x * jnp.ones(2)).cdf(0),
)
KNOTS = np.array([1.0, 9.0])
JUMPS = {
    "a threshold on a cdf": lambda x: special.ndtr(x) > 0.5,
    "a threshold before a cdf": lambda x: special.ndtr(jnp.sign(x)),
    "a count's cdf": dist.Poisson(2.0).cdf,
    "a binomial's cdf": dist.Binomial(5, 0.5).cdf,
    "a binomial's trials": lambda x: dist.Binomial(x, 0.5).cdf(1),
    "a label's cdf": dist.Categorical(np.ones(3)).cdf,
    "a rounded law's cdf": dist.Rounded(dist.Normal()).cdf,
    "an angle's cdf": dist.VonMises(0.0, 1.0).cdf,
    "a coin's cdf in JAX": lambda x: jax_stats.bernoulli.cdf(x, 0.5),
    "a count's cdf in NumPyro": numpyro.Poisson(2.0).cdf,
    "the edge of a gamma": dist.Gamma(1.0).log_prob,
    "the edge of an exponential in JAX": jax_stats.expon.logpdf,
    "a sign among the special functions": special.gammasgn,
    "a value to the left of a table": lambda x: jnp.interp(x, KNOTS, KNOTS, left=-1.0),
    "a value to the right of a table": lambda x: jax.vmap(lambda x: jnp.interp(x, KNOTS, KNOTS, right=0))(x[None])[0],
    "a table whose end moves": lambda x: jnp.interp(1.0, KNOTS + x, KNOTS, left=-1.0),
    "the end of a loop": lambda x: jax.lax.while_loop(lambda y: y < 3, lambda y: y + 1, x),
}


@pytest.mark.slow
def test_smooth_functions_have_two_derivatives():
    assert objection(SMOOTH, order=2) is None


@pytest.mark.slow
def test_continuous_functions_have_one():
    assert objection(CONTINUOUS) is None
    assert "has a kink" in objection(jax_stats.expon.cdf, order=2)


@pytest.mark.parametrize("name", JUMPS)
def test_real_jumps_are_refused(name):
    assert "the model jumps" in objection(JUMPS[name])


def test_a_table_is_continuous_unless_a_value_crosses_an_end_that_jumps():
    tables = total(
        lambda x: jnp.interp(x, KNOTS, KNOTS) + jnp.interp(x, KNOTS, KNOTS, left="extrapolate"),
        lambda x: jnp.interp(x, KNOTS, KNOTS, period=10.0) + jnp.interp(0.0, KNOTS, x * KNOTS, left=x),
    )
    assert objection(tables) is None


def test_a_function_that_a_trusted_one_traced_first_is_not_trusted():
    from jaxpf._tracing.origins import smooth

    rounded = jax.jit(jnp.floor)
    assert objection(smooth(rounded)) is None
    assert "the model jumps" in objection(lambda x: smooth(rounded)(x) + rounded(x))


@pytest.mark.slow
@pytest.mark.parametrize("cdf", [jax_stats.norm.cdf, dist.Normal().cdf])
def test_the_gradient_of_a_probit(cdf):
    """One success with the chance Φ(x + p), for x ~ N(0, 1), has the likelihood Φ(p / √2)."""
    model = jaxpf.Model(
        lambda p: dist.Dirac(0.0), lambda p, x, step: dist.Normal(), lambda p, x, step: dist.Binomial(1, cdf(x + p))
    )
    slope = jax.grad(lambda p, key: jaxpf.log_likelihood(key, model.replace(params=p), np.ones(1), 4096))
    exact = stats.norm.pdf(0.3 / 2**0.5) / stats.norm.cdf(0.3 / 2**0.5) / 2**0.5
    assert exact == pytest.approx(0.472, abs=5e-4)
    assert_mean(jax.jit(jax.vmap(slope, (None, 0)))(0.3, keys(50)), exact)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "reference", "values"),
    [
        (lambda p: dist.StudentT(3 * p, p), lambda p: stats.t(3 * p, p), [-30, 0, 1.5, 1.6, 4]),
        (lambda p: dist.Poisson(50 * p), lambda p: stats.poisson(50 * p), [-1, 0, 60, 75, 100]),
        (lambda p: dist.VonMises(p, p), lambda p: stats.vonmises(p, p), [-3, 0, 1.5, 3]),
    ],
)
def test_the_slopes_of_own_cdfs(law, reference, values):
    def exact(p):
        return reference(p).cdf(values) - reference(p).cdf(-np.pi if isinstance(law(p), dist.VonMises) else -np.inf)

    found = jax.jit(jax.jacfwd(lambda p: law(p).cdf(np.array(values, float))))(1.5)
    np.testing.assert_allclose(found, (exact(1.50001) - exact(1.49999)) / 2e-5, rtol=1e-3, atol=1e-4)


def by_odeint(field, start, rate):
    return odeint(lambda y, t, rate: field(t, y, rate), start, jnp.array([0.0, 1.0]), rate, rtol=1e-5, atol=1e-5)[-1]


def by_diffrax(method, adaptive=False, **options):
    def solve(field, start, rate):
        diffrax = pytest.importorskip("diffrax")
        steps = diffrax.PIDController(rtol=1e-5, atol=1e-5) if adaptive else diffrax.ConstantStepSize()
        term, solver, first = diffrax.ODETerm(field), getattr(diffrax, method)(), None if adaptive else 0.125
        options_here = {name: build(diffrax) for name, build in options.items()}
        return diffrax.diffeqsolve(
            term, solver, 0.0, 1.0, first, start, rate, stepsize_controller=steps, max_steps=64, **options_here
        ).ys[-1]

    return solve


SOLVERS = {"odeint": by_odeint, "fixed": by_diffrax("Euler"), "adaptive": by_diffrax("Bosh3", adaptive=True)}


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["odeint", "adaptive"])
def test_the_gradient_through_a_solver_is_that_of_the_kalman_filter(solver):
    def transition(rate, x, step):  # a switch in time is no jump in the rate
        return dist.Normal(SOLVERS[solver](lambda t, y, a: jnp.where(t < 2, -a * y, 0), x, rate), 0.5**0.5)

    model, ys = jaxpf.Model(lambda p: dist.Normal(), transition, lambda p, x, step: dist.Normal(x)), linear_data(4)
    value = jax.value_and_grad(lambda p, key: jaxpf.log_likelihood(key, model.replace(params=p), ys, 128))
    values, slopes = jax.jit(jax.vmap(value, (None, 0)))(0.4, keys(100))
    below, exact, above = (kalman(ys, np.exp(-rate))[2] for rate in (0.399, 0.4, 0.401))
    assert_mean(np.exp(values - exact) * slopes, (above - below) / 0.002)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_only_a_jump_in_or_after_a_solver_is_refused(solver):
    def switched(t, y, a):
        return jnp.where(y > 1, -y, 1.0)

    assert objection(lambda x: SOLVERS[solver](lambda t, y, a: -a * y * (t < 0.5), x, x)) is None
    assert "in switched" in objection(lambda x: SOLVERS[solver](switched, x, 1.0))
    assert "the model jumps" in objection(lambda x: SOLVERS[solver](lambda t, y, a: -a * y, 1.0, x) > 0)


@pytest.mark.slow
def test_an_event_that_ends_a_solve_is_refused():
    solve = by_diffrax("Euler", event=lambda diffrax: diffrax.Event(lambda t, y, args, **_: y - 1))
    assert "the model jumps" in objection(lambda x: solve(lambda t, y, a: -y, x, 1.0))
