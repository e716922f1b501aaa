"""L-ensembles so large that the rounding of L outweighs the I in I + L, or so uneven that it outweighs small items.

The features are turned so that column j is no larger than what is left of the j-th best item, and what is only
rounding becomes exactly zero. The columns then differ in scale alone, which harms neither a Cholesky
factorization nor Jacobi's SVD (Demmel and Veselić, 1992).
"""

import math
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.finite.features import FeatureL
from torchdpp.finite.forms import UNEVEN_COLUMNS, Eigen, Form, check_overflow
from torchdpp.numerics.derivatives import first_order_only
from torchdpp.numerics.linalg import EPS, identity_like, log_det_from_factor, on_host, solve_lower, widened


def resolved(form: Form, any_scale: bool) -> Form:
    """The form itself or, if its scales call for it, the same kernel pivoted.

    ``any_scale`` says that L will be rescaled, as at a fixed size, so that its small eigenvalues count too.
    """
    if not form.needs_pivoting(any_scale):
        return form
    result = PivotedL.of(form.factored())
    if not any_scale and result.unresolved().amax() > 1e-6:
        raise InputError(UNEVEN_COLUMNS)
    return result


class PivotedL(FeatureL):
    """L = F Fᴴ for double-precision features in that form."""

    _unresolved: Tensor | None = None
    # NumPy's eigensolver would lose the small eigenvalues.
    _small = None

    @classmethod
    def of(cls, form: Form) -> Self:
        features = widened(form.matrix)
        members, noise = on_host(features), (form.eps + 8 * EPS * math.sqrt(min(features.shape[-2:])))
        lengths, width = np.sqrt(on_host(form.reference)), min(features.shape[-2:])
        columns = np.zeros((*members.shape[:-1], width), members.dtype)
        basis, lost = np.zeros((*form.batch_shape, members.shape[-1], width), members.dtype), np.zeros(form.batch_shape)
        for at in np.ndindex(*form.batch_shape):
            lost[at] = _pivot(members[at], lengths[at], noise, columns[at], basis[at])
        rank = max(int(columns.reshape(-1, width).any(axis=0).sum()), 1)
        # To first order, L changes only with the part of the features that lies in their present span.
        turned = first_order_only(features @ features.new_tensor(basis[..., :rank]))
        result = cls(features.new_tensor(columns[..., :rank]) + (turned - turned.detach()), form.eps, form.reference)
        # Only the entries of features as they were given are each precise at their own scale.
        result._unresolved = form.reference.new_tensor(lost) if form._reference is None else None
        return result

    def needs_pivoting(self, any_scale: bool) -> bool:
        check_overflow(self.reference)
        return False

    def unresolved(self) -> Tensor:
        return self.reference.new_zeros(self.batch_shape) if self._unresolved is None else self._unresolved

    def log_total(self) -> Tensor:
        return log_det_from_factor(self._factor())

    def given(self, include: Tensor, exclude: Tensor) -> tuple[Tensor, Self]:
        log_factor, rest = super().given(include, exclude)
        result = self.of(rest)
        result._unresolved = self._unresolved
        return log_factor, result

    def expanded(self, batch_shape: torch.Size) -> Self:
        form = super().expanded(batch_shape)
        form._unresolved = self._unresolved
        return form

    def _marginal_factors(self) -> tuple[Tensor, Tensor]:
        root = solve_lower(self._factor(), self.matrix.mH).mH
        return root, root

    def _factor(self) -> Tensor:
        factor: Tensor = torch.linalg.cholesky(identity_like(self.matrix) + self.matrix.mH @ self.matrix)
        return factor

    def _eigen(self) -> Eigen:
        members, width = on_host(self.matrix), self.matrix.shape[-1]
        values = np.zeros((*self.batch_shape, width))
        vectors = values[..., None] + np.eye(width, dtype=members.dtype)
        for at in np.ndindex(*self.batch_shape):
            if rank := int(members[at].any(axis=0).sum()):
                columns = members[at][:, :rank]
                found, axes = _jacobi(columns)
                # Gradients need a vector's tiny entries in far larger columns. Inverse iteration gives their digits.
                scales = abs(columns).max(axis=0)[:, None]
                level, ratios = columns / scales.T, np.minimum(np.sqrt(found) / scales, 1)
                refined = np.linalg.solve(level.conj().T @ level, axes * (np.sqrt(found) / scales)) * ratios
                values[at][:rank], vectors[at][:rank, :rank] = found, np.where(ratios < 1e-4, refined, axes)
        return Eigen(self.reference.new_tensor(values), self.matrix.new_tensor(vectors))


# The name under which release 0.1 pickled it.
GradedL = PivotedL


def _pivot(features: np.ndarray, lengths: np.ndarray, noise: float, columns: np.ndarray, basis: np.ndarray) -> float:
    """Write the rows' coordinates (N, r) in an orthonormal basis (D, r) of them, taken largest remainder first.

    A remainder below ``noise`` times the row's length becomes zero. Returns the squared size of what went with those
    and was no rounding, since it lay in a column of small numbers.
    """
    from scipy.linalg import qr

    peaks = abs(features).max(axis=0)
    # Householder's reflections keep each column's digits if the largest come first.
    order, done, lost = np.argsort(-peaks, kind="stable"), 0, 0.0
    rest, axes = features[:, order], None
    while rest.any():
        turn, triangle, pivots = qr(rest.conj().T, mode="economic", pivoting=True)
        axes = turn if axes is None else axes @ turn
        rest = triangle[:, np.argsort(pivots)].conj().T
        rounding = np.hypot.accumulate(abs(rest[:, ::-1]), axis=1)[:, ::-1] <= noise * lengths[:, None]
        dropped = abs((rest * rounding) @ axes.conj().T)
        lost += np.square(dropped[dropped > 100 * noise * peaks[order]]).sum()
        rest[rounding] = 0
        # From the first pivot that was only rounding, the others' remainders must be pivoted again.
        count = int(np.append(rest[pivots[: len(triangle)], np.arange(len(triangle))] == 0, True).argmax())
        columns[:, done : done + count], basis[order, done : done + count] = rest[:, :count], axes[:, :count]
        rest, axes, done = rest[:, count:], axes[:, count:], done + count
    return lost


def _jacobi(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and vectors of FᴴF. Any other SVD loses the values that are small beside the largest."""
    from scipy.linalg.lapack import dgejsv

    if not np.iscomplexobj(columns):
        singular, _, right, scales, _, _ = dgejsv(columns, joba=0, jobv=1, jobr=0, jobp=0)
        return (singular * (scales[0] / scales[1])) ** 2, right
    # As a real matrix it has each vector twice, as z and as i z. Gram–Schmidt keeps one of the two.
    values, pairs = _jacobi(np.block([[columns.real, -columns.imag], [columns.imag, columns.real]]))
    rest, kept = pairs[: len(pairs) // 2] + 1j * pairs[len(pairs) // 2 :], {}
    for _ in range(len(rest)):
        best = np.linalg.norm(rest, axis=0).argmax()
        vector = kept[best] = rest[:, best] / np.linalg.norm(rest[:, best])
        rest = rest - np.outer(vector, vector.conj() @ rest)
    return values[list(kept)], np.stack(list(kept.values()), axis=1)
