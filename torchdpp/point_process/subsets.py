"""What every model of subsets answers, from a few things that each computes in its own way."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchdpp.aliases import Basket, Baskets
from torchdpp.errors import InputError
from torchdpp.measures.counting import CountingMeasure, as_counting
from torchdpp.measures.subsets import CheckedSubsets
from torchdpp.numerics.bounds import Bounds
from torchdpp.numerics.inputs import as_real, flag, positive_number
from torchdpp.numerics.memory import require_memory
from torchdpp.point_process.model import PointProcess, Realizations
from torchdpp.sampling.randomness import torch_generator
from torchdpp.windows import WindowLike

# A draw passes over all items, so a large catalog gets fewer.
_MOST_DRAWS, _DRAWN_ITEMS = 4000, 400_000


class Overview(NamedTuple):
    """What a report shows of a model of subsets. A part that would be costly is None.

    Attributes:
        pairs: The `pair_probabilities` (k, k) of the chosen items, on the CPU.
        sizes: The probability of each size of a basket, from 0 up.
        is_drawn: Whether `sizes` are the frequencies in seeded draws, and so not exact.
    """

    pairs: Tensor | None
    sizes: np.ndarray | None
    is_drawn: bool = False


class Conditional(Protocol):
    """A model's law given a condition, whose own `log_probability` it knows."""

    @property
    def log_probability(self) -> Tensor: ...

    def inclusion_probabilities(self) -> Tensor: ...

    def sample(self, count: int, generator: torch.Generator | None) -> list[Tensor]: ...


