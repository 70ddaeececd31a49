"""Whether a fit, a smoother or a sampler should turn to the twisted filter unasked."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpf._runtime.chunks import run_replicates
from jaxpf._runtime.problems import identified
from jaxpf._runtime.workers import workers_for
from jaxpf.core.data import Data
from jaxpf.core.filter import Filter
from jaxpf.core.shapes import probe
from jaxpf.core.spec import FilterSpec
from jaxpf.filters.one_mode import has_linear_states, has_one_mode
from jaxpf.filters.twisted import Twisted
from jaxpf.inference.arguments import configure, shapes_and_data, with_series
from jaxpf.inference.pooling import deviation, log_likelihoods
from jaxpf.inference.stacked import Stacked

_PILOTS, _PILOT_COUNT = 8, 256  # Judgement: so many filters know a variance to within about a half
_DEAR = 2**30  # Judgement: particle-steps times coordinates. At 10 ns each, the time to check and compile a twist
_LEAST_GAIN = 8.0  # Judgement, in variance: a twisted particle costs up to 4 plain ones, and pilots may be off by 2
_UNLIKELY_EXCESS = math.log(1000)  # Derived, by Markov: an unbiased likelihood is that much too high once in 1,000


class _Pilots(NamedTuple):
    """What a few small filters of one series have shown."""

    log_likelihood: float
    variance: float
    """Of one filter's log-likelihood."""
    states: tuple[Any, Any]
    """The first filter's means and variances, if they were kept."""


def twist_if_it_pays(
    key: jax.Array, series: Stacked, particles: int, *, variance: float | None = None, runs: float = math.inf
) -> Twisted | None:
    """``Twisted()``, if that is far cheaper than the plain bootstrap filter of ``series`` and can miss no mode.

    The checks come in the order of their cost. No filter runs for a model that is not linear in Gaussian noise, nor if
    ``variance`` shows that the bootstrap filter will do. They hold at the model's present parameters; at any others the
    twisted likelihood is still unbiased. The answer depends on the arguments alone, which must not be traced.

    Args:
        key: for the pilot filters.
        series: one or a panel. A filter, proposal or resampling scheme that the user chose is left alone.
        particles: the count that the caller would use.
        variance: of the bootstrap filter's log-likelihood at that count, if the caller has measured it.
        runs: about how many filters the caller will run, if it can raise the count until their variance is 1 instead.
    """
    if type(series.spec.filter) is not Filter:
        return None
    first, data = series.series(series.spec.model.params, 0)
    coordinates = sum(leaf.size for leaf in jax.tree.leaves(probe(first.model, data).state))

    def is_dear(variance: float) -> bool:
        return variance > 1 and runs * particles * variance * float(np.sum(series.lengths)) * coordinates > _DEAR

    if (variance is not None and not is_dear(variance)) or not has_linear_states(first.model, data):
        return None
    each = [series.series(series.spec.model.params, number) for number in range(len(series.lengths))]
    plain = [_pilots(key, number, *one, Filter(), ("mean", "variance")) for number, one in enumerate(each)]
    plain_variance = sum(pilots.variance for pilots in plain)
    if variance is None and not is_dear(plain_variance * _PILOT_COUNT / particles):
        return None
    if not all(has_one_mode(spec.model, data, *seen.states) for (spec, data), seen in zip(each, plain, strict=True)):
        return None
    twisted = [_pilots(key, number, *one, Twisted(), ()) for number, one in enumerate(each)]
    twisted_variance = sum(pilots.variance for pilots in twisted)
    agrees = all(
        theirs.log_likelihood < ours.log_likelihood + _UNLIKELY_EXCESS + ours.variance
        for ours, theirs in zip(twisted, plain, strict=True)
    )
    return Twisted() if agrees and _LEAST_GAIN * twisted_variance < plain_variance else None


def _pilots(
    key: jax.Array, number: int, spec: FilterSpec, data: Data, filter: Filter, keep: tuple[str, ...]
) -> _Pilots:
    spec = identified(configure(spec.model, _PILOT_COUNT, keep=keep, filter=filter), data)
    _, data = shapes_and_data(spec, jax.device_get(data), len(data.observations))
    numbers = range(number * _PILOTS, (number + 1) * _PILOTS)
    records = run_replicates(with_series(spec, data), key, data, numbers, workers_for(None), False)
    values = log_likelihoods(records)
    states = jax.tree.map(lambda rows: rows[0], (records.get("mean"), records.get("variance")))
    return _Pilots(float(values.mean()), deviation(values) ** 2, states)
