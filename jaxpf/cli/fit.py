"""``jaxpf fit``."""

import json
import pathlib
import shlex
from argparse import Namespace
from typing import Any

import jax
import numpy as np
import xarray as xr

import jaxpf
from jaxpf.cli import common, loading, starting
from jaxpf.cli.filter import draw
from jaxpf.cli.outcome import Outcome, aligned
from jaxpf.cli.settings import Settings, flag, spelled
from jaxpf.fitting.coordinates import matching, named
from jaxpf.io.results import write_dataset
from jaxpf.results.convert import by_step


def _ranges(option: str, entries: list[str]) -> dict[str, tuple[Any, Any]]:
    bounds = {}
    for entry in entries:
        name, _, ends = entry.partition("=")
        try:
            low, high = (float(end) if end else None for end in ends.split(","))
        except ValueError:
            raise ValueError(f"{option} {entry} must read NAME=LOW,HIGH, such as rho=0,1 or scale=0.1,") from None
        bounds[spelled(name)] = (low, high)
    return bounds


def _walks(entries: list[str]) -> dict[str, float]:
    try:
        return {spelled(name): float(number) for name, _, number in (entry.partition("=") for entry in entries)}
    except ValueError:
        raise ValueError("--walk must read NAME=SD, such as beta=0.02") from None


def _as_options(values: dict[str, Any], taken: set[str]) -> str:
    """Options that give another command these parameters."""
    words = []
    for name, value in values.items():
        rounded = np.vectorize(lambda entry: float(f"{entry:.6g}"))(np.asarray(value, float)).tolist()
        words += [flag(f"params.{name}" if flag(name) in taken else name), json.dumps(rounded, separators=(",", ":"))]
    return shlex.join(words)


def _write_trace(path: pathlib.Path, fitted: jaxpf.Fit) -> None:
    params = loading.parameters(fitted.model.replace(params=fitted.trace.params))
    series = {"log_likelihood": fitted.trace.log_likelihood} | {f"params_{name}": rows for name, rows in params.items()}
    trace = xr.Dataset(
        {
            name: (["iteration", *(f"{name}_{axis}" for axis in range(rows.ndim - 1))], rows)
            for name, rows in series.items()
        },
        {"iteration": np.arange(1, len(fitted.trace.log_likelihood) + 1)},
    )
    write_dataset(path, trace, lambda dataset: by_step(dataset, "iteration"))


def load(args: Namespace) -> tuple[jaxpf.Model, Any, Any]:
    """The model to start from, the table or panel, and the particles, which are None if they are to be found."""
    settings = Settings(args)
    model = loading.load_model(args.model, settings)
    particles = args.particles and loading.load_particles(args.particles, settings, assess=False, retries=False)
    settings.check()
    data = common.table_of(args)
    common.check_columns(model, next(iter(data.values())) if args.group else data, args)
    if guesses := starting.guesses(data, args, model):
        model = model.replace(params=model.params | guesses)
    return _with_own(model, [spelled(name) for name in args.own], data), data, particles


def _with_own(model: jaxpf.Model, names: list[str], panel: Any) -> jaxpf.Model:
    """Give each series a value of its own for these parameters."""
    values = loading.parameters(model)
    for name in matching("--own", names, values):
        values[name] = jaxpf.Panel(dict.fromkeys(panel, values[name]))
    return model.replace(params=jax.tree.unflatten(jax.tree.structure(model.params), values.values()))


def options(args: Namespace) -> dict[str, Any]:
    """Those of ``jaxpf.fit``."""
    names = {option: [spelled(name) for name in getattr(args, option)] for option in ("fixed", "positive")}
    names |= {"free": [spelled(name) for name in args.free]} if args.free else {}
    given = {option: getattr(args, option) for option in ("method", "starts", "iterations", "cooling", "passes")}
    given |= {"box": _ranges("--box", args.box) or None, "walk": _walks(args.walk) or None, "out": args.checkpoint}
    given = {option: value for option, value in given.items() if value is not None}  # the others keep fit's defaults
    given |= {"bounds": _ranges("--bounds", args.bounds), "progress": args.progress}
    return names | given | common.filter_options(args)


def _draw(args: Namespace, fitted: jaxpf.Fit, table: jaxpf.Table, particles: Any) -> None:
    particles = particles or fitted.num_particles
    controller = jaxpf.control.Fixed(particles) if isinstance(particles, int) else particles
    settings: dict[str, Any] = common.filter_options(args) | {"progress": args.progress, "quantiles": common.BAND}
    result = jaxpf.run(common.key_of(args), fitted.model, table, controller, **settings)
    details = {"data": common.describe_table(table, args), "model": args.model, "seed": str(args.seed)}
    draw(args, result, table, details, fitted)


def command(args: Namespace) -> Outcome:
    """Fit a model to a table."""
    key, (model, table, particles) = common.key_of(args), load(args)
    fitted = jaxpf.fit(key, model, table, particles, **options(args))
    if args.out:
        _write_trace(args.out, fitted)
    if args.report or args.plot:
        _draw(args, fitted, table, particles)

    params = loading.parameters(fitted.model)
    guessed = starting.guesses(table, args, model)  # those that were held are needed to repeat the model, too
    changed = [name for name in params if (name in fitted.free or name in guessed) and not args.own]
    reuse = {"as options": _as_options({name: params[name] for name in changed}, args.flags)} if changed else {}
    errors = None if fitted.standard_errors is None else named(fitted.standard_errors)
    fields = ["free", "log_likelihood", "log_likelihood_error", "converged", "message", "method", "num_particles"]
    fields += ["entries", "covariance", "unidentified"]
    values = {"params": params, "standard_errors": errors, "seed": args.seed, "at_bound": list(fitted.at_bound)}
    text = f"{common.describe_data(table, args)}\n{fitted}\n{aligned(reuse | common.written(args))}"
    return Outcome(text, values | {name: getattr(fitted, name) for name in fields}, fitted.converged)
