"""The shortest way to the compiled loop, for the plainest call: CPU arrays of matching shapes, and the cosine.

On a thousand items the loop takes less time than the few dozen small tensor operations of the general way. This one
judges nothing: whatever is unusual or wrong, it declines.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdpp.selection.features import feature_noise
from torchdpp.selection.lazy import lazy_greedy, unit_scales
from torchdpp.selection.lists import TIE
from torchdpp.selection.result import Selection

_NOISE = {np.dtype(kind): feature_noise(float(np.finfo(kind).eps)) for kind in ("float32", "float64")}
# Twice this still fits float32.
_LARGEST_KEY = 1e38
_SHARED_DTYPES = (torch.float32, torch.float64, torch.bool)


def plain_selection(features: Any, k: int, log_quality: Any, mask: Any, window: int | None) -> Selection | None:
    """What ``select`` returns, or None."""
    rows = _array(features)
    if rows is None or rows.dtype not in _NOISE or rows.ndim < 2 or not rows.flags.carray or not rows.size:
        return None
    *batch, items, dim = rows.shape
    if not 0 < k <= min(items, dim if window is None or window >= dim else items):
        return None
    shape, dtype, count = rows.shape[:-1], rows.dtype, math.prod(batch)
    weights = np.zeros(shape)
    if log_quality is not None:
        quality = _array(log_quality)
        if quality is None or quality.dtype not in _NOISE or quality.shape != shape:
            return None
        weights[...], dtype = quality, np.promote_types(dtype, quality.dtype)
    real = None if mask is None else _array(mask)
    if mask is not None:
        if real is None or real.dtype != bool or real.shape != shape:
            return None
        weights[~real] = -np.inf
    # These searches cost a fraction of NumPy's reductions. NaN counts as the largest.
    if not weights.item(weights.argmax()) < _LARGEST_KEY:
        return None
    scales = unit_scales(rows.reshape(-1, dim))
    if np.count_nonzero(scales) < len(scales) and (real is None or not scales[real.ravel()].all()):
        return None
    picks, keys = np.empty((count, k), dtype=np.int64), np.empty((count, k))
    lists = np.arange(count), weights.reshape(count, items), np.full((count, items), _NOISE[rows.dtype])
    features = rows.reshape(count, items, dim), scales.reshape(count, items)
    if (
        not lazy_greedy(*features, *lists, picks, keys, min(window or k, k), TIE)
        or keys.item(keys.argmin()) < -_LARGEST_KEY
    ):
        return None
    gains = (2 * keys).astype(dtype)
    return Selection(torch.from_numpy(picks.reshape(*batch, k)), torch.from_numpy(gains.reshape(*batch, k)))


def _array(value: Any) -> np.ndarray | None:
    if type(value) is np.ndarray:
        return value
    if isinstance(value, Tensor) and value.is_cpu and value.dtype in _SHARED_DTYPES and value.layout == torch.strided:
        return value.numpy(force=True)
    return None
