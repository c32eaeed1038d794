"""Pure tensor functions that solve the paper's problem, which ``problem`` states.

``exact`` solves it through ``hard`` and ``smooth``. ``cvxpylayers`` hands it to that library,
which also takes constraints. ``solver`` picks between the two.
"""
