"""A data set's features and labels, in the form that the designs work on."""

from collections.abc import Mapping, Set
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.numerics.inputs import check_finite
from torchdpp.numerics.memory import require_memory
from torchdpp.selection.inputs import real_features

_MOST_COLUMNS = 128
_SAMPLE_ROWS = 2048
_CHUNK_VALUES = 2**19
# In typical distances from the center. Outliers further out would overflow float32, and are no more informative.
_FARTHEST = 1e6


def as_features(value: Any) -> Tensor:
    """A matrix (N, D) of real numbers, in the precision and on the device that it came in."""
    features = real_features(value).detach()
    if features.ndim not in (1, 2) or not features.numel():
        hint = "; flatten each item to one row" if features.ndim > 2 else ""
        raise InputError(f"features must have shape (N, D) and not be empty, but have {tuple(features.shape)}{hint}")
    return features.reshape(len(features), -1)


def compact_points(features: Tensor) -> np.ndarray:
    """Float32 points with the features' geometry: centered, scaled as a whole, and on at most 128 principal axes.

    A design's probabilities are exact for whatever points it is given, so what is lost here biases nothing.
    """
    items, columns = features.shape
    check_finite(features, "features")
    require_memory(items * min(columns, _MOST_COLUMNS), f"comparing {items:,} items")

    rng = np.random.default_rng(0)
    sample = _halved(features[torch.from_numpy(rng.choice(items, min(items, _SAMPLE_ROWS), replace=False))])
    center = np.median(sample, axis=0)
    reach = np.abs(sample - center).max(axis=1)
    scale = np.quantile(reach[reach > 0], 0.5, method="lower") if reach.any() else 1.0

    def placed(halves: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return ((halves - center) / scale).clip(-_FARTHEST, _FARTHEST).astype(np.float32)

    axes = _principal_axes(placed(sample), rng) if columns > _MOST_COLUMNS else None
    points = np.empty((items, min(columns, _MOST_COLUMNS)), np.float32)
    step = max(_CHUNK_VALUES // columns, 1)
    for start in range(0, items, step):
        rows = placed(_halved(features[start : start + step]))
        points[start : start + step] = rows if axes is None else rows @ axes
    return points


def _halved(rows: Tensor) -> np.ndarray:
    """In float64, and halved so that no difference overflows."""
    return rows.cpu().double().numpy() / 2


def _principal_axes(sample: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """By two rounds of subspace iteration."""
    axes = rng.standard_normal((sample.shape[1], _MOST_COLUMNS), np.float32)
    for _ in range(2):
        axes = np.linalg.qr(sample.T @ (sample @ axes)).Q
    return axes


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
