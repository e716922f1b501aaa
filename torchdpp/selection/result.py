"""What greedy selection returns."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Selection:
    """Items in the order picked. Neither tensor has a gradient.

    Attributes:
        indices: The items, (..., k).
        gains: What each pick added to log det L, (..., k). It is −inf for a pick that only fills the list, since
            no item was left that kept the determinant above zero.
    """

    indices: Tensor
    gains: Tensor
