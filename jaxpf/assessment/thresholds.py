"""Every number that the verdict rests on, with the origin of its value. docs/accuracy.md has the formulas.

"Measured" means chosen on simulated series whose exact filter is known: linear models of 1 to 13 coordinates with
random settings, and the cases of ``benchmarks.trust`` that are not held out.
"""

# Is the Monte Carlo error small?

COLLAPSED_ESS = 1.5
"""An effective sample size that rounds to one particle."""
MAX_LOG_LIKELIHOOD_VARIANCE = 3.5
"""A normal log-likelihood of variance v is low by v / 2. At 3.5 it is more than 5 off in 4 runs of 100."""
MAX_MEAN_ERROR = 0.3
"""In filter deviations, over all steps. A normal error of this size is above 0.5 once in ten."""
MEAN_VARIANCE_FACTOR = 2.0
"""The variance of a mean over families of random sizes, over that of equal ones: 2 if sizes are exponential."""
SOUND_WORTH = 20
"""Independent draws. The means of a cloud that is worth fewer have an error above ``MAX_MEAN_ERROR``: √(2 / 20)."""
FROZEN_STEPS = 20
"""A coordinate with few values for this long is frozen. Measured."""
UNEVEN_WEIGHTS = 0.1
"""An effective sample size as a share of the count. Below it, most neighbours are siblings after resampling."""
RENEWAL_STEPS = 5
"""The renewal of a cloud is the least of this many steps'. Measured: it reads too high just after uneven weights."""
MAX_CARRY_OVER = 3.0
"""What an error in a cloud does to all later steps, over what it does to the next. Measured."""
MAX_IMBALANCE_GROWTH = 4.0
"""The imbalance of 8 parts of a cloud over that of 32 is at most 4, when all parts of an eighth move together."""
RESAMPLING_VARIANCE = 0.3
"""What a step with even weights adds to the log-likelihood's variance, times the count. Measured."""

# Does the model fit?

LEVEL = 0.01
"""The chance of withholding "calibrated" from an exact filter of the right model. A convention."""
BLAME = 0.002
"""The chance that the tests blame the right model. A convention: blame sends the user to change the model."""
FEWEST_OBSERVATIONS = 30
"""With fewer, Kolmogorov's test at ``LEVEL`` passes a cdf that is off by 0.3."""
MAX_LAG = 24
"""Two years of monthly data, or a day of hourly data."""
MANY_LAGS_WEIGHT = 0.25
"""The share of the level that a test of many lags gets, beside another test's. A season gives evidence to spare."""
OBSERVATIONS_PER_LAG = 5
"""The usual limit for the Ljung-Box test, and for the cells of Pearson's."""
LJUNG_BOX_WIDENING = 6.0
"""Measured: with it the Ljung-Box test holds its level down to 0.0004, where chi-square rejects 13 times too often."""
EXTREME = 0.01
"""A tail probability. 100 observations should have two PITs beyond it, so that a count of them can be tested."""
FAR = 1e-5
"""A tail probability that calls for an explanation: an exact filter meets it once in 50,000 steps."""
GROSS = 1e-6
"""About the least upper tail that float32 tells from none."""
LOST_WORTH = 0.1
"""A cloud's worth after a far observation, which shows only part of the error in several coordinates. Measured."""
LOST_TRACK_RATE = 0.02
"""The chance that a cloud of W families makes an ordinary observation look far, times W. Measured: 0.01 to 0.03."""
ENOUGH_TO_SEARCH = 4096
"""This many particles all miss an event less than once in 10,000 steps, so an outlier is as likely a cause."""
