"""The hardware, found without starting JAX here: an accelerator belongs to one process at a time."""

import os
import platform
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

CAN_PIN = hasattr(os, "sched_setaffinity")
CORES = sorted(os.sched_getaffinity(0)) if CAN_PIN else list(range(os.cpu_count() or 1))


def pinned(cores: list[int]) -> Any:
    """A ``preexec_fn`` that keeps a child on these cores, where the system can."""
    return (lambda: os.sched_setaffinity(0, cores)) if CAN_PIN else None


def describe_machine() -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    script = "import jax; d = jax.local_devices(); print(d[0].platform, len(d), d[0].device_kind)"
    printed = subprocess.run([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True, check=True).stdout
    backend, count, device = printed.splitlines()[-1].split(maxsplit=2)
    return {
        "cpu": name[1] if name else platform.processor() or platform.machine(),
        "cores": len(CORES),
        "system": platform.system(),
        "backend": backend,
        "device": device,
        "devices": int(count),
    }
