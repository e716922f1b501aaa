"""The counting measure on a finite ground set."""

import json
from collections.abc import Iterable, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchdpp.aliases import ArrayLike, Basket, MatrixLike
from torchdpp.errors import InputError
from torchdpp.kernels.embedding import apply_to_rows
from torchdpp.kernels.view import exact_view
from torchdpp.measures.base import Measure, Nodes
from torchdpp.measures.ids import ItemIds, holds_text
from torchdpp.measures.subsets import CheckedSubsets, are_subsets, flattened
from torchdpp.numerics.devices import cpu_default
from torchdpp.numerics.inputs import as_indices, as_points, as_real, check_finite, repeated_rows
from torchdpp.sampling.randomness import torch_generator

_CENTER_ITEMS = 2048
_NETWORK_ROWS = 2**14
# Beyond this, sums of squared qualities overflow.
_MOST_LOG_QUALITY = 100


class CountingMeasure(Measure):
    """The base measure for a finite set of N items. A realization is then a subset: a list of item indices, or of ids.

    With a kernel, it defines the L-ensemble whose matrix is

        Lᵢⱼ = exp(log_qualityᵢ) · kernel(featuresᵢ, featuresⱼ) · exp(log_qualityⱼ).

    This measure has no `mass`. The qualities, or a `ScaleKernel`, decide how large subsets are.

    Args:
        features: The items' coordinates, of shape (N, d), for any d. If you pass an `nn.Parameter`, a fit learns it.
        log_quality: How likely each item is by itself, on a log scale. By default it is 0 for all. Give numbers of
            shape (N,), which a fit learns if they are an `nn.Parameter`. Or give a network from features (n, d) to
            (n,) or (n, 1). A network is converted to float64 in place, and always runs as in `eval()` mode.
        ids: A distinct string for each item. By default items have only their indices.

    Attributes:
        features: The items' coordinates, of shape (N, d).
        log_quality: The numbers or the network, or `None`.
        ids: The ids in the order of the items, or `None`.

    Raises:
        InputError: If there is no item, a value is not finite, the lengths differ, or the ids are not distinct strings.
            A `log_quality` of 100 or more is refused too, at the latest when a model uses it.

    Examples:
        >>> td.CountingMeasure([[0.0, 1.0], [0.1, 0.9], [2.0, 0.0]], ids=["tea", "coffee", "bread"])
        CountingMeasure(3 items, dim=2)
    """

    kind = "counting"
    features: Tensor
    log_quality: Any

    def __init__(
        self,
        features: MatrixLike,
        *,
        log_quality: ArrayLike | nn.Module | None = None,
        ids: Iterable[str] | None = None,
    ) -> None:
        super().__init__()
        checked = as_points(features, "features")
        if not len(checked):
            raise InputError("features must hold at least one item")
        if isinstance(features, nn.Parameter) and features.ndim == 2:
            self.features = features
        else:
            self.register_buffer("features", checked)
        self.ids = ids if ids is None or isinstance(ids, ItemIds) else ItemIds(ids)
        if self.ids is not None and len(self.ids) != len(checked):
            raise InputError(f"there are {len(self.ids):,} ids for {len(checked):,} items")
        if log_quality is None or isinstance(log_quality, nn.Module):
            self.log_quality = None if log_quality is None else log_quality.double()
        elif (values := as_real(log_quality, "log_quality")).shape != (len(checked),):
            raise InputError(f"log_quality must have shape ({len(checked)},), one an item, not {tuple(values.shape)}")
        elif isinstance(log_quality, nn.Parameter):
            self.log_quality = log_quality
        else:
            self.register_buffer("log_quality", values.to(checked.device))
        with torch.no_grad():
            self.nodes(slice(2))

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle may be older than ids and qualities.
        super().__setstate__(state if "ids" in state else state | {"ids": None, "log_quality": None})

    @property
    def count(self) -> int:
        """The number of items, N."""
        return len(self.features)

    @property
    def center(self) -> Tensor:
        # Any point among the items serves, and a step on a minibatch must not read them all.
        stride = -(-self.count // _CENTER_ITEMS)
        return self.features.detach()[::stride].mean(dim=0, dtype=torch.float64)

    @property
    def dim(self) -> int:
        """The number of features of an item, d."""
        return self.features.shape[1]

    def indices(self, items: Basket, name: str = "the subset") -> Tensor:
        """Turn a subset, given by ids or by indices, into checked indices.

        Args:
            items: A list of ids or of indices. A set will do too, and its indices are then sorted.
            name: What an error message calls the subset.

        Returns:
            A long tensor with one index for each item, in the order given.

        Raises:
            InputError: If an item is unknown, or comes twice.

        Examples:
            >>> measure = td.CountingMeasure([[0.0], [0.1], [2.0]], ids=["tea", "coffee", "bread"])
            >>> measure.indices(["bread", "tea"])
            tensor([2, 0])
        """
        if isinstance(items, str):
            raise InputError(f"{name} must be a list of items, not the text {items!r}")
        if holds_text(items):
            positions = [self._position(item, name) for item in items]
            items = sorted(positions) if isinstance(items, set | frozenset) else positions
        indices = as_indices(items, name, self.count)
        if len(set(indices.tolist())) < len(indices):
            twice = int(indices[repeated_rows(indices)[0, 0]])
            raise InputError(f"{name} holds item {twice if self.ids is None else repr(self.ids[twice])} twice")
        return indices.to(self.features.device)

    @cpu_default
    def check(self, realizations: Any, name: str = "realization") -> CheckedSubsets:
        """As for any measure. The list that comes back is not checked again, unless it has been changed."""
        device = self.features.device
        if isinstance(realizations, CheckedSubsets) and realizations.still_hold(self.count, device):
            return realizations
        flat = flattened(realizations, self.ids) if isinstance(realizations, list | tuple) else None
        if flat is None or not are_subsets(flat, list(map(len, realizations)), self.count):
            realizations = super().check(realizations, name)
            flat = flattened(realizations, None)
        assert flat is not None
        return CheckedSubsets(flat.to(device), list(map(len, realizations)), self.count)

    def locate(self, realization: Tensor) -> Tensor:
        return self.features[realization].double()

    def log_density(self, points: Tensor) -> Tensor:
        """Zero. The items' qualities are in `log_weights`, since they need not follow from the features."""
        return points.new_zeros(len(points))

    def log_weights(self, which: Tensor | slice = slice(None)) -> Tensor:
        """The logarithm of these items' mass, which is their squared quality."""
        if self.log_quality is None:
            return self.features.new_zeros(1, dtype=torch.float64).expand(self.count)[which]
        if isinstance(self.log_quality, Tensor):
            values = self.log_quality[which].double()
        else:
            values = _quality_of(exact_view(self.log_quality), self.features[which].double())
        if not ((values < _MOST_LOG_QUALITY) & (values > -torch.inf)).all():
            raise InputError(f"every item's log_quality must be finite, and below {_MOST_LOG_QUALITY}")
        return 2 * values

    def nodes(self, which: Tensor | slice = slice(None)) -> Nodes:
        """The measure itself, on all items or on these."""
        return Nodes(self.features[which].double() - self.center, self.log_weights(which).exp())

    def candidates(self, count: int) -> Nodes:
        offsets, weights = self.nodes()
        if count >= len(offsets):
            return Nodes(offsets, weights)
        generator = torch_generator(0)
        if self.log_quality is None:
            chosen = torch.randperm(len(offsets), generator=generator)[:count]
            return Nodes(offsets[chosen], weights[chosen] * len(offsets) / count)
        # Priority sampling (Duffield, Lund and Thorup, 2007) keeps the heavy items, and sums stay unbiased.
        noise = 1 - torch.rand(len(offsets), generator=generator, dtype=torch.float64)
        priorities, chosen = (weights.detach() / noise.to(weights.device)).topk(count + 1)
        return Nodes(offsets[chosen[:-1]], weights[chosen[:-1]].clamp_min(priorities[-1]))

    def check_values(self) -> None:
        check_finite(self.features, "features")
        if isinstance(self.log_quality, Tensor):
            self.log_weights()

    def settings(self) -> dict[str, Any]:
        return {"learned": isinstance(self.features, nn.Parameter)} | (
            {} if self.ids is None else {"ids": self.ids.as_json}
        )

    def _stored_apart(self) -> dict[str, Any]:
        return {} if self.log_quality is None else {"log_quality": self.log_quality}

    @classmethod
    def from_settings(cls, settings: dict[str, Any], state: Mapping[str, Any]) -> Self:
        features = state["features"].double()
        ids = json.loads(settings["ids"]) if "ids" in settings else None
        features = nn.Parameter(features) if settings["learned"] else features
        return cls(features, log_quality=settings.get("quality"), ids=ids)

    def extra_repr(self) -> str:
        return f"{self.count} items, dim={self.dim}"

    def _check_one(self, realization: Any, name: str) -> Tensor:
        return self.indices(realization, name)

    def _position(self, item: Any, name: str) -> int:
        if self.ids is None:
            raise InputError(f"{name} holds text, but the items have no ids; give whole item indices, or ids=")
        if item not in self.ids:
            raise InputError(f"{name} holds {item!r}, which is not among the items' ids")
        return self.ids.positions[item]


def as_counting(measure: Measure, purpose: str = "this") -> CountingMeasure:
    """The measure, for a purpose that only items serve."""
    if not isinstance(measure, CountingMeasure):
        raise InputError(f"{purpose} needs a finite ground set, which is a CountingMeasure")
    return measure


def _quality_of(network: nn.Module, features: Tensor) -> Tensor:
    def part(rows: Tensor) -> Tensor:
        values = apply_to_rows(network, rows, "the quality network")
        if values.shape[1] != 1:
            raise InputError(f"the quality network must give one number for each item, not {values.shape[1]}")
        return values[:, 0]

    if len(features) <= _NETWORK_ROWS:
        return part(features)
    # The hidden layers are computed again in the backward pass, and so are never held for all items.
    return torch.cat([checkpoint(part, rows, use_reentrant=False) for rows in features.split(_NETWORK_ROWS)])
