"""The README's and the manual's code runs, from the source and from an installed package."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch

from tests.catalogue import python_command
from torch_cutoff import Band, ClassDecision, Decision

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Importing a name that is None in sys.modules fails, as if it were not installed.
WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "torchmetrics", "sklearn", "pandas", "onnx"]))
"""


def code_in(page):
    """Its programs. A block marked ``py`` continues the one before it."""
    programs = []
    for kind, block in re.findall(r"```(py|python)\n(.*?)```", page.read_text(), re.DOTALL):
        programs.append(block if kind == "python" else programs.pop() + block)
    return programs


def python(code, **options):
    return subprocess.run(python_command(code), capture_output=True, text=True, **options)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore")  # snippets are not run with warnings as errors
def test_every_snippet_stands_alone_and_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.name != "huggingface.md":  # it is slow, and test_unwrapped.py runs it
        for block in code_in(page):
            exec(block, {"__name__": __name__})
    plt.close("all")
    assert list(tmp_path.iterdir()) == []  # so that running it in a clone leaves nothing there
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_first_example_trains_through_cvxpylayers(convex_gradients):
    names = {}
    exec(code_in(PAGES[0])[0], names)
    assert sum(size > 0 for size in convex_gradients) > 150
    assert names["model"].certificate.rule.edge.equal(names["certificate"].rule.edge)


def test_the_grey_zone_is_in_the_markers_units_and_binds():
    (code,) = (code for code in code_in(ROOT / "docs/training.md") if "grey_zone" in code)
    names = {}
    exec(code, names)
    lower, upper = names["certificate"].rule
    assert (upper - lower).item() == pytest.approx(2, abs=1e-4)
    assert names["model"].scorer.correction.weight.item() == pytest.approx(-1, abs=0.2)


@pytest.mark.parametrize("page", ["training.md", "stacks.md"])
@pytest.mark.filterwarnings("ignore")
def test_the_recipes_stop_on_a_coverage_that_is_near_the_certified_one(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    exec(code_in(ROOT / "docs" / page)[0], names)
    certified = names["certificate"].decide(names["network"](torch.randn(5000, 5))).accepted
    assert float(names["coverage"]) == pytest.approx(certified.float().mean().item(), abs=0.12)
    assert min(coverage for coverage, _ in names["results"]) > 0.5


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_first_example_runs_from_an_installed_package(source, tmp_path):
    project, site = tmp_path / "project", tmp_path / "site"
    shutil.copytree(ROOT / "torch_cutoff", project / "torch_cutoff")
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, project)
    if source == "wheel":
        subprocess.run([sys.executable, "-m", "build", "-nw", project], check=True)
        (package,) = (project / "dist").glob("*.whl")
    else:
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for command in (["init"], ["add", "."], [*identity, "commit", "-m", "Test"]):
            subprocess.run(["git", *command], cwd=project, check=True)
        package = f"git+{project.as_uri()}"
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--no-compile"]
    subprocess.run(
        [sys.executable, "-m", "pip", "install", *offline, "-t", site, package], check=True
    )

    code = WITHOUT_EXTRAS + code_in(PAGES[0])[0] + "print(sys.modules['torch_cutoff'].__file__)"
    done = python(code, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)})
    assert "coverage" in done.stdout, done.stderr
    assert str(site) in done.stdout
    assert (site / "torch_cutoff" / "py.typed").exists()


def test_import_is_light_and_a_missing_extra_says_what_to_install():
    code = """
import torch_cutoff
assert not {"cvxpy", "transformers", "lightning", "skorch"} & sys.modules.keys()
for name in ("plots", "metrics", "sklearn"):
    try:
        __import__("torch_cutoff." + name)
    except ImportError as error:
        print(error)
"""
    done = python(WITHOUT_EXTRAS + code)
    assert "pip install matplotlib" in done.stdout, done.stderr
    assert "pip install torchmetrics" in done.stdout
    assert "pip install scikit-learn" in done.stdout


def test_the_manuals_onnx_names_are_the_decisions_fields():
    lists = re.findall(r"`(\[\"score.*?\])`", (ROOT / "docs/deployment.md").read_text())
    assert list(map(json.loads, lists)) == [
        [*Decision._fields[:-1], *Band._fields],
        [*ClassDecision._fields],
    ]
