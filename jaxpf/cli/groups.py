"""``jaxpf filter --group``: a filter for each series of a table."""

import math
from argparse import Namespace
from typing import Any

import jax

import jaxpf
from jaxpf.cli import common, loading, starting
from jaxpf.cli.method import Method, accuracy_values
from jaxpf.cli.outcome import Outcome, aligned
from jaxpf.model import Model
from jaxpf.results.digits import decimals, with_error
from jaxpf.results.panels import PanelResult
from jaxpf.results.result import log_likelihood_text, rough_error


def filter_groups(args: Namespace, key: jax.Array, model: Model, method: Method) -> Outcome:
    """Filter the series independently, each with a key of its own, and add their log-likelihoods."""
    panel = common.table_of(args)
    common.check_columns(model, next(iter(panel.values())), args)
    results = {}
    lines, errors, series = [], [], list[dict[str, Any]]()
    for position, (name, table) in enumerate(panel.items()):
        own_key = jax.random.fold_in(key, position)
        result = results[name] = method.filter(args, own_key, model, table)
        numbers = {field: getattr(result, field) for field in ("log_likelihood", "cost", "failed_at", "nan_at")}
        numbers |= accuracy_values(result)
        errors.append(rough_error(result) if result.converged is None else result.log_likelihood_error)
        series.append({"name": name, "steps": len(table.index), **numbers, "verdict": result.verdict._asdict()})
        lines.append(f"{name!r}: {common.describe_table(table, args)}")
        lines.append(f"  log-likelihood {log_likelihood_text(result)}; {result.verdict}")

    if args.out:
        jaxpf.save_result(args.out, PanelResult(results))
    total = sum(float(entry["log_likelihood"]) for entry in series)
    error, estimated = math.hypot(*errors), method.controller is None
    in_all = with_error(total, error) if estimated else f"{total:.{decimals(error)}f}"
    facts = {
        "data": common.describe_data(panel, args),
        "model": f"{args.model}: {common.describe_parameters(model)}",
        **starting.defaults_note(args, starting.foreign_defaults(args, model, panel)),
        "log-likelihood": f"{in_all} in all" + " (biased by retries; --no-retries avoids that)" * result.retries,
        **common.written(args),
    }
    values = {
        "params": loading.parameters(model),
        "controller": method.name,
        "seed": args.seed,
        "log_likelihood": total,
        "biased": result.retries or result.biased,
        "groups": series,
    }
    if estimated:
        values |= {"converged": all(entry["converged"] for entry in series), "log_likelihood_error": error}
    succeeded = all(entry["failed_at"] < 0 and entry["nan_at"] < 0 for entry in series)
    return Outcome("\n".join([aligned(facts), "", *lines]), values, succeeded)
