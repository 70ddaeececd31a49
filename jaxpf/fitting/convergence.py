"""Whether a posterior's draws can be said to have converged."""

import warnings
from typing import Any

import numpy as np

from jaxpf import notices
from jaxpf.fitting.coordinates import named
from jaxpf.fitting.problem import Problem
from jaxpf.fitting.sampling import Draws
from jaxpf.fitting.transforms import Interval, Simplex

MOST_RHAT = 1.05
"""Convention: the long-standing advice of Stan. Vehtari and others (2021) ask for 1.01 of a final result."""
LEAST_ESS = 100
"""Judgement: a mean is then known to a tenth of a posterior standard deviation."""
_APART_RHAT = 1.5
"""Judgement, which only chooses the advice: chains that never overlap have a rank-normalised R-hat of about this."""
MOST_AT_THE_END, _END = 0.005, 3.0
"""Judgement: the share of draws that may lie within ``_END`` of the last log or logit that a parameter can take. A tail
like that of x^(a - 1) has about 1 / 3a times that share beyond, where it is cut off."""


def _cut_off(problem: Problem, draws: Draws) -> str:
    """The reason, if the posterior still has mass where a parameter comes too near a bound to be told from it."""
    for name, u in problem.space.split(draws.position).items():
        if isinstance(transform := problem.space.maps[name], Interval | Simplex):
            low, high = transform.extent
            at_the_end = ((u < low + _END) | (u > high - _END)) & transform.in_use
            if at_the_end.mean((0, 1)).max() > MOST_AT_THE_END:
                return (
                    f"The draws of {name} come as near to an end of its range as the sampler can hold, so the mass "
                    "beyond is cut off. Give it a prior with less mass there, or make its log or logit the parameter."
                )
    return ""


def _diagnostics(problem: Problem, draws: Draws) -> tuple[float, float]:
    """The largest R-hat and the least effective size. Entries that constrain each other go by their coordinates."""
    import xarray as xr

    space, columns = problem.space, []
    values = space.values(draws.position.astype(float))
    for name, u in space.split(draws.position).items():
        columns.append((values[name] if isinstance(space.maps[name], Interval) else u)[..., space.maps[name].in_use])
    table = xr.Dataset({"all": (("chain", "draw", "entry"), np.concatenate(columns, -1))})
    if table.sizes["draw"] < 4:
        return np.nan, np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

        rhat = np.max(arviz.rhat(table)["all"].values) if table.sizes["chain"] > 1 else np.nan
        return float(rhat), float(np.min(arviz.ess(table)["all"].values))


def _reason(draws: Draws, rhat: float, ess: float, method: str) -> str:
    if len(draws.position) == 1:
        return "R-hat compares chains, and there is only one. Raise chains."
    if rhat <= MOST_RHAT and ess >= LEAST_ESS:
        return draws.doubt
    found = f"R-hat is up to {rhat:.3g}, and the effective sample size down to {ess:.0f}."
    if method == "smc2":
        return draws.doubt or f"{found} Raise draws."
    if rhat > _APART_RHAT:
        apart = 'The chains lie apart, perhaps in different modes, which method="smc2" can weigh.'
        return f"{found} {apart} If there is one mode, pass this result as resume with more draws."
    return f"{found} Pass this result as resume with more draws."


def diagnose(problem: Problem, draws: Draws, method: str, interrupted: bool) -> dict[str, Any]:
    """The attributes that say so, by ArviZ's diagnostics. There is a warning if they have not converged."""
    rhat, ess = _diagnostics(problem, draws)
    reason = _cut_off(problem, draws) or _reason(draws, rhat, ess, method)
    if reason and not interrupted:
        notices.warn(f"The chains cannot be said to have converged: {reason}")
    return {"converged": int(not reason), "largest_rhat": rhat, "least_ess": ess, "warning": reason}


def remark_on_constraints(problem: Problem, draws: Draws) -> None:
    """Warn of draws that the prior allows and the model's declared bounds do not."""
    model, values = problem.series.spec.model, problem.space.values(draws.position.astype(float))
    for name in values.keys() & named(model.params).keys() & model.constraints.keys():
        declared = (0, None) if model.constraints[name] == "positive" else model.constraints[name]
        if isinstance(declared, tuple):
            low, high = -np.inf if declared[0] is None else declared[0], np.inf if declared[1] is None else declared[1]
            if outside := np.mean((values[name] < low) | (values[name] > high)):
                notices.warn(
                    f"{outside:.1%} of the draws of {name} lie outside the model's constraint on it. The prior alone "
                    "bounds a posterior: if they should not, give one that keeps within the constraint."
                )
