"""A result's NetCDF file.

The root group is the result's ``to_xarray()``, for any reader. The group ``jaxpf`` has what it takes to rebuild the
object itself: ``description``, which is JSON (see ``encoding``), and ``arrays``, the bytes of all arrays
that the root does not hold.
"""

import hashlib
import json
import math
import re
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

import jaxpf
from jaxpf.io.encoding import Decoder, encode
from jaxpf.model import Model
from jaxpf.results.convert import plain_labels
from jaxpf.results.names import unused

FORMAT = 1
GROUP = "jaxpf"


def storable(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset with the types and the names that NetCDF allows, and with the format's version."""
    labels = {name: (a.dims, plain_labels(a.to_index()), a.attrs) for name, a in dataset.coords.items() if a.ndim == 1}
    dataset = dataset.assign_coords(labels)
    for name, array in dataset.data_vars.items():
        if array.dtype in (np.float16, jnp.bfloat16):
            dataset = dataset.assign({name: array.astype(np.float32)})
    for name in list(dict.fromkeys([*dataset.variables, *dataset.dims])):
        allowed = re.sub(r"^\W|[/\x00-\x1f]|\s$", "_", str(name)) or "_"
        if allowed != name or name == GROUP:
            allowed = unused(allowed, {*dataset.variables, GROUP})
            dataset = dataset.rename({name: allowed})
            dataset[allowed] = dataset[allowed].assign_attrs(long_name=str(name))
    return dataset.assign_attrs(format_version=FORMAT, jaxpf_version=jaxpf.__version__)


def _digest(array: np.ndarray) -> tuple[Any, ...]:
    return array.dtype.name, array.shape, hashlib.sha256(array.tobytes()).digest()


def with_object(root: xr.Dataset, value: Any) -> xr.DataTree:
    """The groups of a file that shows ``root``, which is ``storable``, and from which ``value`` can be rebuilt."""
    shown = {_digest(a.values): name for name, a in root.data_vars.items() if a.ndim and a.dtype.kind in "iuf"}
    packed = bytearray()

    def store(array: np.ndarray) -> Any:
        if name := shown.get(_digest(array)):
            return name
        if array.dtype.kind == "O":
            raise TypeError("The result holds an array of Python objects, which cannot be stored. Use numbers or text.")
        start = len(packed)
        packed.extend(array.tobytes())
        return {"dtype": str(array.dtype), "shape": array.shape, "start": start}

    description = json.dumps(encode(value, store)).encode()
    parts = {"description": description, "arrays": packed or b"\0"}  # to NetCDF, a length of 0 means unlimited
    group = xr.Dataset({name: (f"{name}_byte", np.frombuffer(part, np.uint8)) for name, part in parts.items()})
    return xr.DataTree.from_dict({"/": root, GROUP: group})


def stored_object(root: xr.Dataset, group: xr.Dataset, model: Model | None) -> Any:
    """The ``value`` that ``with_object`` was given. Its arrays are NumPy's, so that they keep their precision."""
    packed = group["arrays"].values

    def fetch(where: Any) -> np.ndarray:
        if isinstance(where, str):
            return root[where].values.copy()
        dtype = jnp.dtype(where["dtype"])
        flat = np.frombuffer(packed, dtype, math.prod(where["shape"]), where["start"])
        return flat.reshape(where["shape"]).copy()

    return Decoder(fetch, model)(json.loads(group["description"].values.tobytes()))
