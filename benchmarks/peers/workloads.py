"""What is timed: bootstrap filters with systematic resampling at every step, each giving its log-likelihood."""

from typing import NamedTuple


class Workload(NamedTuple):
    title: str
    model: str
    particles: int
    runs: int
    steps: int
    gradient: bool = False
    one_core: bool = False  # also time jaxpf, and the C reference, on one core

    def smoke(self) -> "Workload":
        return self._replace(steps=max(self.steps // 10, 3))


WORKLOADS = {
    "growth-64": Workload("Growth", "growth", 64, 512, 500, one_core=True),
    "growth-1024": Workload("Growth", "growth", 1024, 32, 500, one_core=True),
    "growth-16384": Workload("Growth", "growth", 16_384, 2, 500, one_core=True),
    "million": Workload("Growth", "growth", 1_000_000, 1, 20),
    "lorenz": Workload("Lorenz 63", "lorenz", 1024, 4, 20),
    "tracker": Workload("Tracker", "tracker", 1024, 32, 200),
    "sir": Workload("SIR", "sir", 1024, 4, 100),
    "gradient": Workload("Tracker's gradient", "tracker", 16_384, 1, 100, gradient=True),
}
