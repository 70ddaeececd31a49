"""Whose code made an equation, and what that says of it.

A comparison in a user's code may be a jump. One in a special function, in a continuous law's cdf or in a solver only
chooses between ways to compute the same continuous function. Each equation carries the calls that led to it. They are
read from the innermost outwards, up to the first that is either known to be such a function, or a user's.
"""

import contextlib
import enum
import functools
import os
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

from jaxpf._tracing.walk import Site

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


class Origin(enum.Enum):
    """What the code around an equation is known to compute."""

    UNKNOWN = enum.auto()
    SMOOTH = enum.auto()
    KINKED = enum.auto()
    """Its branches join up, but their slopes may not."""
    SOLVER = enum.auto()
    """The solution of an equation, which is as continuous as the user's functions in it."""
    STEP_SIZE = enum.auto()
    """A solver's choice of its next time, on which the solution does not depend."""


_LIBRARIES = (
    *("jax", "jaxpf", "numpyro", "distrax", "tensorflow_probability"),
    *("diffrax", "equinox", "jaxtyping", "lineax", "optimistix"),
)
_CDFS = r"((log_?)?(cdf|sf|survival_function)|icdf|ppf|isf)$"
# Patterns of "package/file.py:function". The first that matches a call counts.
_KNOWN = [
    (r"jaxpf/_tracing/origins.py:smooth\.", Origin.SMOOTH),
    (r"jaxpf/_tracing/origins.py:kinked\.", Origin.KINKED),
    (r"jax/_src/scipy/special.py:(?!(gammasgn|factorial|comb|entr|rel_entr|kl_div)$)", Origin.SMOOTH),
    (r"jax/_src/(ops|third_party/scipy)/(special|betaln).py:", Origin.SMOOTH),
    (r"jax/_src/scipy/stats/\w+.py:(log)?pmf$", Origin.SMOOTH),
    (r"jax/_src/(numpy|scipy)/linalg.py:_?(solve|inv|det|slogdet|expm)$", Origin.SMOOTH),
    (r"jax/_src/numpy/\w+.py:(sinc|hypot|i0)$", Origin.SMOOTH),
    (r"tensorflow_probability/.*/special_math.py:", Origin.SMOOTH),
    (r"jax/_src/nn/functions.py:(?!_?one_hot$)", Origin.KINKED),
    (r"jax/_src/numpy/\w+.py:_interp$", Origin.KINKED),
    (r"diffrax/_global_interpolation.py:\w+\.evaluate$", Origin.KINKED),
    (r"jax/_src/scipy/stats/(?!(bernoulli|\w*binom|geom|multinomial|poisson)\.)\w+.py:" + _CDFS, Origin.KINKED),
    (r"numpyro/distributions/(continuous|truncated).py:\w+\." + _CDFS, Origin.KINKED),
    (r"distrax/.*/(beta|gamma|gumbel|laplace|logistic|normal|uniform).py:\w+\." + _CDFS, Origin.KINKED),
    (r"diffrax/_event.py:|diffrax/_integrate.py:.*_outer_cond_fn", Origin.UNKNOWN),  # an event ends the solve: a jump
    (r"diffrax/_step_size_controller/|jax/experimental/ode.py:\w+_step_size$", Origin.STEP_SIZE),
    (r"diffrax/_integrate.py:|jax/experimental/ode.py:", Origin.SOLVER),
    (r"optimistix/_(root_find|fixed_point).py:|jax/_src/scipy/sparse/linalg.py:", Origin.SOLVER),
]
_DENSITY = re.compile(r"(jaxpf|numpyro|distrax|tensorflow_probability)/.*[:.]_?(log_prob|log_density)$")
_START_OF_A_TRACE = re.compile(r"jax/_src/interpreters/partial_eval.py:.*trace_to_jaxpr")
_BESIDE_JAX = os.path.dirname(jax.__path__[0]) + os.sep


def smooth(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Decorate a function of jaxpf's whose branches join up smoothly. It changes nothing that is compiled."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Value:
        return function(*arguments, **named)

    return call


def kinked(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """As ``smooth``, for one whose slopes may not join up."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Value:
        return function(*arguments, **named)

    return call


def origin_of(site: Site, trust_densities: bool = False) -> Origin:
    """What is known of the code that made an equation. With ``trust_densities``, a library's density is smooth."""
    for call, _ in _calls(site):
        if call is None:
            break
        if trust_densities and _DENSITY.match(call):
            return Origin.SMOOTH
        if (known := _known(call)) is not None:
            return known
    return Origin.UNKNOWN


def users_line(site: Site) -> str:
    """The innermost line that led to an equation and is in no installed package; empty if there is none."""
    for call, frame in _calls(site):
        if call is None and not frame.file_name.startswith(_BESIDE_JAX):
            function = frame.function_name.rpartition(".")[2]
            return f"{os.path.basename(frame.file_name)}, line {frame.line_num}, in {function}"
    return ""


def called_function(site: Site) -> str:
    """The function that an equation calls, as "package/file.py:function"; empty if it is no library's."""
    info = site.inner[0].debug_info
    file = _within_library(info.func_filename or "")
    return f"{file}:{info.func_name}" if file else ""


def _calls(site: Site | None) -> Iterator[tuple[str | None, Any]]:
    """The frames that led to an equation, from the innermost, each with its name if it is a library's.

    JAX reuses a traced function for later callers. So the frames beyond the start of a trace say nothing, and those of
    the enclosing equation take their place.
    """
    while site is not None:
        for frame in getattr(site.equation.source_info.traceback, "frames", ()):
            file = _within_library(frame.file_name)
            call = f"{file}:{frame.function_name}" if file else None
            if call is not None and _START_OF_A_TRACE.match(call):
                break
            yield call, frame
        site = site.outer


@functools.cache
def _known(call: str) -> Origin | None:
    return next((origin for pattern, origin in _KNOWN if re.match(pattern, call)), None)


@functools.cache
def _within_library(file: str) -> str:
    """The path from the library's own folder on, or nothing. A user's folder may have a library's name."""
    if file in (contextlib.__file__, functools.__file__):
        return os.path.basename(file)
    for library in _LIBRARIES:
        for folder in getattr(sys.modules.get(library), "__path__", ()):
            if file.startswith(folder + os.sep):
                return library + file.removeprefix(folder).replace(os.sep, "/")
    return ""
