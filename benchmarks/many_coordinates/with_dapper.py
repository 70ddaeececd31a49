"""DAPPER's side of the Lorenz 96 benchmark, in its own environment. It prints one line of JSON.

Usage: python -m benchmarks.many_coordinates.with_dapper RUNS
"""

import json
import sys
import time
from typing import Any
from unittest import mock

import dapper
import numpy as np
from dapper import da_methods, stats
from dapper.mods.Lorenz96.sakov2008 import HMM
from dapper.tools import progressbar

from benchmarks.many_coordinates.settings import BURN_IN, SETTINGS, Setting


def _method(setting: Setting) -> Any:
    common = {"N": setting.members, "infl": setting.inflation, "rot": setting.square_root}
    if setting.radius is not None:
        return da_methods.LETKF(loc_rad=setting.radius, **common)
    return da_methods.EnKF(upd_a="Sqrt" if setting.square_root else "PertObs", **common)


def measure(setting: Setting, runs: int) -> dict[str, float]:
    """One run with all the statistics that DAPPER always computes, and ``runs`` that record only the mean."""
    start = time.process_time()
    _method(setting).assimilate(HMM, *HMM.simulate())
    as_shipped, times, errors, means = time.process_time() - start, [], [], {}

    def record(_: Any, k: int, ko: Any = None, stage: Any = None, E: Any = None) -> None:  # noqa: N803
        if stage != "f":
            means[k] = E.mean(0)

    for _ in range(runs):
        start = time.process_time()
        states, observations = HMM.simulate()
        with mock.patch.object(stats.Stats, "assess", record):
            _method(setting).assimilate(HMM, states, observations)
        times.append(time.process_time() - start)
        errors.append(np.sqrt(((np.array(list(means.values())) - states) ** 2).mean(1))[1 + BURN_IN :].mean())
    return {"as shipped": as_shipped, "seconds": float(np.median(times)), "error": float(np.median(errors))}


if __name__ == "__main__":
    progressbar.disable_progbar = True
    dapper.set_seed(1)
    print(json.dumps({name: measure(setting, int(sys.argv[1])) for name, setting in SETTINGS.items()}))
