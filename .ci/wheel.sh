#!/usr/bin/env bash
# Build the wheel, install it outside the checkout, and filter a CSV with a user's own model.
# Usage: .ci/wheel.sh PYTHON [REQUIREMENT]
# PYTHON needs uv or pip. A REQUIREMENT, such as git+file:///path/to/jaxpf, is installed in place of the wheel.
set -euo pipefail

python=$("${1:?usage: .ci/wheel.sh PYTHON [REQUIREMENT]}" -c 'import sys; print(sys.executable)')
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH

"$python" -m venv --without-pip env
if "$python" -m uv --version >/dev/null 2>&1; then
    build() { "$python" -m uv build --quiet --python "$python" --wheel --out-dir dist "$checkout"; }
    install() { "$python" -m uv pip install --quiet --python env/bin/python "$1"; }
else
    build() { "$python" -m pip wheel --quiet --no-deps --wheel-dir dist "$checkout"; }
    install() { "$python" -m pip --python env/bin/python install --quiet --no-compile "$1"; }
fi
if [ $# -gt 1 ]; then install "$2"; else build; install dist/jaxpf-*.whl; fi

cat >river.py <<'END'
import jaxpf
from jaxpf import distributions as dist


def model(drift=10.0, noise=123.0):
    return jaxpf.Model(
        initial=lambda p: dist.Normal(1120.0, 123.0),
        transition=lambda p, x, step: dist.Normal(x, p["drift"]),
        observation=lambda p, x, step: dist.Normal(x, p["noise"]),
        params={"drift": drift, "noise": noise},
    )
END
env/bin/python -c 'import shutil, jaxpf.data; shutil.copy(jaxpf.data.NILE_CSV, "flow.csv")'
XDG_CACHE_HOME=$scratch env/bin/jaxpf filter flow.csv --model river.py:model --drift 38 \
    --report report.html --out result.csv --json >told.json

env/bin/python - <<'END'
import json, pathlib, sys
import jaxpf, pandas

package = pathlib.Path(jaxpf.__file__).resolve().parent
assert package.is_relative_to(pathlib.Path(sys.prefix).resolve()), package
assert (package / "py.typed").is_file()
told = json.loads(pathlib.Path("told.json").read_text())
exact = float(jaxpf.kalman_filter(jaxpf.models.local_level(38.0**2, 123.0**2), jaxpf.data.nile()).log_likelihood)
assert abs(told["log_likelihood"] - exact) < 4, (told, exact)  # its standard deviation is 1 with 100 particles
assert told["params"]["drift"] == 38 and len(pandas.read_csv("result.csv")) == 100
page = pathlib.Path("report.html").read_text(encoding="utf-8")
assert "<h2>Calibrated</h2>" in page and page.count('src="data:image/') == page.count("src=") == 3
print(f"The installed jaxpf {jaxpf.__version__} filtered a user's model and wrote its report.")
END
