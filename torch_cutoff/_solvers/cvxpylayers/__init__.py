"""The paper's linear program as a cvxpylayers layer, and how this folder restates it."""

import cvxpy as cp
import numpy as np
from cvxpylayers.torch import CvxpyLayer


def papers_layer(y: np.ndarray, gamma: float) -> CvxpyLayer:
    """For labels y of -1 and +1, it maps the scores r to the band's centre c and half-width d."""
    r = cp.Parameter(len(y))
    c, d = cp.Variable(), cp.Variable()
    xi = cp.Variable(len(y))  # how far each row lies outside the band, on the wrong side

    objective = cp.Minimize(d + gamma * cp.sum(xi))
    constraints = [
        d >= 0,
        xi >= 0,
        -cp.multiply(y, r - c) - d <= xi,
    ]
    return CvxpyLayer(cp.Problem(objective, constraints), parameters=[r], variables=[c, d])


# That is the whole idea, and a test holds ``CutoffLayer`` equal to it. A training loop needs more,
# so the other files restate it:
#
# - Labels, weights and gamma change with every batch, and compiling is slow. So they are parameters
#   too, and each compiled program is kept.
# - The optimum is often flat. An interior-point solver then returns its middle, with a misleading
#   gradient. ``hard_band`` tilts the program so that it has one optimum, the narrowest, and
#   measures the scores from the edges so that outliers cost no precision. ``hard_classes`` does the
#   same for many classes.
# - The memory of cvxpylayers grows with the square of the rows. In a large batch, ``bins`` merges
#   the rows that lie far from an edge, which leaves the optimum where it is.
# - A smooth hinge would take two exponential cones for each row, which is slow, and fails where the
#   band lies far from the scores. ``newton`` hands over a quadratic program in the edges alone.
#
# ``solve`` is the way in. ``constraints`` reads the user's constraints, ``running`` calls
# cvxpylayers, and ``projection`` serves certificates.
