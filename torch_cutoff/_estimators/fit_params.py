"""The keywords of ``fit``: which go to the estimator, and which weigh the calibration rows."""

from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.utils import _safe_indexing
from sklearn.utils.metadata_routing import process_routing


def is_weight(name: str) -> bool:
    """A pipeline's steps take theirs as ``step__sample_weight``."""
    return name.rpartition("__")[2] == "sample_weight"


def calibration_weight(params: dict[str, Any], size: int) -> np.ndarray | None:
    given = {name: np.asarray(w) for name, w in params.items() if is_weight(name) and w is not None}
    if not given:
        return None
    weight, *others = given.values()
    if any(not np.array_equal(weight, other) for other in others):
        raise ValueError(
            f"{' and '.join(given)} differ, so it is not clear which should weigh the calibration "
            "rows. Give every step the same weights."
        )
    if weight.shape != (size,):
        raise ValueError(f"sample_weight must weigh each of {size} rows, got shape {weight.shape}.")
    return weight


def routed_params(router: Any, params: dict[str, Any]) -> dict[str, Any]:
    """Under metadata routing, those that the estimator asks for. One that has not said gets all."""
    if not get_config()["enable_metadata_routing"]:
        return params
    try:
        return dict(process_routing(router, "fit", **params).estimator.fit)
    except (UnsetMetadataPassedError, TypeError):
        return params


def params_for(rows: np.ndarray, params: dict[str, Any], size: int) -> dict[str, Any]:
    """Cut those with a value for each of ``size`` rows. Others, like ``eval_set``, stay whole."""

    def has_rows(value: Any) -> bool:
        if isinstance(value, list | tuple | range):
            return len(value) == size
        return tuple(getattr(value, "shape", ()))[:1] == (size,)

    return {
        name: _safe_indexing(value, rows) if has_rows(value) else value
        for name, value in params.items()
    }
