"""A fitted estimator, with what it needs to be given new rows."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.validation import check_array


class Fitted(NamedTuple):
    """An estimator, and for a precomputed kernel, which of all the rows it was fitted on."""

    estimator: Any
    columns: np.ndarray | None = None
    width: int = 0

    def inputs(self, X: Any) -> Any:
        if self.columns is None:
            return X
        kernel = check_array(X, accept_sparse=["csr", "csc"])
        if kernel.shape[1] != self.width:
            raise ValueError(
                f"A precomputed kernel needs {self.width} columns, one for each row that was "
                f"given to fit, got {kernel.shape[1]}."
            )
        return kernel[:, self.columns]
