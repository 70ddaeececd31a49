"""Several filters as one, and the options of ``run`` that are shorthand for filters."""

import dataclasses
import functools
import types
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from jaxpf.core.filter import Filter
from jaxpf.filters.auxiliary import Auxiliary, LooksAhead
from jaxpf.filters.block_particle import BlockParticle
from jaxpf.filters.ensemble_kalman import EnsembleKalman
from jaxpf.filters.guided import Guided
from jaxpf.filters.laplace import Laplace, LaplaceLookahead
from jaxpf.filters.optimal_transport import OptimalTransport
from jaxpf.filters.quasi import Quasi
from jaxpf.filters.rao_blackwell import RaoBlackwell
from jaxpf.filters.schemes import Multinomial, Residual, Stratified
from jaxpf.filters.soft import Soft
from jaxpf.filters.start_from import StartFrom
from jaxpf.filters.twisted import Twisted
from jaxpf.model import part_names

Guide = Callable[..., Any] | Literal["laplace"] | None
"""A proposal or a lookahead: the user's, jaxpf's or none."""

_SCHEMES = {"systematic": Filter, "stratified": Stratified, "multinomial": Multinomial, "residual": Residual}
_ON_EVEN_WEIGHTS = BlockParticle, EnsembleKalman
_OWN_RESAMPLING = EnsembleKalman, OptimalTransport, Soft
_FORESIGHT_FOR_MEANS = 0.5  # halfway between the likelihood's ideal proposal and that of the means
_NO_GUIDE = "marginalise uses the observation exactly, and takes no proposal or lookahead. Leave one out."


def combine(*filters: Filter) -> Filter:
    """One filter with the stages and the fields of all, as a subclass of all their classes would have.

    Where several override one stage, each reaches the next through ``super()``. Users' filters come first, in the order
    given. The result is unbiased if every part is.

    Args:
        filters: instances of ``Filter``, whose fields have different names.

    Returns:
        A ``Filter``, for the option ``filter=``.

    Raises:
        TypeError: if an argument is not a ``Filter``.
        ValueError: if two of them cannot work together, as two proposals cannot.

    >>> combine(Laplace(), Quasi())
    combine(Laplace(guide_start=True), Quasi())
    """
    for given in filters:
        if not isinstance(given, Filter):
            is_class = isinstance(given, type) and issubclass(given, Filter)
            hint = (
                f"Call it first: {given.__name__}()." if is_class else "A filter of your own subclasses jaxpf.Filter."
            )
            raise TypeError(f"filter must be an instance of jaxpf.Filter, not {given!r:.60}. {hint}")
    parts = [part for given in filters for part in parts_of(given) if type(part) is not Filter]
    if len(parts) < 2:
        return parts[0] if parts else Filter()
    parts.sort(key=lambda part: (part.is_built_in, type(part).__name__ if part.is_built_in else ""))
    _check_compatible(parts)
    values = {name: getattr(part, name) for part in parts for name in _field_names(part)}
    return _restored(tuple(map(type, parts)), values)


def parts_of(filter: Filter) -> list[Filter]:
    """The filters that were combined into this one, or itself alone."""
    kinds = vars(type(filter)).get("_parts", ())
    return [_built(kind, {name: getattr(filter, name) for name in _field_names(kind)}) for kind in kinds] or [filter]


def _field_names(filter: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(filter)]


def _built(kind: type[Filter], values: dict[str, Any]) -> Filter:
    """An instance whose values have been checked already."""
    found = object.__new__(kind)
    vars(found).update(values)
    return found


def _restored(kinds: tuple[type, ...], values: dict[str, Any]) -> Filter:
    return _built(_combined_class(kinds), values)


@functools.lru_cache(maxsize=256)
def _combined_class(kinds: tuple[type[Filter], ...]) -> type[Filter]:
    contents: dict[str, Any] = {
        "__module__": __name__,
        "__init__": lambda self, **values: self.__dict__.update(values),
        "__repr__": lambda self: f"combine({', '.join(map(repr, parts_of(self)))})",
        "__reduce__": lambda self: (_restored, (kinds, dict(vars(self)))),
        "_parts": kinds,
        "_relies_on": tuple(stage for kind in kinds for stage in kind._relies_on),
        "traced": tuple(name for kind in kinds for name in kind.traced),
    }
    name = "+".join(kind.__name__ for kind in kinds)
    return types.new_class(name, kinds, {"init": False}, lambda namespace: namespace.update(contents))


