"""Time jaxpf beside smcx, cuthbert, pypomp and particles: ``python -m benchmarks.peers``."""
