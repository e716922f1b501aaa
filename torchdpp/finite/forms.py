"""What the three ways to give a DPP have in common: a dense L, a dense K, or features with L = F Fᴴ.

A form gives each subset a weight, to which its probability is proportional. All its algebra is batched, is in
double precision whatever the input's dtype, and is done anew at each call. Only what has no gradient is cached.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.finite.spectrum import Spectrum
from torchdpp.numerics.caching import cached
from torchdpp.numerics.derivatives import first_order_only
from torchdpp.numerics.inputs import check_finite
from torchdpp.numerics.linalg import is_traced, on_host
from torchdpp.numerics.memory import require_memory
from torchdpp.sampling.finite.sequential import SequentialSampler
from torchdpp.sampling.finite.thinning import ThinningSampler

Values = TypeVar("Values", Tensor, np.ndarray)

UNEVEN_COLUMNS = (
    "some columns of the features are so small that they are lost in the rounding of the others, yet they would change "
    "the answer; bring the columns to similar scales"
)
# Eigenvalues that count must be above this, and above this share of the largest, for their odds to fit float64.
_LEAST_EIGENVALUE = 1e-301


class Eigen(NamedTuple):
    """Cleaned eigenvalues (..., r) and eigenvectors: of the kernel, or for features of FᴴF."""

    values: Tensor
    vectors: Tensor


class Form(ABC):
    """A kernel, with the precision to which it is known.

    Args:
        matrix: The tensor, as it was given.
        eps: The relative precision of the input that it came from.
        reference: For each item (..., N), the size of the diagonal entry that ``eps`` is relative to. After
            conditioning, that is far above the entry itself if little of the item is left.
    """

    # Set by whoever has checked the entries, so that they are not read again for it.
    known_finite = False
    # Whether NumPy may decompose it: one kernel on the CPU, with no derivative. Eigensolvers differ where eigenvalues
    # tie, and a seed's draws with them, so this is settled once and members inherit it.
    is_plain = False
    # Whether the matrix is K, whose eigenvalues may not exceed 1; and whether it is features.
    is_marginal, is_factored = False, False
    _unresolved_message = UNEVEN_COLUMNS

    def __init__(self, matrix: Tensor, eps: float | None = None, reference: Tensor | None = None) -> None:
        self.matrix, self._reference = matrix, reference
        self.eps = self._input_eps(torch.finfo(matrix.dtype).eps) if eps is None else eps
        self.is_plain = matrix.ndim == 2 and matrix.is_cpu and not (matrix.requires_grad or is_traced(matrix))

    @property
    def items(self) -> int:
        return self.matrix.shape[-2]

    @property
    def batch_shape(self) -> torch.Size:
        return self.matrix.shape[:-2]

    @cached
    def reference(self) -> Tensor:
        return self._diagonal(self.matrix.detach()) if self._reference is None else self._reference

    @cached
    def eigen(self) -> Eigen:
        if torch.is_inference_mode_enabled():
            # What is cached may later meet gradients.
            with torch.inference_mode(False):
                return self.eigen
        if self.matrix.requires_grad and torch.is_grad_enabled():
            with torch.no_grad():
                return self.eigen
        self.check_finite()
        return self._eigen()

    @cached
    def host_eigen(self) -> tuple[np.ndarray, np.ndarray]:
        """For one kernel: ``eigen`` in NumPy, for the samplers."""
        return on_host(self.eigen.values), on_host(self.eigen.vectors)

    def check_finite(self, name: str = "the kernel") -> None:
        """Needed even without validation, since NaN would keep the samplers' loops from ending."""
        if not self.known_finite:
            check_finite(self.matrix, name)
            self.known_finite = True

    @cached
    def odds(self) -> tuple[np.ndarray, np.ndarray]:
        """For one kernel: the ``on`` and ``off`` of its spectrum, for its positive eigenvalues."""
        values, _ = self.host_eigen
        on = values[values.nonzero()]
        return on, self._off(on)

    def spectrum(self) -> Spectrum:
        """The eigenvalues, with their gradient if one is wanted."""
        if not (self.matrix.requires_grad and torch.is_grad_enabled()):
            return Spectrum(self.eigen.values, self._off(self.eigen.values))
        rotated = first_order_only(self._in_eigenbasis())
        change = rotated - rotated.detach()
        values = self.eigen.values + change.diagonal(dim1=-2, dim2=-1).real
        return Spectrum(values, self._off(values), change)

    def cleaned(self) -> Self:
        """The kernel whose eigenvalues are exactly the cleaned ones, for uses that would magnify its rounding."""
        return self

    def is_noisy(self) -> bool:
        """Whether the kernel is so large that its rounding alone would add items to draws."""
        return False

    def needs_pivoting(self, any_scale: bool) -> bool:
        """Whether its scales are too extreme for this form's algebra: see ``pivoted.resolved``."""
        return False

    def factored(self) -> "Form":
        """The same L as features, for pivoting."""
        return self

    @cached
    def projection(self) -> np.ndarray | None:
        """Orthonormal columns that span K, if it is known to be one projection of low rank."""
        return None

    def sequential_sampler(self) -> SequentialSampler | None:
        """For one kernel on the CPU, if it can be set up with no eigendecomposition."""
        return None

    def thinning_sampler(self) -> ThinningSampler | None:
        """Likewise."""
        return None

    def unresolved(self) -> Tensor:
        """For each kernel, the sum of the eigenvalues that were taken for rounding although they may be none."""
        return self.reference.new_zeros(self.batch_shape)

    def check_resolves(self, size: Tensor | int) -> None:
        """Refuse to rescale L to this size if the eigenvalues that would then count are out of reach."""
        if isinstance(size, int) and self.matrix.ndim == 2:
            top = sorted(self.odds[0].tolist())[-max(size, 1) :]
            if not top or top[0] > max(1e-3 * top[-1], _LEAST_EIGENVALUE):
                return
        values = self.eigen.values.detach().sort(dim=-1, descending=True).values
        place = torch.as_tensor(size, device=values.device).double().ceil().long().clamp(1, values.shape[-1]) - 1
        last = values.gather(-1, place.expand(self.batch_shape)[..., None])[..., 0]
        if ((last > 0) & (last < _LEAST_EIGENVALUE * values[..., 0].clamp_min(1))).any():
            raise InputError("at this size, the kernel's eigenvalues underflow float64; scale up its smallest items")
        small = (last > 0) & (last < 1e-3 * values[..., 0])
        if small.any() and (small & (self.unresolved() > max(math.sqrt(self.eps), 1e-6) * last)).any():
            raise InputError(self._unresolved_message)

    def scoring_entries(self, size: int) -> int:
        """About how many numbers :meth:`log_weight` holds for one subset of this size."""
        return self.items + size**2

    def member(self, index: int) -> Self:
        """One kernel of the flattened batch, on the CPU and without gradients."""
        if self.is_plain and not (self.matrix.requires_grad or self.matrix.is_conj() or self.matrix.is_neg()):
            return self

        def pick(tensor: Tensor) -> Tensor:
            return tensor.detach()[where].cpu().resolve_conj().resolve_neg()

        where = tuple(map(int, np.unravel_index(index, self.batch_shape)))
        member = type(self)(pick(self.matrix), self.eps, None if self._reference is None else pick(self._reference))
        member.is_plain = self.is_plain
        if "eigen" in vars(self):
            member.eigen = Eigen(*map(pick, self.eigen))
        return member

    def expanded(self, batch_shape: torch.Size) -> Self:
        """The same kernels over a larger batch, whose members are about to get sizes or conditions of their own."""
        if batch_shape == self.batch_shape:
            return self

        def spread(tensor: Tensor) -> Tensor:
            return tensor.expand(*batch_shape, *tensor.shape[len(self.batch_shape) :])

        matrix = spread(self.matrix)
        require_memory(3 * matrix.numel(), f"a kernel for each of {batch_shape.numel():,} rows")
        form = type(self)(matrix, self.eps, None if self._reference is None else spread(self._reference))
        if "eigen" in vars(self):
            form.eigen = Eigen(*map(spread, self.eigen))
        return form

    @abstractmethod
    def log_weight(self, members: Tensor, masks: Tensor) -> Tensor:
        """The log-weights (S,) of boolean subsets (S, N), each under a member (S,) of the flattened batch."""

    @abstractmethod
    def log_total(self) -> Tensor:
        """The log of the sum of all weights."""

    @abstractmethod
    def inclusion(self) -> Tensor:
        """The diagonal of K."""

    @abstractmethod
    def inclusion_at(self, size: Tensor | int) -> Tensor:
        """The inclusion probabilities among subsets of one size."""

    @abstractmethod
    def marginal_kernel(self) -> Tensor: ...

    @abstractmethod
    def likelihood_kernel(self) -> Tensor: ...

    @abstractmethod
    def given(self, include: Tensor, exclude: Tensor) -> tuple[Tensor, Self]:
        """A log-factor, and a form in which none of these items occurs. They are masks (N,), or one for each kernel.

        The weight of ``include`` together with other items is the factor times their weight in that form. Where
        the factor is zero, the form is finite but meaningless.
        """

    @abstractmethod
    def greedy_picks(self, matrix: Tensor, k: int, free: Tensor) -> tuple[Tensor, Tensor]:
        """k of the ``free`` items (N,) and half their gains, (B, k) each. ``matrix`` is its own, in a flat batch."""

    @abstractmethod
    def scaled(self, scale: Tensor) -> Self:
        """The form with L multiplied by ``scale`` (..., 1)."""

    @abstractmethod
    def eigenvectors(self) -> np.ndarray:
        """For one kernel on the CPU: its orthonormal eigenvectors (N, rank) of positive eigenvalue."""

    @abstractmethod
    def _diagonal(self, matrix: Tensor) -> Tensor: ...

    @abstractmethod
    def _eigen(self) -> Eigen: ...

    @abstractmethod
    def _in_eigenbasis(self) -> Tensor: ...

    def _input_eps(self, eps: float) -> float:
        """The precision to assume of a kernel that comes in a dtype of this precision."""
        return eps

    def _off(self, values: Values) -> Values:
        """What each eigenvalue is weighed against: 1 for L."""
        return torch.ones_like(values) if isinstance(values, Tensor) else np.ones(values.shape)

    def _picked(self, masks: Tensor) -> tuple[Tensor, Tensor]:
        """:func:`padded_indices`, for each kernel of the batch."""
        indices, valid = padded_indices(masks)
        return indices.expand(*self.batch_shape, -1), valid.expand(*self.batch_shape, -1)


def padded_indices(masks: Tensor) -> tuple[Tensor, Tensor]:
    """The items (..., n) of each subset, padded to the largest size, and which of them are real."""
    sizes = masks.sum(dim=-1, keepdim=True)
    valid = torch.arange(max(int(sizes.max()), 1), device=masks.device) < sizes
    return torch.zeros_like(valid, dtype=torch.long).masked_scatter(valid, masks.nonzero()[:, -1]), valid


def inverse_root(reference: Tensor) -> Tensor:
    return torch.where(reference > 0, reference.rsqrt(), 0.0)


def check_overflow(reference: Tensor) -> None:
    if not (reference.sum(dim=-1) < 1e307).all():
        raise InputError("the kernel is so large that its eigenvalues overflow float64; scale it down")


def is_uneven(reference: Tensor, share: float) -> Tensor:
    """For each kernel, whether some item that can occur is below this share of the largest."""
    return ((reference > 0) & (reference < share * reference.amax(dim=-1, keepdim=True))).any(dim=-1)
