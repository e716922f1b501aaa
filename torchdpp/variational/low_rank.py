"""Free embeddings, for items that have no features."""

import copy
import numbers
from collections.abc import Iterable, Sequence

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import LinearKernel
from torch import Tensor, nn

from torchdpp.aliases import ItemId
from torchdpp.measures.counting import CountingMeasure
from torchdpp.measures.ids import ItemIds
from torchdpp.numerics.inputs import whole_number
from torchdpp.numerics.memory import require_memory
from torchdpp.point_process.model import ParameterValues
from torchdpp.point_process.subsets import independent_odds
from torchdpp.sampling.randomness import torch_generator
from torchdpp.variational.model import VariationalDPP


class LowRankDPP(VariationalDPP):
    """A model of subsets for items that have no features: it learns an embedding for each item.

    The kernel is L = V Vᵀ, with one row of V for each item (Gartrell, Paquet and Koenigstein, 2017). A row's length
    says how popular the item is. Two items whose rows point the same way are seldom in one subset. The normalizer is
    exact and takes O(N rank²) time, so the bounds differ by rounding alone.

    A `penalty` in training multiplies the sum of these terms:

    - the fourth powers of the cosines between rows, within groups of 128 items;
    - for the logarithms of the rows' lengths, a quarter of their sum of squares about the mean.

    Args:
        items: The number N of items, or a list of their ids, which are text.
        rank: The length of a row. No subset can have more items than this.
        seed: Fixes the random directions that the rows start with.

    Raises:
        InputError: An id comes twice, or the number of items or the rank is not a positive whole number.
        MemoryLimitError: The embeddings would not fit.

    Examples:
        >>> baskets = 5 * [["tea", "milk"], ["coffee", "milk"], ["tea"], ["coffee"], ["milk"], []] + [["tea", "coffee"]]
        >>> shop = td.fit(td.LowRankDPP(["tea", "coffee", "milk"], rank=2), baskets).model
        >>> shop.measure.ids[shop.next_item_log_prob(["tea"]).argmax()]
        'milk'
    """

    measure: CountingMeasure
    has_coordinates = False

    def __init__(self, items: int | Iterable[ItemId], rank: int, *, seed: int = 0) -> None:
        ids = None if isinstance(items, numbers.Number) else ItemIds(items)
        count = whole_number(items if ids is None else len(ids), "the number of items")
        rank = whole_number(rank, "rank")
        require_memory(4 * count * rank, f"embeddings of rank {rank:,} for {count:,} items")
        rows = torch.randn(count, rank, generator=torch_generator(seed), dtype=torch.float64) / count**0.5
        # The rows carry the scale, so the kernel's is exactly one, for good.
        kernel = LinearKernel(variance_constraint=Positive(transform=torch.exp, inv_transform=torch.log))
        super().__init__(kernel.requires_grad_(False), CountingMeasure(nn.Parameter(rows), ids=ids), "exact")

    @property
    def embeddings(self) -> Tensor:
        """The matrix V of shape (N, rank), with a row for each item. It is the parameter itself."""
        return self.measure.features

    def parameter_values(self) -> ParameterValues:
        """Give no named parameters: all that this model learns is in `embeddings`.

        Returns:
            An empty dictionary.

        Examples:
            >>> td.LowRankDPP(10, rank=2).parameter_values()
            {}
        """
        return {}

    def _own_start(self, baskets: Sequence[Tensor]) -> "LowRankDPP":
        """The rows keep their directions, and get the lengths of independent items."""
        model = copy.deepcopy(self)
        if (rows := model.embeddings).requires_grad:
            rows.copy_(nn.functional.normalize(rows, dim=1) * independent_odds(self.measure, baskets).sqrt()[:, None])
        return model
