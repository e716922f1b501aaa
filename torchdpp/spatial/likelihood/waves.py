"""The part of a kernel that the waves of a torus hold, and what it does within a window.

With cas = cos + sin, that part is Σ sₖ casₖ(x) casₖ(y) over whole frequencies k. Under a weight p(x), which is zero
outside the window, the waves have the Gram matrix Bₖₗ = Re p̂(k − l) − Im p̂(k + l). So det(I − pC) = det(I − S B).
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdpp.numerics.linalg import is_traced, log_det_from_factor, solve_lower
from torchdpp.numerics.memory import require_memory
from torchdpp.numerics.quadrature import contracted, product_points
from torchdpp.spatial.likelihood.base import cholesky_or_none

# The entries of B that are gathered at a time, which should fit in the processor's cache.
_CHUNK = 2**16


class Resolvent(NamedTuple):
    """The terms of C beyond the first order.

    Attributes:
        sign: Of det(I − pC). Where eigenvalues are 1 to within the error, it can be negative, together with det M.
        log_det: log |det(I − pC)| + tr pC.
        left, right: Factors (k, n) whose product leftᵀ right is CpC + CpCpC + ⋯ at the points.
    """

    sign: float
    log_det: Tensor
    left: Tensor
    right: Tensor


def ball(periods: Tensor, radius: float, mirrors: Sequence[int]) -> Tensor:
    """The whole frequencies (m, d) within the radius that are not negative along the mirrors' axes."""
    tops = [int(radius * period) for period in periods.tolist()]
    lines = [torch.arange(-top * (axis not in mirrors), top + 1).to(periods.device) for axis, top in enumerate(tops)]
    steps = product_points(lines)
    return steps[(steps / periods).norm(dim=1) <= radius]


