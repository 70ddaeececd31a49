"""A ``DataTree`` that ArviZ reads as it is, in releases before 1.0 too.

Those know only their own ``InferenceData``, and would take a tree for one flat table of all its groups. They ask three
things of it: that it is an instance of that class, that ``groups()`` can be called, and that a group is a ``Dataset``.
"""

import importlib.util
import warnings
from typing import Any

import xarray as xr


class _Group(xr.Dataset):
    """A node's dataset, which still does all that the node does, and passes new variables on to it."""

    __slots__ = ("_node",)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or not hasattr(xr.DataTree, name):
                raise
            return getattr(self._node if hasattr(self, "_node") else xr.DataTree(self), name)

    def __setitem__(self, key: Any, value: Any) -> None:
        super().__setitem__(key, value)
        if hasattr(self, "_node"):
            self._node[key] = value


def _as_group(found: Any) -> Any:
    if not isinstance(found, xr.DataTree) or found.children or found.is_root:
        return found
    dataset = found.to_dataset()
    group = _Group(dataset.data_vars, dataset.coords, dataset.attrs)
    object.__setattr__(group, "_node", found)
    return group


class _Paths(tuple[str, ...]):
    """A tree's ``groups``, which are paths. When called, they are ArviZ's, which are names."""

    def __call__(self) -> list[str]:
        return [path.lstrip("/") for path in self if path != "/"]


class PosteriorTree(xr.DataTree):
    """A ``DataTree`` whose groups are also datasets."""

    __slots__ = ()

    def __getitem__(self, key: str) -> Any:
        return _as_group(super().__getitem__(key))

    def __getattr__(self, name: str) -> Any:
        return _as_group(super().__getattr__(name))

    @property
    def groups(self) -> _Paths:
        """The path of every node."""
        return _Paths(super().groups)


def for_arviz(tree: xr.DataTree) -> xr.DataTree:
    """``tree`` in the form that the installed ArviZ reads."""
    if importlib.util.find_spec("arviz") is None:
        return tree
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz
    if not arviz.__version__.startswith("0."):
        return tree
    arviz.InferenceData.register(PosteriorTree)
    return PosteriorTree.from_dict(tree.to_dict())
