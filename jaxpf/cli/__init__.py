"""The ``jaxpf`` command. JAX loads only once the arguments have been understood."""

import atexit
import contextlib
import functools
import gc
import importlib
import os
import sys
import traceback
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import jaxpf
from jaxpf.cli import arguments, errors, files, interrupt, sizes, sources
from jaxpf.cli.newer_flags import with_parameters_first
from jaxpf.cli.outcome import Outcome
from jaxpf.cli.spelling import for_command_line

__all__ = ["main"]

_OBJECTS_BETWEEN_COLLECTIONS = 200_000


def _warn(args: Namespace, message: Any, *origin: Any, **more: Any) -> None:
    print(f"jaxpf: warning: {for_command_line(str(message), args)}", file=sys.stderr)


def _execute(args: Namespace) -> Outcome:
    sizes.check_counts(args)
    files.check_outputs(args)
    import jax

    sizes.check_memory(args)
    if args.cache:
        jaxpf.enable_cache()
    precision = jax.enable_x64(True) if args.float64 else contextlib.nullcontext()
    # Whatever a user's model prints must not spoil --json.
    with precision, warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
        warnings.showwarning = functools.partial(_warn, args)
        if sources.filter_specs(args):
            importlib.import_module("jaxpf.cli.filters").load_filters(args)
        outcome = importlib.import_module(f"jaxpf.cli.{args.command}").command(args)
    gives_no_advice = args.command == "simulate"  # and what it prints is data
    return outcome if gives_no_advice else outcome.reworded(functools.partial(for_command_line, args=args))


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and give its exit code. With no ``argv`` it is the process's own, which Ctrl-C ends."""
    try:
        args = arguments.parse(with_parameters_first(sys.argv[1:] if argv is None else list(argv)))
    except SystemExit as stop:
        return int(stop.code or 0)
    stores = getattr(args, "store", None) or getattr(args, "checkpoint", None)
    resume = " The same command goes on from what was stored." if stores else ""
    interrupted = f"jaxpf: interrupted.{resume}"
    if argv is None:  # imports and tracing make a million objects that stay, and each collection would visit them all
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
    try:
        with interrupt.ending_the_process(interrupted) if argv is None else contextlib.nullcontext():
            return _report(args)
    except KeyboardInterrupt:
        print(interrupted, file=sys.stderr)
        return errors.INTERRUPTED


def _report(args: Namespace) -> int:
    """Execute a command, print its outcome or its error, and give the exit code."""
    try:
        outcome = _execute(args)
    except (Exception, SystemExit) as error:
        if args.traceback:
            traceback.print_exc()
        message, code = errors.explain(error, args)
        print(f"jaxpf: error: {message}", file=sys.stderr)
        return code
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(
            (outcome.as_json() if args.json else outcome.text).encode(encoding, "replace").decode(encoding), flush=True
        )
    except BrokenPipeError:  # the reader, such as head, has what it wanted
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0 if outcome.succeeded else errors.UNSOUND
