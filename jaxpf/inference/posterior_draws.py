"""Parameters from a posterior's draws, for what is to hold their uncertainty."""

from typing import Any

import jax
import numpy as np

from jaxpf import notices
from jaxpf.model import leaf_names


def drawn_params(key: jax.Array, posterior: Any, params: Any, most: int) -> Any:
    """``params`` with a leading axis, for up to ``most`` draws that are spread evenly over all chains.

    Parameters that the posterior lacks keep their values.
    """
    try:
        group = posterior["posterior"] if hasattr(posterior, "children") and posterior.children else posterior
        arrays = {name: each.transpose("chain", "draw", ...).values for name, each in group.data_vars.items()}
    except (KeyError, AttributeError, ValueError):
        raise TypeError(
            "posterior must be a result of sample_posterior, or a dataset of parameters by chain and draw, not "
            f"this {type(posterior).__name__}."
        ) from None
    form: Any = jax.tree.structure(params)
    leaves = dict(
        zip((name or "params" for name in leaf_names(params)), map(np.asarray, jax.tree.leaves(params)), strict=True)
    )
    arrays = {name: each for name, each in arrays.items() if name in leaves or not str(name).startswith("states")}
    strangers = [str(name) for name in arrays if name not in leaves]
    # A result names its free parameters, so that quantities which the user has added are no strangers.
    free = getattr(posterior, "attrs", {}).get("parameters", "").split("\n")
    if len(strangers) == len(arrays) or set(strangers) & set(free):
        raise ValueError(
            f"posterior has {', '.join(strangers) or 'no parameters'}, and the model has {', '.join(leaves)}. Pass the "
            "model that it was drawn for."
        )
    arrays = {name: each.reshape(-1, *each.shape[2:]) for name, each in arrays.items() if name in leaves}
    for name, each in arrays.items():
        if each.shape[1:] != leaves[name].shape:
            raise ValueError(f"posterior has {name} with shape {each.shape[1:]}, and the model {leaves[name].shape}.")
    if not getattr(posterior, "attrs", {}).get("converged", 1):
        notices.warn("The forecast may be wrong, as the posterior's draws cannot be said to have converged.")

    total = len(next(iter(arrays.values())))
    count = min(most, total)
    chosen = (np.arange(count) * total + int(jax.random.randint(key, (), 0, total))) // count
    rows = [arrays[name][chosen] if name in arrays else np.stack([own] * count) for name, own in leaves.items()]
    return form.unflatten(rows)
