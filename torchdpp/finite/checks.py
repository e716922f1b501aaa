"""Checks on the matrices and index lists that define a finite DPP or an event."""

import math
from collections.abc import Collection, Sequence, Set
from typing import Any

import numpy as np
import torch
from torch import Tensor
from typing_extensions import TypeAliasType

from torchdpp.aliases import ArrayLike
from torchdpp.errors import InputError
from torchdpp.numerics.devices import with_float64
from torchdpp.numerics.inputs import as_indices, as_tensor, check_finite, whole_number
from torchdpp.numerics.linalg import widened
from torchdpp.selection.lists import NO_ITEM

_TILE = 256

ItemSubset = TypeAliasType("ItemSubset", int | Collection[int] | Sequence[Collection[int]] | ArrayLike)
"""Some of the items: one index, a list of indices, or a boolean mask (N,). A batch may have a list or a mask a row."""


def as_matrix(value: Any, name: str, square: bool) -> Tensor:
    """A floating or complex tensor (..., N, N) or (..., N, D), on a device with float64."""
    matrix = with_float64(as_tensor(value, name))
    if matrix.ndim < 2 or (square and matrix.shape[-1] != matrix.shape[-2]) or 0 in matrix.shape[-2:]:
        shape = "(..., N, N)" if square else "(..., N, D)"
        raise InputError(f"{name} must have shape {shape} with at least one item, not {tuple(matrix.shape)}")
    # An optimizer steps in place, and would leave the distribution's factorizations behind.
    matrix = matrix.clone() if matrix.requires_grad else matrix
    return matrix if matrix.is_floating_point() or matrix.is_complex() else matrix.double()


@torch.no_grad()
def check_kernel_matrix(matrix: Tensor, name: str, at_most_one: bool) -> None:
    """Refuse what is not Hermitian and positive semidefinite, beyond the rounding of its dtype."""
    check_finite(matrix, name)
    items, share = matrix.shape[-1], rounding_share(matrix)
    diagonal = widened(matrix.diagonal(dim1=-2, dim2=-1)).abs()
    # Each item is judged at its own scale. All of K's entries share one, and rounding spills between them.
    spill = (share if at_most_one else 1e-15 * math.sqrt(items)) * diagonal.amax(dim=-1, keepdim=True)
    slack = share * diagonal + spill + torch.finfo(torch.float64).tiny
    _check_hermitian(matrix, name, slack.sqrt())
    if (where := _indefinite(matrix, 1, slack)) is not None:
        raise InputError(f"{name}{where} is not positive semidefinite: it has a negative eigenvalue{_advice(matrix)}")
    if at_most_one and (where := _indefinite(matrix, -1, torch.full_like(slack, 1 + share))) is not None:
        raise InputError(f"{name}{where} has an eigenvalue above 1; if it is a likelihood kernel, use LEnsemble")


def rounding_share(matrix: Tensor) -> float:
    """How much of its diagonal a kernel's rounding may amount to."""
    eps, root = torch.finfo(matrix.dtype).eps, math.sqrt(matrix.shape[-1])
    # Single-precision kernels are often made from expanded squares or solves, which cost digits.
    return min(32 * eps * root + 5e-4, 0.05) if eps > 1e-10 else 1e-11 * root


def _check_hermitian(matrix: Tensor, name: str, root: Tensor) -> None:
    # In tiles that fit the cache, since transposing a large matrix costs a fair share of factorizing it.
    for top in range(0, matrix.shape[-1], _TILE):
        for left in range(0, top + 1, _TILE):
            rows, columns = slice(top, top + _TILE), slice(left, left + _TILE)
            difference = (matrix[..., rows, columns] - matrix[..., columns, rows].mH).abs()
            if (bad := difference > root[..., rows, None] * root[..., None, columns]).any():
                *member, i, j = bad.nonzero()[0].tolist()
                here, there = [*member, top + i, left + j], [*member, left + j, top + i]
                raise InputError(
                    f"{name} is not Hermitian (symmetric, if real): {name}{here} is {matrix[tuple(here)].item():.6g} "
                    f"and {name}{there} is {matrix[tuple(there)].item():.6g}{_advice(matrix)}"
                )


