"""Observations, times and covariates, checked together."""

from typing import Any

import numpy as np

from jaxpf import checks
from jaxpf.core.data import Data
from jaxpf.core.shapes import probe
from jaxpf.inference.covariate_checks import remark_on_covariates
from jaxpf.inference.label_checks import remark_on_labels, remark_on_times
from jaxpf.inference.times import checked_times
from jaxpf.inference.values import checked_inputs, checked_observations
from jaxpf.model import Model
from jaxpf.panel import Panel


def prepare(model: Model, observations: Any, times: Any = None, inputs: Any = None, start_time: Any = None) -> Data:
    """Check a user's data, and warn of what ``model`` would misread. A ``Table`` brings its own times and inputs."""
    if isinstance(observations, Panel):
        raise TypeError(
            "This takes one series, as in panel[name]. A Panel goes to run, estimate, log_likelihood, smooth, "
            "forecast, kalman_filter or fit."
        )
    values, times, inputs = parts_of(observations, times, inputs)
    values = checked_observations(values)
    data = Data(values, *checked_times(times, start_time, len(values)), checked_inputs(inputs, len(values)))
    remark_on_labels(model, data, observations, times, inputs)
    remark_on_times(model, data, start_time)
    remark_on_covariates(model, data, len(values))
    check_partly_missing(model, data)
    return data


def parts_of(observations: Any, times: Any, inputs: Any) -> tuple[Any, Any, Any]:
    """The observed values, the times and the inputs. Those that are None are taken from a ``Table``."""
    if not hasattr(observations, "input_names"):
        return observations, times, inputs
    own_times, own_inputs = observations.times, observations.inputs
    return observations.observations, own_times if times is None else times, own_inputs if inputs is None else inputs


def prepare_steps(model: Model, steps: Any, times: Any = None, inputs: Any = None, start_time: Any = None) -> Data:
    """The same for a series that is yet to be simulated."""
    data = Data(None, *checked_times(times, start_time, steps), checked_inputs(inputs, steps))
    remark_on_labels(model, data, None, times, inputs)
    remark_on_times(model, data, start_time)
    remark_on_covariates(model, data, steps)
    return data


def check_partly_missing(model: Model, data: Data) -> None:
    """Refuse partly missing rows if the observation's density is only joint."""
    values = data.observations
    if values.ndim > 1 and not checks.is_traced(values):
        missing = np.isnan(values).reshape(len(values), -1)
        rows = np.flatnonzero(missing.any(axis=1) & ~missing.all(axis=1))
        if rows.size and not probe(model, data).separable:
            raise ValueError(
                f"Row {rows[0]} of observations (counting from 0) is partly missing, but the model's observation has "
                "only a joint log_prob. Return one value for each coordinate, or use dist.MultivariateNormal."
            )
