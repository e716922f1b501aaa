"""The normalizer of a Gaussian kernel under a Gaussian measure, whose spectrum is known.

Along one axis the eigenvalues are (1 − q) qʲ for j ≥ 0, so that det(I + L) is the q-Pochhammer symbol
(−c; q)∞ = ∏ (1 + c qʲ), with c = tr L · (1 − q). In more dimensions, eigenvalues multiply across the axes.
"""

import math
from collections.abc import Sequence

import numpy as np

from torchdpp.numerics.linalg import EPS
from torchdpp.numerics.memory import require_memory

_NEGLIGIBLE = -math.log(EPS)
# Eigenvalues below this are summed together, by the series of log(1 + λ). Its terms then fall below rounding.
_SMALL = 0.1
_POWERS = np.arange(1.0, 18.0)
_COEFFICIENTS = -((-1) ** _POWERS) / _POWERS


def gaussian_log_det(trace: float, ratios: Sequence[float]) -> tuple[float, float]:
    """Bounds on log det(I + L) that differ by rounding alone, from tr L and each axis's lengthscale / scale."""
    shares = [2 * ratio / (ratio + math.hypot(ratio, 2)) for ratio in ratios]
    # q = (share / ratio)², in whichever form keeps its digits.
    rates = [
        -math.log1p(-share) if share < 0.5 else 2 * math.log(ratio / share)
        for ratio, share in zip(ratios, shares, strict=True)
    ]
    largest = math.log(trace) + sum(map(math.log, shares))
    if len(rates) == 1 and (count := (max(largest, 0) + _NEGLIGIBLE) / rates[0]) < 2000:
        # A short product is quickest as it stands. What it leaves out is below rounding.
        total = float(np.add.reduce(np.log1p(np.exp(largest - rates[0] * np.arange(count + 1)))))
    else:
        total = _by_series(largest, rates)
    error = 8 * EPS * (abs(largest) + 16) * total
    return total - error, total + error


def _by_series(largest: float, rates: list[float]) -> float:
    """Σ log(1 + λ) for λ = exp(largest − Σ rateᵢ jᵢ), at a cost that grows only with the number of large ones."""
    # Σⱼ (qʲ)ᵏ for each axis and power.
    sums = -1 / np.expm1(-np.multiply.outer(rates, _POWERS))
    # Each of these stands for the eigenvalues that share its indices along the axes so far, and is their largest.
    logs, total = np.array([largest]), 0.0
    for axis, rate in enumerate(rates):
        counts = np.ceil((logs - math.log(_SMALL)) / rate).clip(min=0)
        require_memory(24 * counts.sum(), "the spectrum of the Gaussian model")
        tails = np.exp(np.multiply.outer(logs - counts * rate, _POWERS)).sum(axis=0)
        total += (tails * sums[axis:].prod(axis=0)) @ _COEFFICIENTS
        whole = counts.astype(np.int64)
        indices = np.arange(whole.sum()) - (whole.cumsum() - whole).repeat(whole)
        logs = logs.repeat(whole) - indices * rate
    return float(total + np.logaddexp(0, logs).sum())
