"""``estimate`` against Kalman's filter. All but the slow tests share one compiled program."""

import jax
import numpy as np
import pytest
import xarray as xr
from scipy import special

import jaxpf
from jaxpf import distributions as dist
from jaxpf import machine, models
from jaxpf._runtime import chunks
from jaxpf.inference.pooling import pooled_error
from tests.support import SIGMAS, kalman, key, linear_data

MODEL, YS = models.linear_gaussian(), linear_data(30)
MEANS, VARIANCES, EXACT = kalman(YS)
SMALL = 16 * 5440 * len(YS)  # a budget for the counts up to 4,096


def estimate(seed=0, ys=YS, model=MODEL, **options):
    return jaxpf.estimate(key(seed), model, ys, **options)


def test_it_meets_its_tolerances_and_agrees_with_kalman():
    result = estimate(tolerance=0.05, mean_tolerance=0.04)
    assert result.converged and result.verdict.label == "calibrated" and result.advice == ""
    assert abs(result.log_likelihood - EXACT) < SIGMAS * result.log_likelihood_error <= SIGMAS * 0.05
    assert (result.mean_error <= 0.04 * np.sqrt(result.variance)).all()
    assert np.sqrt(np.mean(((result.mean - MEANS) / result.mean_error) ** 2)) < 2
    assert (abs(result.variance / VARIANCES - 1) < SIGMAS * np.sqrt(4 / result.ess)).all()
    assert result.log_predictive.sum() == pytest.approx(float(result.log_likelihood), abs=1e-4)
    assert result.cost > result.num_particles.sum() and not result.retries


@pytest.mark.slow
def test_its_errors_and_its_count_for_a_deviation_of_one_are_right():
    results = [estimate(seed) for seed in range(60)]
    scores = np.array([(each.log_likelihood - EXACT) / each.log_likelihood_error for each in results])
    assert abs(scores.mean()) < SIGMAS / np.sqrt(60) and abs(scores.std() - 1) < SIGMAS / np.sqrt(2 * 60)
    count = round(np.mean([each.unit_deviation_count for each in results]))
    values = jax.vmap(lambda key: jaxpf.log_likelihood(key, MODEL, YS, 8 * count))(jax.random.split(key(1), 400))
    assert abs(np.log(8 * values.var())) < SIGMAS * np.sqrt(2 / 400 + 2 / (15 * 60))


def test_the_key_alone_decides(monkeypatch):
    first = estimate()
    monkeypatch.setattr(machine, "cores", lambda: 1)
    monkeypatch.setattr(chunks, "_SECONDS", 0)
    jax.tree.map(np.testing.assert_array_equal, estimate(), first)
    assert estimate(1).log_likelihood != first.log_likelihood


@pytest.mark.slow
def test_a_device_batch_gives_the_same_filters(monkeypatch):
    alone = estimate(budget=SMALL)
    monkeypatch.setattr(chunks, "replicates_in_a_call", lambda workers: 6)
    together = estimate(budget=SMALL)
    assert together.cost == alone.cost  # rounding may pick other ancestors, which moves it by less than its error
    assert abs(together.log_likelihood - alone.log_likelihood) < alone.log_likelihood_error


def test_a_series_longer_than_the_program_sees_at_once(monkeypatch):
    ys = np.where(np.arange(1100) % 128 < 100, np.nan, linear_data(1100))
    monkeypatch.setattr("jaxpf.inference.estimate.capacity_for", lambda count, steps: 4096)
    result = estimate(ys=ys, tolerance=1, mean_tolerance=0.3)
    means, _, exact = kalman(ys)
    assert abs(result.log_likelihood - exact) < SIGMAS * result.log_likelihood_error
    assert np.sqrt(np.mean(((result.mean - means) / result.mean_error) ** 2)) < 2


def test_a_spent_budget_names_the_step_and_the_remedy(tmp_path):
    with pytest.warns(jaxpf.FilterWarning, match=r"did not converge.*from steps? 12\b.*outliers.*raise budget"):
        result = estimate(ys=np.where(np.arange(30) == 11, 12.0, YS), budget=SMALL, guide=False)
    assert result.converged is False and result.cost <= SMALL and result.verdict.label != "calibrated"
    assert "(not converged)" in repr(result)
    jaxpf.save_result(tmp_path / "r.nc", result)
    assert not xr.load_dataset(tmp_path / "r.nc")["converged"]


def test_filters_that_all_miss_the_same_thing_are_not_believed():
    stuck = models.linear_gaussian(0.0, 1e-6, 1.0, 1.0)
    with pytest.warns(jaxpf.FilterWarning, match="every particle may have missed what explains step 3"):
        assert not estimate(ys=np.array([0.1, -0.3, 9.0, 0.2]), model=stuck, budget=4 * 16 * 5440).converged


