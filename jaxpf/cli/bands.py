"""The bands in a command's pictures. They are quantiles where that costs little, and else two standard deviations."""

import warnings
from argparse import Namespace
from typing import Any

import jax
import numpy as np

import jaxpf
from jaxpf.cli import common
from jaxpf.cli.method import Method

# Quantiles sort every coordinate of the particles at each step, which takes a CPU some twenty times as long as the
# filter does. This many values take about a sixth of the time in which the shortest command starts and ends.
_MOST_SORTED = 2**21


def _are_cheap(count: int, model: jaxpf.Model, table: jaxpf.Table) -> bool:
    shapes = common.shapes_of(model, table)
    coordinates = sum(leaf.size for leaf in jax.tree.leaves((shapes.state, shapes.observation)))
    return count * coordinates * len(table.index) <= _MOST_SORTED


def levels(args: Namespace, method: Method, model: jaxpf.Model, table: jaxpf.Table) -> Any:
    """The quantiles for the run itself to keep."""
    if args.quantiles or not (args.report or args.plot) or method.controller is None:
        return args.quantiles or ()
    return common.BAND if _are_cheap(method.controller.maximum, model, table) else ()


def with_band(args: Namespace, model: jaxpf.Model, table: jaxpf.Table, result: jaxpf.Result) -> jaxpf.Result:
    """An estimate with the quantiles of one more filter like its own, if it is to be drawn."""
    count = int(np.max(result.num_particles))
    if result.levels or not (args.report or args.plot) or not result.converged or not _are_cheap(count, model, table):
        return result
    options: dict[str, Any] = (
        common.filter_options(args) | dict(result.method) | {"quantiles": common.BAND, "progress": False}
    )
    with warnings.catch_warnings(action="ignore", category=jaxpf.FilterWarning):  # The estimate has given them.
        extra = jaxpf.run(jax.random.fold_in(common.key_of(args), 1), model, table, count, **options)
    return result.replace(
        quantiles=extra.quantiles, predictive_quantiles=extra.predictive_quantiles, levels=extra.levels
    )
