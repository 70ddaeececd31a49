"""Particle filters in JAX that choose their own number of particles.

Names load on first use, so that ``jaxpf --help`` needs no JAX and a filter needs no pandas.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.5.0"

_MODULES = ("assessment", "control", "data", "distributions", "filters", "models", "plots")
_NAMES = {
    "Model": "model",
    "Step": "model",
    "Panel": "panel",
    "Filter": "core.filter",
    "check_filter": "inference.check_filter",
    "Cloud": "core.cloud",
    "Now": "core.context",
    "interpolate": "covariates",
    "simulate": "inference.simulate",
    "run": "inference.run",
    "init": "inference.stream",
    "step": "inference.stream",
    "FilterState": "inference.streaming_state",
    "Result": "results.result",
    "BaseResult": "results.base",
    "Blocks": "results.history",
    "History": "results.history",
    "Smoothed": "results.smoothed",
    "Forecast": "results.forecast",
    "Comparison": "results.comparison",
    "KalmanResult": "inference.kalman",
    "PanelResult": "results.panels",
    "Labels": "results.labels",
    "Verdict": "assessment.verdict",
    "FilterWarning": "notices",
    "estimate": "inference.estimate",
    "kalman_filter": "inference.kalman",
    "log_likelihood": "inference.likelihood",
    "fit": "fitting.fit",
    "Fit": "fitting.fitted",
    "Trace": "fitting.fitted",
    "Profile": "fitting.profile",
    "profile": "fitting.profile",
    "sample_posterior": "fitting.posterior",
    "compare_models": "inference.candidates",
    "smooth": "inference.smooth",
    "forecast": "inference.forecast",
    "sweep": "sweeps.sweep",
    "open_sweep": "sweeps.store",
    "read_table": "io.tables",
    "Table": "io.tables",
    "TableError": "io.tables",
    "save_result": "io.results",
    "load_result": "io.results",
    "save_state": "io.state",
    "load_state": "io.state",
    "enable_cache": "cache",
}
__all__ = [*_MODULES, *_NAMES]

if TYPE_CHECKING:
    from jaxpf import assessment as assessment
    from jaxpf import control as control
    from jaxpf import data as data
    from jaxpf import distributions as distributions
    from jaxpf import filters as filters
    from jaxpf import models as models
    from jaxpf import plots as plots
    from jaxpf.assessment.verdict import Verdict as Verdict
    from jaxpf.cache import enable_cache as enable_cache
    from jaxpf.core.cloud import Cloud as Cloud
    from jaxpf.core.context import Now as Now
    from jaxpf.core.filter import Filter as Filter
    from jaxpf.covariates import interpolate as interpolate
    from jaxpf.fitting.fit import fit as fit
    from jaxpf.fitting.fitted import Fit as Fit
    from jaxpf.fitting.fitted import Trace as Trace
    from jaxpf.fitting.posterior import sample_posterior as sample_posterior
    from jaxpf.fitting.profile import Profile as Profile
    from jaxpf.fitting.profile import profile as profile
    from jaxpf.inference.candidates import compare_models as compare_models
    from jaxpf.inference.check_filter import check_filter as check_filter
    from jaxpf.inference.estimate import estimate as estimate
    from jaxpf.inference.forecast import forecast as forecast
    from jaxpf.inference.kalman import KalmanResult as KalmanResult
    from jaxpf.inference.kalman import kalman_filter as kalman_filter
    from jaxpf.inference.likelihood import log_likelihood as log_likelihood
    from jaxpf.inference.run import run as run
    from jaxpf.inference.simulate import simulate as simulate
    from jaxpf.inference.smooth import smooth as smooth
    from jaxpf.inference.stream import init as init
    from jaxpf.inference.stream import step as step
    from jaxpf.inference.streaming_state import FilterState as FilterState
    from jaxpf.io.results import load_result as load_result
    from jaxpf.io.results import save_result as save_result
    from jaxpf.io.state import load_state as load_state
    from jaxpf.io.state import save_state as save_state
    from jaxpf.io.tables import Table as Table
    from jaxpf.io.tables import TableError as TableError
    from jaxpf.io.tables import read_table as read_table
    from jaxpf.model import Model as Model
    from jaxpf.model import Step as Step
    from jaxpf.notices import FilterWarning as FilterWarning
    from jaxpf.panel import Panel as Panel
    from jaxpf.results.base import BaseResult as BaseResult
    from jaxpf.results.comparison import Comparison as Comparison
    from jaxpf.results.forecast import Forecast as Forecast
    from jaxpf.results.history import Blocks as Blocks
    from jaxpf.results.history import History as History
    from jaxpf.results.labels import Labels as Labels
    from jaxpf.results.panels import PanelResult as PanelResult
    from jaxpf.results.result import Result as Result
    from jaxpf.results.smoothed import Smoothed as Smoothed
    from jaxpf.sweeps.store import open_sweep as open_sweep
    from jaxpf.sweeps.sweep import sweep as sweep


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"jaxpf.{name}")
    if name in _NAMES:
        return globals().setdefault(name, getattr(importlib.import_module(f"jaxpf.{_NAMES[name]}"), name))
    raise AttributeError(f"module 'jaxpf' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
