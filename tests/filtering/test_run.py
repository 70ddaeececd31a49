"""What run promises of its form: transformations, padding, failures and precision."""

import re
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import control, models
from jaxpf import distributions as dist
from jaxpf.core.context import Now, streams_at
from jaxpf.core.shapes import probe
from jaxpf.core.stages import first_cloud
from jaxpf.core.step import filter_step
from jaxpf.inference.arguments import configure
from jaxpf.inference.series import prepare
from tests.entry.test_compiling import compilations
from tests.support import assert_mean, kalman, key, keys, linear_data

LINEAR, YS = models.linear_gaussian(), linear_data(60)
ADAPTIVE = control.Uniformity(initial=40, minimum=10, maximum=300, window=7, low=0.4, high=0.5)


def assert_same(first, second):
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-5)


@pytest.fixture(scope="module")
def reference():
    return jaxpf.run(key(1), LINEAR, YS, ADAPTIVE)


def test_results_do_not_depend_on_padding(reference):
    rungs = np.searchsorted(configure(LINEAR, ADAPTIVE).options.capacities, reference.num_particles)
    assert len(set(rungs)) > 1
    assert_same(jaxpf.run(key(1), LINEAR, YS, ADAPTIVE, capacities=[1000]), reference)


@pytest.mark.slow
def test_vmap_over_keys_data_parameters_and_thresholds_equals_separate_runs():
    ys = linear_data(60, runs=3)
    ys[1, 5:9] = np.nan  # so that blocks end at different steps

    def one(key, ys, a, low):
        model = LINEAR.replace(params=LINEAR.params | {"transition_matrix": a})
        return jaxpf.run(key, model, ys, ADAPTIVE.replace(low=low))

    arguments = keys(3), ys, jnp.array([0.9, 0.5, 0.7]), jnp.array([0.4, 0.1, 0.3])
    batch = jax.jit(jax.vmap(one))(*arguments)
    for run in range(3):
        assert_same(jax.tree.map(lambda leaf, run=run: leaf[run], batch), one(*(each[run] for each in arguments)))


def test_new_values_do_not_recompile():
    def transition(p, x, step):
        return dist.Normal(p["a"] * x, 1.0)

    model = jaxpf.Model(lambda p: dist.Normal(), transition, lambda p, x, step: dist.Normal(x, 1.0), {"a": 0.9})
    first, values = jaxpf.run(key(0), model, YS, ADAPTIVE, capacities=[300]), (0.1, np.float64(0.2), jnp.float32(0.3))
    with compilations() as found:
        for a in values:
            other = ADAPTIVE.replace(low=0.1, initial=20, grow=3)
            second = jaxpf.run(key(0), model.replace(params={"a": a}), YS, other, capacities=[300])
    assert not found and second.log_likelihood != first.log_likelihood
    assert jax.tree.structure(models.lorenz63(r=20.0)) == jax.tree.structure(models.lorenz63())


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    ("controller", "resampling"), [(ADAPTIVE, "residual"), (control.Auto(maximum=512), "systematic")]
)
def test_export_for_accelerators_has_no_host_callback(platform, controller, resampling):
    batch = jax.vmap(lambda key: jaxpf.run(key, LINEAR, YS, controller, resampling=resampling).mean)
    exported = jax.export.export(jax.jit(batch), platforms=[platform])(keys(2))
    calls = re.findall(r"custom_call @([\w.]+)", exported.mlir_module())
    assert exported.platforms == (platform,) and not [name for name in calls if "callback" in name]
    assert "stablehlo.send" not in exported.mlir_module()


def test_memory_does_not_grow_with_steps_times_particles():
    compiled = jax.jit(lambda ys: jaxpf.run(key(0), LINEAR, ys, 10_000)).lower(np.zeros(100_000, "f")).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * (10_000 + 100_000)


def test_blocks_count_only_observed_steps_and_the_last_short_one_is_tested():
    ys = YS.copy()
    ys[[2, 3, 20]] = np.nan
    result = jaxpf.run(key(1), LINEAR, ys, ADAPTIVE)
    assert result.blocks.end.tolist() == [9, 16, 24, 31, 38, 45, 52, 59, 60]
    ranks, counts = np.asarray(result.rank), np.asarray(result.num_particles)
    for start, end, p_value in zip([0, *result.blocks.end], result.blocks.end, result.blocks.p_value, strict=False):
        block = ranks[start:end]
        assert p_value == pytest.approx(stats.chisquare(np.bincount(block[block >= 0], minlength=8)).pvalue, rel=1e-4)
        assert (counts[start:end] == counts[start]).all()
        if end < 60:
            wanted = counts[start] * 2 if p_value <= 0.4 else counts[start] // 2 if p_value >= 0.5 else counts[start]
            assert counts[end] == np.clip(wanted, 10, 300)
    assert result.cost == counts.sum()


