"""Many searches as one job: its settings, its progress bar, its file, and what Ctrl-C leaves."""

import dataclasses
import os
import time
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxpf import checks, notices
from jaxpf._kernels.random import key_words, real_dtype
from jaxpf._runtime.problems import code_digest, warn_of_unseen_code
from jaxpf._tracing import digests
from jaxpf.filters.twisted import Twisted
from jaxpf.fitting import ascent, checkpoints, if2
from jaxpf.fitting.cooling import COOLING, COUNT, PASSES, Walk
from jaxpf.fitting.coordinates import Space, entries, named
from jaxpf.fitting.problem import Problem, params_at
from jaxpf.fitting.ranges import Ranges
from jaxpf.fitting.requests import Runner
from jaxpf.fitting.search import Plan, Search
from jaxpf.fitting.surface import COUNTS, Level, Surface
from jaxpf.inference.stacked import Stacked
from jaxpf.inference.twist_choice import twist_if_it_pays
from jaxpf.progress import progress_bar

ITERATIONS = 2000
_METHODS = ("auto", "iterated", "gradient")
_MOST_FOR_IF2 = 40  # coordinates. With more, resampling one swarm can no longer select on all of them
_SWARM_COPIES = 8  # in a filter, its temporaries and on the host
_TWISTED_COUNT = 256  # that of the pilot filters which have shown the twist to pay
_FILTERS_TO_FINISH = 200  # for each coordinate: the flu, polio and the Nile take 150 to 300
_PILOTS = 3  # the first number of their keys
_SAVE_EVERY = 10.0  # seconds
_STAGES = ("start", "approach", "near", "scoring", "checking", "done")


@dataclasses.dataclass(frozen=True)
class Settings:
    """The arguments of ``fit`` that say how to search."""

    particles: Any = None
    method: str = "auto"
    optimizer: Any = None
    iterations: int = ITERATIONS
    walk: Any = None
    cooling: float = COOLING
    passes: int | None = None
    executor: Any = None
    out: Any = None
    progress: bool | None = None
    may_twist: bool = True
    """False if the user has named a filter."""

    def __post_init__(self) -> None:
        if self.method not in _METHODS:
            raise ValueError(f"method must be one of {', '.join(_METHODS)}, not {self.method!r}.")
        if self.optimizer is not None and not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise TypeError(f"optimizer must be an optax optimiser such as optax.adam(0.1), not {self.optimizer!r}.")
        if self.optimizer is not None and self.method == "iterated":
            raise ValueError('optimizer is for gradients, which method="iterated" does not use. Leave one of them out.')
        if self.walk is not None and (self.optimizer is not None or self.method == "gradient"):
            raise ValueError("walk is for iterated filtering, which a climb by gradients does not use. Leave one out.")
        object.__setattr__(self, "iterations", checks.whole("iterations", self.iterations))
        if self.passes is not None and checks.whole("passes", self.passes, least=0) > self.iterations:
            raise ValueError(f"passes is {self.passes:,}, but iterations allows {self.iterations:,}. Change one.")
        checks.within("cooling (the share of the walk that is left after 50 passes)", self.cooling, 1e-6, 1)
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise TypeError(f"executor must be a Dask client, not {type(self.executor).__name__}.")
        if self.out is not None:
            checkpoints.check_path(self.out)


def _walk_deviations(walk: Any, problem: Problem) -> np.ndarray:
    """The user's, for a whole vector of coordinates, with NaN for those that are left out."""
    space = problem.space
    if not isinstance(walk, Mapping):
        walk = {} if walk is None else dict.fromkeys(space.maps, walk)
    found = {name: np.full(shape, np.nan) for name, shape in space.shapes}
    for given, deviation in walk.items():
        checks.within(f"the walk of {given}", deviation, 0, np.finfo(real_dtype()).max)
        for name, mask in entries("walk", given, named(problem.series.spec.model.params)).items():
            if name not in found:
                raise ValueError(f"walk has {name}, which is held fixed. Leave it out, or name it in free.")
            found[name][mask if mask.shape == found[name].shape else ...] = deviation
    return space.joined(found)


def _method(settings: Settings, differentiated: Problem) -> str:
    asked = settings.method == "gradient" or settings.optimizer is not None
    many = differentiated.space.in_use.sum() > _MOST_FOR_IF2 and settings.walk is None
    if not asked and not (settings.method == "auto" and many):
        return "iterated"
    try:
        ascent.require_gradient(differentiated)
    except ValueError as error:
        if asked:
            raise ValueError(f'{error} Or pass method="iterated", which needs no gradient.') from None
        return "iterated"
    return "gradient"


