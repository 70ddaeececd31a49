import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import control, models
from jaxpf import distributions as dist
from tests.inference.reference import AUTOREGRESSION, THETA, Retrying, autoregression, ideal_proposal, series
from tests.support import assert_mean, key, keys

YS = series(12)
SCHEDULE = control.Schedule({1: 500, 4: 2000, 9: 700}, draws=0)


@pytest.mark.slow
def test_backward_sampling_matches_the_exact_smoother_over_a_changing_count():
    runs = [jaxpf.smooth(k, AUTOREGRESSION, YS, SCHEDULE, paths=50, capacities=[700, 2000]) for k in keys(60)]
    _, mean, variance = autoregression(THETA, YS)
    assert runs[0].paths.shape == (50, 12) and set(np.unique(runs[0].num_particles)) == {500, 700, 2000}
    assert_mean([run.mean for run in runs], mean)
    assert_mean([run.variance for run in runs], variance)


@pytest.mark.slow
def test_fixed_lag_sees_that_many_later_observations():
    options = {"lag": 2, "capacities": [2000], "proposal": ideal_proposal}
    runs = [jaxpf.smooth(k, AUTOREGRESSION, YS, SCHEDULE, **options) for k in keys(100)]
    exact = [autoregression(THETA, YS[: t + 3]) for t in range(12)]
    assert_mean([run.mean for run in runs], [each[1][t] for t, each in enumerate(exact)])
    assert_mean([run.variance for run in runs], [each[2][t] for t, each in enumerate(exact)])


@pytest.mark.slow
def test_fixed_lag_rides_on_the_filter_of_run_even_with_retries():
    smoothed = jaxpf.smooth(key(0), AUTOREGRESSION, YS, Retrying(), lag=100, capacities=[256])
    result = jaxpf.run(key(0), AUTOREGRESSION, YS, Retrying(), capacities=[256])
    assert set(np.unique(result.num_particles)) == {128, 256}
    np.testing.assert_array_equal(smoothed.num_particles, result.num_particles)
    np.testing.assert_allclose(smoothed.mean[-1], result.mean[-1], rtol=1e-4)


@pytest.mark.slow
def test_two_observations_at_one_time_share_a_state():
    paths = jaxpf.smooth(key(0), models.local_level(), [1100.0, 900.0, 1000.0], 32, paths=8, times=[1, 1, 2]).paths
    np.testing.assert_array_equal(paths[:, 0], paths[:, 1])
    assert (paths[:, 1] != paths[:, 2]).all()


def test_fixed_lag_needs_no_density_and_keeps_the_states_form():
    shapes = jax.eval_shape(lambda: jaxpf.smooth(key(0), models.sir(), np.ones(5), 16, lag=2))
    assert {name: leaf.shape for name, leaf in shapes.mean.items()} == dict.fromkeys(
        ["susceptible", "infected", "cases"], (5,)
    )


def test_bad_input():
    with pytest.raises(ValueError, match="one of them"):
        jaxpf.smooth(key(0), AUTOREGRESSION, YS, 16, lag=1, paths=2)
    with pytest.raises(ValueError, match="lag must be at least 0"):
        jaxpf.smooth(key(0), AUTOREGRESSION, YS, 16, lag=-1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpf.FilterWarning")
def test_fixed_lag_merges_the_repeats_that_run_merges():
    sharp, auto = AUTOREGRESSION.replace(params=np.array([0.8, 0.7, 0.02])), control.Auto(maximum=256)
    result = jaxpf.run(key(0), sharp, YS, auto, capacities=[256])
    smoothed = jaxpf.smooth(key(0), sharp, YS, auto, lag=2, capacities=[256])
    assert result.cost > 2 * result.num_particles.sum()
    np.testing.assert_allclose(smoothed.log_likelihood, result.log_likelihood, rtol=1e-5)
    np.testing.assert_allclose(smoothed.mean[-1], result.mean[-1], rtol=1e-5)


SIMULATED = AUTOREGRESSION.replace(
    transition=lambda p, x, step: dist.Simulator(lambda key: p[0] * x + p[1] * jax.random.normal(key))
)


@pytest.mark.slow
def test_a_simulator_gets_whole_paths_by_ancestry():
    runs = [jaxpf.smooth(k, SIMULATED, YS, 2000, paths=50) for k in keys(60)]
    _, mean, variance = autoregression(THETA, YS)
    assert runs[0].method == "ancestry" and "ancestry of 50 paths" in str(runs[0])
    assert runs[0].distinct.tolist() == [len(np.unique(states)) for states in runs[0].paths.T]
    assert_mean([run.mean for run in runs], mean)
    assert_mean([(run.paths**2).mean(0) for run in runs], mean**2 + variance)


@pytest.mark.slow
def test_ancestries_say_how_few_remain_distinct_and_are_whole_under_retries():
    counting = jaxpf.Model(
        lambda p: dist.Normal(jnp.zeros(2), 1.0),
        lambda p, x, step: dist.Simulator(lambda key: jnp.array([0.8 * x[0] + 0.7 * jax.random.normal(key), x[0]])),
        lambda p, x, step: dist.Normal(x[0], 0.6),
    )
    found = jaxpf.smooth(key(0), counting, YS, control.Auto(maximum=1024), paths=8)
    np.testing.assert_array_equal(found.paths[:, 1:, 1], found.paths[:, :-1, 0])
    with pytest.warns(jaxpf.FilterWarning, match=r"of which \d remain distinct at the first step"):
        jaxpf.smooth(key(0), SIMULATED, series(400), 300)


@pytest.mark.slow
def test_it_turns_to_the_twisted_filter_where_the_bootstrap_fails_unless_told_not_to():
    sharp = AUTOREGRESSION.replace(params=jnp.array([0.8, 0.7, 0.002]))
    ys = series(12, noise=0.002)
    found = jaxpf.smooth(key(0), sharp, ys, 512)
    _, mean, variance = autoregression([0.8, 0.7, 0.002], ys)
    assert "twisted" in found.method and not found.warning
    assert (abs(found.mean - mean) < 4 * np.sqrt(variance * (1 / 256 + 2 / 512))).all()
    with pytest.warns(jaxpf.FilterWarning, match="may be wrong"):
        assert jaxpf.smooth(key(0), sharp, ys, 512, filter=jaxpf.Filter()).method == "backward sampling"
