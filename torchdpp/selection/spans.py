"""What a few picks explain of every item, in plain PyTorch: from features, or from a kernel's columns.

Items are scaled to a unit diagonal, and everything is in double precision. ``NO_ITEM`` explains nothing.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.numerics.linalg import EPS
from torchdpp.selection.lists import NO_ITEM


class Span(ABC):
    """For B lists of N items.

    Attributes:
        residual: The share of each item that is unexplained, (B, N).
        noise: The residual that rounding alone could leave, (B, N).
    """

    residual: Tensor
    noise: Tensor

    @abstractmethod
    def columns(self, items: Tensor) -> Tensor:
        """The correlations (B, N, n) of all items with these (B, n)."""

    @abstractmethod
    def reset(self, items: Tensor, columns: Tensor | None = None) -> None:
        """Become the span of these items (B, n), which may be dependent. Pass their columns if they are at hand."""

    @abstractmethod
    def add(self, item: Tensor) -> None:
        """Take in one more item (B, 1), whose residual is above its noise."""


class FeatureSpan(Span):
    """Gram–Schmidt on unit or zero rows (B, N, D). Unlike a Cholesky factor, it does not square their condition."""

    def __init__(self, rows: Tensor, noise: Tensor) -> None:
        self.rows, self.noise = rows, noise

    def columns(self, items: Tensor) -> Tensor:
        return self.rows @ _take(self.rows, items).mH

    def reset(self, items: Tensor, columns: Tensor | None = None) -> None:
        self._rest, self.residual = self.rows, torch.ones_like(self.noise)
        if items.shape[1]:
            _, singular, basis = torch.linalg.svd(_take(self.rows, items), full_matrices=False)
            kept = singular.square() > _take(self.noise, items).amax(dim=1, keepdim=True)
            self._remove(basis * kept[..., None])

    def add(self, item: Tensor) -> None:
        self._remove(torch.nn.functional.normalize(_take(self._rest, item), dim=-1, eps=1e-100))

    def _remove(self, basis: Tensor) -> None:
        self._rest = torch.baddbmm(self._rest, self._rest @ basis.mH, basis, alpha=-1)
        self.residual = torch.linalg.vector_norm(self._rest, dim=-1).square()


class GramSpan(Span):
    """The incremental Cholesky factor of Chen, Zhang and Zhou (2018), with an account of its rounding.

    A residual is the variance of an item less a combination of the picks. So it carries the item's own noise, and
    each pick's times its squared coefficient, which is large where the picks are nearly dependent.

    Args:
        columns: Gives the correlations (B, N, n) with items (B, n), none of which is ``NO_ITEM``.
        noise: The precision of each item's correlations, (B, N).
        room: The most items that the span will hold.
        checked: Whether to refuse a kernel that proves not to be positive semidefinite.
    """

    def __init__(self, columns: Callable[[Tensor], Tensor], noise: Tensor, room: int, checked: bool) -> None:
        self._columns, self._own_noise, self._room, self._checked = columns, noise, room, checked
        self.noise, self._is_allocated = noise, False

    def columns(self, items: Tensor) -> Tensor:
        return self._columns(items.clamp_min(0)) * (items != NO_ITEM)[:, None, :]

    def reset(self, items: Tensor, columns: Tensor | None = None) -> None:
        self.residual, self.noise, self._size = torch.ones_like(self._own_noise), self._own_noise, 0
        if not items.shape[1]:
            return
        columns = self.columns(items) if columns is None else columns
        values, vectors = torch.linalg.eigh(_take(columns, items))
        noise = _take(self.noise, items).amax(dim=1, keepdim=True) + 4 * EPS * values[:, -1:]
        self._check(values, noise)
        inverse = torch.where(values > noise, 1 / values, 0.0)
        factor = (columns @ (vectors * inverse.sqrt()[:, None, :])).mT
        squares = factor.abs().square()
        self.residual = 1 - squares.sum(dim=1)
        self.noise = self.noise + ((noise * inverse)[:, None, :] @ squares)[:, 0]
        self._start, self._size = (factor, torch.diag_embed(noise * inverse)), items.shape[1]
        self._check(self.residual, self.noise)

    def add(self, item: Tensor) -> None:
        size, column = self._size, self.columns(item)[..., 0]
        if not self._is_allocated:
            self._allocate(column)
        factor, errors = self._factor[:, :size], self._errors[:, :size, :size]
        pivot, noise = _take(self.residual, item), _take(self.noise, item)
        root = torch.where(item != NO_ITEM, pivot.rsqrt(), 0.0)
        own = _take(factor.mT, item).conj()
        spread = own @ errors
        explained, shared = (torch.cat([own, spread], dim=1) @ factor).unbind(dim=1)
        new = self._factor[:, size] = (column - explained) * root
        self._errors[:, size, :size] = -spread[:, 0] * root
        self._errors[:, :size, size] = -spread[:, 0].conj() * root
        self._errors[:, size, size] = (noise * root.square())[:, 0]
        square = new.abs().square()
        growth = square * noise * root.square() - 2 * (new.conj() * shared).real * root
        self.residual, self.noise = self.residual - square, (self.noise + growth).maximum(self._own_noise)
        self._size += 1
        self._check(self.residual, self.noise)

    def _allocate(self, like: Tensor) -> None:
        # The factor, transposed; and the matrix E with which an item's column c of it inherits the noise cᴴ E c.
        self._factor = like.new_empty(len(like), self._room, like.shape[1])
        self._errors, self._is_allocated = like.new_zeros(len(like), self._room, self._room), True
        if size := self._size:
            self._factor[:, :size], self._errors[:, :size, :size] = self._start

    def _check(self, variances: Tensor, noise: Tensor) -> None:
        if self._checked and (variances < -1e8 * noise).any():
            raise InputError("the kernel is not positive semidefinite at these features, so it defines no DPP")


def _take(values: Tensor, items: Tensor) -> Tensor:
    """From values (B, N, ...), those of some items (B, n); zeros for ``NO_ITEM``."""
    taken = values[torch.arange(len(items), device=items.device)[:, None], items]
    return taken * (items != NO_ITEM).reshape(items.shape + (1,) * (values.ndim - 2))