def test_one_level_is_never_enough():
    with pytest.warns(jaxpf.FilterWarning, match="no second count"):
        assert not estimate(tolerance=5, mean_tolerance=5, budget=1000 * len(YS)).converged


def test_a_broken_model_ends_it_at_once():
    with pytest.warns(jaxpf.FilterWarning) as caught:
        result = estimate(model=models.linear_gaussian(observation_covariance=-1.0))
    assert "NaN" in str(caught[0].message) and result.cost == 16 * 64 * len(YS)
    assert not result.converged and result.unit_deviation_count is None


@pytest.mark.parametrize("spread", [0.3, 1.0, 5.0])
def test_the_pooled_error_covers_the_shortfall_of_spread_filters(spread):
    values = np.random.default_rng(1).normal(-(spread**2) / 2, spread, (200, 16))
    misses = special.logsumexp(values, axis=1) - np.log(16)
    assert np.mean(np.abs(misses) < 3 * np.array([pooled_error(row) for row in values])) >= 0.95


def closing_over(scale):
    return estimate(model=MODEL.replace(observation=lambda p, x, step: dist.Normal(x, scale))).log_likelihood


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: estimate(tolerance=0), "tolerance must be at least"),
        (lambda: estimate(mean_tolerance="tight"), "mean_tolerance must be a number"),
        (lambda: estimate(guide="laplace"), "guide must be True or False"),
        (lambda: estimate(budget=60), "budget counts particle-steps"),
        (lambda: jax.jit(lambda ys: estimate(ys=ys))(YS), "cannot run under jit"),
        (lambda: jax.jit(lambda: estimate())(), "cannot run under jit"),
        (lambda: jax.grad(closing_over)(1.0), "cannot run under jit"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_a_panel_gives_each_series_its_estimate():
    both = estimate(ys=jaxpf.Panel({"a": YS, "b": YS[:20]}))
    assert both.converged and both["b"].mean.shape == (20,)
    assert abs(both.log_likelihood - EXACT - kalman(YS[:20])[2]) < SIGMAS * both.log_likelihood_error


@pytest.mark.slow
def test_angles_are_pooled_round_the_circle():
    heading = jaxpf.Model(
        lambda p: dist.Normal(np.pi, 0.2),
        lambda p, x, step: dist.Normal(x, 0.2),
        lambda p, x, step: dist.Normal(x, 0.5),
        circular=True,
    )
    result = estimate(ys=np.full(10, np.pi), model=heading)  # by symmetry every mean is half a turn
    assert result.converged and (np.pi - abs(result.mean) < SIGMAS * result.mean_error).all()
    assert (result.variance < 0.1).all()


@pytest.mark.slow
def test_dear_quantiles_come_from_a_few_filters_and_change_nothing_else(monkeypatch):
    with_quantiles, replicate = [], chunks.run_replicates

    def counted(spec, key, data, numbers, *rest):
        with_quantiles.extend(numbers if spec.options.quantiles else ())
        return replicate(spec, key, data, numbers, *rest)

    monkeypatch.setattr("jaxpf.inference.estimate.run_replicates", counted)
    monkeypatch.setattr("jaxpf.inference.estimate._DEAR_QUANTILES", 0)
    result, plain = estimate(quantiles=[0.05, 0.95]), estimate()
    assert len(with_quantiles) == result.filters // 4 and result.levels == (0.05, 0.95)
    np.testing.assert_array_equal(result.mean, plain.mean)
    exact = MEANS[:, None] + np.sqrt(VARIANCES)[:, None] * special.ndtri([0.05, 0.95])
    # A normal law's 5% quantile has 2.1 times the error of its mean, and a quarter of the filters doubles that.
    assert np.sqrt(np.mean(((result.quantiles - exact) / (4.2 * result.mean_error[:, None])) ** 2)) < 2


@pytest.mark.slow
def test_a_device_that_runs_out_is_given_fewer_filters(monkeypatch):
    alone, filter_together = estimate(), chunks.Plan.filter

    def limited(plan, spec, key, numbers, *rest):
        if len(numbers) > 1:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 bytes.")
        return filter_together(plan, spec, key, numbers, *rest)

    monkeypatch.setattr(chunks, "replicates_in_a_call", lambda workers: 2)
    monkeypatch.setattr(chunks.Plan, "filter", limited)
    jax.tree.map(np.testing.assert_array_equal, estimate(), alone)