def _check_compatible(parts: list[Filter]) -> None:
    def count(*kinds: type) -> int:
        return sum(isinstance(part, kinds) for part in parts)

    if count(RaoBlackwell) and count(Guided, Laplace, LooksAhead):
        raise ValueError(_NO_GUIDE)
    if count(Twisted) and count(StartFrom):
        raise ValueError("Twisted draws the first particles itself, and cannot start from given ones. Leave one out.")
    for part in parts:
        if (
            isinstance(part, _ON_EVEN_WEIGHTS)
            and count(*_ON_EVEN_WEIGHTS, Guided, Laplace, LooksAhead, RaoBlackwell) > 1
        ):
            raise ValueError(f"{type(part).__name__} needs even weights, and takes no other method. Leave that out.")
        if isinstance(part, _OWN_RESAMPLING) and count(*_OWN_RESAMPLING, LooksAhead, Quasi, BlockParticle) > 1:
            raise ValueError(f"{type(part).__name__} resamples in its own way, and takes no other. Leave that out.")
    if count(OptimalTransport) and count(RaoBlackwell):
        raise ValueError("OptimalTransport moves whole states, so it cannot be combined with marginalise.")
    repeated = {
        "proposal": count(Guided, Laplace, Twisted),
        "lookahead": count(LooksAhead),
        "resampling scheme": sum(part.resampling != Filter.resampling for part in parts),
    }
    for part in parts:
        repeated[type(part).__name__] = count(type(part))
        for name in _field_names(part):
            repeated[f"field called {name}"] = sum(name in _field_names(other) for other in parts)
    for name, times in repeated.items():
        if times > 1:
            raise ValueError(f"A filter can have one {name}, and these have {times}: {parts!r:.200}. Leave one out.")


def from_options(
    filter: Filter | None, resampling: str, proposal: Guide, lookahead: Guide, quasi: bool, marginalise: Any
) -> Filter:
    """``filter``, combined with those that the other options of ``run`` stand for."""
    if resampling not in _SCHEMES:
        raise ValueError(f"resampling must be one of {', '.join(_SCHEMES)}, not {resampling!r}.")
    if not isinstance(quasi, bool | np.bool_):
        raise TypeError(f"quasi must be True or False, not {quasi!r:.40}.")
    parts = [Filter() if filter is None else filter, _SCHEMES[resampling]()]
    parts += _guides("proposal", proposal, Guided, Laplace) + _guides(
        "lookahead", lookahead, Auxiliary, LaplaceLookahead
    )
    parts += [Quasi()] if quasi else []
    parts += [RaoBlackwell(marginalise)] if part_names(marginalise) else []
    return combine(*parts)


def _guides(name: str, guide: Guide, users: Callable[[Any], Filter], derived: type[Filter]) -> list[Filter]:
    if guide is None:
        return []
    if callable(guide):
        return [users(guide)]
    if isinstance(guide, str) and guide == "laplace":
        return [derived()]
    error = ValueError if isinstance(guide, str) else TypeError
    remedy = " Pass a filter as filter=." * isinstance(guide, Filter)
    raise error(f'{name} must be a function, "laplace" or None, not {guide!r:.40}.{remedy}')


def as_options(filter: Filter) -> dict[str, Any]:
    """The inverse of ``from_options``. Under "filter" is what the other options cannot express, or None."""
    options: dict[str, Any] = {
        "resampling": "systematic",
        "proposal": None,
        "lookahead": None,
        "quasi": False,
        "marginalise": (),
    }
    others: list[Filter] = []
    for part in parts_of(filter):
        if type(part) in _SCHEMES.values():
            options["resampling"] = part.resampling
        elif type(part) is Guided:
            options["proposal"] = part.proposal
        elif type(part) is Laplace and part.guide_start:
            options["proposal"] = "laplace"
        elif type(part) is Auxiliary:
            options["lookahead"] = part.lookahead
        elif type(part) is LaplaceLookahead:
            options["lookahead"] = "laplace"
        elif type(part) is Quasi:
            options["quasi"] = True
        elif type(part) is RaoBlackwell:
            options["marginalise"] = part.part
        else:
            others.append(part)
    return options | {"filter": combine(*others) if others else None}


def guide_options(guides: tuple[str, ...]) -> dict[str, Any]:
    """The options of ``run`` for the guides that ``estimate`` has turned to."""
    twisted = Twisted(foresight=_FORESIGHT_FOR_MEANS if "foresight" in guides else 1.0)
    return {name: twisted if name == "filter" else "laplace" for name in guides if name != "foresight"}
