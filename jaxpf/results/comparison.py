"""What a comparison of models returns."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import numpy as np

from jaxpf.results.base import TupleResult, counted, lacks_axes, span_line
from jaxpf.results.probability_error import probability_errors
from jaxpf.results.result import Result, log_likelihood_text

if TYPE_CHECKING:
    import xarray as xr


def by_name(names: Iterable[Any], values: Iterable[Any]) -> dict[Hashable, Any]:
    """A dict that JAX can flatten. It sorts the keys of a plain one, and names of mixed types have no order."""
    found = dict(zip(names, values, strict=True))
    try:
        sorted(found)
    except TypeError:
        return OrderedDict(found)
    return found


class _ComparisonFields(NamedTuple):
    probability: dict[Hashable, jax.Array]
    results: dict[Hashable, Result]


class Comparison(TupleResult, _ComparisonFields):
    """The outcome of ``compare_models``, by the models' names. It unpacks as ``probability, results``.

    Attributes:
        probability: each model's at each step, given the observations so far.
        results: each model's own filter. Its ``num_particles`` are its shares of the budget.
        prior, switch: as given to ``compare_models``, with a probability for each name.
        warning: why the probabilities may be wrong. Empty if there is no sign of that, or under ``jit``.
    """

    prior: dict[Hashable, jax.Array] | None = None
    switch: Any = None
    warning: str = ""
    _more_leaves = ("prior", "switch")

    @property
    def probability_error(self) -> dict[Hashable, np.ndarray]:
        """The Monte Carlo error of each entry of ``probability``: a root mean square, estimated from this one run.

        Like the verdict it cannot see a mode that a filter has lost. ``estimate`` of each model can.
        """
        self._require_one_run("probability_error")
        return by_name(self.probability, self._errors.T)

    @property
    def _errors(self) -> np.ndarray:
        names = list(self.probability)
        prior = np.array([1 / len(names) if self.prior is None else self.prior[name] for name in names], float)
        return probability_errors([self.results[name] for name in names], prior, float(self.switch or 0))

    @classmethod
    def _from_contents(cls, contents: dict[str, Any]) -> Self:
        dicts = {field: by_name(each, each.values()) for field, each in contents.items() if isinstance(each, dict)}
        return super()._from_contents(contents | dicts)

    def _is_batch(self) -> bool:
        return any(lacks_axes(chances, 1) for chances in self.probability.values())

    def to_xarray(self) -> xr.Dataset:
        """Probabilities, counts and likelihoods, by step and ``model``. The states are in ``results``."""
        from jaxpf.results.convert import flat_index, labelled

        self._require_one_run("to_xarray")
        results = [self.results[name] for name in self.probability]
        fields = {"probability": np.stack(list(self.probability.values()), -1), "probability_error": self._errors}
        for field in ("num_particles", "ess", "log_predictive", "log_likelihood"):
            fields[field] = np.stack([getattr(result, field) for result in results], -1)
        axes = {field: ("step", "model")[-values.ndim :] for field, values in fields.items()}
        return labelled(fields, self.labels, axes=axes).assign_coords(model=flat_index(self.probability, "model"))

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        lines = span_line(self.labels)
        for (name, chances), error in zip(self.probability.items(), self._errors[-1], strict=True):
            chance = f"{chances[-1]:.3f} ± {error:.3f}"
            lines.append(
                (repr(name), f"probability {chance}, log-likelihood {log_likelihood_text(self.results[name])}")
            )
        lines += [("warning", self.warning)] * bool(self.warning)
        return f"Comparison of {len(self.probability)} models after {counted(len(chances), 'step')}", lines