def _advice(matrix: Tensor) -> str:
    return "; if rounding is the cause, compute it in float64" if torch.finfo(matrix.dtype).eps > 1e-10 else ""


def _indefinite(matrix: Tensor, sign: int, shift: Tensor) -> str | None:
    """Which member of ``sign · matrix + diag(shift)`` has no Cholesky factor, as text."""
    work = (sign * widened(matrix)).contiguous()
    work.diagonal(dim1=-2, dim2=-1).add_(shift)
    failed = torch.empty(matrix.shape[:-2], dtype=torch.int32, device=matrix.device)
    torch.linalg.cholesky_ex(work.mT, out=(work.mT, failed))
    return member_name(failed > 0) if failed.any() else None


def member_name(faulty: Tensor) -> str:
    """The first faulty member of a batch, as " (batch member [1, 0])"; nothing without a batch."""
    return f" (batch member {faulty.nonzero()[0].tolist()})" if faulty.ndim else ""


def _as_items(value: Any, name: str, items: int) -> list[int]:
    """Distinct item indices, sorted, from a list of them, a single one, or None."""
    if value is None:
        return []
    single = isinstance(value, int) or getattr(value, "ndim", None) == 0
    return sorted(set(as_indices([value] if single else value, name, items).tolist()))


def as_item_masks(value: Any, name: str, items: int) -> Tensor:
    """Booleans (..., N) on the CPU: from masks, or from item indices, for all rows or for each.

    Rows of indices may differ in length, or be padded with −1.
    """
    is_nested = isinstance(value, list | tuple) and len(value) > 0 and all(map(_is_collection, value))
    if is_nested:
        rows = [as_item_masks(_unpadded(row), name, items) for row in value]
        if len({row.shape for row in rows}) > 1:
            raise InputError(f"{name} must be nested equally deep in every row")
        return torch.stack(rows)
    masks = torch.zeros(items + 1, dtype=torch.bool, device="cpu")
    given = as_tensor(value, name).cpu() if _is_collection(value) and not isinstance(value, Set) else None
    if given is not None and (given.dtype == torch.bool or given.is_floating_point()) and given.shape[-1] == items:
        if ((given != 0) & (given != 1)).any():
            raise InputError(f"{name} must be whole item indices, or masks of 0 and 1 only")
        return given != 0
    if given is None or given.ndim == 1:
        masks[_as_items(value, name, items)] = True
        return masks[:items]
    as_indices(given[given != NO_ITEM], f"{name}, unless it is masks of shape (..., {items}),", items)
    masks = masks.repeat(*given.shape[:-1], 1).scatter(-1, given.long() % (items + 1), True)[..., :items]
    if (masks.sum(dim=-1) < (given != NO_ITEM).sum(dim=-1)).any():
        raise InputError(f"a row of {name} holds an item twice; a mask must be boolean")
    return masks


def as_sizes(value: Any, name: str) -> Tensor | int:
    """A whole number from 0 on, or a tensor of them with one for each row of a batch."""
    if type(value) is int and value >= 0:
        return value
    if not _is_collection(value):
        return whole_number(value.item() if isinstance(value, Tensor) else value, name, minimum=0)
    sizes = as_tensor(value, name).detach().cpu()
    # The sum of a draw's mask is a float.
    if sizes.dtype == torch.bool or sizes.is_complex() or not ((sizes >= 0) & (sizes % 1 == 0)).all():
        raise InputError(f"{name} must be a whole number of at least 0, or one for each row, not {value!r}")
    return sizes.long()


def _is_collection(value: Any) -> bool:
    return isinstance(value, Collection) and not isinstance(value, str) and getattr(value, "ndim", 1) > 0


def _unpadded(row: Any) -> Any:
    """One row of a list of them, with a mask left as it is."""
    entries = row.tolist() if isinstance(row, Tensor | np.ndarray) else list(row)
    kept = [entry for entry in entries if not (type(entry) is int and entry == NO_ITEM)]
    if len(kept) > 1 and all(type(entry) is int for entry in kept) and len(set(kept)) < len(kept):
        raise InputError("a row of indices holds an item twice; a mask must be boolean")
    return kept
