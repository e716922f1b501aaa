"""Dense kernels: L, under which a subset A weighs det L_A, and K, under which it weighs |det(K − I_Ā)|."""

import math
from contextlib import suppress
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.finite.checks import check_kernel_matrix, member_name, rounding_share
from torchdpp.finite.features import FeatureL
from torchdpp.finite.forms import Eigen, Form, Values, check_overflow, inverse_root, is_uneven, padded_indices
from torchdpp.finite.greedy import picks_from_matrix, picks_from_spectrum
from torchdpp.finite.projection import projection_basis
from torchdpp.finite.spectrum import Spectrum
from torchdpp.numerics.caching import cached
from torchdpp.numerics.derivatives import first_order_only
from torchdpp.numerics.linalg import (
    EPS,
    hermitian_part,
    identity_like,
    is_traced,
    log_det_from_factor,
    on_host,
    widened,
)
from torchdpp.numerics.memory import require_memory
from torchdpp.numerics.threads import SMALL_ENTRIES, TINY_FOR_EIGH, unthreaded_if_small
from torchdpp.sampling.finite.sequential import SequentialSampler
from torchdpp.sampling.finite.thinning import EnsembleThinning, MarginalThinning

# The precision of a kernel that took a few steps in float64 to make.
_DOUBLE = 4 * EPS
# Up to this many items, an eigendecomposition costs about what the checks and thinning's set-up in PyTorch do.
FEW_ITEMS = 128
# Up to this diagonal of L, float64's rounding is below 1e-7 of the I in I + L.
_MOST_PLAIN = 1e8


