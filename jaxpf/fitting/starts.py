"""The points from which a fit starts: a count, a list, a data frame or a box."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxpf import checks
from jaxpf.fitting.coordinates import Space, entries, matching, named
from jaxpf.fitting.transforms import Interval
from jaxpf.model import Model, checked_range

MOST_SEARCHES = 100_000
"""Each takes seconds at the very least, so more would take days."""
_USUAL_ITERATIONS = 200


def check_size(what: str, searches: int, coordinates: int) -> None:
    """Refuse so many searches that they could not end, or their traces not be kept."""
    needed = searches * 8 * coordinates * (2 * _USUAL_ITERATIONS + min(coordinates, 2000))
    if searches > MOST_SEARCHES:
        raise ValueError(
            f"{what} asks for over {MOST_SEARCHES:,} fits, each of which runs thousands of filters. Ask for fewer: "
            "a few dozen is usual."
        )
    checks.fits_in_memory(f"The results of {searches:,} fits", needed, f"Ask for fewer in {what}.")


def _from_frame(frame: Any, own: dict[str, np.ndarray]) -> list[dict[str, np.ndarray]]:
    """A column is a parameter or one entry of it."""
    rows = [dict[str, np.ndarray]() for _ in range(len(frame))]
    for column in frame.columns:
        for name, mask in entries("starts", column, own).items():
            for row, value in zip(rows, frame[column], strict=True):
                row[name] = np.where(mask, np.asarray(value, float), row.get(name, own[name]))
    return rows


def _from_box(
    box: Any, count: int, space: Space, own: dict[str, np.ndarray], generator: np.random.Generator
) -> list[dict[str, np.ndarray]]:
    """Independent uniform draws, as pomp's ``runif_design`` makes."""
    if not isinstance(box, Mapping) or not box:
        raise TypeError(f"box must be a dict of names and ranges, such as {{'rho': (0.1, 0.9)}}, not {box!r}.")
    drawn: dict[str, np.ndarray] = {}
    for given, pair in box.items():
        low, high = (np.asarray(end, float) for end in checked_range(f"{given} in box", pair))
        if not np.isfinite(low).all() or not np.isfinite(high).all():
            raise ValueError(f"box gives {given} no finite range to draw from. Give it two numbers.")
        for name, mask in entries("box", given, own).items():
            transform = space.maps.get(name)
            if transform is None or not (mask & transform.movable).any():
                raise ValueError(f"box has {given}, which is held fixed. Leave it out, or name it in free.")
            if not isinstance(transform, Interval):
                raise ValueError(f"box has {given}, whose entries constrain each other. List its values in starts.")
            if ((mask := mask & transform.movable) & ((low < transform.low) | (high > transform.high))).any():
                raise ValueError(
                    f"box lets {given} go outside its bounds of {transform.low} and {transform.high}. Narrow the box, "
                    "or give wider bounds."
                )
            values = generator.uniform(low, high, (count, *mask.shape))
            drawn[name] = np.where(mask, values, drawn.get(name, own[name]))
    return [{name: values[place] for name, values in drawn.items()} for place in range(count)]


def _checked(values: dict[str, Any], space: Space, own: dict[str, np.ndarray]) -> dict[str, Any]:
    matching("starts", list(values), own)
    for name, value in values.items():
        if name not in own or np.shape(value) != own[name].shape:
            raise ValueError(f"starts has {name} in another shape than the model's. Give them the same shape.")
        moves = space.maps[name].movable if name in space.maps else False
        if not (np.isclose(value, own[name], atol=0) | moves).all():
            raise ValueError(f"starts changes {name}, which is held fixed. Leave it out, or name it in free.")
    return values


def starting_points(space: Space, params: Any, starts: Any, box: Any, generator: np.random.Generator) -> np.ndarray:
    """A row of the coordinates in use for each start, as ``fit`` documents them."""
    own, used = {name: np.asarray(leaf) for name, leaf in named(params).items()}, space.in_use
    is_list = isinstance(starts, Sequence) or hasattr(starts, "columns")
    count = len(starts) if is_list else checks.whole("starts (a count, a list of params or a data frame)", starts)
    if not count:
        raise ValueError("starts is empty. Pass at least one set of params, or a count.")
    check_size("starts", count, len(used))
    if is_list and box is not None:
        raise ValueError("starts lists the starting points, so none can be drawn from box. Make starts a count.")
    if box is not None:
        given = _from_box(box, count, space, own, generator)
    elif hasattr(starts, "columns"):
        given = _from_frame(starts, own)
    elif is_list:
        given = [named(start.params if isinstance(start, Model) else start) for start in starts]
    else:
        centre = space.joined(space.point(own))[used]
        spreads = np.where((sizes := space.sizes(space.joined(space.point(own)))[used]) > 0, sizes, 1)
        return np.vstack([centre, centre + spreads * generator.normal(size=(count - 1, len(centre)))])
    return np.array([space.joined(space.point(own | _checked(values, space, own)))[used] for values in given])
