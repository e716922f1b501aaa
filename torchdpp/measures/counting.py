"""The counting measure on a finite ground set."""

from typing import Any

import torch
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.measures.base import Measure, Nodes
from torchdpp.numerics.inputs import as_indices, as_points, repeated_rows


class CountingMeasure(Measure):
    """Unit mass on each of N items. Realizations are then lists of item indices.

    There is no ``mass``: wrap the kernel in a ``ScaleKernel`` to learn how large subsets are.

    Args:
        features: The items' coordinates (N, d), in any dimension. An ``nn.Parameter`` is learned.
    """

    features: Tensor

    def __init__(self, features: Any) -> None:
        super().__init__()
        checked = as_points(features, "features")
        if not len(checked):
            raise InputError("features must hold at least one item")
        if isinstance(features, torch.nn.Parameter) and features.ndim == 2:
            self.features = features
        else:
            self.register_buffer("features", checked)

    @property
    def center(self) -> Tensor:
        return self.features.detach().mean(dim=0, dtype=torch.float64)

    @property
    def dim(self) -> int:
        return self.features.shape[1]

    def locate(self, realization: Tensor) -> Tensor:
        return self.features[realization].double()

    def log_density(self, points: Tensor) -> Tensor:
        return points.new_zeros(len(points))

    def nodes(self) -> Nodes:
        """The measure itself: every item, with weight one."""
        offsets = self.features.double() - self.center
        return Nodes(offsets, offsets.new_ones(len(offsets)))

    def candidates(self, count: int) -> Nodes:
        offsets, weights = self.nodes()
        if count >= len(offsets):
            return Nodes(offsets, weights)
        chosen = torch.randperm(len(offsets), generator=torch.Generator().manual_seed(0))[:count]
        return Nodes(offsets[chosen], weights[chosen] * len(offsets) / count)

    def extra_repr(self) -> str:
        return f"{len(self.features)} items, dim={self.dim}"

    def _check_one(self, realization: Any, name: str) -> Tensor:
        indices = as_indices(realization, name, len(self.features))
        if len(set(indices.tolist())) < len(indices):
            raise InputError(f"{name} holds item {int(indices[repeated_rows(indices)[0, 0]])} twice")
        return indices.to(self.features.device)