class Job:
    """Searches that share their series, their filter and their settings.

    Attributes:
        interrupted: whether Ctrl-C ended ``run``.
        errors: those that the model raised at trial points.
    """

    def __init__(self, key: Any, series: Stacked, ranges: Ranges, settings: Settings) -> None:
        self.ranges, self.settings = ranges, settings
        self.problem = problem = Problem(series, ranges.space, key_words(checks.random_key(key)))
        self.searches, self.interrupted, self.errors = list[Search](), False, list[str]()
        adaptive, own = series.spec.options.assess, int(series.spec.controller.initial)
        self._count = None if adaptive else COUNTS[0] if settings.particles is None else own
        differentiated = problem if self._count is None else problem.with_count(self._count, exactly=True)
        method = _method(settings, differentiated)
        swarm = max(own, COUNT) if adaptive or settings.particles is None else own
        if method == "iterated":
            needed = _SWARM_COPIES * swarm * len(problem.space.owners) * real_dtype().itemsize
            checks.fits_in_memory(f"IF2 with {swarm:,} particles", needed, "Lower particles, or fit fewer parameters.")
        passes = PASSES if settings.passes is None else int(settings.passes)
        may_stop = settings.passes is None and settings.walk is None
        walk = Walk(_walk_deviations(settings.walk, problem), settings.cooling, passes, may_stop)
        reach = if2.find_reach(problem) if method == "iterated" else None
        optimizer = settings.optimizer or (ascent.default_optimizer() if reach is None else None)
        self.plan = Plan(method, settings.iterations, walk, reach, swarm, optimizer, differentiated)

    def add(self, space: Space, start: np.ndarray) -> None:
        """One more search, over the coordinates that ``space`` has in use."""
        may_grow = self.settings.particles is None
        surface = Surface(self.problem, space, self.ranges.looped, len(self.searches), self._count, may_grow)
        self.searches.append(Search(surface, self.plan, start))

    def _resume(self) -> str:
        """Take up the states in ``out``, if it exists. Gives the fingerprint of all that they depend on."""
        series, plan, out = self.problem.series, self.plan, self.settings.out
        code, calls_host = code_digest(*jax.tree.map(np.asarray, series.series(series.spec.model.params, 0)))
        starts = [(each.surface.space, each.state.start) for each in self.searches]
        values = digests.of_values((series, self.problem.words, starts, plan.walk, self._count or 0, plan.swarm_count))
        fingerprint = digests.of_text(f"{code} {values} {plan.method} {self.problem.space.shapes}")
        if os.path.exists(out):
            for search, state in zip(self.searches, checkpoints.load(out, fingerprint), strict=True):
                if state.ending == "iterations" and len(state.path) < plan.iterations:
                    state.stage, state.ending = "approach" if len(state.path) < plan.walk.passes else "scoring", ""
                search.state = state
            if calls_host:
                warn_of_unseen_code(os.fspath(out))
        return fingerprint

    def _finishes_twisted(self) -> bool:
        """Decide once, at the best point that any search has reached, whether the twisted filter would pay."""
        if undecided := [search for search in self.searches if search.state.twisted is None]:
            twisted = self.settings.particles is None and self.settings.may_twist and self._twist_pays()
            for search in undecided:
                search.state.twisted = twisted
                if twisted:
                    search.turn_to_twisted(_TWISTED_COUNT)
        return bool(self.searches[0].state.twisted)

    def _twist_pays(self) -> bool:
        best = max(self.searches, key=lambda search: Level(search.state.best_values).mean)
        surface, level = best.surface, Level(best.state.best_values)
        rows = params_at(self.problem.replace(space=surface.space), surface.whole(best.state.point[None]))
        series = self.problem.series
        model = series.spec.model.replace(params=jax.tree.map(lambda leaf: leaf[0], rows))
        there = series.replace(spec=series.spec.replace(model=model))
        variance = level.deviation**2 if np.isfinite(level.values).all() else np.inf
        runs = _FILTERS_TO_FINISH * len(best.state.point) * len(self.searches)
        return (
            twist_if_it_pays(self.problem.key_for(_PILOTS), there, COUNTS[0], variance=variance, runs=runs) is not None
        )

    def _show(self, bar: Any, filters: int) -> None:
        states = [search.state for search in self.searches]
        stage = min((state.stage for state in states), key=_STAGES.index)
        words = {"start": "compiling", "approach": "IF2" if self.plan.method == "iterated" else "gradient"}
        best = max(Level(state.best_values).mean for state in states)
        words["near"] = "scoring"
        bar.set_description(words.get(stage, stage), refresh=False)
        bar.set_postfix_str(f"log-likelihood {best:.2f}, {filters:,} filters", refresh=False)
        done = len(states[0].path) if len(states) == 1 else sum(state.stage == "done" for state in states)
        bar.miniters = 0  # so that the stage and the filters are redrawn while the count stands still
        bar.update(done - bar.n)

    def run(self) -> None:
        """Take every search to its end, or as far as it gets before Ctrl-C."""
        out, saved = self.settings.out, time.monotonic()
        fingerprint = "" if out is None else self._resume()

        def save() -> None:
            checkpoints.save(out, [search.state for search in self.searches], fingerprint)

        def report() -> None:
            nonlocal saved
            if not bar.disable:
                self._show(bar, runner.filters)
            if out is not None and time.monotonic() - saved > _SAVE_EVERY:
                save()
                saved = time.monotonic()

        runner = Runner(self.problem, self.settings.executor, report)
        total, unit = (self.plan.iterations, "iteration") if len(self.searches) == 1 else (len(self.searches), "fit")
        try:
            with progress_bar(total, unit, self.settings.progress) as bar:
                runner.run(search.approach() for search in self.searches)
                if self._finishes_twisted():
                    runner.use(self.problem.with_filter(Twisted()))
                runner.run(search.finish() for search in self.searches)
        except KeyboardInterrupt:
            if not any(np.isfinite(search.state.best_values).any() for search in self.searches):
                raise
            self.interrupted = True
            again = "" if out is None else f" The same call goes on from {os.fspath(out)}."
            notices.warn(f"The search was interrupted. This is the best that it had found.{again}")
        finally:
            self.errors = runner.errors
            if out is not None and runner.filters:
                save()
