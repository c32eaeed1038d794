"""The parts of ``CutoffClassifier``. They need scikit-learn."""
