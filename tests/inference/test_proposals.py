"""Guided and auxiliary filters."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import control
from jaxpf import distributions as dist
from tests.inference.reference import (
    AUTOREGRESSION,
    autoregression,
    errors_off,
    ideal_lookahead,
    ideal_proposal,
    likelihood_weighted,
    series,
    slope,
)
from tests.support import assert_calibrated, assert_unbiased, keys

SHARP = np.array([0.8, 0.7, 0.15])
MODEL, YS = AUTOREGRESSION.replace(params=jnp.asarray(SHARP)), series(20, SHARP[2])
EXACT = autoregression(SHARP, YS)[0]
CONTROLLER = control.Uniformity(initial=128, minimum=64, maximum=256, window=5)


@jax.jit
def filtered(guided, auxiliary, threshold, ys):
    """One compiled filter for all kinds: the transition as proposal and a flat lookahead are the bootstrap's."""

    def proposal(p, x, y, step):
        laws = ideal_proposal(p, x, y, step), MODEL.transition(p, x, step)
        return jax.tree.map(functools.partial(jnp.where, p[3] > 0), *laws)

    def one(row):
        return jaxpf.run(
            row[0],
            MODEL.replace(params=jnp.append(MODEL.params, jnp.array([guided, auxiliary]))),
            row[1],
            CONTROLLER,
            proposal=proposal,
            lookahead=lambda p, x, y, step: p[4] * ideal_lookahead(p, x, y, step),
            ess_threshold=threshold,
            capacities=[256],
        )

    return jax.lax.map(one, (keys(len(ys)), ys))


def on_one_series(guided, auxiliary, threshold=1.0):
    return filtered(guided, auxiliary, threshold, np.tile(YS, (700, 1)))


@pytest.mark.parametrize(("guided", "auxiliary"), [(1.0, 0.0), (0.0, 1.0), (1.0, 1.0)])
@pytest.mark.parametrize("threshold", [1.0, 0.5])
def test_likelihood_is_unbiased_over_a_changing_count(guided, auxiliary, threshold):
    result = on_one_series(guided, auxiliary, threshold)
    assert {64, 128, 256} <= set(np.unique(result.num_particles))
    assert_unbiased(result.log_likelihood, EXACT)


def test_variance_is_below_the_bootstraps():
    bootstrap, guided, adapted = (
        on_one_series(*kind).log_likelihood.var() for kind in [(0.0, 0.0), (1.0, 0.0), (1.0, 1.0)]
    )
    assert adapted < guided < bootstrap / 10


def test_ranks_and_pits_use_the_models_own_predictive_law():
    generator, ys = np.random.default_rng(1), []
    x = generator.normal(size=700)
    for step in range(20):
        x = 0.8 * x + 0.7 * generator.normal(size=700)
        ys.append(x + 0.15 * generator.normal(size=700) + (np.nan if step == 6 else 0))
    result = filtered(1.0, 1.0, 1.0, np.array(ys).T)
    assert (result.rank[:, 6] == -1).all()
    assert_calibrated(jax.tree.map(lambda leaf: leaf[:300], result))


@pytest.mark.slow
def test_gradient_of_a_guided_auxiliary_filter_is_the_score():
    def value(theta, key):
        options = {"proposal": ideal_proposal, "lookahead": ideal_lookahead, "ess_threshold": 0.9}
        return jaxpf.log_likelihood(key, MODEL.replace(params=theta), YS, 30, **options)

    found = jax.lax.map(functools.partial(jax.value_and_grad(value), SHARP), keys(1000))
    score = slope(lambda theta: autoregression(theta, YS)[0], SHARP)
    assert errors_off(likelihood_weighted(*found, EXACT), score).max() < 3.5


def test_a_proposal_needs_the_transitions_density():
    model = MODEL.replace(transition=lambda p, x, step: dist.Simulator(lambda key: x + jax.random.normal(key)))
    with pytest.raises(TypeError, match="no log_prob"):
        jaxpf.run(jax.random.key(0), model, YS, 16, proposal=ideal_proposal)
