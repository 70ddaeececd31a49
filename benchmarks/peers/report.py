"""The results as Markdown."""

from pathlib import Path
from typing import Any

from benchmarks.peers.environments import PEERS

START, END = "<!-- peers -->", "<!-- /peers -->"
ONE_CORE, REFERENCE = "jaxpf, one core", "C, one core"


def nanoseconds(workload: Any, row: Any) -> float:
    """Warm time for each particle-step."""
    return row["warm_seconds"] * 1e9 / (workload["particles"] * workload["runs"] * workload["steps"])


def label(workload: Any) -> str:
    return f"{workload['title']}, {workload['particles']:,} × {workload['runs']} × {workload['steps']}"


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}"


def hardware(machine: Any) -> str:
    accelerator = "no accelerator" if machine["backend"] == "cpu" else f"{machine['devices']} × {machine['device']}"
    return f"{machine['cpu']}, {machine['cores']} cores, {accelerator}"


def verdict(workload: Any) -> str:
    """jaxpf against the fastest peer, unless that peer's estimates differ."""
    rows = {name: row for name, row in workload["rows"].items() if "warm_seconds" in row}
    peers = [name for name in rows if name in PEERS]
    if "jaxpf" not in rows or not peers:
        return "–"
    peer = min(peers, key=lambda name: rows[name]["warm_seconds"])
    if not rows[peer]["agrees"]:
        return f"estimates differ from {peer}'s"
    ratio = rows[peer]["warm_seconds"] / rows["jaxpf"]["warm_seconds"]
    return f"{ratio:.2f}× as fast as {peer}" if ratio >= 1 else f"{1 / ratio:.2f}× slower than {peer}"


def _table(header: list[str], lines: list[list[str]]) -> str:
    return "\n".join("| " + " | ".join(line) + " |" for line in [header, ["---"] * len(header), *lines])


def _cell(workload: Any, row: Any) -> str:
    if "warm_seconds" not in row:
        return "failed" if row.get("failed") else "–"
    marks = "†" * (row["runs_timed"] < workload["runs"]) + " (differs)" * (row.get("agrees") is False)
    return number(nanoseconds(workload, row)) + marks


def _details(workload: Any, row: Any) -> list[str]:
    if "missing" in row:
        return [row["missing"], "", "", "", ""]
    fewer = f", {row['runs_timed']} runs†" if row["runs_timed"] < workload["runs"] else ""
    if "mean" not in row:
        return [row["way"], f"{row['warm_seconds']:.3f}", "", "", ""]
    on_device = f" + {row['peak_device_bytes'] / 2**20:,.0f} on device" if row["peak_device_bytes"] else ""
    published = {True: ", as published", False: ", not as published", None: ""}[row.get("as_published")]
    return [
        row["way"] + fewer,
        f"{row['warm_seconds']:.3f}",
        f"{row['first_seconds']:.1f}",
        f"{row['peak_bytes'] / 2**20:,.0f}{on_device}",
        f"{row['mean'][0]:,.3f} ± {row['error'][0]:.3f}" + " (differs)" * (row.get("agrees") is False) + published,
    ]


def markdown(results: Any, detailed: bool = True) -> str:
    """The overview and the versions; if ``detailed``, each library's times, memory and estimates too."""
    workloads = list(results["workloads"].values())
    rows = [(workload, name, row) for workload in workloads for name, row in workload["rows"].items()]
    names = list(dict.fromkeys(name for _, name, _ in rows))
    overview = [
        [label(each), *(_cell(each, each["rows"].get(name, {})) for name in names), verdict(each)] for each in workloads
    ]
    details = [
        [label(each) if name == next(iter(each["rows"])) else "", name, *_details(each, row)]
        for each, name, row in rows
    ]
    versions = {
        name: [name, *(row["versions"].get(part, "–") for part in (name, "Python", "JAX", "NumPy"))]
        + [row["precision"], row["device"]]
        for _, name, row in rows
        if name in row.get("versions", ())
    }
    parts = [
        f"Warm nanoseconds per particle-step, from `python -m benchmarks.peers` on {hardware(results['machine'])} "
        f"({results['date']}). Workloads are particles × runs × steps.",
        _table(["Workload", *names, "jaxpf is"], overview),
        "† Timed on fewer runs. The warm time is scaled to all of them; the first call and the memory are not.",
    ]
    in_detail = [
        "Each peer is shown in the fastest of the ways tried. The first call includes compiling, but not imports. "
        "Peak memory is summed over a library's processes. Log-likelihoods are means with standard errors, and "
        '"differs" marks a log-likelihood or gradient that fails a t-test against the first row.',
        _table(["Workload", "Library", "Way", "Warm (s)", "First call (s)", "Peak (MiB)", "Log-likelihood"], details),
    ]
    headings = ["Library", "Version", "Python", "JAX", "NumPy", "Precision", "Device"]
    return "\n\n".join([*parts, *(in_detail if detailed else []), _table(headings, list(versions.values()))])


def insert(text: str, page: Path) -> bool:
    """Put ``text`` between the page's markers, if it has them."""
    before, _, rest = (page.read_text("utf-8") if page.exists() else "").partition(START)
    _, end, after = rest.partition(END)
    if end:
        page.write_text(f"{before}{START}\n\n{text}\n\n{END}{after}", "utf-8")
    return bool(end)
