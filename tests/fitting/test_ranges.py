"""Declared and guessed ranges, and the coordinates that keep within them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import distributions as dist
from jaxpf import models
from jaxpf.fitting import statements
from jaxpf.fitting.coordinates import named
from jaxpf.fitting.problem import checked_series
from jaxpf.fitting.ranges import find_ranges
from tests.support import key


def ranges_of(model, free=None, fixed=(), positive=(), bounds=None, shape=()):
    return find_ranges(checked_series("fit", key(0), model, np.ones((2, *shape)), 8, {}), free, fixed, positive, bounds)


def with_params(params, **constraints):
    def law(p, x, step):
        return dist.Normal(x, 1.0)

    return jaxpf.Model(lambda p: dist.Normal(0.0, 1.0), law, law, params, constraints=constraints)


def far_values(space, given):
    """The parameters at the start, whose coordinates must give it back, and at points all around, by both forms."""
    start = space.joined(space.point(named(given)))
    for name, value in space.values(start).items():
        np.testing.assert_allclose(value, named(given)[name], rtol=1e-5, atol=1e-7)
    points = start + 3 * np.random.default_rng(0).normal(size=(20, len(start)))
    values, traced = space.values(points), named(jax.jit(space.params)(space.split(points[0]), given))
    for name in values:
        np.testing.assert_allclose(traced[name], values[name][0], rtol=1e-4, atol=1e-6)
    return values


def test_undeclared_bounds_are_guessed_and_printed():
    ranges = ranges_of(models.stochastic_volatility().replace(constraints={}))
    assert "gives NaN: -1 < rho < 1, sigma > 0." in statements.on_ranges(ranges)[0]
    assert not statements.on_ranges(ranges_of(models.stochastic_volatility()))


@pytest.mark.slow
def test_an_undeclared_covariance_is_guessed_and_a_transition_matrix_is_free():
    model = models.linear_gaussian(0.9 * np.eye(2), np.array([[2.0, 0.5], [0.5, 1.0]])).replace(constraints={})
    guessed = ranges_of(model, shape=(2,)).guessed
    assert guessed["transition_covariance"] == "covariance" and "transition_matrix" not in guessed


def test_a_rate_of_zero_stays_zero_and_is_named():
    ranges = ranges_of(models.sir(waning=0.0))
    assert set(models.sir().params) - set(ranges.space.maps) == {"population", "waning"}
    assert statements.on_ranges(ranges) == ["Held, for starting on a bound: waning."]


def test_bounds_hold_however_far_the_coordinates_go():
    params = jax.tree.map(jnp.asarray, {"a": {"b": 2.0, "c": 3.0}, "d": 0.5, "e": -4.0, "f": 1.0})
    model = with_params(params, d="real")
    space = ranges_of(model, fixed="f", positive=["a"], bounds={"d": (0.25, 2), "e": (None, -3)}).space
    far_values(space, params)
    for u in (-1e4, 1e4):
        p = named(space.params(dict.fromkeys(space.maps, jnp.array(u)), params))
        assert 0 < p["a.b"] < np.inf and 0.25 <= p["d"] <= 2 and p["e"] <= -3 and p["f"] == 1


def test_joint_constraints_hold_with_single_entries_held():
    params = {
        "P": jnp.array([[0.2, 0.3, 0.5], [0.6, 0.0, 0.4]]),
        "Q": jnp.array([[2.0, 0.5, 0], [0.5, 1.0, 0], [0, 0, 0]]),
        "b": jnp.array([1.0, 2.0, 3.0]),
    }
    model = with_params(params, P="simplex", Q="covariance", b="real", **{"b[2]": "positive"})
    space = ranges_of(model, fixed=["P[0, 1]", "Q[1,1]", "b[0]"]).space
    table, matrix, b = far_values(space, params).values()
    assert space.in_use.sum() == 2 + 2 + 2
    np.testing.assert_allclose(table.sum(-1), 1)
    assert table.min() >= 0 and np.ptp(table[:, :, 1], axis=0).max() == 0 and np.ptp(table[:, :, 0], axis=0).min() > 0.5
    assert np.linalg.eigvalsh(matrix[:, :2, :2]).min() > 0 and not matrix[:, 2].any()
    np.testing.assert_allclose(matrix[:, 1, 1], 1)
    assert (b[:, 0] == 1).all() and b[:, 1].min() < 0 < b[:, 2].min()


def test_a_profile_holds_one_entry_of_a_simplex_or_a_covariance():
    params = {"P": jnp.array([0.2, 0.3, 0.5]), "Q": jnp.array([[2.0, 0.5], [0.5, 1.0]])}
    maps = ranges_of(with_params(params, P="simplex", Q="covariance")).space.maps
    table = maps["P"].holding(np.arange(3) == 1, 0.9).value(np.array([1.0, 5.0, 5.0]), np)
    np.testing.assert_allclose(table, [0.1 / (1 + np.exp(-1)), 0.9, 0.1 / (1 + np.exp(1))], rtol=1e-6)
    assert maps["Q"].holding(np.diag([True, False]), 7.0).value(np.ones((2, 2)), np)[0, 0] == pytest.approx(7)


@pytest.mark.slow
def test_numpyros_own_constraints_hold():
    constraints = pytest.importorskip("numpyro.distributions.constraints")
    params = {"cuts": jnp.array([0.0, 1.0, 3.0]), "C": jnp.array([[1.0, 0.3], [0.3, 1.0]])}
    space = ranges_of(with_params(params, cuts=constraints.ordered_vector, C=constraints.corr_matrix)).space
    values = far_values(space, params)
    assert np.diff(values["cuts"]).min() > 0 and np.abs(values["C"][:, 0, 1]).max() <= 1


@pytest.mark.parametrize(
    ("value", "constraint", "fixed", "words"),
    [
        ([0.5, 0.6], "simplex", (), "sum to 1"),
        ([[1.0, 2.0], [2.0, 1.0]], "covariance", (), "positive definite"),
        ([[1.0, 0.2], [0.0, 1.0]], "covariance", (), "symmetric"),
        (np.eye(2), "covariance", "a[0,1]", "only variances can be held"),
        ([1.0, 2.0], (0, [3, 3, 3]), (), "do not fit its shape"),
    ],
)
def test_a_start_that_breaks_its_constraint(value, constraint, fixed, words):
    with pytest.raises(ValueError, match=words):
        ranges_of(with_params({"a": np.array(value)}, a=constraint), fixed=fixed)
