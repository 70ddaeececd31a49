"""What is built on a filter inherits its doubts. This has the filter keep what shows them, and passes them on."""

from collections.abc import Callable

from jaxpf import notices
from jaxpf.assessment.health import Health, doubt
from jaxpf.core.spec import FilterSpec
from jaxpf.results.result import Result

FEWEST_DRAWS = 10
"""Derived: the mean of fewer independent draws is off by over 0.3 standard deviations, as the verdict objects to."""


def watched(spec: FilterSpec, *keep: str) -> FilterSpec:
    """The same filter with the same draws, which also records its health and the fields ``keep``."""
    return spec.with_options(assess=True, keep=frozenset({"variance", "ess", *keep}))


def filter_doubt(result: Result, words: Callable[[Health], str] = doubt) -> str:
    """Why the Monte Carlo error of a ``watched`` filter may be large, in those ``words``. Empty if there is no sign.

    A step that failed or gave NaN has a warning of its own, and what follows from it is not reported again.
    """
    found = result._health
    return "" if found is None or int(result.failed_at) > 0 or int(result.nan_at) > 0 else words(found)


def pass_on(what: str, reason: str) -> str:
    """Warn that ``what`` may be wrong, if there is a ``reason``. Gives the warning's text."""
    if not reason:
        return ""
    notices.warn(text := f"{what} may be wrong, as {reason}")
    return text
