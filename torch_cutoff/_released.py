"""Whole pickled models name their classes' modules, so the paths of released versions stay."""

import sys

from torch_cutoff._modules import classifier, layer, loss

for path, module in {"_classifier": classifier, "_layer": layer, "_loss.module": loss}.items():
    sys.modules[f"torch_cutoff.{path}"] = module
