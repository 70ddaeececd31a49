"""A warning for a covariate table that the model reads beyond its first or last row.

A model may read a table at a lag, within a season or by something other than time. So where the data's times are not
all within a table, the model is run for one particle at the first and the last step, to see what it asks for.
"""

import collections
import threading
from typing import Any

import jax
import numpy as np

from jaxpf import checks, contexts, covariates, notices
from jaxpf._kernels.noise import any_noise
from jaxpf._kernels.random import real_dtype
from jaxpf._runtime.problems import identified
from jaxpf._tracing import identity
from jaxpf.core.data import Data
from jaxpf.core.shapes import any_step, as_state, probe
from jaxpf.covariates import Span
from jaxpf.distributions import laws
from jaxpf.model import Model

_heard: dict[Span, list[float]] = collections.defaultdict(list)
_listening = threading.Lock()


def _hear(span: Span, times: Any) -> None:
    _heard[span] += np.ravel(times).tolist()


@jax.jit
@contexts.tracing()
def _one_step(model: Model, row: Data, number: jax.Array, time: jax.Array) -> None:
    """It returns nothing, so the compiler keeps only what leads to the reading of a table."""
    noise, shapes = any_noise(), probe(model, row)
    step = any_step(shapes, row)._replace(number=number, time=time)
    x = as_state(shapes, laws.draw(model.initial(model.params), noise.fork(0)))
    for place, function in enumerate((model.transition, model.observation), 1):
        laws.draw(function(model.params, x, step), noise.fork(place))


def _readings(model: Model, row: Data, number: int, time: float) -> dict[Span, list[float]]:
    """The times, in order, at which the model reads each table in this step."""
    with _listening, contexts.marks_allowed(), contexts.table_listener(_hear):
        _heard.clear()
        _one_step(model, row, np.int32(number), np.asarray(time, real_dtype()))
        jax.effects_barrier()
        return {span: sorted(times) for span, times in _heard.items()}


def remark_on_covariates(model: Model, data: Data, steps: int) -> None:
    """Warn of each table of ``interpolate`` that ends before these steps do, or starts after them."""
    spans = covariates.spans_in_use()
    if not spans or identity.is_fixed(model) or checks.is_traced((model, data, steps)):  # built-in models read none
        return
    first, last = (1.0, float(steps)) if data.time is None else (float(data.time[0]), float(data.time[-1]))
    if all(span.covers(first, last) for span in spans) or contexts.is_staging():
        return
    model, row = identified(model, data), jax.tree.map(lambda rows: rows[:1], data)
    at_first, at_last = _readings(model, row, 1, first), _readings(model, row, steps, last)
    elsewhen = at_last if last > first else _readings(model, row, 0, first - 1)
    for span, times in at_first.items():
        if times == elsewhen.get(span) or span.covers(first, last):  # the first: it is not read by time
            continue
        # The first step starts before the first observation, which a table on the data's own times cannot cover.
        start, end = times[-1], at_last.get(span, times)[-1]
        if not span.covers(start, span.first):
            _warn(f"starts at time {span.first:.7g}, but the model reads it at {start:.7g}", "first")
        if not span.covers(span.last, end):
            _warn(f"ends at time {span.last:.7g}, but the model reads it at {end:.7g}", "last")


def _warn(finding: str, which: str) -> None:
    notices.warn(
        f"A table of interpolate {finding}, and gets its {which} row there. Check that it has the unit and the origin "
        f"of the data's times. If that row is meant to hold, repeat it at the {which} time."
    )
