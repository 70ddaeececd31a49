"""jaxpf's own filters as objects, and particles that come from outside."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import control, filters
from jaxpf import distributions as dist
from tests.filtering.methods import LINEAR, YS, many
from tests.filters.examples import Tempered
from tests.support import assert_unbiased, kalman, key


@pytest.mark.slow
def test_the_options_are_shorthand_for_objects():
    combined = filters.combine(filters.Quasi(), filters.Stratified(), filters.Laplace(), filters.LaplaceLookahead())
    options = {"quasi": True, "resampling": "stratified", "proposal": "laplace", "lookahead": "laplace"}
    by_object = jaxpf.run(key(0), LINEAR, YS, 64, filter=pickle.loads(pickle.dumps(combined)))
    assert by_object.log_likelihood == jaxpf.run(key(0), LINEAR, YS, 64, **options).log_likelihood


@pytest.mark.slow
def test_a_sorted_cloud_that_looks_ahead_keeps_its_weights_below_a_threshold():
    def lookahead(p, x, y, step):
        return -((y - 0.9 * x) ** 2) / 3

    found = many(LINEAR, YS, 64, quasi=True, lookahead=lookahead, ess_threshold=0.4)
    assert_unbiased(found.log_likelihood, kalman(YS)[2])


@pytest.mark.slow
def test_a_users_stage_reaches_the_part_that_it_is_combined_with():
    result = jaxpf.run(key(0), LINEAR, YS, 16, filter=Tempered(1.0), marginalise=True)
    np.testing.assert_allclose(result.log_likelihood, kalman(YS)[2], rtol=1e-5)


@pytest.mark.parametrize("count", [2, 1000])
def test_a_filter_starts_from_given_particles(count):
    still = LINEAR.replace(transition=lambda p, x, step: dist.Dirac(x))
    start = filters.StartFrom([-1.0, 2.0], np.log([3.0, 1.0]))
    found = jaxpf.run(key(0), still, [0.5], count, filter=start, ess_threshold=0.0).log_likelihood
    np.testing.assert_allclose(np.exp(found), stats.norm.pdf(0.5, [-1.0, 2.0]) @ [0.75, 0.25], rtol=1e-3)


def test_a_stream_takes_a_new_key_and_new_particles():
    state, _ = jaxpf.step(jaxpf.init(key(0), LINEAR, 4000), 0.3)
    means = [float(jaxpf.step(each, 0.1)[1].mean) for each in (state, state.with_key(key(1)), state.with_key(key(1)))]
    assert means[0] != means[1] == means[2]

    same = state.with_particles(state.particles, jnp.log(state.weights))
    np.testing.assert_allclose(same.weights, state.weights, rtol=1e-4)
    moved = state.with_particles(np.array([10.0, 20.0]), np.log([0.25, 0.75]))
    assert moved.log_likelihood == state.log_likelihood
    _, now = jaxpf.step(moved, np.nan)
    assert now.num_particles == 4000 and abs(now.mean - 0.9 * 17.5) < 4 * (0.5 / 4000) ** 0.5
    with pytest.raises(ValueError, match="4,000 slots"):
        state.with_particles(np.zeros(5000))
    with pytest.raises(ValueError, match="pytree like the state"):
        state.with_particles(np.zeros((10, 2)))


@pytest.mark.slow
def test_no_retry_goes_back_to_before_new_particles():
    state = jaxpf.init(key(0), LINEAR, control.Auto(accuracy=0.25, maximum=4096))
    for y in YS[:6]:
        state, _ = jaxpf.step(state, y)
    _, now = jaxpf.step(state.with_particles(np.full(10, 10.0)), 4.0)  # 4.1 deviations below what they predict
    assert now.cost - jaxpf.step(state, 0.0)[1].cost > 1000
    assert abs(now.mean - (9 + (4 - 9) / 3)) < 4 * (1 / 3 / now.ess) ** 0.5
