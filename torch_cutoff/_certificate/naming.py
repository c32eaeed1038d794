"""Tell which names the classes have, and turn named labels into indices."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from torch_cutoff._input.arrays import Values, as_names
from torch_cutoff._input.columns import Names, plain_name
from torch_cutoff._input.labels import IGNORE
from torch_cutoff._input.unknown import Unknown


def read_names(classes: Any, count: int) -> Names:
    """``classes=``: names in order, or a mapping from indices to names such as ``id2label``."""
    if classes is None:
        return None
    if isinstance(classes, str | set | frozenset):
        raise TypeError(f"classes must list the names in order, got {classes!r}.")
    if isinstance(classes, Mapping):
        by_index = {str(index): name for index, name in classes.items()}
        if by_index.keys() != set(map(str, range(len(by_index)))):
            raise ValueError("A dict of classes must map 0, 1, 2, ... to names, as id2label does.")
        classes = [by_index[str(index)] for index in range(len(by_index))]
    names = tuple(map(plain_name, classes.tolist() if hasattr(classes, "tolist") else classes))
    if len(names) != count:
        raise ValueError(f"classes must hold {count} names for these scores, got {len(names)}.")
    return require_distinct(names, "classes")


def names_of_columns(classes: Any, count: int, columns: Names) -> Names:
    """``classes=``, or else the frame's own."""
    names = read_names(classes, count) or columns
    if names and columns and names != columns and set(names) == set(columns):
        raise ValueError(
            "classes lists the frame's columns in another order. Leave out classes, or pass "
            "frame[classes]."
        )
    return names


def require_distinct(names: Names, what: str) -> Names:
    if names is not None and len(set(names)) < len(names):
        raise ValueError(f"{what} must have distinct names, got {list(names)[:12]}.")
    return names


def as_indices(labels: Any, classes: Names) -> Values:
    """Labels that are all names of classes become indices. Other numbers are indices already."""
    are_numbers = isinstance(labels, Tensor) or np.asarray(labels).dtype.kind in "biuf"
    if are_numbers and all(isinstance(name, str) for name in classes or ()):
        return labels
    given = as_names(labels)
    distinct = set(given.ravel().tolist())
    index = {IGNORE: IGNORE} | {name: place for place, name in enumerate(classes or ())}
    unknown = [name for name in distinct if plain_name(name) not in index]
    if not unknown:
        lookup = {name: index[plain_name(name)] for name in distinct}
        return np.vectorize(lookup.__getitem__, otypes=[np.int64])(given)
    if not any(isinstance(plain_name(name), str) for name in distinct):
        return labels
    if classes is None:
        raise TypeError(
            f"labels holds names such as {unknown[0]!r}, but nothing says which column is which "
            "class. Pass classes=, in the columns' order, or scores as a data frame."
        )
    raise ValueError(
        f"labels holds {sorted(map(str, unknown))[:6]}, which are not among the classes "
        f"{list(classes)[:12]}. Pass classes=, in the columns' order, or drop those rows."
    )


def as_indices_or_unknown(
    labels: Any, classes: Names, unknown: Unknown | None
) -> tuple[Values, Unknown | None]:
    """The same, for labels that may also be unknown."""
    if unknown is None or classes is None:
        return as_indices(labels, classes), unknown
    if unknown.label in classes:
        raise ValueError(
            f"unknown_label={unknown.label!r} is one of the classes. Give unknown rows a label of "
            "their own."
        )
    indices = as_indices(labels, (*classes, unknown.label))
    return indices, unknown if indices is labels else unknown._replace(code=len(classes))


def two_names(labels: Any, pos_label: Any, classes: Names, unknown_label: Any = None) -> Names:
    """The negative class's name and the positive's, if the rows or ``classes`` tell both."""
    if pos_label is None:
        return classes
    positive = plain_name(pos_label)
    known = classes or map(plain_name, set(as_names(labels).ravel().tolist()) - {IGNORE})
    others = [name for name in known if name not in (positive, unknown_label)]
    if classes is not None and len(others) != 1:
        raise ValueError(f"pos_label must be one of the classes {classes}, got {pos_label!r}.")
    return (others[0], positive) if len(others) == 1 else None
