"""One peer's CPU time on one problem, in that peer's environment. It prints one line of JSON.

Usage: python -m benchmarks.methods.peer LIBRARY PROBLEM PARTICLES map|quasi
"""

import importlib
import json
import sys
import time

import numpy as np

from benchmarks.peers.by_hand import BY_HAND
from benchmarks.peers.workloads import Workload

_FEWEST_CALLS, _SECONDS = 4, 1.0

if __name__ == "__main__":
    library, name, particles, mapping = sys.argv[1:]
    workload = Workload(name, name, int(particles), 1, BY_HAND[name].steps)
    call = importlib.import_module(f"benchmarks.peers.libraries.{library}").build(
        workload, BY_HAND[name].series(), mapping
    )
    values, times = [], []
    while len(times) < _FEWEST_CALLS or sum(times[1:]) < _SECONDS:
        start = time.process_time()
        values.append(np.asarray(call(len(times)), float).item())
        times.append(time.process_time() - start)
    print(json.dumps({"values": values, "seconds": float(np.median(times[1:]))}))
