"""What greedy selection returns."""

from dataclasses import dataclass

from torch import Tensor

from torchdpp.numerics.quiet import warn_caller

# Its words never change, so that Python shows it once for each line that calls.
MOSTLY_FILL = (
    "most of these picks only fill the list: the kernel's rank, which under the cosine is at most the number of "
    "columns, was used up, so their gains are -inf. To pick many items that cover a data set, use torchdpp.coreset"
)


@dataclass(frozen=True, eq=False)
class Selection:
    """The items that `td.select` or a DPP's `greedy` picked, in the order picked. Neither tensor has a gradient.

    Attributes:
        indices: The items' positions in their list, (..., k). A list that is too short ends with −1.
        gains: What each pick added to log det L, (..., k). The gain is −inf for a pick that only fills the list,
            because no item was left that kept the determinant above zero.

    Examples:
        >>> selection = td.select([[1.0, 0.0], [1.0, 1.0]], 2)
        >>> selection.indices.tolist(), selection.gains.round(decimals=3).tolist()
        ([0, 1], [0.0, -0.693])
    """

    indices: Tensor
    gains: Tensor


def warn_of_fill(filled: int, picks: int) -> None:
    if 2 * filled > picks:
        warn_caller(MOSTLY_FILL)
