import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import distributions as dist
from jaxpf import models
from tests.support import assert_mean, kalman, key, keys, linear_data

YS = linear_data(15)


def value(a, key, particles=4096):
    return jaxpf.log_likelihood(key, models.linear_gaussian(a), YS, particles)


def forward_over_reverse(a, key):
    return jax.jvp(lambda a: jax.grad(value)(a, key), (a,), (1.0,))[1]


@pytest.mark.slow
def test_the_second_derivative_is_that_of_the_kalman_filter():
    exact = np.diff([kalman(YS, a)[2] for a in (0.599, 0.6, 0.601)], 2)[0] / 1e-6
    found = jax.jit(jax.vmap(forward_over_reverse, (None, 0)))(0.6, keys(64))
    assert_mean(found, exact)
    assert found.std() / 8 < 0.05 * abs(exact)


@pytest.mark.slow
@pytest.mark.parametrize("second", [jax.hessian, lambda f: jax.grad(jax.grad(f)), lambda f: jax.jacfwd(jax.jacfwd(f))])
def test_every_mode_gives_the_same(second):
    assert second(value)(0.6, key(0)) == pytest.approx(float(forward_over_reverse(0.6, key(0))), rel=1e-2)


def filtered(mean, params):
    model = jaxpf.Model(
        lambda p: dist.Normal(), lambda p, x, step: dist.Normal(mean(p, x), p[1]), lambda p, x, step: dist.Normal(x)
    )
    return jaxpf.log_likelihood(key(0), model.replace(params=params), YS[:2], 16)


@pytest.mark.parametrize("kinked", [jnp.abs, jax.nn.relu, jax.nn.leaky_relu, lambda x: jnp.clip(x, -1, 1)])
def test_a_kink_is_refused_at_the_second_order_alone(kinked):
    def of(a):
        return filtered(lambda p, x: p[0] * kinked(x), (a, 1.0))

    jax.eval_shape(jax.grad(of), 0.5)
    with pytest.raises(ValueError, match=r"second derivative .* kink in its transition .*params\[0\]"):
        jax.eval_shape(jax.hessian(of), 0.5)


def test_a_kink_in_a_value_that_is_closed_over_is_refused():
    def of(a):
        return filtered(lambda p, x: a * jnp.abs(x), (0.0, 1.0))

    jax.eval_shape(jax.grad(of), 0.5)
    with pytest.raises(ValueError, match="second derivative"):
        jax.eval_shape(jax.hessian(of), 0.5)


def test_a_threshold_is_refused_in_a_mixed_derivative():
    def of(threshold, scale):
        return filtered(lambda p, x: jnp.where(x > p[0], 1.0, 0.0), (threshold, scale))

    with pytest.raises(ValueError, match=r"the model jumps .*params\[0\]"):
        jax.eval_shape(jax.jacfwd(jax.grad(of, 1), 0), 0.5, 1.0)


@pytest.mark.slow
def test_a_filter_inside_a_loop_that_was_differentiated_by_something_else_is_not_naive():
    def looped(factor, a):
        return jax.lax.scan(lambda total, _: (total + factor * value(a, key(0), 16), None), 0.0, length=1)[0]

    try:
        mixed = jax.jacfwd(jax.grad(looped, 0), 1)(1.0, 0.6)
    except ValueError as error:
        assert "derivative rule" in str(error)
    else:
        assert mixed == pytest.approx(float(jax.jacfwd(value)(0.6, key(0), 16)), rel=1e-3)
