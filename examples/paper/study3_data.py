"""The data of the paper's Study III. The function needs only NumPy, so you can copy it."""

import numpy as np


def study3_data(rng: np.random.Generator, strays: int = 100) -> tuple[np.ndarray, np.ndarray]:
    """Rows of two features, and their bool labels. The true boundary is the line x2 = 5 x1.

    The first 2,000 rows lie well to either side of it. Then come ``strays`` rows of each class,
    which lie close to either side of the line x2 = 0.1 x1, and pull a plain fit off course.
    """
    inputs, labels = [], []
    for per_class, slope, distance in ((1000, 5, 5), (strays, 0.1, 1)):
        side, x1 = np.repeat([1, -1], per_class), rng.uniform(-4, 4, 2 * per_class)
        offset = side * rng.normal(distance, 1, 2 * per_class) * np.hypot(1, slope)
        inputs.append(np.c_[x1, slope * x1 + offset])
        labels.append(side > 0)
    return np.concatenate(inputs), np.concatenate(labels)
