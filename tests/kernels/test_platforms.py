"""What accelerators are given, read from exported programs. No accelerator or compiler of theirs is needed."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import control, models
from jaxpf import distributions as dist
from jaxpf._kernels import dispatch
from jaxpf._kernels.particles import take
from jaxpf._kernels.random import Stream
from jaxpf._kernels.resampling import SCHEMES, draw_ancestors
from jaxpf._kernels.sums import finite_maximum
from tests.support import key, keys

GROWTH = models.stochastic_growth()


def batch(model, particles, **options):
    return jax.vmap(lambda key: jaxpf.run(key, model, np.ones(60), particles, **options).log_likelihood)


def exported(function, platform, *arguments):
    return jax.export.export(jax.jit(function), platforms=[platform])(*arguments or [keys(2)]).mlir_module()


def conditionals(text):
    return len(re.findall(r"stablehlo\.(case|if)\b", text))


@pytest.fixture
def plain(monkeypatch):
    """Programs that are compiled from here on get the plain forms."""
    return lambda: monkeypatch.setattr(dispatch, "PLAIN_EVERYWHERE", True)


@pytest.mark.parametrize(
    ("platform", "model", "particles"),
    [
        ("cuda", GROWTH, 64),
        ("tpu", GROWTH, control.Uniformity(maximum=128)),
        ("cuda", GROWTH, control.Auto(maximum=128)),
        ("tpu", models.lorenz63(), 64),
        ("cuda", models.sir(), 64),
    ],
)
def test_an_accelerator_gets_no_conditional(platform, model, particles):
    assert conditionals(exported(batch(model, particles), platform)) == 0


def test_nor_does_a_gradient_and_a_conditional_would_be_seen():
    gradient = jax.grad(lambda model: jaxpf.log_likelihood(key(0), model, np.ones(60), 64))
    assert conditionals(exported(gradient, "cuda", GROWTH)) == 0
    assert conditionals(exported(lambda x: jax.lax.cond(x > 0, jnp.sin, jnp.cos, x), "cuda", 1.0)) == 1


@pytest.mark.parametrize(
    ("particles", "options", "trips", "unknown"),
    [
        (64, {"resampling": "multinomial"}, 60, 0),
        (control.Uniformity(maximum=128, window=13), {"capacities": [128]}, 13, 1),  # the loop over blocks
    ],
)
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_loops_over_steps_have_known_trip_counts(platform, particles, options, trips, unknown):
    lowered = jax.jit(batch(GROWTH, particles, **options)).trace(keys(2)).lower(lowering_platforms=(platform,))
    loops = list(trip_counts(lowered.compiler_ir().operation))
    assert trips in loops and loops.count(None) == unknown


def trip_counts(operation):
    """For each loop, the constant that its counter stays below, or None if its condition is any other."""
    if operation.name == "stablehlo.while":
        condition = operation.regions[0].blocks[0]
        test = list(condition.operations)[-1].operands[0].owner
        carried = dict(zip(condition.arguments, operation.operands, strict=True))
        bound = carried.get(test.operands[1], test.operands[1]) if test.name == "stablehlo.compare" else ""
        constant = re.search(r"stablehlo.constant dense<(\d+)>", str(bound))
        yield constant and int(constant[1])
    for region in operation.regions:
        for block in region.blocks:
            for inner in block.operations:
                yield from trip_counts(inner.operation)


@pytest.mark.slow
def test_the_cpu_forms_give_what_the_plain_forms_give(plain):
    def kernels(tick, weights):
        stream = Stream(np.array([1, 2], np.uint32), tick)
        ancestors = [draw_ancestors(scheme, stream, weights, weights.sum(), jnp.int32(41)) for scheme in SCHEMES]
        maxima = finite_maximum(jnp.where(weights > 0.99, jnp.inf, weights))
        exact = ancestors, take(weights, ancestors[0]), maxima, stream.uniform(3, 48, 2), stream.key_data(5)
        return exact, (stream.normal(3, 48, 2), stream.normal(1, 5))

    arguments = np.arange(5), np.random.default_rng(0).random((5, 48), np.float32)
    fitted = jax.jit(jax.vmap(kernels))(*arguments)
    plain()
    found = jax.jit(jax.vmap(kernels))(*arguments)
    jax.tree.map(np.testing.assert_array_equal, found[0], fitted[0])
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=2e-6), found[1], fitted[1])


def test_matrix_products_are_in_full_precision_unless_the_user_chooses():
    model = models.linear_gaussian(np.eye(9), observation_matrix=np.ones((1, 9)))
    model = model.replace(transition=lambda p, x, step: dist.Normal(p["transition_matrix"] @ x))

    def products(function):
        lines = re.findall(r"stablehlo.dot_general.*", exported(function, "tpu"))
        return ["HIGHEST" if "precision = [HIGHEST" in line else "DEFAULT" for line in lines]

    assert set(products(batch(model, 16))) == {"HIGHEST"}
    assert set(products(jax.vmap(lambda key: jaxpf.simulate(key, model, 3)))) == {"HIGHEST"}
    with jax.default_matmul_precision("bfloat16"):
        assert "DEFAULT" in products(batch(model, 16))


def test_float64_on_a_tpu_is_refused():
    with jax.enable_x64(True), pytest.raises(ValueError, match="float64 on a TPU"):
        exported(batch(GROWTH, 16), "tpu")


SHARDED = """
import re, jax, numpy as np, jaxpf
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
model, ys, keys = jaxpf.models.linear_gaussian(), np.linspace(-2, 2, 9), jax.random.split(jax.random.key(0), 4)

def check(particles, kind, mapped):
    mesh = jax.make_mesh((2,), ("runs",), axis_types=(kind,))
    runs = jax.vmap(lambda key: jaxpf.run(key, model, ys, particles).log_likelihood)
    function = jax.shard_map(runs, mesh=mesh, in_specs=P("runs"), out_specs=P("runs")) if mapped else runs
    spread = jax.device_put(keys, NamedSharding(mesh, P("runs")))
    compiled = jax.jit(function).lower(spread).compile()
    assert not re.findall("all-reduce|all-gather|all-to-all|collective-permute", compiled.as_text()), (particles, kind)
    found = np.asarray(compiled(spread))[3]
    np.testing.assert_allclose(found, jaxpf.run(keys[3], model, ys, particles).log_likelihood, rtol=1e-4)

check(32, AxisType.Auto, False)
check(32, AxisType.Explicit, False)
check(jaxpf.control.Fixed(32, window=4), AxisType.Auto, False)
check(jaxpf.control.Fixed(32, window=4), AxisType.Explicit, False)
check(32, AxisType.Auto, True)
check(jaxpf.control.Auto(maximum=512), AxisType.Explicit, True)
"""


@pytest.mark.slow
def test_runs_on_several_devices_exchange_nothing():
    subprocess.run([sys.executable, "-c", SHARDED], env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, check=True)
