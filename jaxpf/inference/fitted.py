"""What a fit returns."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxpf.inference.coordinates import named
from jaxpf.model import Model


class Trace(NamedTuple):
    """The path of a fit, with the iteration on the first axis."""

    params: Any
    log_likelihood: np.ndarray
    """One filter's estimate at each iterate."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The outcome of ``fit``. Print it for a summary.

    Attributes:
        model: the model with the fitted parameters.
        log_likelihood, log_likelihood_error: its estimate from fresh filters, and that estimate's standard error.
        converged, message: whether the fit came to rest, and the same in words.
        trace: the parameters and log-likelihood of each iteration.
        free: the names of the parameters that were fitted.
        starts: the fit of each start, if there were several. This one is the best of them.
    """

    model: Model
    log_likelihood: float
    log_likelihood_error: float
    converged: bool
    message: str
    trace: Trace
    free: tuple[str, ...]
    starts: tuple["Fit", ...] = ()

    @property
    def params(self) -> Any:
        """The fitted model's parameters."""
        return self.model.params

    def __repr__(self) -> str:
        rows = [("log-likelihood", f"{self.log_likelihood:.2f} +/- {self.log_likelihood_error:.2f}")]
        for name, value in named(self.params).items():
            few = np.size(value) <= 6
            text = ", ".join(f"{entry:.6g}" for entry in np.ravel(value)) if few else f"shape {np.shape(value)}"
            rows.append((name, text if name in self.free else f"{text} (fixed)"))
        width = max(len(name) for name, _ in rows)
        return "\n".join([self.message, *(f"  {name:{width}}  {text}" for name, text in rows)])
