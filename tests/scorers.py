"""Scorers with state that is not a weight. The files in ``checkpoints`` were saved from them."""

from types import SimpleNamespace

import peft
import torch
from torch import nn


class Tempered(nn.Module):
    """Its temperature is saved as extra state."""

    def __init__(self):
        super().__init__()
        self.temperature = 1.0

    def forward(self, logits):
        return logits / self.temperature

    def get_extra_state(self):
        return {"temperature": self.temperature}

    def set_extra_state(self, state):
        self.temperature = state["temperature"]


class Scaled(nn.Module):
    """Its scale matters, and is not saved."""

    def __init__(self):
        super().__init__()
        self.register_buffer("scale", torch.ones(()), persistent=False)

    def forward(self, logits):
        return logits * self.scale


def with_adapters(classes):
    """The identity, with a LoRA adapter "default" that is active and one "b" that is not."""
    base = nn.Sequential(nn.Linear(classes, classes, bias=False))
    base[0].weight.data = torch.eye(classes)
    config = peft.LoraConfig(r=1, lora_alpha=1, target_modules=["0"], init_lora_weights=False)
    model = peft.get_peft_model(base, config)
    model.add_adapter("b", config)
    return model


def top_logit(logits):
    return logits.amax(1)


class NumbersPipeline:
    """As much of a transformers pipeline as we use. Each input is a row of three logits."""

    task = "text-classification"

    def __init__(self):
        self.model = nn.Identity().eval()
        self.model.config = SimpleNamespace(id2label=dict(enumerate("abc")))

    def __call__(self, inputs, **_):
        return [
            [{"label": name, "score": score} for name, score in zip("abc", row, strict=True)]
            for row in inputs
        ]
