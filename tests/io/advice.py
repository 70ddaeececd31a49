"""Small tables, and following the advice that reading them gives."""

import ast
import itertools
import re

from jaxpf import FilterWarning, TableError


def advice(message):
    """Each option that the message gives a value."""
    found = re.findall(r"(\w+)=(\[.*?\]|\{.*?\}|'.*?'|True|False|-?\d+(?:\.\d+)?)", str(message))
    return [{name: ast.literal_eval(value)} for name, value in found]


def endings(read, text, **options):
    """The table at the end of every chain of advice, from errors and warnings alike."""
    try:
        return [read(text, **options)]
    except (TableError, FilterWarning) as doubt:
        steps = [step for step in advice(doubt) if options | step != options]
        assert steps, f"no way on from: {doubt}"
        return [table for step in steps for table in endings(read, text, **options | step)]


def rows(header, labels, values=None, gap=","):
    values = itertools.count(1.5) if values is None else values
    return "\n".join([header, *(f"{label}{gap}{value}" for label, value in zip(labels, values, strict=False))]) + "\n"
