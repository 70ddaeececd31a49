"""A backward pass differentiates the run that the forward pass made, however its own arithmetic rounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import control, models
from jaxpf import distributions as dist
from jaxpf._autodiff import forward, packing, replay
from jaxpf.inference.run import _compiled_series
from tests.inference.reference import slope
from tests.support import kalman, key, linear_data


@pytest.fixture(autouse=True)
def backward_for_any_parameters(monkeypatch):
    monkeypatch.setattr(forward, "FEW", 0)
    _compiled_series.clear_cache()
    yield
    _compiled_series.clear_cache()


def value(a, ys, particles, **options):
    return jaxpf.log_likelihood(key(0), models.linear_gaussian(a), ys, particles, **options)


@pytest.mark.slow
@pytest.mark.parametrize("particles", [4100, pytest.param(8192, marks=pytest.mark.slow)])
def test_reverse_mode_agrees_with_forward_mode(particles):
    ys = linear_data(100)
    backward, onward = (mode(value)(0.6, ys, particles) for mode in (jax.grad, jax.jacfwd))
    exact = slope(lambda a: kalman(ys, a[0])[2], np.array([0.6]))[0]
    assert backward == pytest.approx(float(onward), rel=1e-3) and backward == pytest.approx(exact, rel=0.25)


@pytest.mark.parametrize(
    ("particles", "options"),
    [(64, {}), (64, {"ess_threshold": 0.5}), (control.Schedule({1: 16, 9: 64}), {"capacities": [16, 64]})],
)
def test_the_backward_pass_draws_no_ancestors(particles, options):
    _, backward = jax.eval_shape(lambda a: jax.vjp(lambda a: value(a, np.zeros(30), particles, **options), a), 0.6)
    program = str(jax.make_jaxpr(lambda backward: backward(1.0))(backward))
    assert "call=plain_gather" in program and "call=owners" not in program


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "name", "particles"),
    [(models.sir(), "beta", 100), (models.stochastic_volatility(), "rho", control.Schedule({1: 16, 9: 64}))],
)
def test_a_few_parameters_get_the_same_gradient_without_a_backward_pass(monkeypatch, model, name, particles):
    ys = np.array(jaxpf.simulate(key(1), model, 20)[1])
    ys[3] = np.nan

    def gradient():
        def value(changed):
            return jaxpf.log_likelihood(key(0), model.replace(params=model.params | {name: changed}), ys, particles)

        return jax.jit(jax.grad(value)), model.params[name]

    function, at = gradient()
    backward = function(at)
    assert "reverse=True" in str(function.trace(at).jaxpr)
    monkeypatch.undo()
    _compiled_series.clear_cache()
    function, at = gradient()
    assert function(at) == pytest.approx(float(backward), rel=1e-3) and "reverse=True" not in str(
        function.trace(at).jaxpr
    )


@pytest.mark.slow
def test_a_model_with_its_own_backward_rule_is_differentiated_backward(monkeypatch):
    monkeypatch.undo()
    doubled = jax.custom_vjp(lambda a: a)
    doubled.defvjp(lambda a: (a, None), lambda _, cotangent: (2 * cotangent,))

    def slope_with(function):
        model = models.linear_gaussian().replace(transition=lambda p, x, step: dist.Normal(function(p["a"]) * x, 1.0))
        return jax.grad(
            lambda a: jaxpf.log_likelihood(key(0), model.replace(params=model.params | {"a": a}), linear_data(5), 16)
        )(0.6)

    assert slope_with(doubled) == pytest.approx(2 * float(slope_with(lambda a: a)), rel=1e-4)


def test_packed_ancestors_come_back():
    ancestors = np.sort(np.random.default_rng(0).integers(48, size=(20, 48), dtype=np.int32))
    ancestors[:3] = np.zeros(48), np.full(48, 47), np.arange(48)
    stored = jax.vmap(lambda row: packing.pack(row, tightly=True))(ancestors)
    assert stored.nbytes == ancestors.size // 4
    np.testing.assert_array_equal(jax.vmap(lambda row: packing.unpack(row, 48))(stored), ancestors)


@pytest.mark.slow
def test_a_long_gradient_is_the_same_in_little_memory(monkeypatch):
    compiled = jax.jit(jax.grad(lambda a, ys: value(a, ys, 10_000))).lower(0.6, jnp.zeros(10_000)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 10_000 * 10_000
    ys = linear_data(31)
    plain = jax.grad(value)(0.6, ys, 48)
    monkeypatch.setattr(replay, "_PACK_FROM", 0)
    assert jax.grad(value)(0.6, ys, 48, capacities=[64]) == pytest.approx(float(plain), rel=1e-4)
