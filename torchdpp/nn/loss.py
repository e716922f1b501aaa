"""A penalty on sets of embeddings that lie close together."""

import math
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from torchdpp.errors import InputError
from torchdpp.finite.checks import member_name
from torchdpp.nn.similarity import Sets, as_kernel, as_sets, kernel_matrix, unit_rows
from torchdpp.numerics.inputs import one_of, positive_number
from torchdpp.numerics.linalg import identity_like, is_traced, log_det_from_factor, smaller_gram

# Below this, the rounding of float64 similarities would show in the loss of duplicates.
_LEAST_RIDGE = 1e-10
# Larger temporaries are mapped anew by the allocator each time, and their page faults cost more than the arithmetic.
_ENTRIES_AT_ONCE = 2**20


class DiversityLoss(nn.Module):
    """−log det((S + εI) / (1 + ε)) / n, for the similarities S among the n real items of a set.

    Under the cosine it is 0 for orthogonal items, and rises towards log(1 + 1/ε) as they collapse onto one line.

    Args:
        kernel: The similarity, any GPyTorch kernel; by default the cosine.
        ridge: ε, which keeps the loss finite. The smaller it is, the harder close items are pushed apart.
        reduction: ``"mean"`` over the sets that have an item, ``"sum"``, or ``"none"`` for one loss a set.

    Example:
        >>> round(td.nn.DiversityLoss()(torch.ones(2, 8)).item(), 2)
        1.96
    """

    def __init__(self, kernel: Kernel | None = None, *, ridge: float = 0.01, reduction: str = "mean") -> None:
        super().__init__()
        self.kernel = as_kernel(kernel)
        self.ridge = positive_number(ridge, "ridge")
        if self.ridge < _LEAST_RIDGE:
            raise InputError(f"ridge must be at least {_LEAST_RIDGE:g}, or rounding would outweigh it, not {ridge!r}")
        self.reduction = one_of(reduction, "reduction", ("mean", "sum", "none"))

    def forward(self, features: Any, mask: Any = None) -> Tensor:
        """The loss of sets of ``features`` (..., N, D), where ``mask`` (..., N) is false for padding."""
        sets = as_sets(features, mask)
        log_det = self._cosine_log_det(sets) if self.kernel is None else self._kernel_log_det(sets)
        sizes = sets.mask.sum(dim=-1)
        losses = torch.where(sizes > 0, math.log1p(1 / self.ridge) - log_det / sizes.clamp_min(1), 0.0)
        if self.reduction == "sum":
            losses = losses.sum()
        elif self.reduction == "mean":
            losses = losses.sum() / (sizes > 0).sum().clamp_min(1)
        return losses.to(sets.dtype)

    def extra_repr(self) -> str:
        return f"ridge={self.ridge}, reduction={self.reduction!r}"

    def _cosine_log_det(self, sets: Sets) -> Tensor:
        def of_part(features: Tensor) -> Tensor:
            return self._log_det(smaller_gram(unit_rows(features, came_as=sets.dtype)))

        if is_traced(sets.features) or not sets.features.is_cpu or sets.features.numel() <= _ENTRIES_AT_ONCE:
            return of_part(sets.features)
        *batch, items, dim = sets.features.shape
        parts = sets.features.reshape(-1, items, dim).split(max(_ENTRIES_AT_ONCE // (items * dim), 1))
        return torch.cat([of_part(part) for part in parts]).reshape(batch)

    @torch.compiler.disable
    def _kernel_log_det(self, sets: Sets) -> Tensor:
        log_det = self._log_det(kernel_matrix(self.kernel, sets))
        if (failed := ~log_det.isfinite()).any():
            raise InputError(
                f"the kernel{member_name(failed)} is not positive semidefinite at these features, "
                "or is so large that its rounding exceeds the ridge"
            )
        return log_det

    def _log_det(self, gram: Tensor) -> Tensor:
        """log det(I + gram / ε), to which the zeros of padding add nothing; NaN if there is none."""
        # `linalg.log_det` branches on values, which would break the compiled graph.
        factor, failed = torch.linalg.cholesky_ex(identity_like(gram) + gram / self.ridge)
        return torch.where(failed > 0, torch.nan, log_det_from_factor(factor))