class _Dense(Form):
    def inclusion_at(self, size: Tensor | int) -> Tensor:
        return self.spectrum().inclusion(size, self.eigen.vectors, dual=False)

    def eigenvectors(self) -> np.ndarray:
        values, vectors = self.host_eigen
        return vectors if np.count_nonzero(values) == len(values) else vectors.compress(values > 0, axis=1)

    def cleaned(self) -> Self:
        if self.eps <= _DOUBLE:
            return self
        (values, vectors), matrix = self.eigen, self._whole()
        rebuilt = self._rebuilt(vectors * values[..., None, :]).detach()
        # Gradients pass as if nothing had been removed.
        form = type(self)(rebuilt + (matrix - matrix.detach()), _DOUBLE, self.reference)
        form.eigen = self.eigen
        return form

    def validate(self, name: str, decompose: bool = False) -> None:
        """Refuse what is no kernel. ``decompose`` says that the eigenvalues are needed anyway."""
        with unthreaded_if_small(self.matrix.numel()):
            if not self._plainly_valid(decompose):
                check_kernel_matrix(self.matrix, name, self.is_marginal)
        self.known_finite = True

    def _plainly_valid(self, decompose: bool) -> bool:
        """A quick yes from the eigenvalues: they pass the check even with the slack of the least diagonal entry."""
        if not (decompose or self.items <= FEW_ITEMS) or self._host_eigh is None:
            return False
        share, matrix, (values, _) = rounding_share(self.matrix), self._host_matrix, self._host_eigh
        slack, most = share * self.extremes[0], 1 + share if self.is_marginal else math.inf
        return bool(-slack < values[0] and values[-1] < most and abs(matrix - matrix.conj().T).max() < slack)

    def is_noisy(self) -> bool:
        return self.eps * math.sqrt(self.items) * self.extremes[1] > 3e-4

    @cached
    def extremes(self) -> tuple[float, float]:
        """The least and the largest ``reference`` of the whole batch."""
        if self._reference is None and self.is_plain and self.items <= FEW_ITEMS:
            sizes = list(map(abs, self._host_matrix.diagonal().tolist()))
            return min(sizes), max(sizes)
        reference = on_host(self.reference)
        return float(reference.min(initial=np.inf)), float(reference.max(initial=0))

    def _diagonal_noise(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        """The diagonals (B, N) of its flattened batch, and the share of each entry that may be rounding."""
        diagonal = widened(matrix.diagonal(dim1=-2, dim2=-1)).real
        return diagonal, (4 * self.eps + 16 * EPS) * self.reference.reshape(diagonal.shape) / diagonal.clamp_min(0)

    def _rebuilt(self, left: Tensor) -> Tensor:
        """``left`` times the eigenvectors' adjoint. Items that cannot occur keep rows of exact zeros."""
        present = self.reference > 0
        return left @ self.eigen.vectors.mH * (present[..., :, None] & present[..., None, :])

    def _whole(self) -> Tensor:
        return hermitian_part(widened(self.matrix))

    def _diagonal(self, matrix: Tensor) -> Tensor:
        return widened(matrix.diagonal(dim1=-2, dim2=-1)).abs()

    def _in_eigenbasis(self) -> Tensor:
        return self.eigen.vectors.mH @ self._whole() @ self.eigen.vectors

    def _noise(self, top: Any, reference: Any) -> Any:
        """How far rounding, of the input and in the eigensolver, may have moved eigenvalues of at most this size."""
        return math.sqrt(self.items) * (2 * self.eps * reference + 8 * EPS * top)

    @cached
    def _host_matrix(self) -> np.ndarray:
        """For small kernels only, since in single precision it is a copy."""
        return on_host(widened(self.matrix))

    @cached
    def _host_eigh(self) -> tuple[np.ndarray, np.ndarray] | None:
        """NumPy's decomposition of a small plain kernel, unless it is near an overflow, of which NumPy would warn."""
        if not self.is_plain or (entries := self.matrix.numel()) > SMALL_ENTRIES:
            return None
        with unthreaded_if_small(entries, TINY_FOR_EIGH):
            if not math.isfinite(np.vdot(matrix := self._host_matrix, matrix).real):
                return None
            # On one thread of an AMD processor, OpenBLAS takes about half of MKL's time for this.
            return np.linalg.eigh((matrix + matrix.conj().T) * 0.5)

    def _decomposed(self) -> tuple[Any, Any, Any]:
        """The eigenvalues as they are found, the eigenvectors, and the noise of the values, in NumPy or PyTorch."""
        if self._host_eigh is not None:
            values, vectors = self._host_eigh
            return values, vectors, self._noise(max(-values.item(0), values.item(-1)), self.extremes[1])
        found, axes = torch.linalg.eigh(self._whole())
        largest = self.reference.amax(dim=-1, keepdim=True)
        return found, axes, self._noise(found.abs().amax(dim=-1, keepdim=True), largest)

    def _denoised(self, values: Values, noise: Any) -> Values:
        cleaned: Values = values * (values > noise)
        if self.is_marginal:
            cleaned[values >= 1 - noise - 4 * self.eps] = 1
        return cleaned

    def _is_even(self) -> bool:
        """Whether the items' scales are so alike that one decomposition serves them all."""
        return self.is_marginal or self.extremes[0] >= 1e-3 * self.extremes[1]

    @cached
    def host_eigen(self) -> tuple[np.ndarray, np.ndarray]:
        if self._reference is None and self._host_eigh is not None and self._is_even():
            # The way through tensors and back would be a tenth of a small first draw.
            values, vectors, noise = self._decomposed()
            return self._denoised(values, noise), vectors
        return super().host_eigen

    def _log_abs_det(self, block: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
        """log |det| of Hermitian blocks, −inf for those that are singular to the kernel's precision.

        Also the blocks divided by the roots of ``reference`` on both sides, so that no item's scale sways a pivot, and
        with I in place of the singular ones, which keeps the gradients of a batch finite.
        """
        root = inverse_root(reference)
        block = block * root[..., :, None] * root[..., None, :]
        values = torch.linalg.eigvalsh(block.detach()).abs()
        noise = 4 * self.eps + 8 * EPS * (block.shape[-1] + values.amax(dim=-1, keepdim=True))
        singular = (values <= noise).any(dim=-1)
        block = torch.where(singular[..., None, None], identity_like(block), block)
        value = torch.linalg.slogdet(block).logabsdet + reference.log().sum(dim=-1)
        return value.masked_fill(singular, -torch.inf), block

    def _eliminate(self, present: Tensor, absent: Tensor, others: Tensor) -> tuple[Tensor, Self]:
        """The determinant and the Schur complement of the block on these items, less one for each absent item."""
        matrix, pivots = self._whole(), present | absent
        log_factor, reference = matrix.real.new_zeros(self.batch_shape), self.reference
        if pivots.any():
            indices, valid = self._picked(pivots)
            is_present = present.expand_as(reference).gather(-1, indices) & valid
            rows = matrix.take_along_dim(indices[..., None], dim=-2) * valid[..., None]
            own = torch.where(is_present, reference.gather(-1, indices), 1.0)
            # Padding, like an absent item, gets −1 on the diagonal, and has no other entry.
            block = rows.take_along_dim(indices[..., None, :], dim=-1) * valid[..., None, :]
            log_factor, block = self._log_abs_det(block - torch.diag_embed((~is_present).double()), own)
            rows = rows * inverse_root(own)[..., None]
            coefficients = torch.linalg.solve(block, rows) * log_factor.isfinite()[..., None, None]
            matrix = matrix - rows.mH @ coefficients
            reference = reference + coefficients.detach().abs().square().sum(dim=-2)
        return log_factor, type(self)(matrix * (others[..., None] & others[..., None, :]), self.eps, reference * others)


class DenseL(_Dense):
    def log_weight(self, members: Tensor, masks: Tensor) -> Tensor:
        indices, valid = padded_indices(masks)
        if len(masks) > self.batch_shape.numel():
            require_memory(4 * indices.numel() * indices.shape[1], f"scoring {len(masks):,} subsets at once")
        flat = self.matrix.reshape(-1, self.items, self.items)
        block = hermitian_part(widened(flat[members[:, None, None], indices[:, :, None], indices[:, None, :]]))
        block = torch.where(valid[:, :, None] & valid[:, None, :], block, identity_like(block))
        reference = self.reference.reshape(-1, self.items)[members[:, None], indices]
        return self._log_abs_det(block, torch.where(valid, reference, 1.0))[0]

    def log_total(self) -> Tensor:
        shifted = self._whole() + identity_like(self.matrix)
        return log_det_from_factor(self._factor(shifted), shifted)

    def inclusion(self) -> Tensor:
        return self.marginal_kernel().diagonal(dim1=-2, dim2=-1).real

    def marginal_kernel(self) -> Tensor:
        matrix = self._whole()
        factor = self._factor(matrix + identity_like(matrix))
        # (I + L)⁻¹ L keeps its digits for a small L, and I − (I + L)⁻¹ for a large one.
        large = self.reference.amax(dim=-1)[..., None, None] > 1
        solved = torch.cholesky_solve(torch.where(large, -identity_like(matrix), matrix), factor)
        return hermitian_part(solved + large * identity_like(matrix))

    def likelihood_kernel(self) -> Tensor:
        return self._whole()

    def given(self, include: Tensor, exclude: Tensor) -> tuple[Tensor, Self]:
        return self._eliminate(include, torch.zeros_like(include), ~(include | exclude))

    def scaled(self, scale: Tensor) -> Self:
        form = type(self)(widened(self.matrix) * scale[..., None], self.eps, self.reference * scale.detach())
        form.eigen = Eigen(self.eigen.values * scale.detach(), self.eigen.vectors)
        return form

    def greedy_picks(self, matrix: Tensor, k: int, free: Tensor) -> tuple[Tensor, Tensor]:
        return picks_from_matrix(matrix, *self._diagonal_noise(matrix), k, free)

    def sequential_sampler(self) -> SequentialSampler | None:
        # The error says that L is so large that rounding makes I + L indefinite.
        with suppress(InputError):
            return SequentialSampler(self.marginal_kernel().detach())
        return None

    def thinning_sampler(self) -> EnsembleThinning | None:
        return EnsembleThinning.of(self.matrix.detach())

    def factored(self) -> FeatureL:
        """Right to first order. The features' precision is the root of its own."""
        values, vectors = self.correlation_eigen
        change = vectors.mH @ first_order_only(self.correlation()) @ vectors
        # dR Rᴴ + R dRᴴ = dC, solved in the eigenbasis, since eigenvectors have no gradient at ties.
        change = (1 - (values > 0) / 2)[..., :, None] * (change - change.detach()) * inverse_root(values)[..., None, :]
        root = self.reference.sqrt()[..., None] * (vectors @ (torch.diag_embed(values.sqrt()) + change))
        return FeatureL(root, math.sqrt(4 * self.eps + 8 * EPS), self.reference)

    def needs_pivoting(self, any_scale: bool) -> bool:
        least, most = self.extremes
        if most <= _MOST_PLAIN and (not any_scale or least >= self.eps * most):
            return False
        self.check_finite()
        check_overflow(self.reference)
        uneven, large = is_uneven(self.reference, self.eps).any(), most > _MOST_PLAIN and not any_scale
        if not uneven and (not large or self._is_far_from_singular()):
            return False
        indefinite = self._correlation_eigh[0][..., 0] < -rounding_share(self.matrix) - 16 * self._noise(self.items, 1)
        if large and indefinite.any():
            raise InputError(
                f"L{member_name(indefinite)} is not positive semidefinite once its items are brought to one scale, "
                "and is too large for that to be taken as rounding"
            )
        if indefinite.any():
            # Its small items are the rounding of the large ones.
            return False
        return bool(uneven) if large and self._fades_into_rounding() else True

    def _fades_into_rounding(self) -> bool:
        """Whether no gap parts its eigenvalues from those that are rounding. Refuses if draws would reach those."""
        values, vectors = self.correlation_eigen
        noise, absent = self._noise(values[..., -1:], 1.0), (self.reference == 0).sum(dim=-1, keepdim=True)
        faint = (values > 0) & (values < 100 * noise) & ((values == 0).sum(dim=-1, keepdim=True) > absent)
        # What such an eigenvalue may be off by in L, whose scale there is that of the vector's smallest items.
        errors = noise / (vectors.abs() * inverse_root(self.reference)[..., None]).square().sum(dim=-2)
        if (lost := (faint & (errors > 0.03)).any(dim=-1)).any():
            raise InputError(
                f"L{member_name(lost)} is so large that its rounding would decide the size of a draw; "
                "scale it down, or give it in float64 or by from_features"
            )
        return bool(faint.any())

    def correlation(self) -> Tensor:
        """L with each item divided by its scale."""
        root = inverse_root(self.reference)
        return self._whole() * root[..., :, None] * root[..., None, :]

    @property
    def correlation_eigen(self) -> Eigen:
        """Its eigenvalues, ascending and cleaned, and its eigenvectors."""
        values, vectors = self._correlation_eigh
        return Eigen(values * (values > self._noise(values[..., -1:], 1.0)), vectors)

    @cached
    def _correlation_eigh(self) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False), torch.no_grad():
            values, vectors = torch.linalg.eigh(self.correlation())
        return values, vectors

    def _is_far_from_singular(self) -> bool:
        """Whether rounding moves no eigenvalue of I + L by a share that matters, however large L is."""
        margin = torch.diag_embed(1 - max(1e-7, 1e3 * self.eps) * self.reference)
        return not torch.linalg.cholesky_ex(self._whole().detach() + margin).info.any()

    def _factor(self, shifted: Tensor) -> Tensor:
        factor, failed = torch.linalg.cholesky_ex(shifted)
        if failed.any():
            raise InputError(
                f"I + L{member_name(failed > 0)} is not positive definite: L is not positive semidefinite, or is so "
                "large that its rounding exceeds 1; give it in float64, or by from_features"
            )
        return factor

    def _eigen(self) -> Eigen:
        found, vectors, noise = self._decomposed()
        plain = Eigen(_tensor(self._denoised(found, noise)), _tensor(vectors))
        if self._is_even():
            return plain
        uneven = is_uneven(self.reference, 1e-3) & _tensor(found < 1e6 * noise).any(dim=-1)
        if not uneven.any():
            return plain
        # Items of very different quality: take the rank from the correlations, and the values from a square root.
        (inner, axes), least = self.correlation_eigen, self._correlation_eigh[0][..., :1]
        vectors, singular, _ = torch.linalg.svd(self.reference.sqrt()[..., None] * axes * inner.sqrt()[..., None, :])
        use = uneven[..., None] & (least > -16 * self._noise(inner[..., -1:], 1.0))
        values = singular.square() * (inner > 0).flip(-1)
        return Eigen(torch.where(use, values, plain.values), torch.where(use[..., None], vectors, plain.vectors))


class DenseK(_Dense):
    is_marginal = True
    _unresolved_message = (
        "at this size, items count whose probabilities are lost in the rounding of K's largest entries; "
        "give the kernel as an LEnsemble"
    )

    def unresolved(self) -> Tensor:
        largest = self.reference.amax(dim=-1, keepdim=True)
        tiny = self.inclusion().detach().abs() * (self.reference < 4 * self._noise(largest, largest))
        # Unless the eigenvalues that were kept account for them.
        missing = self.inclusion().detach().sum(dim=-1) - self.eigen.values.sum(dim=-1)
        return tiny.sum(dim=-1).minimum(missing.abs() + 8 * EPS * largest[..., 0])

    def log_weight(self, members: Tensor, masks: Tensor) -> Tensor:
        flat, reference = self._whole().reshape(-1, self.items, self.items), self.reference.reshape(-1, self.items)
        # Each subset takes an N × N determinant, so many are done a few at a time.
        step = max(2**22 // self.items**2, 1)
        parts = []
        for some, mask in zip(members.split(step), masks.split(step), strict=True):
            block = flat[some] - torch.diag_embed((~mask).double())
            parts.append(self._log_abs_det(block, torch.where(mask, reference[some], 1.0))[0])
        return torch.cat(parts)

    def scoring_entries(self, size: int) -> int:
        return self.items**2

    @cached
    def projection(self) -> np.ndarray | None:
        """Orthonormal columns that span it, if this is one projection of low rank on the CPU, with no gradient."""
        matrix = self.matrix
        # In half precision, the noise is wider than what the check of a kernel allows.
        if matrix.ndim > 2 or not matrix.is_cpu or matrix.requires_grad or self.eps > 1e-6 or is_traced(matrix):
            return None
        return projection_basis(on_host(widened(matrix)), self._noise(1.0, self.extremes[1]))

    def _plainly_valid(self, decompose: bool) -> bool:
        return self.projection is not None or super()._plainly_valid(decompose)

    def log_total(self) -> Tensor:
        return torch.zeros(self.batch_shape, dtype=torch.float64, device=self.matrix.device)

    def inclusion(self) -> Tensor:
        return widened(self.matrix.diagonal(dim1=-2, dim2=-1)).real

    def marginal_kernel(self) -> Tensor:
        return self._whole()

    def likelihood_kernel(self) -> Tensor:
        if (certain := (self.eigen.values == 1).any(dim=-1)).any():
            raise InputError(f"K{member_name(certain)} has an eigenvalue of 1, so the DPP has no likelihood kernel L")
        matrix = self._whole()
        return hermitian_part(torch.linalg.solve(identity_like(matrix) - matrix, matrix))

    def given(self, include: Tensor, exclude: Tensor) -> tuple[Tensor, Self]:
        # The determinant is Theorem 3.1 of Launay, Galerne and Desolneux, with both of its factors in one.
        return self._eliminate(include, exclude, ~(include | exclude))

    def scaled(self, scale: Tensor) -> Self:
        # From the cleaned eigenvalues, so that those of 0 and 1 stay what they are.
        spectrum, vectors = self.spectrum(), self.eigen.vectors
        core = torch.diag_embed(Spectrum(spectrum.on.detach(), spectrum.off.detach()).probabilities(scale))
        if spectrum.change is not None:
            slope = (scale.sqrt() / (spectrum.off + scale * spectrum.on)).detach()
            core = core + slope[..., :, None] * spectrum.change * slope[..., None, :]
        matrix = self._rebuilt(vectors @ core.to(vectors.dtype))
        reference = self._diagonal(matrix.detach()).maximum((self.reference * scale.detach()).clamp_max(1))
        return type(self)(matrix, self.eps, reference)

    def greedy_picks(self, matrix: Tensor, k: int, free: Tensor) -> tuple[Tensor, Tensor]:
        (values, vectors), (_, noise) = self.eigen, self._diagonal_noise(matrix)
        members = zip(values.reshape(noise.shape), vectors.reshape(matrix.shape), noise, strict=True)
        picks, keys = zip(*(picks_from_spectrum(*member, k, free) for member in members), strict=True)
        return torch.cat(picks), torch.cat(keys)

    def sequential_sampler(self) -> SequentialSampler:
        return SequentialSampler(widened(self.matrix.detach()))

    def thinning_sampler(self) -> MarginalThinning:
        return MarginalThinning(widened(self.matrix.detach()))

    def _input_eps(self, eps: float) -> float:
        # K is usually the result of a solve or a factorization.
        return max(4 * eps, 64 * EPS)

    def _eigen(self) -> Eigen:
        values, vectors, noise = self._decomposed()
        return Eigen(_tensor(self._denoised(values, noise)), _tensor(vectors))

    def _off(self, values: Values) -> Values:
        return 1 - values


def _tensor(values: Tensor | np.ndarray) -> Tensor:
    return torch.from_numpy(values) if isinstance(values, np.ndarray) else values