def test_history_has_weights_and_particles_of_the_same_moment():
    result = jaxpf.run(key(1), LINEAR, YS, control.Schedule([70, 20, 50], draws=0), history=True, capacities=[32, 70])
    particles, log_weights, ancestors = map(np.asarray, result.history)
    live = np.arange(particles.shape[1]) < np.asarray(result.num_particles)[:, None]
    likelihood = stats.norm.pdf(YS[:, None], particles) * live
    np.testing.assert_allclose(np.exp(log_weights), likelihood / likelihood.sum(1, keepdims=True), atol=1e-5)
    np.testing.assert_allclose((np.exp(log_weights) * particles).sum(1), result.mean, atol=1e-4)
    noise = (particles[1:] - 0.9 * np.take_along_axis(particles[:-1], ancestors[1:], 1))[live[1:]]
    assert_mean(noise**2, 0.5)


def test_garbage_in_padding_reaches_nothing():
    spec, data = configure(LINEAR, 20, ess_threshold=0.5, capacities=[64]), prepare(LINEAR, YS)
    shapes, words, count = probe(spec.model, data), jnp.array([1, 2], np.uint32), jnp.int32(20)

    @jax.jit
    def outcome(garbage):
        cloud = first_cloud(spec, shapes, words, count, 64)
        cloud = cloud._replace(slots=jax.tree.map(lambda leaf: leaf.at[20:].set(garbage), cloud.slots))
        now = Now(spec, shapes, streams_at(words, 0), count, *data.at(jnp.int32(0)))
        return filter_step(now, cloud, (), jnp.int32(0))

    for garbage in (np.nan, np.inf):
        chex.assert_trees_all_equal(outcome(garbage), outcome(0.0))


def test_an_impossible_observation_is_reported_and_passed_over():
    model = LINEAR.replace(observation=lambda p, x, step: dist.Uniform(x - 4, x + 4))
    ys = YS.copy()
    ys[[10, 30]] = np.nan
    skipped = jaxpf.run(key(0), model, ys, 200)
    ys[[10, 30]] = 1e3
    with pytest.warns(jaxpf.FilterWarning, match="step 11"):
        result = jaxpf.run(key(0), model, ys, 200)
    assert (result.log_likelihood, result.failed_at, result.nan_at, skipped.failed_at) == (-np.inf, 11, -1, -1)
    np.testing.assert_allclose(result.mean, skipped.mean, atol=1e-5)


@pytest.mark.parametrize("where", ["transition", "observation"])
def test_nan_from_a_model_is_reported_and_does_not_spread(where):
    def spoilt(p, x, step):
        law = getattr(LINEAR, where)(p, x, step)
        return dist.Normal(jnp.where((step.number >= 5) & (x > p["limit"]), jnp.nan, law.loc), law.scale)

    model = LINEAR.replace(**{where: spoilt})
    for limit, failed_at in ((0.0, -1), (-np.inf, 5)):
        with pytest.warns(jaxpf.FilterWarning) as caught:
            result = jaxpf.run(key(0), model.replace(params=LINEAR.params | {"limit": limit}), np.zeros(9), 500)
        assert "NaN or infinity at step 5" in str(caught[0].message)
        assert (result.nan_at, result.failed_at) == (5, failed_at) and np.isfinite(result.mean).all()
        assert result.ess.min() > 100 and result.variance.min() > 0.05  # not all copies of particle 0


@pytest.mark.slow
def test_float32_keeps_long_sums_and_the_variance_of_a_large_mean():
    ys = np.random.default_rng(0).normal(size=100_000)
    blind = LINEAR.replace(observation=lambda p, x, step: dist.Normal(0.0, 1.0))
    assert jaxpf.run(key(0), blind, ys, 16, keep=[]).log_likelihood == pytest.approx(
        stats.norm.logpdf(ys).sum(), abs=0.05
    )
    far = jaxpf.run(key(0), models.local_level(1.0, 1.0, 1e6, 1.0), np.full(200, 1e6), 4096)
    assert far.variance[20:].mean() == pytest.approx((5**0.5 - 1) / 2, rel=0.02)  # float32 spaces states by 1/16 here


@pytest.mark.slow
def test_float64():
    with jax.enable_x64(True):
        model = models.linear_gaussian()
        result = jax.vmap(lambda key: jaxpf.run(key, model, YS[:10], ADAPTIVE, capacities=[300]))(keys(500))
        assert result.mean.dtype == result.log_likelihood.dtype == result.pit.dtype == np.float64
    assert_mean(np.exp(np.asarray(result.log_likelihood) - kalman(YS[:10])[2]), 1)


def test_the_numerical_core_loads_no_table_or_plot_library_and_changes_no_setting():
    code = """
import sys, jaxpf
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
jaxpf.run, jaxpf.step, jaxpf.models, jaxpf.control
assert not {"pandas", "xarray", "matplotlib"} & set(sys.modules)
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
def test_nan_that_arises_only_in_padding_reaches_no_gradient():
    def root(p):  # NaN for about one draw in 44
        return dist.Transformed(dist.Normal(p, 0.5), jnp.sqrt)

    model = jaxpf.Model(root, lambda p, x, step: root(p + 0.01 * x), lambda p, x, step: dist.Normal(x, p))

    def value(p, key):
        result = jaxpf.run(key, model.replace(params=p), np.ones(2), 1, capacities=[256])
        return result.log_likelihood, result.nan_at

    slope, nan_at = jax.jit(jax.vmap(jax.grad(value, has_aux=True), (None, 0)))(1.0, keys(50))
    assert (nan_at == -1).sum() > 40 and np.isfinite(slope[nan_at == -1]).all()
