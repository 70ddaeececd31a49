"""``jaxpf filter``."""

import functools
from argparse import Namespace
from typing import Any

import numpy as np

import jaxpf
from jaxpf.cli import bands, common, loading, starting
from jaxpf.cli.groups import filter_groups
from jaxpf.cli.method import accuracy_values, load_method
from jaxpf.cli.outcome import Outcome, aligned
from jaxpf.cli.settings import Settings
from jaxpf.cli.spelling import for_command_line
from jaxpf.io.summary import run_facts


def draw(
    args: Namespace,
    result: jaxpf.Result,
    table: jaxpf.Table,
    details: dict[str, str],
    fitted: "jaxpf.Fit | None" = None,
) -> None:
    """Write the report and the picture of a run, if they were asked for."""
    if args.report:
        title = f"{args.data.name}, {'filtered' if fitted is None else 'fitted'}"
        about: dict[str, Any] = {"title": title, "details": details, "fitted": fitted, "coordinates": args.coordinates}
        jaxpf.plots.report(args.report, result, table, **about, reword=functools.partial(for_command_line, args=args))
    if args.plot:
        common.save_picture(
            args.plot, functools.partial(jaxpf.plots.overview, result, table, coordinates=args.coordinates)
        )


def command(args: Namespace) -> Outcome:
    """Filter a table."""
    settings, key = Settings(args), common.key_of(args)
    model = loading.load_model(args.model, settings)
    method = load_method(args, settings)
    settings.check()
    if args.group:
        return filter_groups(args, key, model, method)
    table = common.table_of(args)
    common.check_columns(model, table, args)
    result = method.filter(args, key, model, table, quantiles=bands.levels(args, method, model, table))

    name, verdict, counts = method.name, result.verdict, np.asarray(result.num_particles)
    about = {"data": common.describe_table(table, args), "model": f"{args.model}: {common.describe_parameters(model)}"}
    about |= {"filter": args.filter} if args.filter else {}
    defaults = starting.foreign_defaults(args, model, table)
    about |= starting.defaults_note(args, defaults)
    if args.out:
        jaxpf.save_result(args.out, result)
    draw(args, bands.with_band(args, model, table, result), table, about | {"controller": name, "seed": str(args.seed)})

    facts = about | run_facts(result) | {"verdict": str(verdict)} | common.written(args)
    facts["particles"] += f" ({name})"
    if result.retries and "retries" in settings.offered["control"]:
        facts["log-likelihood"] = facts["log-likelihood"].removesuffix(")") + "; --no-retries avoids that)"
    values = {
        "steps": len(counts),
        "columns": table.columns,
        "params": loading.parameters(model),
        "default_params": defaults,
        "controller": name,
        "seed": args.seed,
        "log_likelihood": result.log_likelihood,
        **accuracy_values(result),
        "biased": result.retries or result.biased,
        "num_particles": {"minimum": counts.min(), "mean": counts.mean(), "maximum": counts.max()},
        "cost": result.cost,
        "failed_at": result.failed_at,
        "nan_at": result.nan_at,
        "verdict": verdict._asdict(),
    }
    return Outcome(aligned(facts), values, max(int(result.failed_at), int(result.nan_at)) < 0)
