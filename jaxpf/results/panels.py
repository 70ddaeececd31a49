"""The results of a panel's series."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import numpy as np

from jaxpf import checks
from jaxpf.panel import Panel
from jaxpf.results.base import BaseResult, counted
from jaxpf.results.result import Result

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_MOST_LINES = 20  # of series in a summary: about a terminal's height


class PanelResult(BaseResult, Panel):
    """A result for each series of a ``Panel``, as ``result[name]``, and their totals. Each keeps its own labels.

    Examples:
        >>> import jax, jaxpf
        >>> key, model, flow = jax.random.key(0), jaxpf.models.local_level(), jaxpf.data.nile()
        >>> found = jaxpf.run(key, model, jaxpf.Panel({"early": flow[:50], "late": flow[50:]}), 256)
        >>> found["late"].mean.shape, found.log_likelihood.shape
        ((50,), ())
    """

    @property
    def log_likelihood(self) -> Any:
        """The sum of the log-likelihoods of all series."""
        return sum(result.log_likelihood for result in self.values())

    @property
    def cost(self) -> Any:
        """The particle-steps spent on all series."""
        return sum(result.cost for result in self.values())

    @property
    def log_likelihood_error(self) -> float | None:
        """From ``estimate``: the standard error of the total."""
        errors = [getattr(result, "log_likelihood_error", None) for result in self.values()]
        return None if None in errors else float(np.linalg.norm(np.array(errors, float)))

    @property
    def converged(self) -> bool | None:
        """From ``estimate``: whether every series did."""
        flags = [getattr(result, "converged", None) for result in self.values()]
        return None if None in flags else all(flags)

    def to_xarray(self) -> xr.Dataset:
        """One dataset with the dimension ``series``, aligned by the labels. Where a series has no step, it is NaN."""
        from jaxpf.results.convert import side_by_side

        return side_by_side({name: result.to_xarray() for name, result in self.items()})

    def to_pandas(self) -> pd.DataFrame:
        """A ``pandas.DataFrame`` with a row for each step of each series, indexed by the series' name first."""
        import pandas as pd

        from jaxpf.results.convert import flat_index

        frames = [result.to_pandas() for result in self.values()]
        frame = pd.concat(frames, keys=range(len(frames)), names=["series"])  # a name that is a tuple would be split
        return frame.set_axis(frame.index.set_levels([flat_index(self, "series")], level=[0]))

    def _is_batch(self) -> bool:
        return any(not isinstance(result, BaseResult) or result._is_batch() for result in self.values())

    def _contents(self) -> dict[str, Any]:
        return {"series": dict(self)}

    @classmethod
    def _from_contents(cls, contents: dict[str, Any]) -> Self:
        return cls(contents["series"])

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        headline = f"Results of {len(self)} series"
        if all(hasattr(result, "log_likelihood") for result in self.values()):
            error = "" if self.log_likelihood_error is None else f" ± {self.log_likelihood_error:.2g}"
            headline += f": log-likelihood {float(self.log_likelihood):.2f}{error} in all"
        lines = [f"  {name!r}: {_one_line(result)}" for name, result in list(self.items())[:_MOST_LINES]]
        return "\n".join([headline, *lines, *["  ..."] * (len(self) > _MOST_LINES)]), []

    def __repr__(self) -> str:
        return f"Results of {len(self)} series" if checks.is_traced(self) or self._is_batch() else super().__repr__()


def _one_line(result: BaseResult) -> str:
    if not isinstance(result, Result):
        return result._summary()[0] + ", with a warning" * bool(getattr(result, "warning", ""))
    verdict = "" if result.rank is None and result.pit is None else f", {result.verdict.label}"
    return f"{counted(len(result.num_particles), 'step')}, {float(result.log_likelihood):.2f}{verdict}"
