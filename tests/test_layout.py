"""Data flows one way, and imports point back along it."""

import ast
import graphlib
import subprocess
from collections import Counter
from pathlib import Path

import pytest

import torch_cutoff
from tests.catalogue import python_command

PACKAGE = Path(torch_cutoff.__file__).parent
ORDER = [
    *("_runtime", "_input", "_rules", "_solvers", "_training", "_calibration", "_certificate"),
    *("_model", "_evaluation", "_monitor", "_refit"),
]


def name_of(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


MODULES = {name_of(path): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


def imports_of(tree, modules):
    """Those of the package's own modules, inside functions and for types too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in modules)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "A relative import would escape these checks."
            for alias in node.names if node.module in modules else ():
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in modules else node.module


def require_no_circle(modules):
    graph = {name: set(imports_of(tree, modules)) for name, tree in modules.items()}
    graphlib.TopologicalSorter(graph).prepare()


def private_names(tree):
    """Those that a file defines, and those that it reads from another object or imports."""
    defined, used = set(), set()
    for node in ast.walk(tree):
        match node:
            case ast.FunctionDef(name) | ast.ClassDef(name) | ast.Name(name, ast.Store()):
                defined.add(name)
            case ast.Attribute(ast.Name("self"), name, ast.Store()):
                defined.add(name)
            case ast.Attribute(ast.Name("self") | ast.Call(ast.Name("super"))):
                pass
            case ast.Attribute(_, name) | ast.alias(name):
                used.add(name)
    return [{n for n in names if n.startswith("_") and n[-1] != "_"} for names in (defined, used)]


def trespasses(modules):
    names = {module: private_names(tree) for module, tree in modules.items()}
    ours = set().union(*(defined for defined, _ in names.values()))
    ours.discard("_replace")  # which is public in every named tuple
    return {(module, n) for module, (own, used) in names.items() for n in (used & ours) - own}


def test_no_import_runs_backwards():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(ORDER)
    backwards = [
        (name, imported)
        for place, folder in enumerate(ORDER)
        for name, tree in MODULES.items()
        if name.startswith(f"torch_cutoff.{folder}")
        for imported in imports_of(tree, MODULES)
        if f"{imported}.".split(".")[1] not in ORDER[: place + 1]
    ]
    assert backwards == []


def test_no_import_runs_in_a_circle():
    require_no_circle(MODULES)
    for_types = "if TYPE_CHECKING:\n    from b import B"
    with pytest.raises(graphlib.CycleError):
        require_no_circle({"a": ast.parse(for_types), "b": ast.parse("import a")})


def test_no_file_reaches_into_the_private_names_of_another():
    assert trespasses(MODULES) == set()
    owner, other = "def f(self, twin): self._x = twin._x", "layer._x"
    assert trespasses({"a": ast.parse(owner), "b": ast.parse(other)}) == {("b", "_x")}


def test_every_file_has_a_name_of_its_own():
    names = Counter(path.stem for path in PACKAGE.rglob("*.py"))
    assert [name for name, count in names.items() if count > 1] == ["__init__"]


def test_importing_and_eager_training_leave_the_compiler_unloaded():
    code = """
import sys, torch, torch_cutoff
model = torch_cutoff.SelectiveClassifier(torch.nn.Linear(3, 3), num_classes=3)
labels = torch.arange(9) % 3
torch_cutoff.CutoffLoss()(model(torch.randn(9, 3), labels), labels).backward()
print({"torch._dynamo", "scipy", "cvxpy"} & sys.modules.keys())
"""
    done = subprocess.run(python_command(code), capture_output=True, text=True)
    assert done.stdout.strip() == "set()", done.stderr
