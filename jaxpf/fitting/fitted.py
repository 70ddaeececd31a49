"""What a fit returns."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxpf.fitting.coordinates import named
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
        converged, message: whether the fit came to rest where no other point proved better, and the same in words.
        trace: the parameters and log-likelihood of each iteration.
        free: the names of the parameters that were fitted.
        standard_errors: like ``params``, from the likelihood's curvature: 0 for what was held, and NaN for what the
            data do not bound on one side. None with more than 12 parameters, or if the fit was cut short.
        method, num_particles: how it got near, and the count with which it was checked.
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
    standard_errors: Any = None
    method: str = ""
    num_particles: int = 0

    @property
    def params(self) -> Any:
        """The fitted model's parameters."""
        return self.model.params

    def _rows(self) -> dict[str, str]:
        """The log-likelihood and each parameter, with their errors, as text."""
        rows = [("log-likelihood", f"{self.log_likelihood:.2f} +/- {self.log_likelihood_error:.2f}")]
        errors = {} if self.standard_errors is None else named(self.standard_errors)
        for name, value in named(self.params).items():
            entries = [f"{entry:.6g}" for entry in np.ravel(value)[:6]]
            if name in self.free and name in errors:
                entries = [
                    f"{entry} +/- {error:.2g}" for entry, error in zip(entries, np.ravel(errors[name]), strict=False)
                ]
            text = ", ".join(entries) if np.size(value) <= 6 else f"shape {np.shape(value)}"
            rows.append((name, text if name in self.free else f"{text} (fixed)"))
        return dict(rows)

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(map(len, rows))
        return "\n".join([self.message, *(f"  {name:{width}}  {text}" for name, text in rows.items())])
