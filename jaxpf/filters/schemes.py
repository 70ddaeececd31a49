"""The resampling schemes of Douc, Cappé and Moulines (2005), other than the default, which is systematic."""

from jaxpf.core.filter import Filter


class Multinomial(Filter):
    """Draw each ancestor independently. This varies most, and is the scheme that ``error_bars`` holds for."""

    resampling = "multinomial"
    _relies_on = ("resample",)


class Stratified(Filter):
    """Draw one ancestor from each of ``count`` equal strata of the cumulative weights."""

    resampling = "stratified"
    _relies_on = ("resample",)


class Residual(Filter):
    """Give a particle of weight w its floor(count x w) certain copies, and draw the rest independently."""

    resampling = "residual"
    _relies_on = ("resample",)
