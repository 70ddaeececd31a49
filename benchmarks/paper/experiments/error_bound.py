"""Theorem 1: after a change of count, the error is that of the new count, and the inherited error dies away."""

import pathlib
from typing import Any

import numpy as np

import jaxpf
from benchmarks.paper import markup, reducers, verdicts
from benchmarks.paper.lab import Lab, estimate
from jaxpf import control

_SLOPE, _STATE_VARIANCE, _NOISE_VARIANCE = 0.9, 0.5, 9.0
_BEFORE, _AFTER, _SETTLED = 20, 40, 30


def _schedules(lab: Lab) -> list[tuple[int, int]]:
    rises = lab.scale.pick([256], [64, 512, 4096], [64, 256, 1024, 4096, 16384])
    return [(lab.scale.pick(256, 4096, 4096), 64), *((32, count) for count in rises)]


def measure(lab: Lab) -> dict[str, Any]:
    """A linear model with weak observations, which forgets slowly enough to watch."""
    model = jaxpf.models.linear_gaussian(_SLOPE, _STATE_VARIANCE, observation_covariance=_NOISE_VARIANCE)
    runs, rows, settled = lab.scale.pick(8, 200, 1000), [], []
    keep = {"errors": reducers.kalman_errors(model)}
    for first, second in _schedules(lab):
        schedule = control.Schedule({1: first, _BEFORE + 1: second}, draws=0)
        options = {"steps": _BEFORE + _AFTER, "keep": keep, "capacities": [max(first, second)]}
        sweep = lab.sweep(f"M{first}-{second}", model, schedule, runs=runs, **options)
        errors = sweep["errors"].values[:, _BEFORE - 1 :]  # from the last step at the first count
        settled.append((errors[:, _SETTLED:] ** 2).mean(1))
        rows.append({"counts": [first, second], "mse": estimate(errors**2), "settled": estimate(settled[-1])})
    # The least-squares slope of later errors on the inherited one, after the largest rise, and its sandwich error.
    inherited = errors[:, :1]
    share = (inherited * errors).sum(0) / (inherited**2).sum()
    error = np.sqrt((inherited**2 * (errors - share * inherited) ** 2).sum(0)) / (inherited**2).sum()
    # The slope of log RMS error on log count. Its error comes from each run's influence, as the cells share their data.
    logs, squares = np.log([row["counts"][1] for row in rows]), np.array(settled)
    weights = (logs - logs.mean()) / ((logs - logs.mean()) ** 2).sum() / 2
    exponent = [float(weights @ np.log(squares.mean(1))), estimate(weights @ (squares / squares.mean(1)[:, None]))[1]]
    return {"runs": runs, "rows": rows, "exponent": exponent, "share": np.stack([share, error], 1).tolist()}


def _decay() -> float:
    """The share of an error in its mean that the settled Kalman filter passes on to the next step."""
    predicted = 1.0
    for _ in range(200):
        predicted = _SLOPE**2 * predicted * _NOISE_VARIANCE / (predicted + _NOISE_VARIANCE) + _STATE_VARIANCE
    return _SLOPE * _NOISE_VARIANCE / (predicted + _NOISE_VARIANCE)


def report(values: dict[str, Any], folder: pathlib.Path) -> markup.Section:
    """Each of the bound's two terms beside theory."""
    rows, share, decay, windows = values["rows"], values["share"], _decay(), [1, 2, 5, 10, 20]
    with markup.panels(folder, "error-bound", 3) as axes:
        for row in rows:
            axes[0].plot(np.sqrt(np.array(row["mse"])[:, 0]), label="{:,} → {:,}".format(*row["counts"]))
        axes[0].set(yscale="log", xlabel="steps since the change, W", ylabel="RMS error", ylim=(None, 2))
        axes[0].legend(frameon=False, fontsize=7, ncols=2, loc="upper right")
        counts, errors = np.array([[row["counts"][1], row["settled"][0] ** 0.5] for row in rows]).T
        axes[1].loglog(counts, errors, "o", markersize=4, label="ours")
        axes[1].loglog(counts, errors[-1] * np.sqrt(counts[-1] / counts), "k--", linewidth=1, label="∝ 1/√M")
        axes[1].set(xlabel="M after the change", ylabel=f"RMS error, W ≥ {_SETTLED}")
        markup.curve(axes[2], range(21), share[:21], linestyle="", label="ours")
        axes[2].semilogy(decay ** np.arange(21), "k--", linewidth=1, label="theory")
        axes[2].set(xlabel="steps since the change, W", ylabel="share inherited")
        for axis in axes[1:]:
            axis.legend(frameon=False)
    pairs = {"Exponent of M in the RMS error": (values["exponent"], -0.5)}
    shares = {f"Share inherited at W = {window}": (share[window], decay**window) for window in windows}
    parts = [
        "The theorem bounds the error at a block's end by a term in 1/√M of that block, plus the earlier error "
        f"shrunk geometrically in W. We change the count after {_BEFORE} steps of a linear model (slope {_SLOPE}, "
        f"state variance {_STATE_VARIANCE}, observation variance {_NOISE_VARIANCE:g}) and compare the mean with the "
        "Kalman filter's. The model does not meet the theorem's bounds on the likelihood, but it has an exact "
        "answer. The share inherited is the regression slope of the error on the error at the change, after the "
        f"largest rise. To first order it falls by {decay:.3f} a step, which is the slope times one minus the Kalman "
        "gain.",
        markup.link("error-bound", "The error after a change of count"),
        markup.table(
            ["", "Ours", "Theory"],
            ([name, markup.marked(*pair), f"{pair[1]:.3g}"] for name, pair in (pairs | shares).items()),
        ),
    ]
    judged = {"1/√M": verdicts.judge(pairs.values()), "decay with W": verdicts.judge(shares.values())}
    return markup.Section("Theorem 1: the error follows the current count", judged, f"{values['runs']:,}", parts)
