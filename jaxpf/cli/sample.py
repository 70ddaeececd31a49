"""``jaxpf sample``."""

import ast
import re
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

import jaxpf
from jaxpf import distributions as dist
from jaxpf.cli import common, fit
from jaxpf.cli.outcome import Outcome, aligned
from jaxpf.cli.settings import spelled

_LAWS = ("Normal", "LogNormal", "Uniform", "Gamma", "StudentT")


def _law(entry: str) -> tuple[str, Any]:
    """The text is parsed, and never run."""
    name, _, text = entry.partition("=")
    try:
        call: Any = ast.parse(text.strip(), mode="eval").body
        family = _LAWS[[each.lower() for each in _LAWS].index(call.func.id.lower())]
        named = {each.arg: float(ast.literal_eval(each.value)) for each in call.keywords}
        return spelled(name), getattr(dist, family)(*(float(ast.literal_eval(each)) for each in call.args), **named)
    except (SyntaxError, AttributeError, ValueError, TypeError):
        raise ValueError(
            f"--prior {entry} must read NAME=LAW(NUMBERS), such as 'rho=Uniform(0,1)'. The laws: {', '.join(_LAWS)}."
        ) from None


def _advice(warning: str) -> str:
    """The sampler's warning, without the figures that are already printed, and with this command's way to go on."""
    rest = re.sub(r"^R-hat is up to .*? down to \w+\. ", "", warning)
    rest = rest.replace(
        "Pass this result as resume with more draws.", "Raise --draws; with --out the chains go on from the file."
    )
    rest = re.sub(r'method="(\w+)"', r"--method \1", rest.replace("Pass starts that lie apart, or raise", "Raise"))
    rest = re.sub(r"(?<=Raise )(draws|chains|warmup)|(?<=draws or )particles", r"--\g<0>", rest)
    return rest[0].upper() + rest[1:]


def command(args: Namespace) -> Outcome:
    """Draw parameters from their posterior."""
    prior = dict(map(_law, args.prior))
    if args.out and args.out.suffix.lower() != ".nc":
        raise ValueError(f"--out {args.out} cannot hold the sampler's state. End it with .nc.")
    model, table, particles = fit.load(args)
    counts = {name: getattr(args, name) for name in ("method", "draws", "warmup", "chains", "paths", "out", "progress")}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains cannot be said")  # the first line says so
        tree = jaxpf.sample_posterior(
            common.key_of(args), model, table, prior=prior, particles=particles, **counts, **common.filter_options(args)
        )

    summary, rows = {}, {}
    for name, variable in tree["posterior"].data_vars.items():
        if name in tree.attrs["parameters"].split("\n"):
            draws = variable.values.reshape(-1, *variable.shape[2:]).astype(float)
            mean, deviation, (low, high) = draws.mean(0), draws.std(0), np.quantile(draws, (0.025, 0.975), axis=0)
            summary[name] = {"mean": mean, "deviation": deviation, "interval": [low, high]}
            for place in np.ndindex(mean.shape):
                text = f"{mean[place]:.5g} +/- {deviation[place]:.2g}, 95% from {low[place]:.4g} to {high[place]:.4g}"
                rows[str(name) + "".join(f"[{at}]" for at in place)] = text
    about = {name: tree.attrs[name] for name in ("method", "largest_rhat", "least_ess", "num_particles")}
    if args.method == "smc2":
        about |= {name: tree.attrs[name] for name in ("log_evidence", "log_evidence_error")}
        rows["log-evidence"] = f"{about['log_evidence']:.2f} +/- {about['log_evidence_error']:.2g}"
    converged = bool(tree.attrs["converged"])
    lead = (
        f"{'Converged' if converged else 'Not converged'}: R-hat is up to {about['largest_rhat']:.3f}, and the "
        f"effective sample size down to {about['least_ess']:.0f}, at {about['num_particles']:,} particles."
    )
    lead += "" if converged else f" {_advice(tree.attrs['warning'])}"
    text = f"{common.describe_data(table, args)}\n{lead}\n{aligned(rows | common.written(args))}"
    return Outcome(text, {"params": summary, "converged": converged, "seed": args.seed} | about, converged)
