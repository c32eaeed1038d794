"""Certificates of every kind, with new scores for each to decide."""

import warnings

import torch

from tests.catalogue import class_rows
from torch_cutoff import SelectiveClassifier, certify

NAMES = ["cat", "dog", "pájaro", "two words"]
LOGITS, LABELS = class_rows(3000, 4, flaw=3.0)
IS_DOG = LABELS == 1
TAGS = torch.rand(3000, 4, generator=torch.Generator().manual_seed(1)) < LOGITS.sigmoid()


def of_model(scores, labels, target, **options):
    model = SelectiveClassifier(torch.nn.Identity(), **options)
    model.calibrate([(scores, labels)], **target, confidence=0.9)
    return model.certificate


def with_a_rare_task(scores):
    with warnings.catch_warnings(action="ignore"):
        return certify(scores, TAGS & torch.tensor([1, 1, 0, 1]).bool(), risk=[0.1, 0.05, 0.1, 0.2])


def margin_of_dog(logits):
    return logits.float().log_softmax(1)[:, 1].to(logits.dtype)


def same(logits):
    return logits


# How scores are made from logits, and how those are certified.
CASES = {
    "band": (margin_of_dog, lambda s: certify(s, IS_DOG, npv=0.97, ppv=0.5)),
    "single cut": (margin_of_dog, lambda s: certify(s, IS_DOG, miss_rate=0.1)),
    "ties": (lambda z: z[:, 0].round(), lambda s: certify(s, TAGS[:, 0], risk=0.05)),
    "uncertified": (margin_of_dog, lambda s: certify(s, IS_DOG, gamma=0.02, confidence=None)),
    "tasks": (same, with_a_rare_task),
    "answers": (lambda z: z[:, 1].sigmoid(), lambda s: certify(s, correct=TAGS[:, 1], risk=0.1)),
    "softmax": (same, lambda s: certify(s, LABELS, risk=0.2, rank_by="softmax")),
    "fitted": (same, lambda s: certify(s, LABELS, risk=0.2, classes=NAMES)),
    "probabilities": (lambda z: z.softmax(1), lambda s: certify(s, LABELS, risk=0.2)),
    "a class never decided": (same, lambda s: certify(s, LABELS.clamp(max=2), ppv=0.8)),
    "model": (same, lambda s: of_model(s, LABELS, {"risk": 0.2}, num_classes=4)),
    "model of two": (lambda z: z[:, :2], lambda s: of_model(s, IS_DOG, {"risk": 0.05})),
    "model of tasks": (same, lambda s: of_model(s, TAGS, {"risk": 0.1}, num_tasks=4)),
}


def new_logits(size=2000):
    logits = class_rows(size, 4, seed=1, flaw=3.0)[0]
    logits[0], logits[1, 2], logits[2, 1:] = torch.nan, -torch.inf, -torch.inf
    logits[3], logits[4, 0] = 1.0, torch.inf
    return logits
