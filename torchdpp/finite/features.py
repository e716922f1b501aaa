"""L = F Fᴴ, worked through F (..., N, D) alone. QR factorizations keep its condition number from being squared."""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchdpp.finite.forms import Eigen, Form, check_overflow, inverse_root, is_uneven, padded_indices
from torchdpp.finite.greedy import picks_from_features
from torchdpp.numerics.caching import cached
from torchdpp.numerics.linalg import (
    EPS,
    hermitian_part,
    identity_like,
    is_traced,
    log_det,
    log_det_from_factor,
    on_host,
    smaller_gram,
    widened,
)
from torchdpp.numerics.memory import require_memory
from torchdpp.numerics.threads import TINY_FOR_EIGH, unthreaded_if_small

_CHUNK_ROWS, _FEW_ENTRIES, _MANY_ENTRIES = 2**15, 2**12, 2**20
# Features are well conditioned if the least eigenvalue of their Gram matrix is above this share of the largest.
_LEAST_SHARE = 1e-5
# What rounding may add to the log-normalizer, however precise the features are.
_LOG_ERROR = 1e-11
# Up to this trace, a QR factorization moves no probability by more than 1e-8.
_MOST_PLAIN = 1e14
# Below this share of the trace, an SVD leaves an eigenvector too few digits.
_LEAST_RESOLVED = 1e-18
# The expected number of items that rounding may add to a draw, or take from it.
_NEGLIGIBLE = 1e-6


