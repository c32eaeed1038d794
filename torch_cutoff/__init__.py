"""Let a classifier abstain on a band of its risk scores."""

from torch_cutoff import _released
from torch_cutoff._calibration.calibrate import calibrate
from torch_cutoff._calibration.theory import centered_band, symmetrize
from torch_cutoff._certificate.certificate import Certificate
from torch_cutoff._certificate.certify import certify
from torch_cutoff._certificate.labelling import rows_to_label
from torch_cutoff._evaluation.areas import augrc, aurc, excess_aurc
from torch_cutoff._evaluation.bootstrap import bootstrap
from torch_cutoff._evaluation.curves import RiskCoverageCurve, risk_coverage_curve
from torch_cutoff._evaluation.duals import dual_weights
from torch_cutoff._evaluation.summary import Summary, summarize
from torch_cutoff._input.targets import UncertifiableError
from torch_cutoff._model.classifier import SelectiveClassifier
from torch_cutoff._monitor.monitor import Monitor
from torch_cutoff._refit.recipes import refit
from torch_cutoff._refit.result import RefitError
from torch_cutoff._rules.band import Band, Decision
from torch_cutoff._rules.class_rule import ClassDecision, ClassRule
from torch_cutoff._solvers.exact import cutoff_interval
from torch_cutoff._training.layer import CutoffLayer
from torch_cutoff._training.loss import CutoffLoss

__version__ = "0.3.0"
__all__ = [
    "Band",
    "Certificate",
    "ClassDecision",
    "ClassRule",
    "CutoffLayer",
    "CutoffLoss",
    "Decision",
    "Monitor",
    "RefitError",
    "RiskCoverageCurve",
    "SelectiveClassifier",
    "Summary",
    "UncertifiableError",
    "augrc",
    "aurc",
    "bootstrap",
    "calibrate",
    "centered_band",
    "certify",
    "cutoff_interval",
    "dual_weights",
    "excess_aurc",
    "refit",
    "risk_coverage_curve",
    "rows_to_label",
    "summarize",
    "symmetrize",
]
_released.fix_names({name: globals()[name] for name in __all__})
