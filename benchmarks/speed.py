"""Speed and memory, as ratios within one run, with input checks on."""

import argparse
import functools
import os
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import linprog
from sklearn.metrics import roc_curve
from torch import Tensor, nn
from transformers import ResNetConfig, ResNetForImageClassification

from benchmarks.timing import (
    keep_freed_memory,
    median_seconds,
    milliseconds,
    print_header,
    print_row,
)
from torch_cutoff import (
    CutoffLayer,
    CutoffLoss,
    SelectiveClassifier,
    calibrate,
    cutoff_interval,
    risk_coverage_curve,
)
from torch_cutoff._solvers.cvxpylayers import papers_layer

ERROR_RATE = 0.06


def draw(size: int) -> tuple[Tensor, Tensor]:
    """Float32 scores N(-1, 1) and N(1, 1), and their bool labels."""
    generator = torch.Generator().manual_seed(0)
    labels = torch.rand(size, generator=generator) < 0.5
    return torch.randn(size, generator=generator).add_(labels, alpha=2).sub_(1), labels


def plain_cvxpylayers(labels: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
    layer = papers_layer(2.0 * labels.numpy() - 1, gamma=1 / (ERROR_RATE * len(labels)))

    def edges(scores: Tensor) -> tuple[Tensor, Tensor]:
        c, d = layer(scores.double(), solver_args={"solve_method": "Clarabel"})
        return c - d, c + d

    return edges


def highs(scores: Tensor, labels: Tensor) -> Callable[[], object]:
    size, signs = len(labels), 2.0 * labels.numpy() - 1
    cost = np.r_[0, 1, np.full(size, 1 / (ERROR_RATE * size))]
    matrix = sparse.hstack([np.c_[signs, -np.ones(size)], -sparse.eye(size)]).tocsc()
    bounds = [(None, None)] + [(0, None)] * (size + 1)
    return functools.partial(linprog, cost, matrix, signs * scores.numpy(), bounds=bounds)


def forward_and_backward(solve: Callable, scores: Tensor) -> None:
    lower, upper = solve(scores.detach().requires_grad_())
    (upper - lower).backward()


def solvers() -> None:
    print_header("Forward and backward", "rows", "solver", "time", "speed-up on plain cvxpylayers")
    for size in (1024, 4096):
        scores, labels = draw(size)
        function = functools.partial(cutoff_interval, labels=labels, error_rate=ERROR_RATE)
        rivals = {
            "plain cvxpylayers, Clarabel": plain_cvxpylayers(labels),
            "`cutoff_interval`, hard": function,
            "`cutoff_interval`, smooth": functools.partial(function, temperature=0.5),
        }
        for solver in ("exact", "cvxpylayers"):
            layer = CutoffLayer(error_rate=ERROR_RATE, solver=solver)
            rivals[f"`CutoffLayer`, hard, {solver}"] = functools.partial(layer, labels=labels)
        calls = {k: functools.partial(forward_and_backward, v, scores) for k, v in rivals.items()}
        calls["HiGHS, forward only"] = highs(scores, labels)
        times = median_seconds(*calls.values(), rounds=7, repeats=10)
        for name, seconds in zip(calls, times, strict=True):
            print_row(f"{size:,}", name, milliseconds(seconds), f"{times[0] / seconds:.3g}")


def extra_memory(call: Callable[[], object]) -> int:
    """NumPy's peak, plus everything that torch allocates, freed or not."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    with torch.profiler.profile(profile_memory=True, acc_events=True) as profile:
        call()
    return peak + sum(max(event.self_cpu_memory_usage, 0) for event in profile.events())


def large() -> None:
    print_header(
        "Ten million scores", "call", "time", "`numpy.sort`", "ratio", "extra memory / scores"
    )

    def report(
        name: str,
        scores: Tensor,
        labels: Tensor,
        function: Callable = cutoff_interval,
        **options: object,
    ) -> None:
        solve = functools.partial(function, scores, labels, **options)
        ours, sort = median_seconds(solve, lambda: np.sort(scores.numpy()), rounds=5)
        memory = extra_memory(solve) / scores.nbytes
        print_row(
            name, milliseconds(ours), milliseconds(sort), f"{ours / sort:.2f}", f"{memory:.2f}"
        )

    scores, labels = draw(10**7)
    ordered, order = scores.sort()
    report("hard band", scores, labels, error_rate=ERROR_RATE)
    report("of no width", scores, labels, error_rate=0.5)
    report("of sorted scores", ordered, labels[order], error_rate=ERROR_RATE)
    report("of scores rounded to integers", scores.round(), labels, error_rate=ERROR_RATE)
    report("with weights", scores, labels, weight=torch.rand(10**7), error_rate=ERROR_RATE)
    report("`calibrate(coverage=0.8)`", scores, labels, calibrate, coverage=0.8)
    report("`calibrate(risk=0.05)`", scores, labels, calibrate, risk=0.05)


def million() -> None:
    print_header("A million rows, forward and backward", "layer", "time", "over cross-entropy's")
    scores, labels = draw(10**6)
    scores, labels, mask = scores.requires_grad_(), labels.float(), torch.rand(10**6) < 0.8
    model, entropy = SelectiveClassifier(nn.Identity()), nn.BCEWithLogitsLoss(mask.float())
    calls = {
        "cross-entropy, masked": lambda: entropy(scores, labels),
        "default layer and loss, masked": lambda: CutoffLoss()(
            model(scores, labels, mask), labels, mask
        ),
    }
    for name, temperature in (("hard", 0.0), ("smooth", 0.4)):
        layer = CutoffLayer(
            error_rate=ERROR_RATE,
            temperature=temperature,
            solver="cvxpylayers",
            constraints=lambda band: [band.half_width <= 0.1],
        )
        calls[f"cvxpylayers, {name}, binding constraint"] = lambda f=layer: f(scores, labels).lower
    times = median_seconds(*(lambda f=call: f().backward() for call in calls.values()), rounds=5)
    for name, seconds in zip(calls, times, strict=True):
        print_row(name, milliseconds(seconds), f"{seconds / times[0]:.3g}")


def certifying() -> None:
    sizes = (10**4, 10**5, 10**6, 10**7)
    print_header("Certify at confidence 0.95", "target", *(f"{size:,} rows" for size in sizes))
    samples = [draw(size) for size in sizes]
    for target in ({"ppv": 0.9}, {"risk": 0.05}, {"ppv": 0.7, "prevalence": 0.1}):
        calls = (partial(calibrate, *rows, **target, confidence=0.95) for rows in samples)
        name = ", ".join(f"`{key}={value}`" for key, value in target.items())
        print_row(name, *map(milliseconds, median_seconds(*calls, rounds=3)))


def classes() -> None:
    print_header("Calibrate 50,000 rows of 1,000 classes", "time", "one softmax", "ratio")
    torch.manual_seed(0)
    logits = 6 * torch.randn(50_000, 1000)
    labels = logits.softmax(-1).multinomial(1)[:, 0]
    ours, plain = median_seconds(
        lambda: calibrate(logits, labels, risk=0.1, confidence=0.9),
        lambda: logits.softmax(-1),
        rounds=5,
    )
    print_row(milliseconds(ours), milliseconds(plain), f"{ours / plain:.2f}")


def step(optimizer: torch.optim.Optimizer, loss: Callable[[], Tensor]) -> None:
    optimizer.zero_grad()
    loss().backward()
    optimizer.step()


def curve() -> None:
    print_header("Curve of a million scores", "`risk_coverage_curve`", "`roc_curve`", "ratio")
    scores, labels = (part.numpy() for part in draw(10**6))
    ours, theirs = median_seconds(
        lambda: risk_coverage_curve(scores, labels), lambda: roc_curve(labels, scores), rounds=9
    )
    print_row(milliseconds(ours), milliseconds(theirs), f"{ours / theirs:.2f}")


def mlp(outputs: int) -> nn.Module:
    hidden = nn.Linear(784, 256), nn.ReLU(), nn.Linear(256, 256), nn.ReLU()
    return nn.Sequential(*hidden, nn.Linear(256, outputs))


def report_step(name: str, *calls: Callable[[], object]) -> None:
    ours, plain = median_seconds(*calls, rounds=100, repeats=5)
    print_row(name, milliseconds(ours), milliseconds(plain), f"{ours / plain:.2f}")


def report_training(
    name: str,
    model: nn.Module,
    *losses: Callable[[], Tensor],
    kind: type[torch.optim.Optimizer] = torch.optim.AdamW,
) -> None:
    # So slow a rate that the batch is never memorised, and the band keeps its width.
    optimizer = kind(model.parameters(), lr=1e-7)
    report_step(name, *(functools.partial(step, optimizer, loss) for loss in losses))


def report_compiled(name: str, model: nn.Module, *losses: Callable[[], Tensor]) -> None:
    """The scorer, the layer and the loss are one graph. The optimizer's step stays eager."""
    ours, plain = (torch.compile(loss, fullgraph=True) for loss in losses)
    start = time.perf_counter()
    ours().backward()
    seconds = time.perf_counter() - start
    report_training(f"{name}, compiled (in {seconds:.0f} s)", model, ours, plain)


def report_loss_alone(
    name: str, criterion: CutoffLoss, scorer: nn.Module, inputs: Tensor, labels: Tensor
) -> None:
    plain = nn.BCEWithLogitsLoss() if labels.is_floating_point() else nn.CrossEntropyLoss()
    losses = (lambda loss=loss: loss(scorer(inputs), labels) for loss in (criterion, plain))
    report_training(name, scorer, *losses)


def resnet() -> None:
    print_header("ResNet-18, 16 images of 224 x 224", "step", "with the layer", "without", "ratio")
    torch.manual_seed(0)
    sizes = {"depths": [2] * 4, "hidden_sizes": [64, 128, 256, 512], "num_labels": 1000}
    model = ResNetForImageClassification(ResNetConfig(layer_type="basic", **sizes))
    images, labels = torch.randn(16, 3, 224, 224), torch.randint(1000, (16,))
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-7)
    steps = (
        partial(step, optimizer, lambda loss=loss: loss(model(images).logits, labels))
        for loss in (CutoffLoss(risk=0.02), nn.CrossEntropyLoss())
    )
    ours, plain = median_seconds(*steps, rounds=11)
    print_row("for a risk", milliseconds(ours), milliseconds(plain), f"{ours / plain:.2f}")


