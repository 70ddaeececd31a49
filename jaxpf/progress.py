"""Progress bars: shown on terminals and in notebooks, quiet elsewhere."""

import sys
import warnings
from typing import Any


def progress_bar(total: int, unit: str, show: bool | None = None, done: int = 0) -> Any:
    """A tqdm bar with the time remaining. ``show=None`` decides by where the output goes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets, a notebook gets the text bar
        from tqdm.auto import tqdm

    if show is None:
        show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, initial=done, unit=unit, disable=not show, leave=False)
