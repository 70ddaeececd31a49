"""From the records of all steps to a result."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf._kernels.random import real_dtype
from jaxpf.core import ancestry
from jaxpf.core.spec import FilterSpec
from jaxpf.core.step import Records
from jaxpf.results.result import History, Result


def assemble(spec: FilterSpec, records: Records) -> Result:
    """Records on the host are summed there, so that a series of a new length compiles nothing."""
    fields, counts = dict(records), records["num_particles"]
    xp: Any = np if isinstance(counts, np.ndarray) else jnp

    def first(flags: Any) -> Any:
        return xp.where(flags.any(), xp.argmax(flags) + 1, -1).astype(xp.int32)

    if "history" in fields:
        particles, log_weights, ancestors = fields["history"]
        live = xp.arange(log_weights.shape[-1]) < counts[:, None]
        particles = jax.tree.map(lambda leaf: xp.moveaxis(leaf, -1, 1), particles)
        fields["history"] = History(particles, xp.where(live, log_weights, -xp.inf), xp.where(live, ancestors, 0))
    if "coalescence" in fields:
        coalesced, inflation = fields.pop("coalescence")[-1], ancestry.log_inflation(counts).sum()
        fields["likelihood_variance"] = ancestry.likelihood_variance(coalesced, inflation)
    return Result(
        log_likelihood=_accurate_sum(records["log_predictive"]),
        cost=_accurate_sum(fields.pop("work", counts)),
        failed_at=first(records["log_predictive"] == -xp.inf),
        nan_at=first(fields.pop("invalid")),
        **fields,
        draws=spec.controller.draws,
        retries="work" in records and not spec.controller.discards_trials,
        biased=spec.filter.unbiased is False,
        levels=spec.options.quantiles,
        circular=spec.model.circular,
    )


def _accurate_sum(values: Any) -> Any:
    """A sum whose rounding error does not grow with the number of terms that are alike."""
    if isinstance(values, np.ndarray):
        return values.sum(dtype=np.float64).astype(real_dtype())
    values = values.astype(real_dtype())
    centre = jax.lax.stop_gradient(jnp.round(jnp.where(jnp.isfinite(values), values, 0).mean() * 16) / 16)
    return (values - centre).sum() + centre * values.size
