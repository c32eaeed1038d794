import gc
import os

import matplotlib
import pytest
import torch

from torch_cutoff._solvers.cvxpylayers.running import _UnitGradient
from torch_cutoff._training import default_term

matplotlib.use("Agg")
torch.set_num_threads(1)  # the tests run side by side
os.environ["OMP_NUM_THREADS"] = "1"
gc.set_threshold(200_000)  # a collection is slow, with so many large libraries loaded

# Importing these registers a device for good, so test_standin.py gives them a process of their own.
collect_ignore = ["devices/standin.py", "devices/on_device.py"]

DEVICES = ["cpu"]
DEVICES += ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.backends.mps.is_available()


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def pytest_collection_modifyitems(items):
    """The long tests come first, so that no worker is left to finish one alone."""
    long_ones = (
        "test_transforms.py",
        "test_examples.py",
        "test_distributed.py",
        "test_trainer_on_ranks.py",
        "test_unwrapped.py",
        "test_standin.py",
    )
    items.sort(key=lambda item: item.path.name not in long_ones)
    gc.freeze()  # all that has been imported by now stays, so no collection need look at it


@pytest.fixture
def convex_gradients(monkeypatch):
    """The size of each gradient that has flowed back through cvxpylayers."""
    sizes, backward = [], _UnitGradient.backward

    def noting(ctx, grad, *others):
        sizes.append(grad.abs().max().item())
        return backward(ctx, grad, *others)

    monkeypatch.setattr(_UnitGradient, "backward", staticmethod(noting))
    return sizes


@pytest.fixture
def term_on(monkeypatch):
    """The default loss's term counts in full, even for logits that have learned nothing."""
    monkeypatch.setattr(default_term, "EARLIEST", -2e9)
    monkeypatch.setattr(default_term, "FULLY", -1e9)
