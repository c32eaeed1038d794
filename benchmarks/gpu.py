"""The loss and a model's decision on a CUDA device, as ratios within one run."""

import argparse
import sys
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from transformers import (
    BertConfig,
    BertForSequenceClassification,
    ResNetConfig,
    ResNetForImageClassification,
)

from benchmarks.logits import SHAPES, labels_for
from benchmarks.timing import median_seconds, milliseconds, print_header, print_row
from torch_cutoff import CutoffLoss, SelectiveClassifier

REPEATS = 10
Loss = Callable[[Tensor, Tensor], Tensor]


def report(name: str, *calls: Callable[[], object], rounds: int) -> None:
    """Print the first call's time, and the others' over it."""

    def finished(call: Callable[[], object]) -> None:
        for _ in range(REPEATS):  # the host may run ahead of the device, as it does in training
            call()
        torch.cuda.synchronize()

    plain, *ours = median_seconds(*(partial(finished, call) for call in calls), rounds=rounds)
    print_row(name, milliseconds(plain / REPEATS), *(f"{each / plain:.2f}" for each in ours))


def rival_losses() -> dict[str, Loss]:
    torch.compiler.reset()  # each shape gets a graph of its own
    compiled = CutoffLoss(risk=0.02, validate_args=False).cuda()
    compiled.compile(fullgraph=True, dynamic=False)
    return {
        "cross-entropy": partial(cross_entropy, label_smoothing=0.05),
        "default": CutoffLoss().cuda(),
        "for a risk": CutoffLoss(risk=0.02).cuda(),
        "without checks": CutoffLoss(risk=0.02, validate_args=False).cuda(),
        "and compiled": compiled,
    }


def losses() -> None:
    def gradient(loss: Loss, logits: Tensor, labels: Tensor) -> None:
        torch.autograd.grad(loss(logits, labels), logits)

    print_header("The loss, forward and backward", "logits", *rival_losses())
    for name, (shape, _) in SHAPES.items():
        logits = 3 * torch.randn(shape, device="cuda")
        rows = logits.requires_grad_(), labels_for(logits)
        calls = (partial(gradient, loss, *rows) for loss in rival_losses().values())
        report(name, *calls, rounds=15)


def networks() -> None:
    def report_steps(name: str, network: nn.Module, inputs: Tensor, classes: int) -> None:
        network, inputs = network.cuda(), inputs.cuda()
        labels = torch.randint(classes, (len(inputs),), device="cuda")
        optimizer = torch.optim.AdamW(network.parameters(), lr=1e-7, fused=True)

        def step(loss: Loss) -> None:
            optimizer.zero_grad()
            with torch.autocast("cuda", torch.bfloat16):
                value = loss(network(inputs).logits, labels)
            value.backward()
            optimizer.step()

        report(name, *(partial(step, loss) for loss in rival_losses().values()), rounds=5)

    print_header("A step of AdamW, under bfloat16 autocast", "network", *rival_losses())
    resnet = ResNetForImageClassification(ResNetConfig(num_labels=1000))
    report_steps("ResNet-50, 256 images of 224 x 224", resnet, torch.randn(256, 3, 224, 224), 1000)
    bert = BertForSequenceClassification(BertConfig(num_labels=150))
    for texts in (32, 256):
        tokens = torch.randint(30_000, (texts, 128))
        report_steps(f"BERT-base, {texts} texts of 128 tokens", bert, tokens, 150)


@torch.no_grad()
def evaluation() -> None:
    def plain(logits: Tensor) -> object:
        return logits.softmax(1).max(1)

    print_header("Evaluation", "logits", "a softmax and its maximum", "a model's decision")
    for name, (shape, _) in SHAPES.items():
        logits = 3 * torch.randn(shape, device="cuda")
        model = SelectiveClassifier(nn.Identity(), num_classes=shape[1]).cuda().eval()
        batches = [(logits, labels_for(logits))]
        model.calibrate(batches, coverage=0.8, rank_by="softmax", progress=False)
        report(name, partial(plain, logits), partial(model, logits), rounds=30)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (losses, networks, evaluation)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    if not torch.cuda.is_available():
        sys.exit("This benchmark needs a CUDA device. `make benchmark` times the CPU.")
    torch.manual_seed(0)
    print(f"{torch.cuda.get_device_name()}, torch {torch.__version__}")
    for name in [only] if only else parts:
        parts[name]()
