"""The resampling schemes of Douc, Cappé and Moulines (2005), other than the default, which is systematic."""

from jaxpf.core.filter import Filter


class Multinomial(Filter):
    """Multinomial resampling: each ancestor is drawn independently.

    This varies most, and is the scheme that ``error_bars`` needs. The shorthand is ``resampling="multinomial"``.

    Examples:
        >>> Multinomial().resampling
        'multinomial'
    """

    resampling = "multinomial"
    _relies_on = ("resample",)


class Stratified(Filter):
    """Stratified resampling: one ancestor is drawn from each of N equal strata of the cumulative weights.

    The draws are independent, where systematic resampling uses one for all. The shorthand is
    ``resampling="stratified"``.

    Examples:
        >>> Stratified().resampling
        'stratified'
    """

    resampling = "stratified"
    _relies_on = ("resample",)


class Residual(Filter):
    """Residual resampling: a particle of normalised weight W gets floor(N W) copies for certain.

    The remaining ancestors are drawn independently. The shorthand is ``resampling="residual"``.

    Examples:
        >>> Residual().resampling
        'residual'
    """

    resampling = "residual"
    _relies_on = ("resample",)
