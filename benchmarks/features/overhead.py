"""What features add to the evaluation of a ResNet-18 with 100 classes."""

from functools import partial

import torch
from torch import Tensor, nn
from transformers import ResNetConfig, ResNetForImageClassification

from benchmarks.timing import median_seconds, milliseconds, print_header, print_row
from torch_cutoff import SelectiveClassifier

CLASSES, BATCH = 100, 64
RESNET_18 = {"layer_type": "basic", "depths": [2, 2, 2, 2], "hidden_sizes": [64, 128, 256, 512]}


def calibrated(scorer: nn.Module, images: Tensor, remembers: bool) -> SelectiveClassifier:
    """The weights are random, and the time does not depend on them."""
    model = SelectiveClassifier(scorer, num_classes=CLASSES).eval()
    if remembers:
        model.remember([(images, torch.arange(len(images)) % CLASSES)])
    model.calibrate([(images, scorer(images).logits.argmax(1))], coverage=0.8)
    return model


@torch.no_grad()
def print_overhead() -> None:
    scorer = ResNetForImageClassification(ResNetConfig(num_labels=CLASSES, **RESNET_18)).eval()
    models = [calibrated(scorer, torch.randn(200, 3, 32, 32), r) for r in (False, True)]
    # The features' cost does not grow with the image, so small ones are the hard case.
    images = torch.randn(BATCH, 3, 32, 32)
    without, with_features = median_seconds(*(partial(m, images) for m in models), rounds=200)
    print_header("ResNet-18, 64 images of 32 pixels", "without features", "with them, over that")
    print_row(milliseconds(without), f"{with_features / without:.3f}")
