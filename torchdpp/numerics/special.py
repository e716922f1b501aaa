"""Bessel functions from SciPy, scaled to be one at zero, with gradients to the argument and to the order.

The scaling cancels what overflows. Derivatives in the argument are exact; those in the order are central
differences, good to about 1e-8. Both can be differentiated again. SciPy is imported on first use, since it sets
warning filters.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.polynomial import Polynomial
from torch import Tensor

_STEP = 1e-4
# From these orders on, Debye's expansions reach rounding error.
_LARGE_K, _LARGE_J = 20.0, 200.0


def log_gamma_ratio(z: Tensor, shift: float) -> Tensor:
    """log Γ(z + shift) − log Γ(z) for one z, with no loss of digits when it is large."""
    if z < 200:
        return (z + shift).lgamma() - z.lgamma()

    def correction(t: Tensor) -> Tensor:
        return 1 / (12 * t) - (1 / t) ** 3 / 360

    return (z - 0.5) * (shift / z).log1p() + shift * ((z + shift).log() - 1) + correction(z + shift) - correction(z)


@cache
def _debye_polynomials() -> list[Polynomial]:
    """u₀ … u₁₁ of DLMF 10.41.9."""
    terms = [Polynomial([1.0])]
    for _ in range(11):
        terms.append(
            Polynomial([0, 0, 0.5, 0, -0.5]) * terms[-1].deriv() + (Polynomial([1, 0, -5]) * terms[-1]).integ() / 8
        )
    return terms


def _debye(order: float, squares: np.ndarray) -> np.ndarray:
    """The logarithm of scaled K (for −order, and squares (x / order)²) or J (for order, and their negatives)."""
    series = Polynomial([0.0])
    for term in reversed(_debye_polynomials()):
        series = series / order + term
    root = np.sqrt(1 + squares)
    excess = squares / (1 + root)
    result: np.ndarray = order * (excess - np.log1p(excess / 2)) + np.log(series(1 / root) / series(1.0) / root**0.5)
    return result


def _log_scaled_k(order: float, x: np.ndarray) -> np.ndarray:
    from scipy import special

    if order >= _LARGE_K:
        return _debye(-order, np.minimum(x / order, 1e150) ** 2)
    # SciPy gives up on large arguments, where the result has long been below the least float.
    near = np.minimum(x, 1e8)
    if order in (0.5, 1.5, 2.5):
        return np.asarray(np.log1p(near * (order > 1) + near**2 / 3 * (order > 2)) - x)
    with np.errstate(all="ignore"):
        bessel = special.k1e(near) if order == 1 else special.kve(order, near)
        logs = np.log(bessel * (near / 2) ** order * (2 / math.gamma(order))) - x
    return np.where(np.isfinite(logs), np.minimum(logs, 0), 0.0)


def scaled_j_array(order: float, x: np.ndarray) -> np.ndarray:
    """:func:`scaled_bessel_j` for NumPy."""
    from scipy import special

    if order in (-0.5, 0):
        return np.asarray(np.cos(x) if order else special.j0(x))
    if order in (0.5, 1):
        x = np.maximum(x, 1e-30)
        return np.asarray((2 * special.j1(x) if order == 1 else np.sin(x)) / x)
    result = np.empty_like(x)
    near = x < (order / 2 if order >= _LARGE_J else 2 * math.sqrt(order + 1))
    if order >= _LARGE_J:
        result[near] = np.exp(_debye(order, -((x[near] / order) ** 2)))
    else:
        squares, total = x[near] ** 2 / 4, np.ones(int(near.sum()))
        for k in range(18, 0, -1):
            total = 1 - total * squares / (k * (order + k))
        result[near] = total
    far = x[~near]
    bessel = (
        (np.sin(far) / far - np.cos(far)) * np.sqrt(2 / (math.pi * far)) if order == 1.5 else special.jv(order, far)
    )
    with np.errstate(divide="ignore"):
        logs = math.lgamma(order + 1) + order * np.log(2 / far) + np.log(np.abs(bessel))
    result[~near] = np.sign(bessel) * np.exp(logs)
    return result


class _Special(torch.autograd.Function):
    """A NumPy function of one order and many arguments, given with its slope in the argument."""

    @staticmethod
    def forward(ctx: Any, order: Tensor, x: Tensor, function: Any, slope: Any, offset: float) -> Tensor:
        values = function(order.item(), x.detach().cpu().numpy().ravel())
        result = torch.from_numpy(values).reshape(x.shape).to(x.device)
        ctx.save_for_backward(order, x, result)
        ctx.rules = function, slope, offset
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        order, x, result = ctx.saved_tensors
        by_order = by_x = None
        if ctx.needs_input_grad[0]:
            step = _STEP * (abs(order.item()) + ctx.rules[2])
            above, below = (_apply(order + shift, x, *ctx.rules) for shift in (step, -step))
            by_order = (grad * (above - below)).sum() / (2 * step)
        if ctx.needs_input_grad[1]:
            by_x = grad * ctx.rules[1](order, x, result)
        return by_order, by_x, None, None, None


_apply: Callable[..., Tensor] = _Special.apply


def _log_k_array(order: float, x: np.ndarray) -> np.ndarray:
    from scipy import special

    return np.asarray(np.log(special.kve(order, np.clip(x, 1e-150, 1e8))) - x)


def _log_k_slope(order: Tensor, x: Tensor, value: Tensor) -> Tensor:
    return -(_log_k(order - 1, x) - value).exp() - order / x


def _log_k(order: Tensor, x: Tensor) -> Tensor:
    return _apply(order, x, _log_k_array, _log_k_slope, 1.0)


def _log_scaled_k_slope(order: Tensor, x: Tensor, value: Tensor) -> Tensor:
    if order > 1.25:
        return -x / (2 * (order - 1)) * (log_scaled_bessel_k(order - 1, x) - value).exp()
    # A cusp at zero counts as flat: the distance of a point from itself never changes.
    safe = torch.where(x > 0, x.clamp(1e-150, 1e8), 1.0)
    return torch.where(x > 0, -(_log_k(order - 1, safe) - _log_k(order, safe)).exp(), 0.0)


def log_scaled_bessel_k(order: Tensor, x: Tensor) -> Tensor:
    """log(2¹⁻ᵛ xᵛ Kᵥ(x) / Γ(ν)), the logarithm of Matérn's correlation, for one ν > 0 and float64 x ≥ 0."""
    return _apply(order, x, _log_scaled_k, _log_scaled_k_slope, 0.0)


def _scaled_j_slope(order: Tensor, x: Tensor, value: Tensor) -> Tensor:
    return -x / (2 * (order + 1)) * scaled_bessel_j(order + 1, x)


def scaled_bessel_j(order: Tensor, x: Tensor) -> Tensor:
    """Γ(a + 1) (2 / x)ᵃ Jₐ(x), for one a ≥ −½ and float64 x ≥ 0."""
    return _apply(order, x, scaled_j_array, _scaled_j_slope, 1.0)
