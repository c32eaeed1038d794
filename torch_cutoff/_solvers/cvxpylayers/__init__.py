"""The solver through cvxpylayers. ``primal`` states the paper's problem and builds the layer.

``band``, for two classes, and ``classes``, for many, prepare its input and check its answer.
"""
