"""Imports point down the list in docs/architecture.md, and never in a circle. Those inside functions count too."""

import ast
import graphlib
import pathlib

import jaxpf

PACKAGE = pathlib.Path(jaxpf.__file__).parent
LAYERS = [
    ("__main__",),
    ("cli",),
    ("plots", "io"),
    ("sweeps",),
    ("fitting",),
    ("inference",),
    ("results",),
    ("_runtime",),
    ("_autodiff",),
    ("filters",),
    ("core",),
    ("control", "assessment", "models", "data"),
    ("model", "distributions", "panel", "covariates", "angles"),
    ("_tracing", "_kernels"),
    ("atomic", "cache", "checks", "contexts", "machine", "notices", "progress", "records"),
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def module_name(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py"}


def imported(source):
    """The dotted names that some code imports, or reaches as ``jaxpf.name``."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "jaxpf":
            yield f"jaxpf.{node.attr}"


def own_imports(source):
    for name in imported(source):
        if name.startswith("jaxpf."):
            name = name.removeprefix("jaxpf.")
            name = jaxpf._NAMES.get(name, name)
            yield from [each for each in (name, name.rpartition(".")[0]) if each in MODULES][:1]


GRAPH = {name: set(own_imports(path.read_text(encoding="utf-8"))) for name, path in MODULES.items()}


def depth(module):
    return DEPTH[module.partition(".")[0]]


def test_imports_are_found_in_every_form():
    source = "import jaxpf.io.state\ndef f():\n    from jaxpf import checks, run\n    jaxpf.sweep()"
    assert set(own_imports(source)) == {"io.state", "checks", "inference.run", "sweeps.sweep"}


def test_no_import_points_up():
    assert [(name, used) for name in GRAPH for used in GRAPH[name] if depth(used) < depth(name)] == []


def test_no_imports_form_a_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(MODULES)


def test_the_cpu_forms_stay_behind_the_kernels():
    for name, used in GRAPH.items():
        if name.startswith("_kernels.cpu"):
            assert all(each.startswith("_kernels.cpu") for each in used), name
        elif not name.startswith("_kernels"):
            assert not any(each.startswith("_kernels.cpu") for each in used), name


def test_the_numerical_layers_know_no_table_or_plot_library():
    for name, path in MODULES.items():
        if DEPTH["_autodiff"] <= depth(name) <= DEPTH["_kernels"] and name != "data":
            libraries = {each.partition(".")[0] for each in imported(path.read_text(encoding="utf-8"))}
            assert not libraries & {"pandas", "xarray", "matplotlib"}, name
