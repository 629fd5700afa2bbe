"""What importing treenet loads, and which names the markov plugin takes from the core."""

import ast
import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest

import treenet

PACKAGE = Path(treenet.__file__).parent
PACKAGES = ["network", "bases", "functions", "data", "sketching", "training", "fitting"]
MODULES = ["callables", "errors", "former_paths", "inputs", "registry", "runtime"]
PUBLIC = ["treenet", *(f"treenet.{name}" for name in PACKAGES + MODULES)]
EXTRAS = {"numba", "llvmlite", "matplotlib", "dask", "distributed", "pandas"}


def python(code, cwd):
    return subprocess.run([sys.executable, "-c", code], cwd=cwd, capture_output=True, text=True, check=True).stdout


def test_importing_loads_no_extra_and_the_core_loads_no_plugin(tmp_path):
    code = "import sys, treenet; print(*sys.modules); import treenet.markov; print(*sys.modules)"
    core, plugin = (set(line.split()) for line in python(code, tmp_path).splitlines())
    assert "treenet.network" in core and "treenet.markov" not in core
    assert "treenet.markov.sde.simulation" in plugin and not plugin & EXTRAS


def test_subprocesses_run_the_copy_under_test(tmp_path):
    assert Path(python("import treenet; print(treenet.__file__)", tmp_path).strip()).parent == PACKAGE


@pytest.mark.parametrize("name", [*PUBLIC, "treenet.markov"])
def test_every_exported_name_exists(name):
    module = importlib.import_module(name)
    assert module.__all__
    assert [export for export in module.__all__ if not hasattr(module, export)] == []


def core_names_used(source):
    """``(module, name)`` for each import of, or attribute of an imported, core module."""
    nodes, aliases = list(ast.walk(ast.parse(source))), {}
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), "treenet.markov")
            yield from ((module, alias.name) for alias in node.names)
        elif isinstance(node, ast.Import):
            aliases |= {alias.asname or alias.name: alias.name for alias in node.names}
    for node in nodes:
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) in aliases:
            yield aliases[ast.unparse(node.value)], node.attr


def private_uses(source):
    return [
        f"{module}.{name}"
        for module, name in core_names_used(source)
        if module.split(".")[0] == "treenet"
        and not module.startswith("treenet.markov")
        and "treenet.defaults" not in (module, f"{module}.{name}")  # one table serves the core and markov
        and (module not in PUBLIC or name not in importlib.import_module(module).__all__)
    ]


def test_private_uses_are_detected():
    source = "from treenet.inputs import _hidden, frozen\nfrom ..encoding import Encoder\nimport treenet as tn\ntn.x"
    assert private_uses(source) == ["treenet.inputs._hidden", "treenet.encoding.Encoder", "treenet.x"]


@pytest.mark.parametrize("path", sorted((PACKAGE / "markov").rglob("*.py")), ids=lambda path: path.name)
def test_markov_uses_only_public_names(path):
    assert private_uses(path.read_text(encoding="utf-8")) == []
