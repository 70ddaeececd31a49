"""The mistakes that authors of filters make get a clear error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import filters
from tests.filtering.methods import LINEAR, YS, slow
from tests.filters.examples import Plain, Regularised, ResampleMove, Spacings, Tempered
from tests.support import key


def with_stage(stage, function):
    return type("Mine", (jaxpf.Filter,), {stage: lambda self, now, cloud: function(now, cloud)})()


@pytest.mark.parametrize("filter", [*map(slow, (Spacings(), Regularised(), ResampleMove(), Tempered(), Plain()))])
def test_right_filters_pass(filter):
    assert jaxpf.check_filter(filter) is None


def spread_over_the_capacity(now, cloud):
    points = (jnp.arange(cloud.capacity) + jax.random.uniform(now.key)) / cloud.capacity
    return cloud.take(jnp.searchsorted(jnp.cumsum(cloud.weights), points), now.count)


def test_a_misspelt_stage_is_found():
    with pytest.raises(ValueError, match="Call it weigh"):
        jaxpf.check_filter(with_stage("weight", lambda now, cloud: cloud), LINEAR, YS)


def any_slot(now, cloud):
    return cloud.take(jax.random.randint(now.key, (cloud.capacity,), 0, cloud.capacity), now.count)


@pytest.mark.parametrize(
    ("stage", "function", "message"),
    [
        ("propagate", lambda now, c: c.replace(particles=c.particles - c.particles.mean()), "lets padding into"),
        slow("resample", any_slot, "lets padding into"),
        slow("propagate", lambda now, c: c.replace(log_weights=-jnp.log(len(c.particles))), "counts padding"),
        slow("resample", spread_over_the_capacity, "counts padding"),
        slow("resample", lambda now, c: c.take(c.ancestors % c.count, now.count).replace(log_weights=0.0), "weight 1"),
        slow("weigh", lambda now, c: c.replace(log_weights=jax.nn.log_softmax(c.log_weights - now.y)), "sum to 1"),
        slow("weigh", lambda now, c: c.replace(log_weights=(c.log_weights - c.log_weights).sum()), "NaN"),
    ],
)
def test_padding_that_reaches_a_result_is_found(stage, function, message):
    with pytest.raises(ValueError, match=f"Mine.{stage} .*{message}"):
        jaxpf.check_filter(with_stage(stage, function), LINEAR, YS)


@pytest.mark.parametrize(
    ("stage", "function", "message"),
    [
        ("weigh", lambda now, c: c.log_weights, "Mine.weigh must return a cloud"),
        ("weigh", lambda now, c: c.replace(log_weights=c.log_weights[:, None]), "one number for each slot"),
        ("propagate", lambda now, c: c.replace(particles=c.particles[:10]), "a row for each slot"),
        ("resample", lambda now, c: c.take(jnp.arange(10), now.count), "integer for each slot"),
        ("resample", lambda now, c: c.replace(particles=c.previous), "from the stage propagate on"),
    ],
)
def test_a_wrong_shape_is_named(stage, function, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxpf.check_filter(with_stage(stage, function), LINEAR, YS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"filter": Tempered}, r"Call it first: Tempered\(\)"),
        ({"filter": "laplace"}, "instance of jaxpf.Filter"),
        ({"filter": Plain(), "proposal": "laplace"}, r"never calls super\(\).propagate"),
        ({"filter": Spacings(), "resampling": "residual"}, r"never calls super\(\).resample"),
        ({"filter": filters.Laplace(), "proposal": "laplace"}, "can have one proposal"),
        ({"filter": Spacings(), "error_bars": True}, "error_bars holds only"),
    ],
)
def test_what_cannot_be_combined_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jax.eval_shape(lambda: jaxpf.run(key(0), LINEAR, np.ones(3), 16, **options))
