"""One operation in two forms, of which the compiler is given the one that suits its platform.

``lax.platform_dependent`` would trace both forms, leave a conditional in every program, and could not tell that a
program is split between devices. So a kernel is a JAX primitive with a lowering for each platform.
"""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxpf import contexts
from jaxpf._kernels.cpu.fusion import materialised

PLAIN_EVERYWHERE = os.environ.get("JAXPF_KERNELS") == "plain"
"""Whether a CPU runs the plain forms too."""

_NO_FLOAT64 = (
    "jaxpf cannot run in float64 on a TPU, which has no 64-bit arithmetic. Turn jax_enable_x64 off, or run on a CPU "
    "or a GPU."
)


@dataclasses.dataclass(frozen=True)
class _Call:
    """A kernel's forms, its static arguments, and the ``in_axes`` of each ``vmap`` around it."""

    plain: Callable[..., jax.Array]
    cpu: Callable[..., jax.Array]
    calls_host: bool
    static: tuple[tuple[str, Any], ...]
    linear: bool = False
    outline: Callable[..., jax.Array] | None = None
    mapped: tuple[tuple[int | None, ...], ...] = ()

    def function(self, for_cpu: bool = False) -> Callable[..., jax.Array]:
        function: Any = functools.partial(self.cpu if for_cpu else self.plain, **dict(self.static))
        for axes in self.mapped:
            function = jax.vmap(function, axes)
        return contexts.tracing()(function)

    def __repr__(self) -> str:
        return self.plain.__name__


def with_cpu_form(
    cpu: Callable[..., jax.Array],
    calls_host: bool = False,
    linear: bool = False,
    outline: Callable[..., jax.Array] | None = None,
) -> Callable[[Callable[..., jax.Array]], Callable[..., jax.Array]]:
    """Decorate a plain kernel. Both forms take arrays by position and hashable values by name, and give one array.

    Derivatives, of any order, are those of the plain form. A kernel that is ``linear`` in its first array, and has no
    other that is real, is its own derivative. A CPU form that ``calls_host`` is left out of exports. An
    ``outline`` gives an array of the result's type, and spares tracing a long plain form to learn that.
    """

    def decorate(plain: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
        @functools.wraps(plain)
        def kernel(*arrays: Any, **static: Any) -> jax.Array:
            call = _Call(plain, cpu, calls_host, tuple(static.items()), linear, outline)
            return _kernel.bind(*map(jnp.asarray, arrays), call=call)

        return kernel

    return decorate


@functools.cache
def _applying(primitive: core.Primitive) -> Callable[..., jax.Array]:
    def applied(*arrays: jax.Array, **params: Any) -> jax.Array:
        found = primitive.bind(*arrays, **params)
        return found[0] if primitive.multiple_results else found

    return applied


def as_kernel(equation: core.JaxprEqn, cpu: Callable[..., jax.Array]) -> core.JaxprEqn:
    """An equation with one result, as a kernel. ``cpu`` takes what the equation's primitive takes."""
    call = _Call(_applying(equation.primitive), cpu, False, tuple(equation.params.items()))
    return equation.replace(primitive=_kernel, params={"call": call})


@with_cpu_form(lambda on_cpu, elsewhere: on_cpu)
def by_platform(on_cpu: jax.Array, elsewhere: jax.Array) -> jax.Array:
    """One of two values of the same shape and type. The compiler drops the work behind the other."""
    return elsewhere


@with_cpu_form(materialised(jnp.copy), linear=True)
def computed_once(values: jax.Array) -> jax.Array:
    """``values``. A CPU would otherwise repeat the arithmetic behind them for each of their readers."""
    return values


@functools.partial(jax.jit, static_argnames="call")
def _evaluate(*arrays: jax.Array, call: _Call) -> jax.Array:
    return _kernel.bind(*arrays, call=call)


def _evaluate_eagerly(*arrays: jax.Array, call: _Call) -> jax.Array:
    with jax.disable_jit(False):
        return _evaluate(*arrays, call=call)


def _output_type(*types: Any, call: _Call) -> Any:
    return _traced_type(types, call, contexts.compiled_under(), jax.sharding.get_abstract_mesh())


@functools.lru_cache(maxsize=4096)
def _traced_type(types: tuple[Any, ...], call: _Call, *settings: Any) -> Any:
    return jax.make_jaxpr(dataclasses.replace(call, plain=call.outline or call.plain).function())(*types).out_avals[0]


def _batched(arrays: Any, axes: Any, call: _Call) -> tuple[jax.Array, int]:
    return _kernel.bind(*arrays, call=dataclasses.replace(call, mapped=(*call.mapped, tuple(axes)))), 0


def _derivative(arrays: Any, tangents: Any, call: _Call) -> tuple[jax.Array, Any]:
    if call.linear:
        return _kernel.bind(*arrays, call=call), _kernel.bind(tangents[0], *arrays[1:], call=call)
    varied = [place for place, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def of_varied(*values: jax.Array) -> jax.Array:
        given = dict(zip(varied, values, strict=True))
        return call.function()(*(given.get(place, array) for place, array in enumerate(arrays)))

    _, tangent = jax.jvp(of_varied, [arrays[place] for place in varied], [tangents[place] for place in varied])
    return _kernel.bind(*arrays, call=call), tangent


def _transpose(cotangent: Any, first: Any, *rest: Any, call: _Call) -> list[Any]:
    transposed = jax.linear_transpose(lambda first: call.function()(first, *rest), first.aval)
    return [None if isinstance(cotangent, ad.Zero) else transposed(cotangent)[0], *(None for _ in rest)]


def _lower(context: Any, *arrays: Any, call: _Call) -> Any:
    return mlir.lower_fun(call.function(), multiple_results=False)(context, *arrays)


def _lower_for_cpu(context: Any, *arrays: Any, call: _Call) -> Any:
    module = context.module_context
    # The CPU forms lay a batch's runs end to end, which would make devices that share the batch exchange them.
    one_device = getattr(module.axis_context, "num_devices", None) == 1
    ruled_out = module.lowering_parameters.for_export if call.calls_host else PLAIN_EVERYWHERE
    # Fused with their neighbours, the plain forms would take a CPU's compiler minutes.
    function = call.function(for_cpu=True) if one_device and not ruled_out else materialised(call.function())
    return mlir.lower_fun(function, multiple_results=False)(context, *arrays)


def _lower_for_tpu(context: Any, *arrays: Any, call: _Call) -> Any:
    if any(str(given.dtype).endswith("64") for given in (*context.avals_in, *context.avals_out)):
        raise ValueError(_NO_FLOAT64)
    return _lower(context, *arrays, call=call)


_kernel = core.Primitive("jaxpf_kernel")
_kernel.def_impl(_evaluate_eagerly)
_kernel.def_abstract_eval(_output_type)
ad.primitive_jvps[_kernel] = _derivative
ad.primitive_transposes[_kernel] = _transpose
batching.primitive_batchers[_kernel] = _batched
mlir.register_lowering(_kernel, _lower)
mlir.register_lowering(_kernel, _lower_for_cpu, platform="cpu")
mlir.register_lowering(_kernel, _lower_for_tpu, platform="tpu")