class SubsetModel(PointProcess):
    """A model that `fit` takes. Under a `CountingMeasure` it is a law of baskets: lists of ids or indices.

    Results are float64, on the model's device. Asked to move to a device that has no float64, the model stays on the
    CPU; if it is given tensors from there, it returns its results there, in float32.

    Attributes:
        measure: The items, with their ids.
        never_empty: Whether the model is conditioned on a basket having an item.
        has_coordinates: Whether the measure's features are given coordinates of the items, and not learned embeddings
            or placeholders.
    """

    measure: Any
    never_empty = False
    has_coordinates = False
    # Whether a solver bounds the normalizer, and a fit may refine it.
    _has_solver = False
    _penalty = 0.0

    @property
    def penalty(self) -> float | None:
        """How strongly training shrinks the model toward independent items; 0 is not at all. You can set it."""
        return self._penalty

    @penalty.setter
    def penalty(self, value: float) -> None:
        as_counting(self.measure, "a penalty")
        self._penalty = checked_penalty(value)

    def log_likelihood(self, realizations: Realizations, window: WindowLike | None = None) -> Bounds:
        self.base_measure(window)
        bounds: Bounds = self(realizations)
        return bounds

    def next_item_log_prob(self, basket: Basket) -> Tensor:
        """Score each item as the one that completes a basket.

        The score is the log-probability that the item is the further one, given that the subset is `basket` and exactly
        one further item.

        Args:
            basket: The ids or indices of the items so far. For many baskets, call `next_item_log_probs`.

        Returns:
            Exact log-probabilities (N,), one for each item of the catalog. They are −inf for the basket's own items.

        Raises:
            InputError: The basket has an unknown item or has an item twice, or no item can follow it.

        Examples:
            >>> chances = td.LowRankDPP(["tea", "coffee", "milk"], rank=3).next_item_log_prob(["tea"]).exp()
            >>> chances[0].item(), round(chances.sum().item(), 6)
            (0.0, 1.0)
        """
        measure = as_counting(self.measure, "next_item_log_prob")
        if _is_nested(basket):
            raise InputError("next_item_log_prob takes one basket; for a list of baskets, call next_item_log_probs")
        return self._next_items(measure.check([measure.indices(basket, "the basket")]), "the basket")[0]

    def next_item_log_probs(self, baskets: Baskets, *, strict: bool = True) -> Tensor:
        """Score each item as the one that completes a basket, for many baskets at once.

        Args:
            baskets: A list of T baskets, each a list of ids or indices.
            strict: Whether a basket that no item can follow is an error. Otherwise its whole row is −inf.

        Returns:
            Log-probabilities (T, N). Each row is the `next_item_log_prob` of one basket.

        Raises:
            InputError: A basket has an unknown item or has an item twice, or no item can follow it.

        Examples:
            >>> td.LowRankDPP(["tea", "coffee", "milk"], rank=3).next_item_log_probs([["tea"], ["tea", "milk"]]).shape
            torch.Size([2, 3])
        """
        checked = as_counting(self.measure, "next_item_log_probs").check(baskets, "basket")
        return self._next_items(checked, "basket {}" if flag(strict, "strict") else None)

    def inclusion_probabilities(self, *, include: Basket = (), exclude: Basket = ()) -> Tensor:
        """The probability that each item is in a basket, given anything that is known of the basket.

        Args:
            include: The ids or indices of items that the basket is known to have.
            exclude: The ids or indices of items that the basket is known to lack.

        Returns:
            Probabilities (N,), one for each item of the catalog.

        Raises:
            InputError: An item is unknown, or no basket meets the condition.

        Examples:
            >>> model = td.LowRankDPP(["tea", "coffee", "milk"], rank=3)
            >>> model.inclusion_probabilities(include=["tea"], exclude=["milk"])[[0, 2]].tolist()
            [1.0, 0.0]
        """
        return self._possible(include, exclude).inclusion_probabilities()

    def pair_probabilities(self, items: Basket | None = None) -> Tensor:
        """The probability that a basket has both items of a pair.

        Two items attract if this probability exceeds the product of their own probabilities, and repel if it is less.

        Args:
            items: The ids or indices of k items. None is the whole catalog.

        Returns:
            A symmetric matrix (k, k), with each item's own probability on its diagonal.

        Raises:
            InputError: An item is unknown or comes twice, or the matrix is over the memory limit.

        Examples:
            >>> pairs = td.LowRankDPP(["tea", "coffee", "milk"], rank=3).pair_probabilities(["tea", "coffee"])
            >>> bool(pairs[0, 1] < pairs[0, 0] * pairs[1, 1])
            True
        """
        measure = as_counting(self.measure, "pair_probabilities")
        chosen = measure.indices(torch.arange(measure.count) if items is None else items, "items")
        require_memory(5 * len(chosen) ** 2, f"the pairs of {len(chosen):,} items")
        return self._pairs(chosen)

    def log_inclusion(self, include: Basket = (), exclude: Basket = ()) -> Tensor:
        """The log-probability that a basket has some items and lacks others.

        Args:
            include: The ids or indices of the items that it has.
            exclude: The ids or indices of the items that it lacks.

        Returns:
            A tensor with one number, which is −inf if no basket meets the condition.

        Raises:
            InputError: An item is unknown, or is in both lists.

        Examples:
            >>> model = td.LowRankDPP(["tea", "coffee", "milk"], rank=3)
            >>> torch.allclose(model.log_inclusion(["tea"]).exp(), model.inclusion_probabilities()[0])
            True
        """
        return self._given(*self._condition(include, exclude)).log_probability

    @torch.no_grad()
    def overview(self, items: Tensor) -> Overview:
        """What a report shows of the model, as far as that is quick to compute. `items` (k,) are those it pairs."""
        pairs, count = self.pair_probabilities(items).cpu(), min(_MOST_DRAWS, _DRAWN_ITEMS // self.measure.count)
        if count < _MOST_DRAWS // 10:
            return Overview(pairs, None)
        sizes = [len(basket) for basket in self.simulate(count, generator=torch_generator(0))]
        return Overview(pairs, np.bincount(sizes) / count, is_drawn=True)

    @abstractmethod
    def _log_density(self, baskets: CheckedSubsets) -> Bounds:
        """`log_prob` of checked baskets; −inf for one that the model rules out."""

    @abstractmethod
    def _log_completions(self, baskets: CheckedSubsets) -> Tensor:
        """(T, N): the log-probability of each basket with each further item, plus `_log_scale`."""

    @abstractmethod
    def _log_scale(self) -> Tensor | float:
        """The normalizer that `_log_completions` leaves out, since it cancels but in a mixture."""

    @abstractmethod
    def _given(self, include: Tensor, exclude: Tensor) -> Conditional:
        """The law given that these items are in, and those are out."""

    @abstractmethod
    def _pairs(self, items: Tensor) -> Tensor:
        """`pair_probabilities` of checked items."""

    def _own_start(self, baskets: Sequence[Tensor]) -> "SubsetModel | None":
        """A copy with starting values for these baskets, unless they are to be found as for any kernel."""
        return None

    def _only_repels(self) -> bool:
        """Whether no value of the parameters lets two items attract."""
        return True

    def _why_none_follows(self, basket: Tensor, name: str) -> str:
        return f"no item can follow {name} under this model"

    def _next_items(self, baskets: CheckedSubsets, name: str | None) -> Tensor:
        require_memory(4 * len(baskets) * self.measure.count, f"the next items of {len(baskets):,} baskets")
        scores = self._log_completions(baskets)
        stuck = scores.isneginf().all(dim=1, keepdim=True)
        if name is not None and stuck.any():
            index = int(stuck.nonzero()[0, 0])
            raise InputError(self._why_none_follows(baskets[index], name.format(index)))
        return scores.masked_fill(stuck, 0).log_softmax(dim=1).masked_fill(stuck, -torch.inf)

    def _condition(self, include: Any, exclude: Any) -> tuple[Tensor, Tensor]:
        measure = as_counting(self.measure, "conditioning on items")
        inside, outside = measure.indices(include, "include"), measure.indices(exclude, "exclude")
        for item in inside[torch.isin(inside, outside)][:1].tolist():
            name = item if measure.ids is None else measure.ids[item]
            raise InputError(f"item {name!r} is in both include and exclude")
        return inside, outside

    def _possible(self, include: Any, exclude: Any) -> Conditional:
        law = self._given(*self._condition(include, exclude))
        if not law.log_probability > -torch.inf:
            raise InputError("no basket of this model has all of include and none of exclude")
        return law


def checked_penalty(value: Any) -> float:
    number = as_real(value, "penalty")
    if number.ndim == 0 and number < 0:
        raise InputError(f"penalty must be 0 or more, not {value!r}")
    return 0.0 if number.ndim == 0 and number == 0 else positive_number(value, "penalty")


def pairs_of(marginal: Tensor) -> Tensor:
    """From a marginal kernel among some items, which need not be symmetric, the probabilities of their pairs."""
    own = marginal.diagonal()
    return (own * own[:, None] - marginal * marginal.T + own.diag()).clamp(0, 1)


def independent_odds(measure: CountingMeasure, baskets: Sequence[Tensor]) -> Tensor:
    """Each item's odds of being in a basket, which is its Lᵢᵢ if items are independent. None is zero."""
    counts = torch.cat(list(baskets)).bincount(minlength=measure.count).double()
    # The pseudo-counts add up to little, however large the catalog.
    pseudo = min(0.5, 0.1 * float(counts.sum()) / measure.count)
    return (counts + pseudo) / (len(baskets) - counts + 0.5)


def spread(values: Tensor) -> Tensor:
    """The sum of squares about the mean."""
    return (values - values.mean()).square().sum()


def _is_nested(basket: Any) -> bool:
    if isinstance(basket, list | tuple):
        return any(isinstance(item, list | tuple | set | frozenset) or _is_array(item, 1) for item in basket)
    return _is_array(basket, 2)


def _is_array(value: Any, axes: int) -> bool:
    return isinstance(value, Tensor | np.ndarray) and value.ndim == axes
