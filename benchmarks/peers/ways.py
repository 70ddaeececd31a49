"""The ways in which each library can be given the machine. Each is timed, and the fastest counts."""

from typing import NamedTuple

from benchmarks.peers.machine import CAN_PIN, CORES
from benchmarks.peers.workloads import Workload


class Way(NamedTuple):
    name: str
    mapping: str = "vmap"
    processes: int = 1
    cpu_devices: int = 1
    one_core: bool = False


NO_GRADIENT = {"smcx": "no gradient through resampling", "particles": "no gradient"}

# These return to Python at every step of every run, so their time is proportional to the runs, and long.
_STEPS_IN_PYTHON = {"cuthbert": 2000, "particles": 10_000}  # for each process: about a second


def _shares(runs: int) -> int:
    return max(count for count in range(1, len(CORES) + 1) if runs % count == 0)


def runs_to_time(library: str, workload: Workload, backend: str) -> int:
    """All the runs, or fewer for a library that would take minutes."""
    if library not in _STEPS_IN_PYTHON or (backend != "cpu" and library != "particles"):
        return workload.runs
    return min(workload.runs, _shares(workload.runs) * max(1, _STEPS_IN_PYTHON[library] // workload.steps))


def ways_of(library: str, workload: Workload, backend: str, every: bool) -> list[Way]:
    """The likely winners, or ``every`` way. Each costs a compilation, which takes longer than timing it.

    On a CPU the likely winner is a process pinned to each core, since those share nothing.
    """
    shares = _shares(workload.runs)
    if library == "jaxpf":
        return [Way("grad" if workload.gradient else "run" if workload.runs == 1 else "sweep")]
    if library == "particles":
        return [Way(f"{shares} processes" if shares > 1 else "1 process", processes=shares)]
    if workload.runs == 1:
        ways, others = [Way("jit")], [Way("jit, one core", one_core=True)] if backend == "cpu" and CAN_PIN else []
    elif backend != "cpu" or shares == 1:
        ways, others = [Way("vmap")], [Way("lax.map", "map")]
    else:
        ways = [Way(f"vmap, {shares} processes", processes=shares)]
        others = [Way(f"vmap, {shares} devices", cpu_devices=shares), Way("vmap")]
        if workload.runs > shares:  # cuthbert resamples one run at a time under either mapping
            (others if library == "cuthbert" else ways).append(Way(f"lax.map, {shares} processes", "map", shares))
    return ways + others if every else ways
