"""The normalizer of a Gaussian kernel under a Gaussian measure, whose spectrum is known.

Along one axis the eigenvalues are (1 − q) qʲ for j ≥ 0, so that det(I + L) is the q-Pochhammer symbol
(−c; q)∞ = ∏ (1 + c qʲ), with c = tr L · (1 − q). In more dimensions, eigenvalues multiply across the axes.
"""

import math
from collections.abc import Sequence

import numpy as np

from torchdpp.numerics.linalg import EPS
from torchdpp.numerics.memory import require_memory

# Eigenvalues below this are summed together, by the series of log(1 + λ). Its terms then fall below rounding.
_SMALL = 0.1
_POWERS = np.arange(1.0, 18.0)
_COEFFICIENTS = -((-1) ** _POWERS) / _POWERS


def gaussian_log_det(trace: float, ratios: Sequence[float]) -> tuple[float, float]:
    """Bounds on log det(I + L) that differ by rounding alone, from tr L and each axis's scale / lengthscale."""
    shares = [2 / (1 + math.hypot(1, 2 * ratio)) for ratio in ratios]
    # q = (ratio · share)², in whichever form keeps its digits.
    rates = [
        -math.log1p(-share) if share < 0.5 else -2 * math.log(ratio * share)
        for ratio, share in zip(ratios, shares, strict=True)
    ]
    # Σⱼ (qʲ)ᵏ for each axis and power.
    sums = -1 / np.expm1(-np.multiply.outer(rates, _POWERS))
    # Each of these stands for the eigenvalues that share its indices along the axes so far, and is their largest.
    logs = np.array([math.log(trace) + sum(map(math.log, shares))])
    total, size = 0.0, abs(logs[0]) + 16
    for axis, rate in enumerate(rates):
        counts = np.ceil((logs - math.log(_SMALL)) / rate).clip(min=0)
        require_memory(24 * counts.sum(), "the spectrum of the Gaussian model")
        tails = np.exp(np.multiply.outer(logs - counts * rate, _POWERS)).sum(axis=0)
        total += (tails * sums[axis:].prod(axis=0)) @ _COEFFICIENTS
        whole = counts.astype(np.int64)
        indices = np.arange(whole.sum()) - (whole.cumsum() - whole).repeat(whole)
        logs = logs.repeat(whole) - indices * rate
    total = float(total + np.logaddexp(0, logs).sum())
    error = 8 * EPS * float(size) * total
    return total - error, total + error
