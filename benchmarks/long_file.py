"""Show that `jaxpf filter` takes time and memory in proportion to a file's length.

Usage: python benchmarks/long_file.py [--rows 1000000] [options of jaxpf filter]

The whole command, from reading dates to writing a CSV, runs on a short file, a quarter of the rows and all of them. The
short file stands for start-up and compilation, which are subtracted. Proportional growth gives ratios of 4, and
quadratic growth 16. Times are CPU seconds, so other work on the machine matters little. Needs Linux or macOS.
"""

import argparse
import multiprocessing
import os
import pathlib
import subprocess
import sys
import tempfile

SHORT = 1000


def write_series(path: pathlib.Path, rows: int) -> None:
    """A row a minute from the default linear Gaussian model."""
    import numpy as np
    import pandas as pd
    from scipy.signal import lfilter

    noise = np.random.default_rng(0).normal(size=(rows, 2))
    values = lfilter([0.5**0.5], [1, -0.9], noise[:, 0]) + noise[:, 1]
    pd.DataFrame({"time": pd.date_range("2020", periods=rows, freq="min"), "y": values.round(4)}).to_csv(
        path, index=False
    )


def measure(path: pathlib.Path, rows: int, options: list[str]) -> tuple[float, float]:
    """The command's CPU seconds and its peak memory in MB."""
    writer = multiprocessing.Process(target=write_series, args=(path, rows))  # a child's peak starts at its parent's
    writer.start()
    writer.join()
    line = [sys.executable, "-m", "jaxpf", "filter", str(path), "--model", "linear_gaussian", "--no-cache", *options]
    process = subprocess.Popen([*line, "--out", str(path.with_name("result.csv"))], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"jaxpf filter failed on {rows:,} rows.")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--rows", type=int, default=1_000_000)
    args, options = parser.parse_known_args()
    found = []
    with tempfile.TemporaryDirectory() as folder:
        for rows in (SHORT, SHORT + (args.rows - SHORT) // 4, args.rows):
            found.append(measure(pathlib.Path(folder, "series.csv"), rows, options))
            print(f"{rows:>10,} rows  {found[-1][0]:6.1f} CPU s  {found[-1][1]:6.0f} MB", flush=True)
    for name, (fixed, quarter, whole) in zip(("time", "memory"), zip(*found, strict=True), strict=True):
        print(f"4 times the rows take {(whole - fixed) / (quarter - fixed):.1f} times the {name}")


if __name__ == "__main__":
    main()
