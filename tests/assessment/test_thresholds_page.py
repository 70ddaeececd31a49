"""The page of thresholds gives each one the value and the origin that the code does."""

import inspect
import pathlib
import re

import pytest

from jaxpf.assessment import thresholds
from jaxpf.inference import agreement

PAGE = (pathlib.Path(__file__).parents[2] / "docs" / "thresholds.md").read_text(encoding="utf-8")
ROWS = re.findall(r"(?m)^\| `(\w+)` \| ([\d.,]+) \| (\w+) \|", PAGE)
LISTED = {name: (float(value.replace(",", "")), origin) for name, value, origin in ROWS}


@pytest.mark.parametrize("module", [thresholds, agreement], ids=["verdict", "estimate"])
def test_the_page_lists_every_constant(module):
    constants = re.findall(r'(?m)^([A-Z][A-Z_]+) = .*\n(?:"""(\w+))?', inspect.getsource(module))
    in_code = {name: (getattr(module, name), origin.lower()) for name, origin in constants}
    assert in_code and in_code == {name: LISTED.get(name) for name in in_code}
