"""A penalty on sets of embeddings that lie close together."""

import math
from typing import Literal

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchdpp.aliases import ArrayLike
from torchdpp.errors import InputError
from torchdpp.finite.checks import member_name
from torchdpp.nn.direct import log_det_with_error, without_autocast
from torchdpp.nn.kernel_values import unchecked_kernel_matrix
from torchdpp.nn.similarity import SetModule, Sets, as_sets, beside, gram_matrix, kernel_matrix, unit_rows
from torchdpp.numerics.inputs import one_of, positive_number
from torchdpp.numerics.linalg import identity_like, is_traced, log_det_from_factor

# Below this, the rounding of float64 similarities would show in the loss of duplicates.
_LEAST_RIDGE = 1e-10
# Larger temporaries are mapped anew by the allocator each time, and their page faults cost more than the arithmetic.
_ENTRIES_AT_ONCE = 2**20
# With the checks on, a loss that float32 may have moved by more is computed again in float64.
_TOLERANCE = 1e-4


class DiversityLoss(SetModule):
    """A penalty on sets of embeddings that lie close together. It needs no labels.

    Call it as `loss(features, mask=None)`, with embeddings (..., N, D) and a mask (..., N) that is true for real items.
    It returns a scalar to add to your own loss. For a set of n real items with the similarity matrix S, the penalty is
    −log det((S + εI) / (1 + ε)) / n. Under the cosine, that is 0 for orthogonal items, and rises toward log(1 + 1/ε) as
    they collapse onto one line.

    Args:
        kernel: The similarity, any GPyTorch kernel; by default the cosine. Keep its parameters out of the optimizer.
        ridge: ε, at least 1e-10, which keeps the loss finite. The smaller it is, the harder close items are pushed.
        reduction: `"mean"` over the sets that have an item, `"sum"`, or `"none"` for one loss a set.
        dtype: The precision of the algebra. By default it is float64, or float32 on a device that has no float64.
            With the checks on, float32 is within 1e-4 of float64 for each set.
        validate_args: Whether to check values, which makes a GPU wait for the host. By default they are checked on the
            CPU, and on a GPU unless the checks of `torch.distributions` are off. Unchecked, bad input gives NaN.

    Raises:
        InputError: The kernel is not one of GPyTorch's, or the ridge, the reduction or the dtype is not allowed.

    Examples:
        >>> duplicates = torch.ones(2, 8)
        >>> round(td.nn.DiversityLoss()(duplicates).item(), 2)
        1.96
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        ridge: float = 0.01,
        reduction: Literal["mean", "sum", "none"] = "mean",
        dtype: torch.dtype | None = None,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(kernel, dtype, validate_args)
        self.ridge = positive_number(ridge, "ridge")
        if self.ridge < _LEAST_RIDGE:
            raise InputError(f"ridge must be at least {_LEAST_RIDGE:g}, or rounding would outweigh it, not {ridge!r}")
        self.reduction = one_of(reduction, "reduction", ("mean", "sum", "none"))

    def forward(self, features: ArrayLike, mask: ArrayLike | None = None) -> Tensor:
        """Compute the penalty of each set, and reduce it over the sets.

        Args:
            features: An embedding for each item, (..., N, D).
            mask: True or 1 for real items, and false or 0 for padding, (..., N). By default all items are real. The
                padding may hold anything, NaN too.

        Returns:
            A scalar, or with `reduction="none"` one loss for each set, (...). An empty set's loss is 0.

        Raises:
            InputError: The shapes do not match. With the checks on, also if a real item's features are not finite, or
                the kernel is not positive semidefinite.

        Examples:
            >>> sets = torch.stack([torch.ones(2, 2), torch.eye(2)])  # two duplicates, and two orthogonal items
            >>> [round(abs(loss), 2) for loss in td.nn.DiversityLoss(reduction="none")(sets).tolist()]
            [1.96, 0.0]
        """
        features, single, check = self._plan(features, mask)
        sets = as_sets(features, mask, single, check)
        log_det = self._single_log_det(sets, check) if single else self._double_log_det(sets, check)
        sizes = sets.mask.sum(dim=-1)
        losses = torch.where(sizes > 0, math.log1p(1 / self.ridge) - log_det / sizes.clamp_min(1), 0.0)
        if self.reduction == "sum":
            losses = losses.sum()
        elif self.reduction == "mean":
            losses = losses.sum() / (sizes > 0).sum().clamp_min(1)
        return beside(features, losses.to(sets.dtype), "the loss")

    def extra_repr(self) -> str:
        return ", ".join(filter(None, [f"ridge={self.ridge}, reduction={self.reduction!r}", super().extra_repr()]))

    def _single_log_det(self, sets: Sets, check: bool) -> Tensor:
        with without_autocast(sets.features):
            if self.kernel is None:
                gram = gram_matrix(unit_rows(sets.features, came_as=sets.dtype))
            else:
                gram = (kernel_matrix if check else unchecked_kernel_matrix)(self.kernel, sets)
                gram = gram.float().to(sets.features.device)
            log_det, error = log_det_with_error(identity_like(gram) + gram / self.ridge)
        if check and (error > _TOLERANCE * sets.mask.sum(dim=-1).clamp_min(1)).any():
            return self._double_log_det(sets.widened(), check).float().to(log_det.device)
        return torch.where(error.isinf(), torch.nan, log_det)

    def _double_log_det(self, sets: Sets, check: bool) -> Tensor:
        if self.kernel is None:
            return self._cosine_log_det(sets)
        return self._kernel_log_det(sets) if check else self._log_det(unchecked_kernel_matrix(self.kernel, sets))

    def _cosine_log_det(self, sets: Sets) -> Tensor:
        def of_part(features: Tensor) -> Tensor:
            return self._log_det(gram_matrix(unit_rows(features, came_as=sets.dtype)))

        if is_traced(sets.features) or not sets.features.is_cpu or sets.features.numel() <= _ENTRIES_AT_ONCE:
            return of_part(sets.features)
        *batch, items, dim = sets.features.shape
        parts = sets.features.reshape(-1, items, dim).split(max(_ENTRIES_AT_ONCE // (items * dim), 1))
        return torch.cat([of_part(part) for part in parts]).reshape(batch)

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
