"""Pure tensor functions that solve the paper's problem, which ``problem`` states.

``exact`` solves it through ``hard`` and ``smooth``. ``cvxpylayers`` states it as a convex program,
which also takes constraints. ``choice`` picks between the two.
"""
