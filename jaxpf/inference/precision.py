"""A warning for a model whose noise is smaller than the rounding of the values that it is added to."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf import checks, contexts, notices
from jaxpf._kernels.noise import Noise, any_noise
from jaxpf.core.data import Data
from jaxpf.core.shapes import as_state, probe
from jaxpf.distributions import laws
from jaxpf.distributions.base import Composite
from jaxpf.model import Model


def remark_on_precision(model: Model, data: Data, mean: Any = None, variance: Any = None) -> None:
    """Warn if the noise is lost. The model is asked only where the data or the filter's spread give cause."""
    if checks.is_traced((model, data)):
        return
    state = None if mean is None or variance is None else _state_without_spread(mean, variance)
    if state is None and not _barely_changes(np.asarray(data.observations)):
        return
    with contexts.marks_allowed():
        lost = _loses_noise(model, jax.tree.map(lambda rows: rows[-1:], data), state)
    if not checks.is_traced(lost) and lost:
        precision = data.observations.dtype
        notices.warn(
            f"The model's noise is smaller than {precision} can hold beside values this large, so the results are "
            "inaccurate. Subtract a constant from the state and the observations"
            + (
                ', or turn on float64 with jax.config.update("jax_enable_x64", True).'
                if precision.itemsize < 8
                else "."
            )
        )


def _barely_changes(observations: np.ndarray) -> bool:
    changes, sizes = (np.nansum(np.abs(rows), 0, float) for rows in (np.diff(observations, axis=0), observations))
    return len(observations) > 1 and bool((changes < 100 * np.finfo(observations.dtype).eps * sizes).any())


def _state_without_spread(mean: Any, variance: Any) -> Any:
    """The last mean, if in some coordinate the particles differ by little more than rounding."""
    last, spread = jax.tree.map(lambda rows: np.asarray(rows)[-1], (mean, variance))
    narrow = jax.tree.map(lambda m, v: (np.sqrt(v) < 16 * np.finfo(m.dtype).eps * np.abs(m)).any(), last, spread)
    return last if any(jax.tree.leaves(narrow)) else None


def _draw_and_count_losses(law: Any, noise: Noise) -> tuple[Any, Any]:
    law = laws.as_law(law)
    if isinstance(law, Composite):
        return law._assemble(_draw_and_count_losses, noise)
    law = laws.by_coordinate(law)
    if isinstance(getattr(law, "covariance", None), jax.Array | np.ndarray):
        centre, scale = law.loc, jnp.sqrt(jnp.diag(law.covariance))
    elif hasattr(law, "loc") and isinstance(getattr(law, "scale", None), jax.Array | np.ndarray | float | int):
        centre, scale = law.loc, law.scale
    elif hasattr(law, "low") and hasattr(law, "high") and hasattr(law, "cdf"):
        centre, scale = law.low, (law.high - law.low) / 4
    else:
        return laws.draw(law, noise), 0.0
    centre = jnp.abs(jnp.asarray(centre, float))
    lost = (scale > 0) & (scale < jnp.nextafter(centre, jnp.inf) - centre)
    return laws.draw(law, noise), jnp.sum(lost, dtype=float)


@jax.jit
@contexts.tracing()
def _loses_noise(model: Model, data: Data, state: Any) -> jax.Array:
    noise, (_, step) = any_noise(), data.at(jnp.int32(0))
    shapes = probe(model, data)
    x = as_state(shapes, laws.draw(model.initial(model.params), noise.fork(0)) if state is None else state)
    _, in_transition = _draw_and_count_losses(model.transition(model.params, x, step), noise.fork(1))
    _, in_observation = _draw_and_count_losses(model.observation(model.params, x, step), noise.fork(2))
    return in_transition + in_observation > 0
