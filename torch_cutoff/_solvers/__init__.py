"""Pure tensor functions that solve the paper's problem.

``exact`` solves it by order statistics and root finding, on any device. ``cvxpylayers`` states it
as a convex program, which also takes constraints. The other files are what both share.
"""
