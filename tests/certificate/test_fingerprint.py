"""``certificate.valid`` follows what decisions depend on, and the text says what was done."""

import contextlib
import dataclasses
import functools

import numpy as np
import peft
import pytest
import torch
from torch import nn

from tests.catalogue import class_rows
from tests.scorers import Scaled, Tempered, top_logit, with_adapters
from torch_cutoff import SelectiveClassifier

LOGITS, LABELS = class_rows(400, 4)


def build(scorer=None, **options):
    return SelectiveClassifier(scorer or nn.Identity(), num_classes=4, **options).eval()


def calibrated(scorer=None, batch=(LOGITS, LABELS), **options):
    model = build(scorer, **options)
    model.calibrate([batch], coverage=0.8)
    assert model.certificate.valid
    return model


def is_valid_in(fresh, model):
    fresh.load_state_dict(model.state_dict())
    return fresh.certificate.valid


def text_of(model):
    return " ".join(str(model.certificate).split())


@contextlib.contextmanager
def other_adapter(scorer):
    scorer.set_adapter("b")
    yield
    scorer.set_adapter("default")


@contextlib.contextmanager
def other_scale(scorer):
    scorer.base_model.model[0].set_scale("default", 3.0)
    yield
    scorer.base_model.model[0].set_scale("default", 1.0)


@pytest.mark.parametrize("switch", [peft.PeftModel.disable_adapter, other_adapter, other_scale])
def test_switching_an_adapter_voids_it_until_that_is_undone(switch):
    model = calibrated(with_adapters(4))
    before = model(LOGITS).score
    with switch(model.scorer):
        assert not torch.equal(model(LOGITS).score, before)
        assert not model.certificate.valid
        assert "an adapter" in text_of(model)
    assert model.certificate.valid
    assert is_valid_in(build(with_adapters(4)), model)


def test_what_an_inactive_adapter_does_is_of_no_account():
    model = calibrated(with_adapters(4))
    model.scorer.base_model.model[0].set_scale("b", 3.0)
    assert model.certificate.valid


@pytest.mark.filterwarnings("ignore:The model's certificate is not valid")
def test_another_class_dim_voids_it():
    batch = LOGITS.view(100, 4, 4), LABELS.view(100, 4)
    model = calibrated(batch=batch, class_dim=-1)
    assert is_valid_in(build(class_dim=-1), model)
    assert not is_valid_in(build(class_dim=1), model)
    assert is_valid_in(build(class_dim=1), calibrated())


def tempered(logits, temperature):
    return (logits / temperature).softmax(1).amax(1)


@pytest.mark.parametrize(
    ("function", "same", "other"),
    [
        (top_logit, lambda z: z.max(1).values, lambda z: z.std(1)),
        (lambda z: z.amax(1), top_logit, lambda z: z.amax(1) + 0.01),
        tuple(functools.partial(tempered, temperature=t) for t in (2.0, 2, 2.1)),
    ],
)
@pytest.mark.filterwarnings("ignore:The model's certificate is not valid")
def test_another_rank_by_voids_it(function, same, other):
    model, changed = calibrated(rank_by=function), build(rank_by=other)
    assert is_valid_in(build(rank_by=same), model)
    assert not is_valid_in(changed, model)
    assert "the confidence score has changed" in text_of(changed)


def test_a_rank_by_that_takes_only_real_batches_still_calibrates():
    bonus = torch.rand(400)
    assert calibrated(rank_by=lambda z: z.amax(1) + bonus)(LOGITS).accepted.sum() >= 320


@dataclasses.dataclass
class Options:
    temperature: float


@pytest.mark.parametrize(
    "wrap", [float, np.float32, str, lambda t: np.array([t]), lambda t: {"a": [t]}, Options]
)
def test_extra_state_counts(wrap):
    class Noted(Tempered):
        def forward(self, logits):
            return logits

    model = build(Noted())
    model.scorer.temperature = wrap(2.0)
    model.calibrate([(LOGITS, LABELS)], coverage=0.8)
    assert is_valid_in(build(Noted()), model)
    model.scorer.temperature = wrap(0.5)
    assert not model.certificate.valid
    model.scorer.temperature = wrap(2.0)
    assert model.certificate.valid


class Caching(Scaled):
    def forward(self, logits):
        if len(getattr(self, "offsets", ())) < len(logits):
            self.register_buffer("offsets", torch.zeros(len(logits), 1), persistent=False)
        return super().forward(logits) + self.offsets[: len(logits)]


def test_a_cache_that_calibration_grew_does_not_count_but_other_unsaved_buffers_do():
    model, fresh = calibrated(nn.Sequential(Caching())), build(nn.Sequential(Caching()))
    assert is_valid_in(fresh, model)
    fresh(LOGITS.repeat(2, 1))
    assert fresh.certificate.valid
    fresh.scorer[0].scale.mul_(2)
    assert not fresh.certificate.valid


def test_the_text_tells_of_weights_masks_and_groups():
    index = torch.arange(400)
    assert "weighted" not in text_of(calibrated()) and "masked" not in text_of(calibrated())
    assert "The rows were weighted" in text_of(calibrated(batch=(LOGITS, LABELS, index)))
    masked = text_of(calibrated(batch=(LOGITS, LABELS.masked_fill(index < 5, -100), index < 390)))
    assert "on 385 rows" in masked and "15 more were masked" in masked and "weighted" not in masked

    two = SelectiveClassifier(nn.Identity())
    two.calibrate([(LOGITS[:, 0], LABELS == 0, index)], coverage=0.8)
    assert "The rows were weighted" in text_of(two) and "1 more were masked" in text_of(two)
    two.calibrate([(LOGITS[:, 0], LABELS == 0)], groups=index // 2, miss_rate=0.2, confidence=0.9)
    assert "averaged over groups" in text_of(two)
