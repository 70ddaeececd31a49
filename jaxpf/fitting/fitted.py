"""What a fit returns."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxpf.fitting.coordinates import entry_names, named
from jaxpf.model import Model
from jaxpf.results.base import BaseResult
from jaxpf.results.labels import Labels
from jaxpf.results.names import variables

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_MOST_PRINTED, _MOST_HELD_PRINTED = 36, 6  # entries of one array


class Trace(NamedTuple):
    """The path of a fit, with the iteration on the first axis.

    Attributes:
        params: like the model's, with a leading axis of iterations in each leaf.
        log_likelihood: shape (iterations,): one filter's estimate. During IF2 it is that of the model with the walk.
    """

    params: Any
    log_likelihood: np.ndarray


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(BaseResult):
    """The outcome of ``fit``. Print it for a summary; ``to_pandas`` gives a row for each number that was fitted.

    Attributes:
        model: the model with the fitted parameters.
        log_likelihood, log_likelihood_error: its estimate from fresh filters, and that estimate's standard error.
        converged, message: whether little is left to gain in any direction; and the same in words, with any bound,
            flat direction or guessed range.
        trace: the parameters and log-likelihood of each iteration.
        free: the names of the parameters that were fitted.
        starts: the fit of each start, if there were several. This one is the best of them.
        standard_errors: like ``params``, from the likelihood's curvature: 0 for what was held, and NaN for what is at
            a bound or not identified. None if the fit was cut short.
        method, num_particles: how it got near, and the count with which it finished.
        entries: the names of the numbers that were fitted, such as "sigma" and "b[2]".
        covariance: of those, with shape (entries, entries). None where ``standard_errors`` is.
        at_bound: the entries at which the likelihood is as high at an end of their range, each with that end.
        unidentified: sets of entries that can change together with hardly any effect on the likelihood.
        labels: those of the data.
    """

    model: Model
    log_likelihood: float
    log_likelihood_error: float
    converged: bool
    message: str
    trace: Trace
    free: tuple[str, ...]
    starts: tuple[Fit, ...] = ()
    standard_errors: Any = None
    method: str = ""
    num_particles: int = 0
    entries: tuple[str, ...] = ()
    covariance: np.ndarray | None = None
    at_bound: dict[str, float] = dataclasses.field(default_factory=dict)
    unidentified: tuple[tuple[str, ...], ...] = ()
    labels: Labels | None = None

    @property
    def params(self) -> Any:
        """The fitted model's parameters."""
        return self.model.params

    def by_entry(self, tree: Any = None) -> dict[str, float]:
        """The numbers that were fitted by name; or those in their places in a ``tree`` like ``params``."""
        leaves, numbers = named(self.params if tree is None else tree), dict[str, float]()
        for name in self.free:
            numbers |= zip(entry_names(name, np.shape(leaves[name])), np.ravel(leaves[name]).tolist(), strict=True)
        return {name: numbers[name] for name in self.entries}

    def to_pandas(self) -> pd.DataFrame:
        """A row for each of ``entries``, with its ``estimate`` and ``standard_error``. The rest is in ``attrs``."""
        import pandas as pd

        errors = np.nan if self.standard_errors is None else self.by_entry(self.standard_errors)
        frame = pd.DataFrame(
            {"estimate": self.by_entry(), "standard_error": errors}, pd.Index(self.entries, name="entry")
        )
        frame.attrs = self._totals()
        return frame

    def to_xarray(self) -> xr.Dataset:
        """The estimates, their errors and covariance by ``entry``; the trace by ``iteration``; and any starts."""
        import xarray as xr

        dataset = self.to_pandas().to_xarray().assign(self._totals()).assign_coords(entry=np.array(self.entries, str))
        if self.covariance is not None:
            dims, names = ("entry", "other_entry"), dataset["entry"].values
            dataset["covariance"] = xr.DataArray(self.covariance, dict.fromkeys(dims, names), dims)
        trace = variables("params", self.trace.params, ("iteration",))
        dataset = dataset.assign(trace | {"trace_log_likelihood": ("iteration", self.trace.log_likelihood)})
        if self.starts:
            dataset["start_estimate"] = ("start", "entry"), [list(each.by_entry().values()) for each in self.starts]
            for field in ("log_likelihood", "log_likelihood_error", "converged"):
                dataset[f"start_{field}"] = "start", [getattr(each, field) for each in self.starts]
        return dataset.assign_coords(iteration=np.arange(1, len(self.trace.log_likelihood) + 1))

    def _totals(self) -> dict[Any, Any]:
        fields = "log_likelihood", "log_likelihood_error", "converged", "message", "method", "num_particles"
        return {field: getattr(self, field) for field in fields}

    def _rows(self) -> dict[str, str]:
        """The log-likelihood and each parameter's entries, with their errors, as text."""
        rows = {"log-likelihood": f"{self.log_likelihood:.2f} +/- {self.log_likelihood_error:.2f}"}
        errors = {} if self.standard_errors is None else self.by_entry(self.standard_errors)
        notes = {entry: f" +/- {error:.2g}" for entry, error in errors.items()}
        notes |= {entry: " (not identified)" for group in self.unidentified for entry in group}
        notes |= {
            entry: " (at its bound)" if np.isfinite(end) else " (no limit)" for entry, end in self.at_bound.items()
        }
        for name, value in named(self.params).items():
            shape, held = np.shape(value), name not in self.free
            if np.size(value) > (_MOST_HELD_PRINTED if held else _MOST_PRINTED):
                rows[name] = f"shape {shape}" + (" (fixed)" if held else ": see to_pandas()")
            elif held:
                rows[name] = ", ".join(f"{number:.6g}" for number in np.ravel(value)) + " (fixed)"
            else:
                for entry, number in zip(entry_names(name, shape), np.ravel(value), strict=True):
                    rows[entry] = f"{number:.6g}" + (notes.get(entry, "") if entry in self.entries else " (fixed)")
        return rows

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        return self.message, list(self._rows().items())
