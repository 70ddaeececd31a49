"""Which code is known to be continuous, though it compares values."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

Function = TypeVar("Function", bound=Callable[..., Any])


def smooth(function: Function) -> Function:
    """Decorate a function of jaxpf's whose branches join up smoothly. It changes nothing that is compiled."""
    return jax.named_call(function, name="jaxpf_smooth")
