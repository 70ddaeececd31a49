"""How ``estimate`` spends its budget: the filters and the count of each level, and when to change course."""

import math

from jaxpf.core.ladder import round_up
from jaxpf.inference.agreement import Level, Tolerances, disagreement
from jaxpf.inference.method_choice import has_uneven_weights

FILTERS, _MOST_FILTERS = 16, 48
FIRST_COUNT, _GROWTH = 64, 4
_TWO_LEVELS = FILTERS * FIRST_COUNT * (1 + _GROWTH)  # particle-steps a step
_FILTER_BYTES = 2**28  # the most for one filter's particles. Not the machine's own limit, on which no result may depend
_BUDGET, _LONG_SERIES, _LEAST_PER_STEP = 2**32, 10_000, 512
_TRIAL_SHARE = 1 / 16  # of the budget, after which the course may change
_FAIR_TRIAL = 1024  # particles, by when a bootstrap filter has shown what it can do
_FAR_OFF = 16.0  # Judgement: a variance that is promised there and still two levels from 1, so that is not awaited
_DEAR = 2**28  # particle-steps, times the state's coordinates: about the time that a guided filter takes to compile
_LOPSIDED = 16.0  # Judgement: on 20 counts, half the foresight cost the likelihood 4 times, and saved the means 9


def largest_count(particle_bytes: int) -> int:
    """The most particles of this size that one filter may have."""
    return max(_FILTER_BYTES // particle_bytes, FIRST_COUNT * _GROWTH)


def default_budget(steps: int) -> float:
    """A tolerance costs the square of the length. Beyond reach, a long series gets little more than one cheap pass."""
    return max(_BUDGET * min(1, _LONG_SERIES / steps) ** 2, _LEAST_PER_STEP * steps)


def first_level(per_step: int) -> tuple[int, int]:
    """Filters and their count. A budget that is too small for two levels goes into one."""
    if per_step >= _TWO_LEVELS:
        return FILTERS, FIRST_COUNT
    filters = min(max(per_step // 128, 4), FILTERS)
    return filters, per_step // filters


def plain_steps(steps: int, coordinates: int) -> int:
    """The steps of one coordinate that take as long. Resampling and weights cost about as much as two coordinates."""
    return steps * (coordinates + 2) // 3


def capacity_for(count: int, steps: int) -> int:
    """The small levels share one program where their padding costs less than compiling another. See ``plain_steps``."""
    return round_up(max(count, 4096 if steps <= 512 else 1024 if steps <= 4096 else 256 if steps <= 65536 else 0))


def first_guided_count(steps: int, per_step: int) -> int:
    """The smallest count is passed over if the next two share its program, as it would take just as long."""
    is_free = capacity_for(FIRST_COUNT, steps) >= _GROWTH**2 * FIRST_COUNT and per_step >= _GROWTH**2 * _TWO_LEVELS
    return _GROWTH * FIRST_COUNT if is_free else FIRST_COUNT


def next_level(
    level: Level, below: Level | None, tolerances: Tolerances, per_step: int, largest: int
) -> tuple[int, int] | None:
    """More filters of this count if a few would do, else a larger count. None if the budget allows neither."""
    filters, count = level.result.filters, level.particles
    affordable = min(filters + per_step // count, _MOST_FILTERS)
    wanted = 1.1 * filters * level.shortfall(tolerances)
    if wanted <= affordable and level.deviation <= 1 and not disagreement(level, below, tolerances):
        return min(4 * math.ceil(wanted / 4), affordable), count
    larger = min(_GROWTH * count, per_step // FILTERS, largest)
    if larger >= 2 * count:
        return FILTERS, larger
    return (affordable, count) if affordable > filters and filters < wanted <= 2 * affordable else None


def cost_to_converge(level: Level, tolerances: Tolerances) -> float:
    """In particle-steps, if variances fall as 1 / count. A collapsed filter's means say little about that."""
    for_likelihood = level.deviation**2 * max(1 / tolerances.log_likelihood**2, FILTERS / 2)
    for_means = level.result.filters * min(level.mean_errors.max() / tolerances.mean, 4) ** 2
    return 2 * max(for_likelihood, for_means) * level.particles * len(level.step_variances)


def is_hopeless(level: Level, tolerances: Tolerances, spent: int, per_step: int) -> bool:
    """Whether a sixteenth of the budget has shown that the tolerances are far beyond its reach."""
    beyond_reach = cost_to_converge(level, tolerances) > 8 * per_step * len(level.step_variances)
    return spent >= _TRIAL_SHARE * per_step and beyond_reach


def wants_a_guide(level: Level, tolerances: Tolerances, spent: int, per_step: int) -> bool:
    """Whether uneven weights make the tolerances dear, and there is budget left to start anew with a proposal."""
    is_far_off = level.deviation**2 * level.particles > _FAR_OFF * _FAIR_TRIAL
    left, tried = per_step - spent, level.particles >= _FAIR_TRIAL or spent >= _TRIAL_SHARE * per_step or is_far_off
    steps, coordinates = level.scales.shape
    cost = max(cost_to_converge(level, tolerances), _GROWTH * spent * steps)
    dear = cost > min(_DEAR / coordinates, left * steps)
    return tried and dear and left >= _TWO_LEVELS and has_uneven_weights(level.result)


def means_lag_behind(level: Level, tolerances: Tolerances) -> bool:
    """Whether the means need far more particles than the likelihood does."""
    for_likelihood = level.result.log_likelihood_error / tolerances.log_likelihood
    return bool((level.mean_errors.max() / tolerances.mean) ** 2 > max(_LOPSIDED * for_likelihood**2, 1))
