"""The rule that says "agrees", "same trend" or "differs"."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

Estimate = Sequence[float]
"""A mean and its standard error."""
Pair = tuple[Estimate, float]
"""Our estimate and the value that it is set beside."""

ERRORS, TOLERANCE, APART, SHARE = 3, 0.1, 0.2, 0.9
RULE = f"""\
Our values are means over runs ± one standard error. The paper gives no errors. One of ours is *close* to its \
reference if they are within {ERRORS} standard errors or {TOLERANCE:.0%} of the reference, and is in **bold** if not. \
A large standard error makes that easy, so read it with the verdict.

| Verdict | Rule |
|---|---|
| agrees | Every value is close. |
| same trend | Of the pairs of reference values that are over {APART:.0%} apart, ours put {SHARE:.0%} or more in the \
same order. Where the paper shows only a rising or falling curve: ours ends over {ERRORS} standard errors that way, \
and takes no step as large the other way. |
| differs | Anything else. |"""


def is_close(ours: Estimate, reference: float) -> bool:
    """Whether one value matches."""
    return abs(ours[0] - reference) <= max(ERRORS * ours[1], TOLERANCE * abs(reference))


def judge(pairs: Iterable[Pair]) -> str:
    """The verdict on a table."""
    pairs = list(pairs)
    if all(is_close(*pair) for pair in pairs):
        return "agrees"
    ordered = [
        (first[0] - second[0]) * (a - b) > 0
        for (first, a), (second, b) in itertools.combinations(pairs, 2)
        if abs(a - b) > APART * max(abs(a), abs(b))
    ]
    return "same trend" if ordered and np.mean(ordered) >= SHARE else "differs"


def judge_curve(curve: Sequence[Estimate], rises: bool) -> str:
    """The verdict on a curve of which only the direction is known."""

    def moves(start: Estimate, end: Estimate) -> bool:
        return (end[0] - start[0]) * (1 if rises else -1) > ERRORS * np.hypot(start[1], end[1])

    turns_back = any(moves(later, earlier) for earlier, later in itertools.pairwise(curve))
    return "same trend" if moves(curve[0], curve[-1]) and not turns_back else "differs"
