"""Counts on the command line that could never be reached, refused before any work is done."""

from argparse import Namespace

from jaxpf.cli.settings import literal

LARGEST_COUNT = 2**31 - 1
_COUNTS = ("steps", "runs", "starts", "iterations", "passes", "draws", "warmup", "chains")
# Rough bytes for each, with the smallest model. They only have to tell a slip of the finger from a large job.
_STEP = 32  # a time, a gap, a state and an observation, on the host and on the device
_DRAW = 16  # a parameter and a log-likelihood
_START = 10_000  # a fit with its trace
_OF_CONTROLLER = 64  # a rank, a PIT or a fictitious observation, with the copies that its test makes


def check_counts(args: Namespace) -> None:
    """Refuse a count that the compiled programs' 32-bit integers cannot hold."""
    for option in _COUNTS:
        count = getattr(args, option, None)
        if count is not None and count > LARGEST_COUNT:
            raise ValueError(f"--{option} can be at most {LARGEST_COUNT:,}, not {count:,}. Lower it.")


def check_memory(args: Namespace) -> None:
    """Refuse counts whose results alone would not fit in memory."""
    from jaxpf.checks import fits_in_memory

    if args.command == "sweep" and args.steps:
        fits_in_memory(f"--steps {args.steps:,}", args.steps * _STEP, "Lower it.")
    if args.command == "sample":
        length = args.warmup + (args.draws or 0)
        what = f"{args.chains:,} chains of {length:,} iterations"
        fits_in_memory(what, args.chains * length * _DRAW, "Lower --chains, --warmup or --draws.")
    if args.command in ("fit", "profile"):
        fits_in_memory(f"--starts {args.starts:,}", args.starts * _START, "Lower it.")
    for option, text in args.settings.items():
        if option.removeprefix("control.") in ("window", "draws") and isinstance(size := literal(text), int | float):
            fits_in_memory(f"--{option} {text}", size * _OF_CONTROLLER, "Lower it.")
