import ast
from pathlib import Path

import pytest

import treenet

ROOT = Path(treenet.__file__).parent
MODULES = sorted(path for path in ROOT.rglob("*.py") if "kernel_decorator(" in path.read_text() and path.parent != ROOT)


def names_in(nodes):
    return {part.id for node in nodes for part in ast.walk(node) if isinstance(part, ast.Name)}


def foreign_names_in_kernels(source):
    """What the compiled functions take from other treenet files, directly or through a constant of their own."""
    foreign, decorators, used = set(), {"kernel_decorator", "register_jitable"}, set()
    for node in ast.parse(source).body:
        if isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("treenet")):
            foreign |= {alias.asname or alias.name for alias in node.names}
        elif isinstance(node, ast.Assign) and names_in([node.value]) & (foreign | decorators):
            (decorators if names_in([node.value]) & decorators else foreign).update(names_in(node.targets))
        elif isinstance(node, ast.FunctionDef) and names_in(node.decorator_list) & decorators:
            used |= names_in(node.body)
    return used & foreign


@pytest.mark.parametrize("path", MODULES, ids=lambda path: str(path.relative_to(ROOT)))
def test_no_cached_kernel_uses_a_name_from_another_file(path):
    assert not foreign_names_in_kernels(path.read_text())


def test_the_search_finds_direct_and_derived_constants():
    source = "from treenet.a import A, B, kernel_decorator\nC = 2 * B\nk = kernel_decorator()\n@k\ndef f(): A + C"
    assert len(MODULES) >= 3 and foreign_names_in_kernels(source) == {"A", "C"}
