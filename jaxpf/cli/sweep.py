"""``jaxpf sweep``."""

import functools
from argparse import Namespace
from typing import Any

import jaxpf
from jaxpf.cli import common, loading
from jaxpf.cli.outcome import Outcome, aligned
from jaxpf.cli.settings import Settings, literal, spelled
from jaxpf.cli.sources import split_outside_brackets
from jaxpf.io.summary import sweep_cells, sweep_table


def _grid(entries: list[str]) -> dict[str, list[str]]:
    grid: dict[str, list[str]] = {}
    for entry in entries:
        name, _, listed = entry.partition("=")
        values = split_outside_brackets(listed, ",")
        if not all(values):
            raise ValueError(f"--grid {entry} must read NAME=A,B,..., such as particles=64,256.")
        if spelled(name) in grid or len(set(values)) < len(values):
            raise ValueError(f"--grid repeats {name} or one of its values. List each once.")
        grid[spelled(name)] = values
    return grid


def command(args: Namespace) -> Outcome:
    """Sweep over a table, or over simulated data."""
    settings, key, texts = Settings(args), common.key_of(args), _grid(args.grid)
    if args.against and not args.plot:
        raise ValueError("--against chooses the axis of a picture. Add --plot.")
    if args.plot and not texts:
        raise ValueError("--plot draws against the first axis of the grid. Add one, such as --grid particles=64,256.")
    for axis, what in {"particles": "count", "filter": "method"}.items():
        if axis in texts and f"--{axis}" in args.used:
            raise ValueError(f"--{axis} and --grid {axis}=... both set the {what}. Leave one out.")
    model = loading.load_model(args.model, settings)
    assess = bool({"rank", "pit", "p_value"}.intersection(args.keep))
    choices = {
        spec: loading.load_particles(spec, settings, assess) for spec in texts.get("particles", [args.particles])
    }
    settings.check()
    grid: dict[str, Any] = {name: [literal(value) for value in values] for name, values in texts.items()}
    if "particles" in grid:
        grid["particles"] = dict(zip(grid["particles"], choices.values(), strict=True))
    if "filter" in grid:
        grid["filter"] = args.filters
    table = common.table_or_steps(args)
    if table is not None:
        common.check_columns(model, table, args)
    sweep = jaxpf.sweep(
        key,
        model,
        None if "particles" in grid else choices[args.particles],
        runs=args.runs,
        steps=args.steps,
        observations=table,
        grid=grid,
        keep=args.keep + ["seconds"] * (args.against == "seconds" and "seconds" not in args.keep) or None,
        out=args.store,
        progress=args.progress,
        **common.filter_options(args),
    )

    about = {
        "data": f"{args.steps:,} simulated steps in each run" if table is None else common.describe_table(table, args),
        "model": f"{args.model}: {common.describe_parameters(model)}",
    }
    controllers = {spec: choice for spec, choice in choices.items() if not isinstance(choice, int)}
    biased = [spec for spec, choice in controllers.items() if choice.depth and not choice.discards_trials]
    if "retries" in grid:
        biased = list(choices) if any(grid["retries"]) else []
    if biased:
        about["note"] = f"the likelihood is biased where {' or '.join(biased)} retries steps; --no-retries avoids that"
    declared = [spec for spec, method in args.filters.items() if method.unbiased is False]
    if declared:
        about["filter"] = f"the likelihood is biased under {' and '.join(declared)}"
    if args.out:
        jaxpf.save_result(args.out, sweep)
    if args.report:
        jaxpf.plots.report(args.report, sweep, title=f"A sweep of {args.model}", details=about | {"seed": args.seed})
    if args.plot:
        common.save_picture(args.plot, functools.partial(jaxpf.plots.curves, sweep, x=args.against))

    rows, cells = sweep_table(sweep), sweep_cells(sweep)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in rows]
    facts = about | {"runs": f"{args.runs:,} in each cell; means ± one standard error"} | common.written(args)
    values = {"runs": args.runs, "seed": args.seed, "biased": bool(biased or declared), "cells": cells}
    return Outcome("\n".join([aligned(facts), "", *lines]), values, not any(cell["failed"] for cell in cells))
