"""The cases and their sizes. Nothing here imports JAX."""

RUNS, STEPS, PARTICLES = 1024, 500, 1024
SWEEP_RUNS = 100_000
PLATFORMS = {"cuda": "jax[cuda13]", "tpu": "jax[tpu]"}
MODELS = ("growth", "lorenz", "sir", "tracker")
MANY_COORDINATES = ("ring/twisted", "ring/by-blocks", "lorenz96/perturbed", "lorenz96/square-root", "lorenz96/local")
CASES = (
    *(f"{model}/{way}" for model in MODELS for way in ("plain", "fixed", "block", "auto")),
    "growth/gradient",
    *MANY_COORDINATES,
    *(f"sweep/{way}" for way in ("fixed", "block", "auto")),
)