class FeatureL(Form):
    is_factored = True

    def log_weight(self, members: Tensor, masks: Tensor) -> Tensor:
        too_large = masks.sum(dim=-1) > self.matrix.shape[-1]
        indices, valid = padded_indices(masks & ~too_large[:, None])
        require_memory(
            4 * indices.numel() * (self.matrix.shape[-1] + indices.shape[1]), f"scoring {len(masks):,} subsets"
        )
        where = members[:, None], indices
        rows = widened(self.matrix.reshape(-1, *self.matrix.shape[-2:])[where])
        log_det, _, _ = self._orthogonalize(rows, valid, self.reference.reshape(-1, self.items)[where])
        return log_det.masked_fill(too_large, -torch.inf)

    def scoring_entries(self, size: int) -> int:
        return super().scoring_entries(size) + size * self.matrix.shape[-1]

    def log_total(self) -> Tensor:
        features = widened(self.matrix)
        # The Gram matrix is several times faster than QR, but its rounding is EPS times its trace. A transform such as
        # vmap cannot branch on that.
        if is_traced(features) or not (EPS * self.reference.sum(dim=-1) <= max(self.eps / 64, _LOG_ERROR)).all():
            return log_det_from_factor(_stacked_qr(features.mH if self._is_wide() else features)[2])
        gram = smaller_gram(features)
        return log_det(identity_like(gram) + gram)

    def inclusion(self) -> Tensor:
        left, right = self._marginal_factors()
        return (left * right.conj()).real.sum(dim=-1)

    def inclusion_at(self, size: Tensor | int) -> Tensor:
        return self.spectrum().inclusion(size, widened(self.matrix) @ self.eigen.vectors, dual=True)

    def marginal_kernel(self) -> Tensor:
        self._require_square(3)
        left, right = self._marginal_factors()
        return hermitian_part(left @ right.mH)

    def likelihood_kernel(self) -> Tensor:
        self._require_square(1.5)
        return widened(self.matrix) @ widened(self.matrix).mH

    def given(self, include: Tensor, exclude: Tensor) -> tuple[Tensor, Self]:
        features, reference, others = widened(self.matrix), self.reference, ~(include | exclude)
        log_factor, too_large = features.real.new_zeros(self.batch_shape), include.sum(dim=-1) > features.shape[-1]
        if (include := include & ~too_large[..., None]).any():
            indices, valid = self._picked(include)
            own, rows = reference.gather(-1, indices), features.take_along_dim(indices[..., None], dim=-2)
            log_factor, basis, triangle = self._orthogonalize(rows, valid, own)
            along = features @ basis
            features = features - along @ basis.mH
            coefficients = torch.linalg.solve_triangular(triangle.detach(), along.detach().mH, upper=True)
            reference = reference + (own.sqrt()[..., None] * coefficients.abs()).square().sum(dim=-2)
        rest = type(self)(features * others[..., None], self.eps, reference * others)
        return log_factor.masked_fill(too_large, -torch.inf), rest

    def scaled(self, scale: Tensor) -> Self:
        form = type(self)(widened(self.matrix) * scale.sqrt()[..., None], self.eps, self.reference * scale.detach())
        form.eigen = Eigen(self.eigen.values * scale.detach(), self.eigen.vectors)
        return form

    def greedy_picks(self, matrix: Tensor, k: int, free: Tensor) -> tuple[Tensor, Tensor]:
        return picks_from_features(matrix, self.eps, self._reference, k, free)

    def needs_pivoting(self, any_scale: bool) -> bool:
        large = not self.is_moderate
        if not large and (not any_scale or self._small_eigen is not None):
            return False
        self.check_finite()
        check_overflow(self.reference)
        values, trace = self.eigen.values.detach(), self.reference.sum(dim=-1, keepdim=True)
        # A gradient loses twice the digits that an eigenvector does.
        sound = values > max(1e-11 if self.matrix.requires_grad else _LEAST_RESOLVED, 1e4 * self.eps**2) * trace
        if large and not any_scale:
            if (trace > _MOST_PLAIN).any() and (self._is_wide() or not (values > 1e-12 * trace).all()):
                return True
            with torch.no_grad():
                if not values.all() and ((self._unclean_eigen.values - values).sum(dim=-1) > _NEGLIGIBLE).any():
                    return True
        if sound.all():
            return False
        if ((values > 0) & (values < _LEAST_RESOLVED * trace)).any():
            return True
        if not is_uneven(self.reference, 1e-3).any():
            return False
        # What is rounding beside the largest item may be all that there is of a small one.
        roots = inverse_root(self.reference)[..., None].split(_CHUNK_ROWS, dim=-2)
        leveled = torch.linalg.svdvals(_triangle(map(torch.mul, _chunks(self.matrix.detach()), roots)))
        return bool((~sound & (leveled > (self.eps + 8 * EPS) * math.sqrt(self.items))).any())

    def unresolved(self) -> Tensor:
        if self._reference is not None or self.eigen.values.all():
            return super().unresolved()
        columns = sum(torch.linalg.vector_norm(rows, dim=-2).square() for rows in _chunks(self.matrix.detach()))
        return (columns * (columns < 4 * self._noise())).sum(dim=-1)

    def eigenvectors(self) -> np.ndarray:
        values, vectors = self.host_eigen
        if np.count_nonzero(values) < len(values):
            values, vectors = values[values > 0], vectors[:, values > 0]
        if self._small is not None:
            return self._small @ (vectors / np.sqrt(values))
        whitener = torch.from_numpy(vectors / np.sqrt(values))
        result = whitener.new_empty(self.items, whitener.shape[1])
        for rows, out in zip(self.matrix.split(_CHUNK_ROWS), result.split(_CHUNK_ROWS), strict=True):
            torch.mm(widened(rows), whitener, out=out)
        return result.numpy()

    @cached
    def host_eigen(self) -> tuple[np.ndarray, np.ndarray]:
        with unthreaded_if_small(self.matrix.numel()):
            return self._small_eigen or super().host_eigen

    @cached
    def _small_eigen(self) -> tuple[np.ndarray, np.ndarray] | None:
        """``eigen`` by NumPy, for few features that are well conditioned and far from overflow, of which it warns."""
        rows = self._small
        if rows is None or self._reference is not None or not np.vdot(rows, rows).real < 1e300:
            return None
        with unthreaded_if_small(rows.shape[1] ** 2, TINY_FOR_EIGH):
            values, vectors = np.linalg.eigh(rows.conj().T @ rows)
        return (values[::-1], vectors[:, ::-1]) if values.item(0) > _LEAST_SHARE * values.item(-1) else None

    @cached
    def _small(self) -> np.ndarray | None:
        """The features, if they are so few that NumPy's lighter calls decide the time."""
        few = self.matrix.numel() <= _FEW_ENTRIES and not self._is_wide()
        return on_host(widened(self.matrix)) if few and self.is_plain else None

    @cached
    def is_moderate(self) -> bool:
        """A quick yes, from one pass over the features, that they are finite and their rounding is far below 1."""
        trace = min(_MOST_PLAIN, _NEGLIGIBLE / self.eps**2)
        try:
            if self._reference is not None:
                return bool((self._reference.sum(dim=-1) <= trace).all())
            if self._small is not None:
                total = np.vdot(self._small, self._small).real
            else:
                total = _squared_norm(self.matrix.detach())
        except RuntimeError:
            # Under vmap, nothing can depend on values.
            return True
        self.known_finite |= bool(total <= trace)
        return bool(total <= trace)

    def _require_square(self, copies: float) -> None:
        entries = self.batch_shape.numel() * self.items**2 * (1 + self.matrix.is_complex())
        require_memory(copies * entries, f"the N × N kernel of {self.items:,} items")

    def _noise(self) -> Tensor:
        return (self.eps + 8 * EPS) ** 2 * self.reference.sum(dim=-1, keepdim=True)

    def _is_wide(self) -> bool:
        return self.matrix.shape[-1] > self.items

    def _marginal_factors(self) -> tuple[Tensor, Tensor]:
        """K = left · rightᴴ."""
        features = widened(self.matrix)
        if not self._is_wide():
            top, _, _ = _stacked_qr(features)
            return top, top
        top, bottom, _ = _stacked_qr(features.mH)
        return features @ top, bottom

    def _orthogonalize(self, rows: Tensor, valid: Tensor, reference: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """log det(rows · rowsᴴ) over the valid rows, with their QR factors; −inf if they are dependent.

        Padding, and all rows of a dependent set, become unit vectors of their own. So gradients stay finite.
        """

        def padded(rows: Tensor, valid: Tensor) -> Tensor:
            return torch.cat([rows * valid[..., None], torch.diag_embed(~valid).to(rows.dtype)], dim=-1)

        # The square of a tiny row underflows, and its largest entry stands in.
        lengths = reference.sqrt().maximum(rows.detach().abs().amax(dim=-1)).clamp_min(1e-307)
        smallest = torch.linalg.svdvals(padded(rows.detach() / lengths[..., None], valid))[..., -1]
        dependent = smallest <= self.eps + 8 * EPS * math.sqrt(rows.shape[-2])
        basis, triangle = torch.linalg.qr(padded(rows, valid & ~dependent[..., None]).mH)
        log_det = log_det_from_factor(triangle).masked_fill(dependent, -torch.inf)
        return log_det, basis[..., : rows.shape[-1], :], triangle

    def _diagonal(self, matrix: Tensor) -> Tensor:
        return torch.cat([torch.linalg.vector_norm(rows, dim=-1).square() for rows in _chunks(matrix)], dim=-1)

    def _eigen(self) -> Eigen:
        if self._small_eigen is not None:
            return Eigen(*(torch.from_numpy(part.copy()) for part in self._small_eigen))
        values, vectors = self._unclean_eigen
        return Eigen(values * (values > self._noise()), vectors)

    @cached
    def _unclean_eigen(self) -> Eigen:
        if not self._is_wide():
            # The Gram matrix is several times faster than QR, and as good if the features are well conditioned.
            values, vectors = torch.linalg.eigh(sum(rows.mH @ rows for rows in _chunks(self.matrix)))
            if (values[..., :1] > _LEAST_SHARE * values[..., -1:]).all():
                return Eigen(values.flip(-1), vectors.flip(-1))
        _, singular, vectors = torch.linalg.svd(_triangle(_chunks(self.matrix)), full_matrices=False)
        return Eigen(singular.square(), vectors.mH.resolve_conj())

    def _input_eps(self, eps: float) -> float:
        # Half-precision features are taken at their word: their rank is not what rounding blurs.
        return min(eps, 2.0**-23)

    def _in_eigenbasis(self) -> Tensor:
        rotated = widened(self.matrix) @ self.eigen.vectors
        return rotated.mH @ rotated


def _squared_norm(matrix: Tensor) -> float:
    """With no copy. The inner product is twice as fast on a large matrix, but waits for BLAS's threads."""
    if matrix.numel() > _MANY_ENTRIES and matrix.is_contiguous() and matrix.dtype in (torch.float32, torch.float64):
        return torch.dot(matrix.view(-1), matrix.view(-1)).item()
    return torch.linalg.vector_norm(matrix).double().square().item()


def _chunks(matrix: Tensor) -> Iterator[Tensor]:
    return map(widened, matrix.split(_CHUNK_ROWS, dim=-2) if matrix.shape[-2] > _CHUNK_ROWS else [matrix])


def _triangle(chunks: Iterator[Tensor]) -> Tensor:
    """R of the QR factorization of the stacked chunks."""
    triangle = torch.linalg.qr(next(chunks), mode="r").R
    for rows in chunks:
        triangle = torch.linalg.qr(torch.cat([triangle, rows], dim=-2), mode="r").R
    return triangle


def _stacked_qr(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The QR factorization of the matrix above I, with Q in its two parts. RᴴR = I + matrixᴴ · matrix."""
    rows, identity = matrix.shape[-2], identity_like(matrix).expand(*matrix.shape[:-2], -1, -1)
    basis, triangle = torch.linalg.qr(torch.cat([matrix, identity], dim=-2))
    return basis[..., :rows, :], basis[..., rows:, :], triangle
