"""Run the filters that several searches ask for.

A search is a generator. It yields a ``Request`` and is sent the outputs, so it reads as one sequence of steps, while
the requests of all starts are joined into batches for the cores, a device or a cluster.
"""

from collections.abc import Callable, Generator, Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxpf import machine
from jaxpf._runtime.batches import Batched
from jaxpf.fitting.problem import Problem

_AT_ONCE = 32  # searches under way. Each asks for dozens of filters, so these fill a device or a large cluster
_ROWS = 256  # of a batch on a device
_WORK = 2**24  # particle-steps for each core between two reports: about a second


class Request(NamedTuple):
    """``function(problem, row)`` for each of ``rows``, which have a leading axis."""

    function: Callable[[Problem, Any], Any]
    particles: int | None
    """None for the user's own controller."""
    rows: Any
    if_failed: Any
    """The output of a row for which the model raises an error."""


_Outcome = TypeVar("_Outcome")
Task = Generator[Request | None, Any, _Outcome]
"""Work that needs filters. It yields None when it has only progress to show."""


def _joined(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *each: np.concatenate(each), *parts)


def _length(rows: Any) -> int:
    return len(jax.tree.leaves(rows)[0])


def _part(rows: Any, first: int, length: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[first : first + length], rows)


class Runner:
    """Serves requests for one problem. It calls ``report`` every second or so.

    Attributes:
        filters: how many have run.
        errors: one line for each trial point at which the model raised an error.
    """

    def __init__(self, problem: Problem, executor: Any, report: Callable[[], None]) -> None:
        self._problem, self._executor, self._report = problem, executor, report
        self._programs: dict[Any, Batched] = {}
        self.filters, self.errors = 0, list[str]()

    def use(self, problem: Problem) -> None:
        """Serve later requests with another filter of the same series."""
        self._problem, self._programs = problem, {}

    def run(self, tasks: Iterable[Task[Any]]) -> None:
        """Take each task to its end."""
        waiting, answers = iter(tasks), dict[Task[Any], Any]()
        while True:
            while len(answers) < _AT_ONCE and (task := next(waiting, None)) is not None:
                answers[task] = None
            if not answers:
                return
            groups: dict[Any, dict[Task[Any], Request]] = {}
            for task in list(answers):
                try:
                    request, answers[task] = task.send(answers[task]), None
                except StopIteration:
                    del answers[task]
                    continue
                if request is not None:
                    groups.setdefault((request.function, request.particles), {})[task] = request
            self._report()
            for group in groups.values():
                requests, first = list(group.values()), 0
                outputs = self._serve(requests[0]._replace(rows=_joined([each.rows for each in requests])))
                for task, request in group.items():
                    answers[task] = _part(outputs, first, _length(request.rows))
                    first += _length(request.rows)

    def _serve(self, request: Request) -> Any:
        problem = self._problem if request.particles is None else self._problem.with_count(request.particles)
        if (kind := (request.function, request.particles)) not in self._programs:
            example = jax.tree.map(lambda leaf: leaf[0], request.rows)
            self._programs[kind] = Batched(request.function, problem, example, problem.capacity, _ROWS, self._executor)
        length = _length(request.rows)
        if self._executor is None and machine.default_device().platform == "cpu":
            length = machine.cores() * max(_WORK // (problem.capacity * problem.steps), 1)
        parts = []
        for first in range(0, _length(request.rows), length):
            parts.append(self._attempt(self._programs[kind], _part(request.rows, first, length), request.if_failed))
            self._report()
        return _joined(parts)

    def _attempt(self, program: Batched, rows: Any, if_failed: Any) -> Any:
        """An error that the model raises, as a solver does when it runs out of steps, spoils only its own row."""
        try:
            outputs = program(rows)
        except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX reports a callback's error as either
            if _length(rows) > 1:
                return _joined([self._attempt(program, _part(rows, at, 1), if_failed) for at in range(_length(rows))])
            if not self.filters or "RESOURCE_EXHAUSTED" in str(error):
                raise
            lines = [line for line in str(error).splitlines() if "Error:" in line] or [str(error)]
            self.errors.append(lines[-1].strip()[:200])
            return jax.tree.map(lambda leaf: leaf[None], if_failed)
        self.filters += _length(rows)
        return outputs