def network() -> None:
    print_header("784-256-256 MLP, batch 256", "step", "with the layer", "without", "ratio")
    torch.manual_seed(0)
    inputs, mask = torch.randn(256, 784), (torch.rand(256) < 0.8).float()
    labels = (inputs[:, :8].sum(1) + 2 * torch.randn(256) > 0).float()
    indices, criterion = torch.randint(100, (256,)), CutoffLoss()
    two, many = SelectiveClassifier(mlp(1)), SelectiveClassifier(mlp(100), num_classes=100)
    binary = nn.functional.binary_cross_entropy_with_logits
    two_losses = (
        lambda: criterion(two(inputs, labels), labels),
        lambda: binary(two.scorer(inputs)[:, 0], labels),
    )
    masked_losses = (
        lambda: criterion(two(inputs, labels, mask), labels, mask),
        lambda: binary(two.scorer(inputs)[:, 0], labels, mask),
    )
    many_losses = (
        lambda: criterion(many(inputs, indices), indices),
        lambda: nn.functional.cross_entropy(many.scorer(inputs), indices),
    )
    report_training("training", two, *two_losses)
    report_training("training, SGD", two, *two_losses, kind=torch.optim.SGD)
    report_training("training, masked", two, *masked_losses)
    report_training("training, 100 classes", many, *many_losses)
    report_loss_alone(
        "for a risk, 100 classes", CutoffLoss(risk=0.02), many.scorer, inputs, indices
    )
    with tempfile.TemporaryDirectory() as empty:
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = empty
        report_compiled("training", two, *two_losses)
        report_compiled("training, 100 classes", many, *many_losses)
        for name, target, scorer, truth in (
            ("training", {}, two.scorer, labels[:, None]),
            ("training, 100 classes", {}, many.scorer, indices),
            ("for a miss rate", {"miss_rate": 0.05}, two.scorer, labels[:, None]),
            ("for a risk, 100 classes", {"risk": 0.02}, many.scorer, indices),
        ):
            compiled = CutoffLoss(**target)
            compiled.compile(fullgraph=True, dynamic=False)
            report_loss_alone(f"{name}, only the loss compiled", compiled, scorer, inputs, truth)
    two.eval()
    with torch.no_grad():
        for batch in (inputs, inputs.repeat(4, 1), inputs.repeat(16, 1)):
            calls = (functools.partial(module, batch) for module in (two, two.scorer))
            report_step(f"evaluation, batch {len(batch):,}", *calls)


def importing() -> None:
    print_header("Import", "`torch`", "then `torch_cutoff`", "ratio")
    code = """
from time import perf_counter as now
start = now()
import torch
middle = now()
import torch_cutoff
print(middle - start, now() - middle)
"""
    runs = [subprocess.check_output([sys.executable, "-c", code]).split() for _ in range(5)]
    theirs, ours = (statistics.median(map(float, times)) for times in zip(*runs, strict=True))
    print_row(milliseconds(theirs), milliseconds(ours), f"{ours / theirs:.2f}")


if __name__ == "__main__":
    every = network, resnet, classes, million, solvers, large, certifying, curve, importing
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    keep_freed_memory()
    warnings.filterwarnings("ignore", "The constraints override")  # they are meant to bind
    print(f"torch {torch.__version__}, NumPy {np.__version__}, {torch.get_num_threads()} threads")
    for name in [only] if only else parts:
        parts[name]()
