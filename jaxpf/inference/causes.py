"""Why a model gave NaN, where that can be found out afterwards."""

import jax
import jax.numpy as jnp

from jaxpf import checks, contexts
from jaxpf._kernels.noise import any_noise
from jaxpf.core.data import Data
from jaxpf.core.shapes import as_state, probe
from jaxpf.distributions import laws
from jaxpf.model import Model
from jaxpf.results.result import Result


def with_cause(result: Result, model: Model, data: Data) -> Result:
    """``result``, with its ``nan_cause`` set if the first NaN came from a gap that ``Substeps.over`` cannot cover."""
    if checks.is_traced((result.nan_at, model, data)) or (step := int(result.nan_at)) <= 0:
        return result
    return result.replace(nan_cause=gap_too_long(model, data, step - 1))


@contexts.tracing()
def gap_too_long(model: Model, data: Data, position: int) -> str:
    """In words, that the gap before this row is beyond ``max_duration``. Empty if it is not.

    A compiled program can only mark such a draw as invalid. Given the gap as a plain number, ``Substeps.over`` objects.
    """
    with contexts.marks_allowed():
        _, step = jax.device_get(jax.tree.map(jnp.asarray, data).at(jnp.int32(position)))
        x = as_state(probe(model, data), laws.draw(model.initial(model.params), any_noise()))
        try:
            model.transition(model.params, x, step)
        except ValueError as error:
            if "max_duration" in str(error):
                return f"The gap of {float(step.dt):g} before it is too long for the model's Substeps: {error}"
    return ""
