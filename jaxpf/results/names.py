"""Flat names and dimension names for the parts of a result."""

from collections.abc import Container
from typing import Any

import jax
import numpy as np

PER_RUN = ("log_likelihood", "cost", "failed_at", "nan_at", "likelihood_variance")
OF_ESTIMATE = ("converged", "log_likelihood_error", "filters", "unit_deviation_count")
PER_STEP = (
    *("mean", "variance", "mean_error", "quantiles", "expectation", "predictive_quantiles", "extras"),
    *("ess", "num_particles", "rank", "pit", "p_value", "log_predictive", "unexplained", "diversity", "inheritance"),
)
_OF_STATE = (
    *("mean", "variance", "mean_error", "quantiles", "states", "paths", "particles"),
    *("smoothed_mean", "smoothed_variance", "state_mean", "state_quantiles"),
)
_OF_OBSERVATION = ("rank", "pit", "predictive_quantiles", "observations", "observation_mean", "observation_quantiles")


def variables(field: str, value: Any, axes: tuple[str, ...] | None = None) -> dict[str, tuple[tuple[str, ...], Any]]:
    """``{name: (dimensions, array)}`` for one field of one run. The leaf "x" of the mean is named "mean_x".

    ``axes`` names the leading axes of each leaf. By default they are those that the field has in a ``Result``.
    """
    if axes is None:
        axes = ("step",) * (field in (*PER_STEP, "states", "observations"))
    lead = [*axes] + ["quantile"] * field.endswith("quantiles")
    stem = "state" if field in _OF_STATE else "coordinate" if field in _OF_OBSERVATION else f"{field}_axis"
    found: dict[str, tuple[tuple[str, ...], Any]] = {}
    for path, leaf in jax.tree.leaves_with_path(value):
        suffix = "".join("_" + jax.tree_util.keystr((part,), simple=True) for part in path)
        rest = [stem + suffix + f"_{axis}" * bool(axis) for axis in range(np.ndim(leaf) - len(lead))]
        found[unused(field + suffix, found)] = (tuple(lead + rest), leaf)
    return found


def unused(name: str, taken: Container[Any], ending: str = "_") -> str:
    """``name``, with ``ending`` added as often as it takes to be none of ``taken``."""
    while name in taken:
        name += ending
    return name
