"""Flags that 0.4 lacked yield to a model's parameter of the same name, so that its command lines keep their meaning."""

import contextlib
import importlib
import io
from argparse import Namespace

from jaxpf.cli.settings import Settings, flag
from jaxpf.cli.sources import source_of

_NEWER = frozenset(
    map(
        flag, ("across", "against", "box", "checkpoint", "cooling", "coordinates", "filter", "origin", "passes", "walk")
    )
)


def with_parameters_first(words: list[str]) -> list[str]:
    """``words``, with "--params.walk" for "--walk" if the user's own model has a parameter ``walk``, and so on."""
    options = [word.partition("=") for word in words]
    if not _NEWER.intersection(name for name, _, _ in options):
        return words
    following = [*words[1:], ""]
    models = [value or after for (name, _, value), after in zip(options, following, strict=True) if name == "--model"]
    if not models or not source_of(models[-1]):
        return words
    taken = _NEWER.intersection(map(flag, _parameter_names(models[-1])))
    return [f"--params.{word[2:]}" if word.partition("=")[0] in taken else word for word in words]


def _parameter_names(model: str) -> list[str]:
    """As far as they show. Whatever goes wrong here is reported when the command loads the model itself."""
    settings = Settings(Namespace(settings={}, of_filters=[], flags=set()))
    with contextlib.suppress(Exception, SystemExit), contextlib.redirect_stdout(io.StringIO()):
        importlib.import_module("jaxpf.cli.loading").load_model(model, settings)
    return list(settings.offered["params"])
