"""Data that ship with jaxpf."""

import pathlib

import numpy as np

__all__ = ["NILE_CSV", "nile"]

NILE_CSV = pathlib.Path(__file__).with_name("nile.csv")
"""The file behind ``nile``, with the columns year and volume."""


def nile() -> np.ndarray:
    """The Nile's yearly flow at Aswan from 1871 to 1970, in 10⁸ m³.

    Public domain. From Cobb (1978), Biometrika 65, as distributed with statsmodels.
    """
    return np.loadtxt(NILE_CSV, delimiter=",", skiprows=1, usecols=1)
