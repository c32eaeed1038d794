"""The API reference describes every public name, argument and return value."""

import inspect
import re
from pathlib import Path

import pytest

import torch_cutoff
from torch_cutoff import huggingface, metrics, plots, sklearn
from torch_cutoff._input.targets import NAMES

MODULES = torch_cutoff, plots, metrics, sklearn, huggingface
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}
# Their frameworks define them.
INHERITED = {"train", "extra_repr", "persistent", "get_metadata_routing"}


def callables():
    for name, value in PUBLIC.items():
        yield name, value
        for method in vars(value) if inspect.isclass(value) else ():
            is_public = method == "__call__" or not method.startswith(("_", "set_"))
            if is_public and method not in INHERITED and inspect.isroutine(getattr(value, method)):
                yield f"{name}.{method}", getattr(value, method)


def described(function):
    return set(re.findall(r"^    \**(\w+): ", inspect.getdoc(function) or "", re.MULTILINE))


def test_every_public_name_is_on_the_page():
    page = (Path(__file__).parents[1] / "docs/api.md").read_text()
    listed = {path.split(".")[-1] for path in re.findall(r"^::: (\S+)", page, re.MULTILINE)}
    assert set(PUBLIC) - set(plots.__all__) == listed - {"plots"}


def test_every_argument_and_result_is_described():
    missing = {}
    for name, function in callables():
        if name.endswith("Error") or name == "Certificate":
            continue  # users receive these, and do not build them
        signature, known = inspect.signature(function), described(function) | {"self"}
        known |= set(NAMES) if "target" in known else set()
        missing[name] = [argument for argument in signature.parameters if argument not in known]
        has_result = not inspect.isclass(function) and signature.return_annotation is not None
        if has_result and "\nReturns:" not in (inspect.getdoc(function) or ""):
            missing[name].append("the result")
    assert {name: gaps for name, gaps in missing.items() if gaps} == {}


@pytest.mark.parametrize(
    "name",
    [
        *("certify", "Certificate", "calibrate", "Monitor", "SelectiveClassifier", "CutoffLayer"),
        *("CutoffLoss", "summarize", "risk_coverage_curve", "bootstrap", "refit"),
        *("CutoffClassifier", "SelectiveMetrics", "rows_to_label"),
    ],
)
def test_each_main_entry_has_an_example(name):
    assert ">>>" in PUBLIC[name].__doc__
