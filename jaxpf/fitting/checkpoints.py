"""The file that ``out=`` names: the state of every search, from which the same call goes on.

It is NetCDF. ``log_likelihood`` and ``finished`` show each search to any reader, and ``states`` holds JSON.
"""

import dataclasses
import json
import os
from typing import Any

import numpy as np

import jaxpf
from jaxpf import atomic
from jaxpf.fitting.search import State
from jaxpf.fitting.surface import Level

FORMAT = 1
_KIND = "searches"


def check_path(path: Any) -> None:
    """Refuse at once what could not be written later."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"out must be the path of a file, such as 'search.nc', not {path!r}.")
    if os.path.isdir(path) or not os.access(os.path.dirname(os.path.abspath(path)), os.W_OK):
        raise ValueError(f"out is {os.fspath(path)}, which is a folder or cannot be written. Choose another.")


def _plain(array: np.ndarray | np.generic) -> Any:
    if not isinstance(array, np.ndarray):
        return array.item()
    return {"shape": array.shape, "entries": array.ravel().tolist()}


def _arrays(node: dict[str, Any]) -> Any:
    return np.reshape(node["entries"], node["shape"]) if "entries" in node else node


def save(path: str | os.PathLike[str], states: list[State], fingerprint: str) -> None:
    """Write the file, whole or not at all."""
    import xarray as xr

    text = json.dumps([vars(state) for state in states], default=_plain)
    variables = {
        "log_likelihood": ("search", [Level(state.best_values).estimate()[0] for state in states]),
        "finished": ("search", [state.stage == "done" for state in states]),
        "states": ("byte", np.frombuffer(text.encode(), np.uint8)),
    }
    about = {"format_version": FORMAT, "jaxpf_version": jaxpf.__version__, "kind": _KIND, "fingerprint": fingerprint}
    atomic.write_netcdf(path, xr.Dataset(variables, attrs=about))


def load(path: str | os.PathLike[str], fingerprint: str) -> list[State]:
    """The states in the file, if it is of the same problem."""
    import xarray as xr

    name = os.fspath(path)
    damaged = ValueError(f"{name} is damaged, or is not the out of a fit or a profile. Nothing was changed.")
    try:
        with open(path, "rb") as file:
            stored = xr.load_dataset(file, engine="h5netcdf")
    except (OSError, KeyError, ValueError, RuntimeError):
        raise damaged from None
    if stored.attrs.get("kind") != _KIND:
        raise damaged
    if (version := stored.attrs.get("format_version")) != FORMAT:
        raise ValueError(f"{name} has format version {version}, and this jaxpf reads {FORMAT}. Upgrade jaxpf.")
    if stored.attrs.get("fingerprint") != fingerprint:
        raise ValueError(
            f"{name} holds a search with another key, model, data, start or setting, or from other versions of jaxpf "
            "and JAX. Nothing was changed. Choose another out."
        )
    try:
        rows = json.loads(stored["states"].values.tobytes(), object_hook=_arrays)
        return [State(**{field.name: row[field.name] for field in dataclasses.fields(State)}) for row in rows]
    except (KeyError, TypeError, ValueError):
        raise damaged from None