def tapered_coefficients(
    kernel: Callable[[Tensor], Tensor], steps: Tensor, flats: Sequence[float], periods: Tensor, sharpness: float
) -> Tensor:
    """Those of a periodic kernel that equals a band-limited one out to these distances, however far it reaches.

    The kernel is faded out by a Kaiser window, from there to the period less that. Some are negative.
    """
    places, matrices = [], []
    fade = np.append(0, np.kaiser(1024, sharpness).cumsum())
    for flat, period, top in zip(flats, periods.tolist(), steps.amax(dim=0).tolist(), strict=True):
        spacing = 0.4 * period / (top + 1)
        line = spacing * np.arange((period - flat) // spacing + 1)
        weights = np.interp(line, np.linspace(flat, period - flat, len(fade)), 1 - fade / fade[-1])
        weights *= spacing / period * (1 + np.sign(line))
        waves = np.cos(np.outer(line, np.arange(top + 1)) * math.tau / period)
        places.append(periods.new_tensor(line))
        matrices.append(periods.new_tensor(weights[:, None] * waves))
    samples = kernel(product_points(places).norm(dim=1)).view([len(line) for line in places])
    return contracted(samples, matrices)[tuple(steps.abs().T)]


def resolvent(steps: Tensor, coefficients: Tensor, transform: Tensor, turns: Tensor, mirrors: list[int]) -> Resolvent:
    """From the frequencies of a :func:`ball` with their sₖ, and p̂ at twice their range.

    Args:
        turns: The points (n, d), over the periods.
        mirrors: The axes along which p is its own mirror image. Waves that are even along one do not interact with
            those that are odd, so the matrix falls into blocks.
    """
    blocks = 2 ** len(mirrors)
    copies = 12 if coefficients.requires_grad else 5
    require_memory(copies * blocks * len(steps) * (len(steps) + len(turns)), f"{blocks * len(steps):,} waves")
    order = (coefficients < 0).byte().argsort(stable=True)
    steps, coefficients = steps[order], coefficients[order]
    images = steps.repeat(blocks, 1, 1)
    flips = steps.new_tensor(list(itertools.product((1, -1), repeat=len(mirrors))))
    images[:, :, mirrors] *= flips.view(blocks, 1, len(mirrors))
    strides = steps.new_tensor([math.prod(transform.shape[axis + 1 :]) for axis in range(transform.ndim)])
    places = (images * strides).sum(dim=2).int()
    signs = reduce(torch.kron, [turns.new_tensor([[1, 1], [1, -1]])] * len(mirrors), turns.new_ones(1, 1))
    waves = ((math.tau * images.to(turns)) @ turns.T).add_(math.pi / 4).sin_()
    waves = torch.tensordot(signs * math.sqrt(2 / blocks), waves, 1)
    # A frequency on a mirror is its own image, and was counted twice.
    weights = coefficients / 2 ** (steps[:, mirrors] == 0).sum(dim=1)
    scaled, positive = weights[:, None] * waves, int((weights > 0).sum())
    gram = _minus_gram(transform, places, signs, lower=True)
    trace = -(gram.diagonal(dim1=1, dim2=2).clone() * weights).sum()
    gram.diagonal(dim1=1, dim2=2).add_(1 / weights)
    if (found := _by_cholesky(gram, waves, positive)) is not None:
        log_det, first, rest = found
        left, right = (torch.cat(own, dim=1).flatten(0, 1) for own in ((first, rest, waves), (first, -rest, -scaled)))
        return Resolvent(1.0, log_det + blocks * weights.abs().log().sum() + trace, left, right)
    del gram
    matrix = weights[:, None] * _minus_gram(transform, places, signs, lower=False)
    matrix.diagonal(dim1=1, dim2=2).add_(1)
    sign, log_det, solved = 1.0, trace, []
    for block, own in zip(matrix, scaled, strict=True):
        factor, pivots, _ = torch.linalg.lu_factor_ex(block)
        swaps = (pivots != torch.arange(1, len(block) + 1, device=block.device)).sum() + (factor.diagonal() < 0).sum()
        sign, log_det = sign * (-1) ** int(swaps), log_det + factor.diagonal().abs().log().sum()
        solved.append(torch.linalg.lu_solve(factor, pivots, own) - own)
    return Resolvent(sign, log_det, waves.flatten(0, 1), torch.cat(solved))


def _by_cholesky(matrix: Tensor, waves: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor] | None:
    """log |det A|, and U and V with wavesᵀ A⁻¹ waves = UᵀU − VᵀV, at half the cost of an LU factorization.

    It reads the lower half of A, and may overwrite it. A must be negative definite after its first ``count`` rows, and
    the result is None unless it is positive definite in those.
    """
    leading = matrix[:, :count, :count]
    in_place = count == matrix.shape[1] and not (matrix.requires_grad or is_traced(matrix))
    out = (leading, leading.new_empty(len(matrix), dtype=torch.int32)) if in_place else None
    factor, failed = torch.linalg.cholesky_ex(leading, out=out)
    if failed.any():
        return None
    first, across = solve_lower(factor, waves[:, :count]), solve_lower(factor, matrix[:, count:, :count].mT)
    if (other := cholesky_or_none(across.mT @ across - matrix[:, count:, count:])) is None:
        return None
    log_det = log_det_from_factor(factor, leading).sum() + log_det_from_factor(other).sum()
    return log_det, first, solve_lower(other, waves[:, count:] - across.mT @ first)


def _minus_gram(transform: Tensor, places: Tensor, signs: Tensor, lower: bool) -> Tensor:
    """−B (blocks, m, m), laid out by columns as LAPACK wants it. With ``lower``, the upper half may be left at zero.

    Args:
        places: (blocks, m). Of each frequency's mirror images in the flattened transform, counted from its middle.
        signs: (blocks, blocks). They combine the images into waves that are even or odd along each mirror's axis.
    """
    (blocks, count), real, imaginary = places.shape, (-transform.real).flatten(), transform.imag.flatten().contiguous()

    def part(columns: slice, rows: slice) -> Tensor:
        own, others = places[0, columns, None] + transform.numel() // 2, places[:, None, rows]
        entries = real.index_select(0, (own - others).flatten())
        if blocks < 2**transform.ndim:
            entries += imaginary.index_select(0, (own + others).flatten())
        return (signs @ entries.view(blocks, -1) if blocks > 1 else entries).view(blocks, len(own), -1)

    if transform.requires_grad:
        return part(slice(None), slice(None))
    gram, width = real.new_zeros(blocks, count, count), max(_CHUNK // (blocks * count), 1)
    for start in range(0, count, width):
        columns, rows = slice(start, start + width), slice(start * lower, None)
        gram[:, columns, rows] = part(columns, rows)
    return gram.mT
