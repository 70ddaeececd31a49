"""A step of training, side by side with pydpf: ``python -m benchmarks.training``."""
