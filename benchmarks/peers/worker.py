"""One library on one workload, in that library's environment. It answers each line of JSON with another."""

import importlib
import importlib.metadata
import json
import os
import platform
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.peers.workloads import Workload


def peak_resident_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists() and (found := re.search(r"VmHWM:\s*(\d+)", status.read_text())):
        return int(found[1]) * 1024  # on Linux, getrusage counts the parent's peak too
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def describe(library: str) -> dict[str, Any]:
    jax = sys.modules.get("jax")
    devices = jax.local_devices() if jax else []
    version = sys.modules[library].__version__ if library == "jaxpf" else importlib.metadata.version(library)
    versions = {library: version, "Python": platform.python_version(), "NumPy": np.__version__}
    return {
        "versions": versions | ({"JAX": jax.__version__} if jax else {}),
        "device": devices[0].device_kind if jax else "cpu",
        "precision": "float32" if jax and not jax.config.jax_enable_x64 else "float64",
        "peak_bytes": peak_resident_bytes(),
        "peak_device_bytes": sum((device.memory_stats() or {}).get("peak_bytes_in_use", 0) for device in devices),
    }


def main() -> None:
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # whatever a library prints stays out of the replies

    def reply(value: Any) -> None:
        print(json.dumps(value), file=replies, flush=True)

    task = json.loads(input())
    workload, call = Workload(**task["workload"]), None
    library = importlib.import_module(f"benchmarks.peers.libraries.{task['library']}")
    reply(describe(task["library"]))  # which also starts the device, before any clock does
    for line in sys.stdin:
        if (seed := json.loads(line)) is None:
            reply(describe(task["library"]))
            continue
        call = call or library.build(workload, np.array(task["observations"], np.float32), task["mapping"])
        reply(np.asarray(call(seed), float).reshape(workload.runs, -1).tolist())


if __name__ == "__main__":
    main()
