"""The experiments by name, in the order of the page."""

import importlib

_NAMES = "convergence p_values adaptation lorenz thresholds distance forgetting error_bound moments"
EXPERIMENTS = {name: importlib.import_module(f"benchmarks.paper.experiments.{name}") for name in _NAMES.split()}
