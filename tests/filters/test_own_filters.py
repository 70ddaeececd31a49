"""A user's filter gets all that the built-in ones have."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import control, filters, models
from jaxpf import distributions as dist
from tests.filtering.methods import LINEAR, YS, many, slow
from tests.filters.examples import Never, Plain, Regularised, ResampleMove, Spacings, Tempered
from tests.support import assert_calibrated, assert_mean, assert_unbiased, kalman, key, keys, linear_data

MEANS, VARIANCES, EXACT = kalman(YS)
ADAPTIVE = control.Uniformity(initial=1024, minimum=512, maximum=2048, window=5)
EXAMPLES = {"spacings": Spacings(), "regularised": Regularised(), "moved": ResampleMove()}


@pytest.mark.slow
@pytest.mark.parametrize("filter", [slow(each, id=name) for name, each in EXAMPLES.items()] + [Plain()])
def test_under_an_adaptive_count_and_with_a_gap_it_matches_kalman(filter):
    """The regularised filter keeps the mean and the variance, so it is right where all is Gaussian."""
    found = many(LINEAR, YS, ADAPTIVE, runs=100, filter=filter, capacities=[2048])
    assert len(np.unique(found.num_particles)) > 1
    assert_unbiased(found.log_likelihood, EXACT)
    assert_mean(found.mean[:, [7, -1]], MEANS[[7, -1]])
    assert_mean(found.variance[:, 7], VARIANCES[7])


@pytest.mark.slow
def test_a_sweep_compares_filters():
    found = jaxpf.sweep(key(0), LINEAR, 256, runs=200, observations=YS, grid={"filter": EXAMPLES})
    for name in EXAMPLES:
        assert_unbiased(found["log_likelihood"].sel(filter=name), EXACT)
    assert len(np.unique(found["log_likelihood"].isel(run=0))) == len(EXAMPLES)


@pytest.mark.parametrize(
    "particles",
    [
        slow(each)
        for each in (
            control.Auto(accuracy=0.25, maximum=512, retries=False),
            control.Alive(target=64, maximum=512),
            control.VarianceTarget(initial=512, minimum=256, maximum=512, window=5),
        )
    ],
    ids=lambda each: type(each).__name__,
)
def test_controllers_that_retry_or_read_the_ancestry(particles):
    assert_unbiased(many(LINEAR, YS, particles, runs=600, filter=Plain(), capacities=[512]).log_likelihood, EXACT)


@pytest.mark.slow
def test_ranks_and_pits_are_uniform_although_the_stage_has_seen_the_observation():
    class Optimal(jaxpf.Filter):
        def propagate(self, now, cloud):
            prior = 0.9 * cloud.particles
            moved = prior + (now.y - prior) / 3 + jax.random.normal(now.key, prior.shape) / 3**0.5
            gained = jax.scipy.stats.norm.logpdf(now.y, prior, 1.5**0.5)
            return cloud.replace(particles=moved, log_weights=cloud.log_weights + gained)

        def weigh(self, now, cloud):
            return cloud

    runs = [
        jaxpf.run(key(seed), LINEAR, linear_data(50, seed), control.Fixed(256), filter=Optimal()) for seed in range(40)
    ]
    assert_calibrated(jax.tree.map(lambda *leaves: np.stack(leaves), *runs))


@pytest.mark.slow
def test_partly_missing_rows_and_a_threshold():
    model = models.linear_gaussian(0.9, 0.5, np.ones((2, 1)), 1.0, np.zeros(1))
    ys = np.stack([YS, np.where(np.arange(30) % 3 == 0, np.nan, YS + 0.5)], axis=1)
    found = many(model, ys, 1024, filter=Plain(), ess_threshold=0.5)
    assert_unbiased(found.log_likelihood, kalman(ys, h=np.ones((2, 1)), r=np.eye(2))[2])


def test_a_filter_that_never_resamples_follows_a_count_that_changes():
    result = jaxpf.run(key(0), LINEAR, YS[:6], control.Schedule({1: 32, 4: 48}), filter=Never(), history=True)
    assert np.isfinite(result.history.log_weights).sum(1).tolist() == [32, 32, 32, 48, 48, 48]
    kept = [np.array_equal(row[:32], np.arange(32)) for row in result.history.ancestors]
    assert kept == [True, True, True, False, True, True]


def test_tempering_is_a_wider_observation():
    """N(y; x, 1) to the power 1/2 is N(y; x, 2) times (8 pi)^(1/4)."""
    exact = kalman(YS, r=2.0)[2] + np.isfinite(YS).sum() * np.log(8 * np.pi) / 4
    assert_unbiased(many(LINEAR, YS, 128, filter=Tempered()).log_likelihood, exact)


@pytest.mark.slow
def test_a_stream_is_saved_and_goes_on_as_the_run_does(tmp_path):
    def begun(seed):
        return jaxpf.init(key(seed), LINEAR, 64, filter=Regularised())

    state = begun(3)
    for y in YS[:5]:
        state, _ = jaxpf.step(state, y)
    jaxpf.save_state(tmp_path / "state.npz", state)
    state = jaxpf.load_state(tmp_path / "state.npz", begun(4))
    for y in YS[5:10]:
        state, now = jaxpf.step(state, y)
    np.testing.assert_allclose(now.mean, jaxpf.run(key(3), LINEAR, YS[:10], 64, filter=Regularised()).mean[-1], 1e-4)
    with pytest.raises(ValueError, match="another"):
        jaxpf.load_state(tmp_path / "state.npz", jaxpf.init(key(0), LINEAR, 64, filter=Regularised(0.5)))


def scores(model, filter, runs=200, **options):
    def one(key):
        return jax.grad(lambda model: jaxpf.log_likelihood(key, model, YS[:10], 500, filter=filter, **options))(model)

    return jax.jit(jax.vmap(one))(keys(runs)).params


def _scaled(a):
    return jaxpf.Model(
        lambda p: dist.Normal(),
        lambda p, x, step: dist.Normal(p * x, 0.5**0.5),
        lambda p, x, step: dist.Normal(x, 1.0),
        a,
    )


class Tilted(jaxpf.Filter):
    """An auxiliary filter that sets its own weights."""

    def resample(self, now, cloud):
        guess = -((now.y - now.params * cloud.particles) ** 2) / 3
        tilted = cloud.replace(log_weights=cloud.log_weights + guess)
        ancestors = jnp.searchsorted(jnp.cumsum(tilted.weights), jax.random.uniform(now.key, guess.shape))
        own = jax.nn.logsumexp(tilted.log_weights) - guess[ancestors] - jnp.log(now.count)
        return cloud.take(ancestors, now.count).replace(log_weights=own)


@pytest.mark.parametrize(
    ("filter", "options"), [slow(Plain(), {}), slow(Tilted(), {}), slow(Spacings(), {"ess_threshold": 0.6})]
)
def test_the_gradient_is_the_score(filter, options):
    exact = (kalman(YS[:10], a=0.701)[2] - kalman(YS[:10], a=0.699)[2]) / 0.002
    assert_mean(scores(_scaled(0.7), filter, **options), exact)


@pytest.mark.slow
def test_a_field_can_be_differentiated():
    def exact(power):
        return kalman(YS[:7], r=1 / power)[2] + 7 * ((1 - power) * np.log(2 * np.pi) - np.log(power)) / 2

    def slope(key):
        return jax.grad(lambda power: jaxpf.log_likelihood(key, LINEAR, YS[:7], 500, filter=Tempered(power)))(0.5)

    assert_mean(jax.jit(jax.vmap(slope))(keys(200)), (exact(0.501) - exact(0.499)) / 0.002)


def test_the_gradient_of_a_metropolis_move_is_refused():
    with pytest.raises(ValueError, match=r"jumps in .*ResampleMove\.weigh"):
        jax.eval_shape(
            jax.grad(lambda model: jaxpf.log_likelihood(key(0), model, YS, 16, filter=ResampleMove())), _scaled(0.7)
        )


def test_an_inherited_stage_that_is_called_twice_draws_anew():
    class Twice(jaxpf.Filter):
        def propagate(self, now, cloud):
            first, second = super().propagate(now, cloud), super().propagate(now, cloud)
            return cloud.replace(particles=first.particles - second.particles)

    variance = jaxpf.run(key(0), LINEAR, [np.nan], 4096, filter=Twice()).variance[0]
    assert abs(variance - 1.0) < 4 * (2 / 4096) ** 0.5


def test_unbiased_is_what_the_parts_declare():
    assert [each.unbiased for each in (jaxpf.Filter(), Tempered(), Spacings(), Regularised())] == [
        True,
        None,
        True,
        False,
    ]
    assert filters.combine(Spacings(), filters.Laplace()).unbiased is True
    assert filters.combine(Tempered(), filters.Quasi()).unbiased is None
    assert filters.combine(Tempered(), Regularised()).unbiased is False


def test_arrays_are_leaves_and_numbers_are_not_unless_traced():
    class Traced(Tempered):
        traced = ("power",)

    assert jax.tree.leaves(Tempered(0.3)) == []
    assert jax.tree.leaves(Traced(0.3)) == [0.3]
    assert jax.tree.map(lambda leaf: 2 * leaf, Tempered(np.array(0.25))).power == 0.5


def _guess(p, x, y, step):
    return -((y - 0.9 * x) ** 2) / 3


class Wide(jaxpf.Filter):
    """Draws from a wider law than the transition, and corrects for that only in ``weigh``."""

    def propagate(self, now, cloud):
        return cloud.replace(particles=0.9 * cloud.particles + 1.2 * jax.random.normal(now.key, (cloud.capacity,)))

    def weigh(self, now, cloud):
        x, centre, density = cloud.particles, 0.9 * cloud.previous, jax.scipy.stats.norm.logpdf
        gained = density(now.y, x) + density(x, centre, 0.5**0.5) - density(x, centre, 1.2)
        return cloud.replace(log_weights=cloud.log_weights + gained)


class TwoStage(jaxpf.Filter):
    """Resamples by a guess, and divides it out only in ``weigh``."""

    def resample(self, now, cloud):
        tilted = cloud.replace(log_weights=cloud.log_weights + _guess(None, cloud.particles, now.y, None))
        copies = tilted.take(
            jnp.searchsorted(jnp.cumsum(tilted.weights), jax.random.uniform(now.key, (cloud.capacity,))), now.count
        )
        return copies.replace(log_weights=copies.log_weights + jax.nn.logsumexp(tilted.log_weights))

    def weigh(self, now, cloud):
        weighed = super().weigh(now, cloud)
        return weighed.replace(log_weights=weighed.log_weights - _guess(None, cloud.previous, now.y, None))


@pytest.mark.parametrize(
    "options",
    [
        slow({"filter": Wide()}, id="across a gap"),
        slow({"filter": TwoStage(), "ess_threshold": 0.5}, id="under a threshold"),
        slow({"filter": ResampleMove(), "proposal": "laplace", "lookahead": "laplace"}, id="with a lookahead"),
    ],
)
def test_stages_that_rely_on_each_other_stay_right(options):
    _, variances, exact = kalman(YS[:10])
    found = many(LINEAR, YS[:10], 1024, runs=100, **options)
    assert_unbiased(found.log_likelihood, exact)
    assert_mean(found.variance[:, 7], variances[7])


@pytest.mark.slow
def test_a_sweep_on_dask_takes_a_users_filter():
    from distributed import Client

    def sweep(**options):
        return jaxpf.sweep(key(0), LINEAR, 32, runs=4, observations=YS[:5], filter=Tempered(), **options)

    with Client(processes=False, n_workers=1, protocol="tcp://", host="127.0.0.1", dashboard_address=None) as client:
        np.testing.assert_allclose(sweep(executor=client)["log_likelihood"], sweep()["log_likelihood"], rtol=1e-5)
