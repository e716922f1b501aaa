"""Recognizing a projection K of low rank, which then needs neither a Cholesky factorization nor an eigensolver."""

import math

import numpy as np

from torchdpp.numerics.compiled import compiled

# Beyond this rank, the factorizations that it saves are quicker.
_MOST_RANK = 256
_ROWS = 64


def projection_basis(kernel: np.ndarray, noise: float) -> np.ndarray | None:
    """Orthonormal columns V (N, k) if K = V Vᴴ to within ``noise`` in the Frobenius norm, in O(N² k). Or None."""
    trace = sum(kernel.diagonal().real.tolist())
    if not 0.5 < trace < min(_MOST_RANK, len(kernel) / 2) + 0.5:
        return None
    rank = round(trace)
    # Two things that a projection satisfies. They spare other kernels the loading of Numba.
    if abs(trace - rank) > rank * noise or not abs(np.vdot(kernel[0], kernel[0]) - kernel[0, 0]) <= noise:
        return None
    basis, error = _factorize(np.ascontiguousarray(kernel), rank)
    return basis if error <= noise else None


@compiled
def _factorize(kernel: np.ndarray, rank: int) -> tuple[np.ndarray, float]:
    """A pivoted Cholesky factor, which for a projection is orthonormal, and how far it is from being both."""
    items = len(kernel)
    adjoint, left = np.empty((rank, items), kernel.dtype), np.empty(items)
    for item in range(items):
        left[item] = kernel[item, item].real
    for step in range(rank):
        pivot, row = left.argmax(), adjoint[step]
        if not left[pivot] > 0:
            return adjoint, math.inf
        row[:] = kernel[pivot]
        for earlier in range(step):
            weight = np.conj(adjoint[earlier, pivot])
            for item in range(items):
                row[item] -= weight * adjoint[earlier, item]
        scale = 1 / math.sqrt(left[pivot])
        for item in range(items):
            row[item] *= scale
            left[item] -= (row[item] * np.conj(row[item])).real
    basis = np.ascontiguousarray(np.conj(adjoint).T)
    gram, squares = adjoint @ basis, 0.0
    for i in range(rank):
        for j in range(rank):
            squares += abs(gram[i, j] - (i == j)) ** 2
    for top in range(0, items, _ROWS):
        product = basis[top : top + _ROWS] @ adjoint
        for i in range(len(product)):
            for j in range(items):
                difference = kernel[top + i, j] - product[i, j]
                squares += (difference * np.conj(difference)).real
    return basis, math.sqrt(squares)
