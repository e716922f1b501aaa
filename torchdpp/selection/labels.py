"""The classes of a data set's items, from labels of any kind."""

from collections.abc import Hashable, Iterable, Mapping, Set
from typing import Any

import numpy as np
from torch import Tensor
from typing_extensions import TypeAliasType

from torchdpp.aliases import ArrayLike
from torchdpp.errors import InputError

Labels = TypeAliasType("Labels", Iterable[Hashable] | ArrayLike)
"""Each item's class: N hashable values such as numbers or strings, or N rows such as one-hot ones.

`None` is a label like any other. NaN is refused.
"""


def class_codes(labels: Any, items: int) -> np.ndarray:
    """Each item's class as 0, 1, … in order of first appearance, so that what the classes are called is immaterial."""
    if labels is None:
        return np.zeros(items, np.int64)
    if isinstance(labels, str | bytes | Mapping | Set):
        raise InputError(f"labels must be a sequence with one label for each item, not a {type(labels).__name__}")
    if hasattr(labels, "to_numpy"):
        # Iterating over a table would give its column names.
        labels = labels.to_numpy()
    known: dict[Any, int] = {}
    try:
        values = labels.tolist() if isinstance(labels, Tensor | np.ndarray) else labels
        codes = [known.setdefault(_key(label), len(known)) for label in values]
    except TypeError as error:
        raise InputError(f"labels must be a sequence of hashable values, one for each item: {error}") from error
    if len(codes) != items:
        raise InputError(f"there are {len(codes):,} labels for {items:,} rows of features")
    for label, code in known.items():
        if _is_missing(label):
            raise InputError(f"label {codes.index(code)} is {label}; give unlabeled items a label such as -1 or None")
    return np.array(codes, np.int64)


def _key(label: Any) -> Any:
    """Tensors hash by identity, and rows (one-hot or of several labels) not at all."""
    if isinstance(label, int | str):
        return label
    if isinstance(label, Tensor | np.ndarray):
        label = label.tolist()
    return tuple(map(_key, label)) if isinstance(label, list | tuple) else label


def _is_missing(label: Any) -> bool:
    """NaN and its kin equal nothing, so each would be a class of its own."""
    try:
        return any(map(_is_missing, label)) if isinstance(label, tuple) else bool(label != label)
    except TypeError:
        return True
