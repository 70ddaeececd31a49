"""What a comparison of models returns."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxpf.results.base import TupleResult, counted, lacks_axes, span_line
from jaxpf.results.result import Result, log_likelihood_text

if TYPE_CHECKING:
    import xarray as xr


class _ComparisonFields(NamedTuple):
    probability: dict[Hashable, jax.Array]
    results: dict[Hashable, Result]


class Comparison(TupleResult, _ComparisonFields):
    """The outcome of ``compare_models``, by the models' names. It unpacks as ``probability, results``.

    Attributes:
        probability: each model's at each step, given the observations so far.
        results: each model's own filter. Its ``num_particles`` are its shares of the budget.
    """

    def _is_batch(self) -> bool:
        return any(lacks_axes(chances, 1) for chances in self.probability.values())

    def to_xarray(self) -> xr.Dataset:
        """Probabilities, counts and likelihoods, by step and ``model``. The states are in ``results``."""
        from jaxpf.results.convert import flat_index, labelled

        self._require_one_run("to_xarray")
        results = [self.results[name] for name in self.probability]
        fields = {"probability": np.stack(list(self.probability.values()), -1)}
        for field in ("num_particles", "ess", "log_predictive", "log_likelihood"):
            fields[field] = np.stack([getattr(result, field) for result in results], -1)
        axes = {field: ("step", "model")[-values.ndim :] for field, values in fields.items()}
        return labelled(fields, self.labels, axes=axes).assign_coords(model=flat_index(self.probability, "model"))

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        lines = span_line(self.labels)
        for name, chances in self.probability.items():
            text = f"probability {chances[-1]:.3f}, log-likelihood {log_likelihood_text(self.results[name])}"
            lines.append((repr(name), text))
        return f"Comparison of {len(self.probability)} models after {counted(len(chances), 'step')}", lines
