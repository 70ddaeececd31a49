"""The one filter step, which serves every entry point."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp

from jaxpf.control import Order
from jaxpf.core import ancestry
from jaxpf.core.assess import assess
from jaxpf.core.context import Now
from jaxpf.core.decide import decide
from jaxpf.core.normalise import normalise
from jaxpf.core.packed import PackedCloud
from jaxpf.core.repeats import Repeats, merge
from jaxpf.core.stages import run_stages
from jaxpf.core.summaries import kept, summarise

Records = dict[str, Any]
"""The fields of a result, by name: of one step, or with a row for each."""


class Stepped(NamedTuple):
    """The outcome of a step."""

    cloud: PackedCloud
    control: Any
    order: Order
    statistics: tuple[Any, Any]
    """The rank and the PIT."""
    record: Records


def filter_step(
    now: Now, cloud: PackedCloud, control: Any, attempt: jax.Array, earlier: tuple[PackedCloud, Repeats] | None = None
) -> Stepped:
    """Take ``cloud`` one observation on, at its own capacity. ``earlier`` attempts at that are merged in."""
    chex.assert_shape([now.count, cloud.count, attempt], ())
    chex.assert_shape(now.row, now.shapes.observation.shape)
    before = cloud.masked()

    staged = run_stages(now, before)
    ancestors = staged.weigh.ancestors
    weighed = normalise(now, staged.resample, staged.weigh)
    weighed = weighed._replace(cloud=ancestry.inherit(now, before, ancestors, weighed.cloud))
    seen = assess(now, before, staged)
    if earlier is not None:
        weighed, pit = merge(now.streams.resample.fork(7), *earlier, weighed, seen.pit)
        seen = seen._replace(pit=pit)
    summary = summarise(now, weighed.cloud, ancestors, before.count)
    extras = {name: value for name, value in staged.weigh._extras.items() if not name.startswith("_")}
    summary |= {"ess": extras.pop("ess", summary["ess"]), "extras": extras or None}
    control, order = decide(now, control, attempt, weighed, seen, summary)

    after = weighed.cloud
    chex.assert_trees_all_equal_shapes_and_dtypes(after.slots.particles, before.slots.particles)
    record: Records = {"num_particles": now.count, "log_predictive": weighed.log_predictive, "invalid": weighed.invalid}
    record |= kept(now.spec, summary | {"predictive_quantiles": seen.quantiles, "pit_of_draws": seen.pit_of_draws})
    if now.spec.controller.watch is not None:
        record["unexplained"] = jnp.asarray(order.unexplained, bool)
    if now.spec.options.history:
        record["history"] = (after.particles, after.log_normalised, ancestors)
    after = after.without_logs() if cloud.slots.log_weights is None else after
    return Stepped(after, control, order, (seen.rank, seen.pit), record)
