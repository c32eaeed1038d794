"""The solver through cvxpylayers. ``primal`` states the paper's problem and builds the layer.

``convex_band`` and ``convex_classes`` prepare its input and check its answer.
"""
