"""``CutoffLoss``, and its formulas for two classes and for many."""

from torch_cutoff._loss.module import CutoffLoss  # noqa: F401  # where early pickles look for it
