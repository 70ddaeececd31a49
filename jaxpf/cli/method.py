"""How ``jaxpf filter`` filters a series: to a tolerance, or once under a controller."""

import warnings
from argparse import Namespace
from typing import Any, NamedTuple

import jax

import jaxpf
from jaxpf.cli import common, loading
from jaxpf.cli.settings import Settings
from jaxpf.results.names import OF_ESTIMATE

_OF_ESTIMATE = ("tolerance", "mean_tolerance", "budget", "guide")
_OF_AUTO = ("accuracy", "maximum", "retries")


class Method(NamedTuple):
    """A controller, or else the settings of ``estimate``."""

    controller: Any
    settings: dict[str, Any]

    @property
    def name(self) -> str:
        return "estimate" if self.controller is None else type(self.controller).__name__

    def filter(self, args: Namespace, key: jax.Array, model: jaxpf.Model, table: Any, **options: Any) -> jaxpf.Result:
        options |= common.filter_options(args) | {"progress": args.progress}
        if self.controller is not None:
            return jaxpf.run(key, model, table, self.controller, **options)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The estimate did not converge")  # the verdict says so
            return jaxpf.estimate(key, model, table, **self.settings, **options)


def load_method(args: Namespace, settings: Settings) -> Method:
    """What --particles names. Without it, one of Auto's settings asks for Auto. The model's names come first."""

    def is_free(name: str) -> bool:
        return name not in settings.offered["params"] or f"control.{name}" in settings.given

    def is_given(name: str) -> bool:
        return is_free(name) and bool({name, f"control.{name}"} & settings.given.keys())

    for_auto = "--particles" not in args.used and any(map(is_given, _OF_AUTO))
    spec = "auto" if for_auto else args.particles
    if spec.lower() == "estimate":
        return Method(None, settings.take("control", filter(is_free, _OF_ESTIMATE)))
    return Method(loading.load_particles(spec, settings, assess=True), {})


def accuracy_values(result: jaxpf.Result) -> dict[str, Any]:
    """What only ``estimate`` knows, for JSON."""
    if result.converged is None:
        return {}
    method = {name: str(value) for name, value in result.method.items()}
    return {name: getattr(result, name) for name in OF_ESTIMATE} | {"method": method}
