"""The three ensemble filters of the Lorenz 96 benchmark, for jaxpf and for DAPPER. Nothing here imports either."""

from typing import NamedTuple

STEPS, BURN_IN = 1001, 400  # as DAPPER's ``sakov2008`` has them


class Setting(NamedTuple):
    members: int
    inflation: float
    published: float
    """The error that DAPPER lists."""
    square_root: bool = False
    """With random rotations."""
    radius: float | None = None


SETTINGS = {
    "perturbed observations": Setting(40, 1.06, 0.22),
    "square root, rotated": Setting(24, 1.013, 0.18, True),
    "LETKF of radius 4, rotated": Setting(7, 1.04, 0.22, True, 4),
}
