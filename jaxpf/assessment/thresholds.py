"""Every number that the verdict rests on, with the origin of its value. docs/diagnostics.md has the formulas.

Each origin is one of these:

- Convention: a customary value in statistics.
- Derived: it follows from the calculation that is given.
- Judgement: chosen by reasoning, and not tuned. What the value implies is given, but a nearby one would serve too.
- Tuned: chosen by trial on simulated series whose exact filter is known: linear models of 1 to 13 coordinates with
  random settings, and the cases of ``benchmarks.trust`` that are not held out.
"""

# Is the Monte Carlo error small?

COLLAPSED_ESS = 1.5
"""Judgement: an effective sample size below it rounds to one particle."""
MAX_LOG_LIKELIHOOD_VARIANCE = 3.5
"""Judgement: a normal log-likelihood of variance v is low by v / 2. At 3.5 it is over 5 off in 4 runs of 100."""
MAX_MEAN_ERROR = 0.3
"""Judgement, in posterior standard deviations: a normal error of this size is above 0.5 once in ten."""
MEAN_VARIANCE_FACTOR = 2.0
"""Derived: families whose sizes are exponential give a mean twice the variance that equal families give."""
SOUND_WORTH = 20
"""Derived: fewer independent draws than this give a mean an error above ``MAX_MEAN_ERROR``, which is √(2 / 20)."""
FROZEN_STEPS = 20
"""Tuned: a coordinate that has few distinct values for this many steps is called frozen."""
UNEVEN_WEIGHTS = 0.1
"""Judgement: below this ESS / N, most neighbouring particles share an ancestor after resampling."""
RENEWAL_STEPS = 5
"""Tuned: diversity reads too high just after uneven weights, so the least of this many steps is used."""
MAX_CARRY_OVER = 3.0
"""Tuned: the effect of one step's error on all later steps, over its effect on the next."""
MAX_IMBALANCE_GROWTH = 4.0
"""Derived: the imbalance of 8 groups is 32 / 8 times that of 32, if the four quarters of each group move together."""
RESAMPLING_VARIANCE = 0.3
"""Tuned: a step with even weights adds this, over N, to the variance of the log-likelihood."""

# Does the model fit?

LEVEL = 0.01
"""Convention: the probability of withholding "calibrated" from an exact filter of the right model."""
BLAME = 0.002
"""Judgement: the probability that the tests blame the right model. It is low, as the user will then change it."""
FEWEST_OBSERVATIONS = 30
"""Judgement: with fewer, the Kolmogorov-Smirnov test at ``LEVEL`` passes a cdf that is off by 0.3."""
MAX_LAG = 24
"""Judgement: two years of monthly data, or a day of hourly data."""
MANY_LAGS_WEIGHT = 0.25
"""Judgement: the Bonferroni weight of a test of many lags. A season gives evidence to spare."""
OBSERVATIONS_PER_LAG = 5
"""Convention: the usual least number for each lag of the Ljung-Box test, and for each cell of Pearson's."""
LJUNG_BOX_WIDENING = 6.0
"""Tuned, on uniform numbers: the test then holds its level down to 0.0004, where it rejected 13 times too often."""
EXTREME = 0.01
"""Judgement: a tail probability. 100 observations should have two PITs beyond it, so their number can be tested."""
FAR = 1e-5
"""Judgement: a tail probability that calls for an explanation. An exact filter meets it once in 50,000 steps."""
GROSS = 1e-6
"""Judgement: about the least upper tail that float32 tells from none."""
LOST_WORTH = 0.1
"""Tuned: the independent draws left after a far observation, if the state has several coordinates."""
LOST_TRACK_RATE = 0.02
"""Tuned: M families make an ordinary observation look far with this probability over M. 0.01 to 0.03 was seen."""
ENOUGH_TO_SEARCH = 4096
"""Judgement: so many particles all miss an event less than once in 10,000 steps, so an outlier is as likely."""
WRONG_CDF_LEVEL = 0.001
"""Judgement: the level of the test that a distribution's own draws agree with its cdf. It is a tenth of ``LEVEL``."""
