"""Targets that hold on new rows. SciPy is slow to import, so import these only when needed."""
