"""Models of baskets that have no kernel of their own, and so no solver."""

from typing import Any

import torch
from torch import Tensor

from torchdpp.aliases import Basket, Baskets
from torchdpp.errors import InputError
from torchdpp.measures.counting import CountingMeasure
from torchdpp.measures.subsets import CheckedSubsets
from torchdpp.numerics.bounds import Bounds
from torchdpp.numerics.inputs import whole_number
from torchdpp.point_process.model import ParameterLimits, ParameterValues
from torchdpp.point_process.subsets import SubsetModel
from torchdpp.windows import Window, WindowLike


class BasketModel(SubsetModel):
    """A distribution over subsets of N items. `SubsetModel` has more methods, and the rule for devices."""

    measure: CountingMeasure
    _is_lean = True

    def log_prob(self, baskets: Baskets) -> Bounds:
        """The log-probability of each basket, with gradients.

        Args:
            baskets: A list of T baskets, each a list of ids or indices.

        Returns:
            `Bounds` whose `lower` and `upper` have shape (T,). They differ by rounding alone, unless a component of a
            mixture only bounds its normalizer.

        Raises:
            InputError: A basket has an unknown item or one item twice, or is empty though the model is `never_empty`.

        Examples:
            >>> model = td.NonsymmetricDPP(["tea", "milk"], never_empty=True)
            >>> every_basket = [["tea"], ["milk"], ["tea", "milk"]]
            >>> round(model.log_prob(every_basket).lower.exp().sum().item(), 6)
            1.0
        """
        return self._log_density(self._checked(baskets))

    def forward(self, baskets: Baskets) -> Bounds:
        return self.log_prob(baskets)

    def expected_size(self) -> Bounds:
        """The mean number of items in a basket.

        Returns:
            `Bounds` whose `lower` and `upper` are the same number: the sum of the `inclusion_probabilities()`.

        Examples:
            >>> four_rare_items = td.NonsymmetricDPP(4, rank=0, skew_rank=0)  # each in a fifth of the baskets
            >>> round(four_rare_items.expected_size().lower.item(), 6)
            0.8
        """
        size = self.inclusion_probabilities().sum()
        return Bounds(size, size)

    @torch.no_grad()
    def sample_indices(
        self, n: int = 1, *, include: Basket = (), exclude: Basket = (), generator: torch.Generator | None = None
    ) -> list[Tensor]:
        """Draw independent baskets, optionally with some items in and others out.

        The draws are exact. In a mixture, they are as exact as those of its components.

        Args:
            n: The number of baskets.
            include: The ids or indices of items that every basket must have.
            exclude: The ids or indices of items that no basket may have.
            generator: The source of randomness. By default, PyTorch's global one.

        Returns:
            A list of `n` int64 tensors, each with the sorted item indices of one basket. `model.measure.ids` has the
            id of each index.

        Raises:
            InputError: `n` is negative, an item is unknown, or no basket can meet the condition.

        Examples:
            >>> model = td.NonsymmetricDPP(["tea", "coffee", "milk"])
            >>> model.sample_indices(2, include=["milk"], exclude=["tea", "coffee"])
            [tensor([2]), tensor([2])]
        """
        return self._possible(include, exclude).sample(whole_number(n, "n", minimum=0), generator)

    def parameter_values(self) -> ParameterValues:
        return {}

    def parameter_limits(self) -> ParameterLimits:
        return {}

    def base_measure(self, window: WindowLike | None = None) -> CountingMeasure:
        if window is not None:
            self.checked_window(window)
        return self.measure

    def checked_window(self, window: WindowLike | None = None) -> Window:
        raise InputError(f"a {type(self).__name__} is a model of baskets, and has no window")

    def simulate(
        self,
        n: int,
        window: WindowLike | None = None,
        generator: torch.Generator | None = None,
        *,
        include: Basket = (),
        exclude: Basket = (),
        **options: Any,
    ) -> list[Tensor]:
        """Draw independent baskets as `sample_indices` does, through the call that all models share.

        Args:
            n: The number of baskets.
            window: It must be None, since baskets have no window.
            generator: The source of randomness. By default, PyTorch's global one.
            include: The ids or indices of items that every basket must have.
            exclude: The ids or indices of items that no basket may have.
            **options: There are no others, so any further keyword is an error.

        Returns:
            A list of `n` int64 tensors, each with the sorted item indices of one basket.

        Raises:
            InputError: A window or an unknown keyword is given, an item is unknown, or no basket can meet the
                condition.

        Examples:
            >>> td.NonsymmetricDPP(["tea", "milk"], never_empty=True).simulate(2, exclude=["tea"])
            [tensor([1]), tensor([1])]
        """
        self.base_measure(window)
        for name in options:
            raise InputError(f"a {type(self).__name__} is drawn with no option {name!r}; it takes include and exclude")
        return self.sample_indices(n, include=include, exclude=exclude, generator=generator)

    def _checked(self, baskets: Any, name: str = "basket") -> CheckedSubsets:
        """The baskets as indices, or an error that names the first which this model cannot score."""
        checked = self.measure.check(baskets, name)
        if self.never_empty and checked and not checked.by_size.shapes[0][1]:
            index = next(index for index, basket in enumerate(checked) if not len(basket))
            raise InputError(f"{name} {index} is empty, which this model rules out; drop it, or set never_empty=False")
        return checked
