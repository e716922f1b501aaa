"""Names for the kinds of input that many calls accept.

They are aliases with names of their own, so that `help()` shows the name and not a long union.
"""

import os
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, Protocol, Union

from typing_extensions import TypeAliasType

if TYPE_CHECKING:
    import numpy as np
    from torch import Tensor


class SupportsArray(Protocol):
    """Anything that NumPy can read as an array, such as a pandas DataFrame or Series."""

    def __array__(self) -> "np.ndarray": ...


class SparseMatrix(Protocol):
    """A sparse matrix of SciPy's."""

    def toarray(self) -> "np.ndarray": ...


class LazyMatrix(Protocol):
    """A matrix that is evaluated on demand, such as what a GPyTorch kernel returns."""

    def to_dense(self) -> "Tensor": ...


ArrayLike = TypeAliasType("ArrayLike", Union["Tensor", "np.ndarray", SupportsArray, float, Sequence[Any]])
"""Numbers: a tensor, a NumPy array, a pandas DataFrame or Series, a nested list, or a single number."""

MatrixLike = TypeAliasType("MatrixLike", ArrayLike | SparseMatrix | LazyMatrix)
"""An `ArrayLike`, a sparse matrix of SciPy's or PyTorch's, or a lazy matrix of GPyTorch's."""

Patterns = TypeAliasType("Patterns", Iterable[ArrayLike] | ArrayLike)
"""Point patterns: a list with one array of shape (n, d) for each pattern. Each pattern has its own n."""

ItemId = TypeAliasType("ItemId", Hashable)
"""What names an item: its id, such as a string, or its index if the items have no ids."""

Basket = TypeAliasType("Basket", Iterable[ItemId] | ArrayLike)
"""A subset of items, as a list of their ids or indices."""

Baskets = TypeAliasType("Baskets", Iterable[Basket] | ArrayLike)
"""Subsets of items: a list with one `Basket` for each."""

FilePath = TypeAliasType("FilePath", str | os.PathLike[str])
"""The path of a file or a folder."""

State = TypeAliasType("State", dict[str, Any])
"""Plain data that `torch.save` can store. Keep it as it is, and give it back to the call that reads it."""
