"""A warning from inside a compiled program."""

import jax
import numpy as np
from jax import lax

from jaxpf import notices
from jaxpf._kernels.dispatch import with_cpu_form
from jaxpf._kernels.lockstep import largest_in_batch


def _warn_on_cpu(flag: jax.Array, *, message: str) -> jax.Array:
    def on_host() -> np.ndarray:
        notices.warn(message)
        return np.array(True)

    def warned() -> jax.Array:
        return jax.pure_callback(on_host, jax.ShapeDtypeStruct((), bool))

    return flag & lax.cond(largest_in_batch(flag), warned, lambda: np.array(False))


@with_cpu_form(_warn_on_cpu, calls_host=True)
def alarm(flag: jax.Array, *, message: str) -> jax.Array:
    """``flag``. Where it is true and is used, a CPU warns. An accelerator cannot without stalling on its host."""
    return flag
