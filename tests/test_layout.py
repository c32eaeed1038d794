"""Data flows one way, and imports point back along it."""

import ast
import subprocess
import sys
from pathlib import Path

import torch_cutoff

PACKAGE = Path(torch_cutoff.__file__).parent
ORDER = [
    *(
        "_runtime",
        "_input",
        "_logits",
        "_decisions",
        "_solvers",
        "_calibration",
        "_evaluation",
        "_loss",
    ),
    *("_storage", "_certificate", "_monitor", "_modules", "_refit", "_estimators"),
]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield node.module.split(".")
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_no_import_runs_backwards():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(ORDER)
    backwards = [
        (path.name, module)
        for place, folder in enumerate(ORDER)
        for path in (PACKAGE / folder).rglob("*.py")
        for module in imports_of(path)
        if module[0] == "torch_cutoff" and module[1] not in ORDER[: place + 1]
    ]
    assert backwards == []


def test_importing_and_eager_training_leave_the_compiler_unloaded():
    code = """
import sys, torch, torch_cutoff
model = torch_cutoff.SelectiveClassifier(torch.nn.Linear(3, 3), num_classes=3)
labels = torch.arange(9) % 3
torch_cutoff.CutoffLoss()(model(torch.randn(9, 3), labels), labels).backward()
print({"torch._dynamo", "scipy", "cvxpy"} & sys.modules.keys())
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.strip() == "set()", done.stderr
