"""The names by which saved files refer to the library's objects.

A pickle names each class by its module. So a public object gives ``torch_cutoff`` as its module,
and a private one that pickles can hold gives this file. Either may then move to any other file.
"""

import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from torch_cutoff import huggingface
from torch_cutoff._certificate.certificate import ModelCertificate
from torch_cutoff._certificate.score_format import Contents, Form
from torch_cutoff._evaluation.bootstrap import Interval
from torch_cutoff._evaluation.curves import ClassCurve, CurvePoint
from torch_cutoff._evaluation.duals import Duals
from torch_cutoff._evaluation.summary import ByClass, SubgroupSummaries, Summaries
from torch_cutoff._input.rows import OneClassError
from torch_cutoff._input.scales import Survey
from torch_cutoff._input.targets import UnreachableError
from torch_cutoff._monitor.rates import Columns, Promise
from torch_cutoff._monitor.state import State
from torch_cutoff._monitor.watch import Point, Watch, Watches
from torch_cutoff._refit.adapters import EstimatorScorer, KernelColumns
from torch_cutoff._refit.result import RefitResult, Round
from torch_cutoff._rules.confidence import FeatureConfidence, needs_features
from torch_cutoff._rules.edge_table import EdgeTable
from torch_cutoff._rules.record import Unsure
from torch_cutoff._solvers import smooth
from torch_cutoff._training.buffers import Facts, Memory, Source
from torch_cutoff._training.recent import Recent

PRIVATE: list[Any] = [
    *(Facts, EdgeTable, Recent, FeatureConfidence, needs_features, Memory, Source),  # in a model
    *(ModelCertificate, Contents, Form, Survey),  # in a certificate
    *(State, Promise, Columns, Unsure, Watch, Watches, Point),  # in a monitor
    *(Summaries, SubgroupSummaries, ByClass),  # measurements
    *(ClassCurve, CurvePoint, Interval, Duals),
    *(RefitResult, Round, EstimatorScorer, KernelColumns, OneClassError, UnreachableError),
]
# The modules that older pickles name. No newer one does, so these lists are complete.
OLD_PATHS = """
    _band _rule _layer _classifier _loss _loss.module _input.rows _logits.distances
    _decisions.band _decisions.rule _solvers.interval _storage.memory
    _calibration.calibrate _calibration.certified.rates _calibration.refusals _calibration.theory
    _certificate.certificate _certificate.certify _certificate.contents _certificate.form
    _certificate.unsure _modules.certificate _modules.classifier _modules.layer _modules.loss
    _evaluation.areas _evaluation.bootstrap _evaluation.class_curve _evaluation.curve
    _evaluation.duals _evaluation.summary _refit.adapters _refit.refit
    _monitor.file _monitor.monitor _monitor.promise _monitor.watch
"""
OLD_HUGGINGFACE_PATHS = "_huggingface.loss _huggingface.padding _huggingface.pipeline"


def fix_names(public: Mapping[str, Any]) -> None:
    """Give each object its lasting module, and let an old path that is gone lead to them all."""
    everything = ModuleType("torch_cutoff._moved")
    for module, objects in (("torch_cutoff", public.values()), (__name__, PRIVATE)):
        for value in objects:
            value.__module__ = module
            setattr(everything, value.__name__, value)
    for paths, home in ((OLD_PATHS, everything), (OLD_HUGGINGFACE_PATHS, huggingface)):
        for path in paths.split():
            sys.modules.setdefault(f"torch_cutoff.{path}", home)


def soft_quantile(
    scores: Tensor, mass: Tensor, level: Tensor, temperature: float, rounding: float
) -> tuple[Tensor, Tensor]:
    level, heat = level.unsqueeze(-1), scores.new_full((1,), temperature)
    slack = level.minimum(mass.sum(-1, keepdim=True, dtype=level.dtype) - level) * rounding
    root = -smooth.soft_quantile(-scores, mass, level, slack, heat).nan_to_num(0.0)
    return root.squeeze(-1), (root - scores) / heat


def soft_root(
    scores: Tensor, mass: Tensor, level: Tensor, slack: Tensor, heat: Tensor, inwards: Tensor
) -> tuple[Tensor, Tensor]:
    root, pull = smooth.find_root(scores, mass, level, slack, heat)
    return root.contiguous(), pull.contiguous()


# Programs that were exported in training mode call these: version 1 the first, version 2 the other.
for operator in (soft_quantile, soft_root):
    name = f"torch_cutoff::{operator.__name__}"
    torch.library.custom_op(name, operator, mutates_args=()).register_fake(operator)
