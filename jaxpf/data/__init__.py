"""Data that ship with jaxpf."""

import pathlib

import numpy as np

__all__ = ["FLU_CSV", "NILE_CSV", "flu", "nile"]

FLU_CSV = pathlib.Path(__file__).with_name("flu.csv")
"""The file behind ``flu``, with the columns day and in_bed."""
NILE_CSV = pathlib.Path(__file__).with_name("nile.csv")
"""The file behind ``nile``, with the columns year and volume."""


def nile() -> np.ndarray:
    """The Nile's yearly flow at Aswan from 1871 to 1970, in 10⁸ m³.

    Public domain. From Cobb (1978), Biometrika 65, as distributed with statsmodels.

    Returns:
        Floats with shape ``(100,)``.

    Examples:
        >>> nile()[:3].tolist()
        [1120.0, 1160.0, 963.0]
    """
    return np.loadtxt(NILE_CSV, delimiter=",", skiprows=1, usecols=1)


def flu() -> np.ndarray:
    """The boys in bed on each of 14 days of an outbreak of influenza, in a boarding school of 763.

    From the British Medical Journal of 4 March 1978, as read off its graph for King and Ionides' short course.

    Returns:
        Floats with shape ``(14,)``.

    Examples:
        >>> flu()[:3].tolist()
        [1.0, 6.0, 26.0]
    """
    return np.loadtxt(FLU_CSV, delimiter=",", skiprows=1, usecols=1)
