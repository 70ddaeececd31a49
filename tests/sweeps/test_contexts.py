"""A sweep computes under its caller's JAX contexts, and with any type of key."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from tests.sweeps.small import MODEL, sweep


@pytest.mark.slow
def test_the_threads_trace_under_the_callers_contexts_each_time_they_change():
    def settings(result, states):
        values = jax.config.values
        return jnp.array([values["jax_numpy_rank_promotion"] == "warn", values["jax_default_prng_impl"] == "rbg"])

    options = {"steps": None, "observations": np.zeros(3), "keep": {"settings": settings}}
    assert not sweep(**options).settings.any()
    key = jax.random.key(0)
    with jax.numpy_rank_promotion("warn"), jax.default_prng_impl("rbg"):
        assert sweep(key=key, **options).settings.all()


@pytest.mark.slow
def test_a_stored_sweep_passes_jaxs_own_checks_until_the_model_gives_nan(tmp_path):
    options = {"particles": jaxpf.control.Fixed(16), "keep": "p_value"}  # which is NaN within a block
    with jax.debug_nans(True), jax.debug_key_reuse(True), jax.numpy_dtype_promotion("strict"):
        assert np.isfinite(sweep(grid={"transition_covariance": [1.0, 2.0]}, out=tmp_path, **options).mse).all()
        with pytest.raises(FloatingPointError, match="step 1 of run 0, in cell 1"):
            sweep(grid={"transition_covariance": [1.0, -1.0]}, **options)


def test_every_kind_of_context_reaches_a_thread():
    from jaxpf._runtime import threads

    managers = [
        jax.enable_x64(True),
        jax.default_matmul_precision("bfloat16"),
        jax.default_device(jax.devices()[0]),
        jax.debug_nans(True),
        jax.debug_key_reuse(True),
        jax.numpy_dtype_promotion("strict"),
        jax.threefry_partitionable(False),
        jax.transfer_guard_host_to_device("log"),
        jax.checking_leaks(),
        jax.disable_jit(),
    ]
    outside = jax.config.values
    with contextlib.ExitStack() as stack:
        for manager in managers:
            stack.enter_context(manager)
        assert threads.start(lambda: jax.config.values).result() == jax.config.values != outside


@pytest.mark.slow
@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
def test_other_generators_give_the_same_runs_in_any_batch_and_alone(generator):
    key = jax.random.key(1, impl=generator)
    pairs, triples = (sweep(key=key, runs=6, batch_size=size, keep="observations") for size in (2, 3))
    np.testing.assert_array_equal(pairs.observations, triples.observations)
    np.testing.assert_allclose(pairs.log_likelihood, triples.log_likelihood, rtol=1e-5)
    own = jax.random.fold_in(key, 5)
    alone = jaxpf.run(own, MODEL, jaxpf.simulate(own, MODEL, 5)[1], 16)
    np.testing.assert_allclose(pairs.log_likelihood[5], alone.log_likelihood, rtol=1e-5)
    assert len(np.unique(pairs.log_likelihood)) == 6
