"""A mixture of models of baskets."""

import copy
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdpp.aliases import ArrayLike, Baskets
from torchdpp.baskets.clusters import clustered
from torchdpp.baskets.model import BasketModel
from torchdpp.errors import InputError
from torchdpp.measures.counting import CountingMeasure
from torchdpp.measures.subsets import CheckedSubsets
from torchdpp.numerics.bounds import Bounds
from torchdpp.numerics.inputs import as_real
from torchdpp.point_process.model import ParameterLimits, ParameterValues
from torchdpp.point_process.subsets import Conditional, SubsetModel
from torchdpp.sampling.randomness import numpy_generator, torch_generator
from torchdpp.variational.start import started_for_good

# How far equal components are moved apart, as a share of their parameters' size.
_APART = 0.3
# An optimizer's step in a weight's logarithm. Every basket bears on it, and only a few on an item's parameters.
_WEIGHT_UNIT = 0.2


class MixtureDPP(BasketModel):
    """A mixture of models of baskets, as if there were several kinds of customer.

    Each basket comes from one component, which is chosen at random by learned weights:

        P(basket) = Σ weightₖ · Pₖ(basket).

    Items that one component favors go together in the mixture, even if no component lets them attract. Learn the
    components and the weights with `td.fit`.

    Args:
        components: Models of subsets of the same items, in the same order. Each may be a `NonsymmetricDPP`, a
            `LowRankDPP`, a `VariationalDPP` under a `CountingMeasure`, or a mixture. They must be separate objects,
            but may have equal values, since training moves them apart.
        weights: A positive starting weight for each component, of shape (components,). They are scaled to sum to one.
            By default they are equal.

    Attributes:
        components: The components, as an `nn.ModuleList`.

    Raises:
        InputError: A component is not a model of subsets, has other items than the first, or shares a learned
            parameter with another; or `weights` does not hold one positive number for each.

    Examples:
        >>> model = td.MixtureDPP([td.NonsymmetricDPP(["tea", "coffee", "milk"]) for _ in range(2)], weights=[3, 1])
        >>> model.weights.detach()
        tensor([0.7500, 0.2500], dtype=torch.float64)
    """

    def __init__(self, components: Iterable[SubsetModel], weights: ArrayLike | None = None) -> None:
        super().__init__()
        given = list(components) if isinstance(components, Iterable) else []
        if not given or not all(isinstance(each, SubsetModel) and each.measure.is_finite for each in given):
            raise InputError("components must be a list of models of subsets, such as NonsymmetricDPP or LowRankDPP")
        learned = [value for each in given for value in each.parameters() if value.requires_grad]
        if len(set(map(id, given))) < len(given) or len(set(learned)) < len(learned):
            raise InputError(
                "a model, or a learned part of one, is in components twice; make a new one for each, as in "
                "[... for _ in range(8)]"
            )
        first = given[0].measure
        for index, each in enumerate(given):
            if (each.measure.count, each.measure.ids) != (first.count, first.ids):
                raise InputError(f"component {index} has other items than component 0, or has them in another order")
        shares = (
            torch.ones(len(given), dtype=torch.float64) if weights is None else as_real(weights, "weights").detach()
        )
        if shares.shape != (len(given),) or not (shares > 0).all():
            raise InputError(f"weights must be {len(given)} positive numbers, one for each component")
        self.components: Any = nn.ModuleList(given)
        self.raw_weights = nn.Parameter((shares / shares.sum()).log())
        self.to(first.features.device)

    @property
    def measure(self) -> CountingMeasure:  # type: ignore[override]
        """The items, as the first component has them. `measure.ids` has their ids, or None."""
        measure: CountingMeasure = self.components[0].measure
        return measure

    @property
    def never_empty(self) -> bool:  # type: ignore[override]
        """Whether every component rules out the empty basket."""
        return all(each.never_empty for each in self.components)

    @property
    def penalty(self) -> float | None:
        """The components' penalty, or None if they differ. Setting it sets the penalty of each component."""
        first, *others = {each.penalty for each in self.components}
        return None if others else first

    @penalty.setter
    def penalty(self, value: float) -> None:
        for each in self.components:
            each.penalty = value

    @property
    def weights(self) -> Tensor:
        """The probability of each component, of shape (components,)."""
        return self.raw_weights.double().softmax(dim=0)

    def _weighted(self, values: Iterable[Tensor]) -> Tensor:
        """Each component's logarithms plus that of its weight, along a new last axis."""
        return torch.stack(list(values), dim=-1) + self.raw_weights.double().log_softmax(dim=0)

    def _log_density(self, baskets: CheckedSubsets) -> Bounds:
        parts = [each._log_density(baskets) for each in self.components]
        lower, upper = self._weighted(part.lower for part in parts), self._weighted(part.upper for part in parts)
        return Bounds(lower.logsumexp(dim=-1), upper.logsumexp(dim=-1))

    def responsibilities(self, baskets: Baskets) -> Tensor:
        """The probability that each basket came from each component.

        Args:
            baskets: A list of T baskets, each a list of ids or indices.

        Returns:
            Probabilities (T, components), whose rows sum to one.

        Raises:
            InputError: A basket has an unknown item or one item twice, or no component can give it.

        Examples:
            >>> model = td.MixtureDPP([td.NonsymmetricDPP(3, never_empty=True), td.NonsymmetricDPP(3)])
            >>> model.responsibilities([[]]).tolist()  # only the second can give an empty basket
            [[0.0, 1.0]]
        """
        checked = self._checked(baskets)
        scores = self._weighted(each._log_density(checked).lower for each in self.components)
        for index in scores.isneginf().all(dim=1).nonzero()[:1, 0].tolist():
            raise InputError(f"basket {index} has probability zero under every component")
        return scores.softmax(dim=-1)

    def _log_completions(self, baskets: CheckedSubsets) -> Tensor:
        # One component at a time, since each is T × N.
        pairs = zip(self.components, self.raw_weights.double().log_softmax(dim=0), strict=True)
        parts = (each._log_completions(baskets) + (log_weight - each._log_scale()) for each, log_weight in pairs)
        return reduce(_log_sum, parts)

    def _log_scale(self) -> float:
        return 0.0

    def _pairs(self, items: Tensor) -> Tensor:
        parts = (weight * each._pairs(items) for each, weight in zip(self.components, self.weights, strict=True))
        return reduce(torch.add, parts)

    def _given(self, include: Tensor, exclude: Tensor) -> "_Given":
        parts = [each._given(include, exclude) for each in self.components]
        weights = self._weighted(part.log_probability for part in parts)
        return _Given(weights.logsumexp(dim=0), weights.softmax(dim=0), parts)

    def _own_start(self, baskets: Sequence[Tensor]) -> "MixtureDPP":
        groups = clustered(baskets, len(self.components))
        parts = nn.ModuleList(map(started_for_good, self.components, groups))
        model = copy.deepcopy(self, {id(self.components): parts})
        if model.raw_weights.requires_grad:
            sizes = model.raw_weights.new_tensor(list(map(len, groups)))
            model.raw_weights.copy_((sizes / sizes.sum()).log())
        return model

    def _only_repels(self) -> bool:
        return len(self.components) == 1 and self.components[0]._only_repels()

    @torch.no_grad()
    def leave_limits(self) -> None:
        # Equal components get equal gradients, and so would stay equal.
        earlier: list[list[Tensor]] = []
        for seed, each in enumerate(self.components):
            each.leave_limits()
            fixed = set(each.inducing_parameters())
            own = [value for value in each.parameters() if value.requires_grad and value.numel() and value not in fixed]
            if any(len(own) == len(other) and all(map(torch.equal, own, other)) for other in earlier):
                generator = torch_generator(seed)
                for value in own:
                    size = float(value.square().mean().sqrt().clamp_max(1)) or 1.0
                    noise = torch.randn(value.shape, generator=generator, dtype=torch.float64)
                    value.add_(noise.to(value), alpha=_APART * size)
            earlier.append(own)

    def step_units(self) -> dict[Tensor, Tensor]:
        units = {raw: unit for each in self.components for raw, unit in each.step_units().items()}
        return units | {self.raw_weights: torch.tensor(_WEIGHT_UNIT, dtype=torch.float64)}

    def inducing_parameters(self) -> list[nn.Parameter]:
        return [value for each in self.components for value in each.inducing_parameters()]

    def parameter_values(self) -> ParameterValues:
        return {"weights": self.weights.tolist()}

    def parameter_limits(self) -> ParameterLimits:
        return {"weights": (0.0, 1.0)}

    def log_prior(self) -> Tensor | float:
        total: Tensor | float = sum(each.log_prior() for each in self.components)
        return total


def _log_sum(first: Tensor, second: Tensor) -> Tensor:
    """As `logaddexp`, whose gradient is NaN where both are −inf."""
    neither = first.isneginf() & second.isneginf()
    return first.masked_fill(neither, 0).logaddexp(second).masked_fill(neither, -torch.inf)


class _Given(NamedTuple):
    log_probability: Tensor
    weights: Tensor
    parts: list[Conditional]

    def inclusion_probabilities(self) -> Tensor:
        pairs = zip(self.weights, self.parts, strict=True)
        return torch.stack([weight * part.inclusion_probabilities() for weight, part in pairs if weight > 0]).sum(dim=0)

    def sample(self, count: int, generator: torch.Generator | None) -> list[Tensor]:
        sources = numpy_generator(generator).choice(len(self.parts), count, p=self.weights.cpu().numpy()).tolist()
        draws = {
            index: iter(self.parts[index].sample(sources.count(index), generator)) for index in sorted(set(sources))
        }
        return [next(draws[index]) for index in sources]
