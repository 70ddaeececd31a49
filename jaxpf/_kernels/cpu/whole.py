"""A whole program as one CPU kernel.

XLA compiles each fusion of a program apart, at about 10 ms each, and launches each apart at every step. A call that
bears the mark which XLA gives its own small loops becomes one function instead: it compiles in a third of the time, and
a step of a few hundred particles runs three times as fast. It uses one thread, and cannot hold every operation.
"""

import math
import re
from collections.abc import Callable
from typing import Any

import jax

from jaxpf._kernels.cpu.metadata import CAN_MARK, marked

OPTIONS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # sums stay in the kernel, and are not handed to a library
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
    "xla_cpu_prefer_vector_width": 512,
}
NEWEST_TESTED = (0, 12)
"""Of JAX. The mark is XLA's private affair, so later releases get the ordinary form until they have been tested."""
MOST_PARTICLES = 2**16
"""Beyond this, threads win, and sums need a tree to keep their digits."""

_NEEDS_THE_RUNTIME = re.compile(
    r"(stablehlo|chlo|mhlo)\.(custom_call|composite|\w*scatter|sort|top_k|fft|\w*conv|convolution|cholesky|triangular_solve"
    r"|rng\w*|all_\w+|collective_\w+|\w+feed|send|recv|\w+_id|ragged_dot)\b"
)
_PRODUCT = re.compile(r"stablehlo\.dot\w* .*: \(tensor<(\S+)>, tensor<(\S+)>\) ->")
_SMALL_MATRIX = 400  # entries: for larger ones the runtime's library is faster


def as_one_kernel(jitted: Callable[..., Any]) -> Callable[..., Any]:
    """A function that makes the same call, marked."""

    @jax.jit
    def enclosing(*arguments: Any) -> Any:
        # XLA aborts if a marked call has an argument that none of its own operations takes. This call takes them all.
        return marked(jitted(*arguments), inlineable=False)

    return lambda *arguments: marked(enclosing(*arguments), xla_cpu_small_call=True, inlineable=False)


def can_hold(lowered: jax.stages.Lowered) -> bool:
    """Whether one kernel can do all that a program does."""
    if not CAN_MARK:
        return False
    text = lowered.as_text()
    return not _NEEDS_THE_RUNTIME.search(text) and all(_is_small_product(*types) for types in _PRODUCT.findall(text))


def _is_small_product(*types: str) -> bool:
    factors = [kind.split("x") for kind in types]
    fewest = min(math.prod(map(int, factor[:-1])) for factor in factors)
    return fewest <= _SMALL_MATRIX and {factor[-1] for factor in factors} in ({"f32"}, {"f64"})
