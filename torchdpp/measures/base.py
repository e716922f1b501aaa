"""What every base measure offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchdpp.errors import InputError
from torchdpp.measures.axes import Axis
from torchdpp.numerics.inputs import as_points, positive_number


class Nodes(NamedTuple):
    """Offsets (n, d) from a measure's center, with weights (n,), that stand in for the measure."""

    offsets: Tensor
    weights: Tensor


class Measure(nn.Module, ABC):
    """The measure μ with respect to which the kernel acts as an operator."""

    parameter_names: tuple[str, ...] = ()

    @property
    @abstractmethod
    def center(self) -> Tensor:
        """The point (d,) from which offsets are taken, so that large coordinates lose no digits."""

    @property
    def dim(self) -> int:
        return len(self.center)

    @abstractmethod
    def locate(self, realization: Tensor) -> Tensor:
        """The points (n, d) of checked realizations."""

    @abstractmethod
    def log_density(self, points: Tensor) -> Tensor:
        """log μ′ at points (n, d) of the measure's support."""

    @abstractmethod
    def candidates(self, count: int) -> Nodes:
        """Up to ``count`` well-spread points from which to pick inducing points; the same at every call."""

    @abstractmethod
    def _check_one(self, realization: Any, name: str) -> Tensor: ...

    def check(self, realizations: Any, name: str = "realization") -> list[Tensor]:
        """The realizations as a list of tensors, or an error that names the one at fault."""
        if isinstance(realizations, Tensor | np.ndarray):
            is_list = realizations.ndim > 1 and not self._is_one_realization(realizations.shape)
        else:
            is_list = isinstance(realizations, Iterable) and not isinstance(realizations, str | Mapping)
        if not is_list:
            raise InputError(f"{name}s must be a list with one entry each; write [points] for a single one")
        return [self._check_one(item, f"{name} {index}") for index, item in enumerate(realizations)]

    def _is_one_realization(self, shape: tuple[int, ...]) -> bool:
        return False


class ContinuousMeasure(Measure):
    """A learnable total mass, spread as a product of one distribution per axis."""

    parameter_names: tuple[str, ...] = ("mass",)

    def __init__(self, mass: Any, device: torch.device | None = None) -> None:
        super().__init__()
        self.log_mass = nn.Parameter(torch.zeros((), dtype=torch.float64, device=device))
        self.mass = mass

    @property
    def mass(self) -> Tensor:
        return self.log_mass.double().exp()

    @mass.setter
    def mass(self, value: Any) -> None:
        with torch.no_grad():
            self.log_mass.fill_(np.log(positive_number(value, "mass")))

    @abstractmethod
    def axes(self) -> list[Axis]:
        """The distribution along each axis, about the center."""

    def locate(self, realization: Tensor) -> Tensor:
        return realization

    def log_density(self, points: Tensor) -> Tensor:
        offsets = (points - self.center).unbind(dim=-1)
        terms = [axis.log_density(column) for axis, column in zip(self.axes(), offsets, strict=True)]
        return sum(terms, self.log_mass.double())

    def candidates(self, count: int) -> Nodes:
        # The sequence starts at 0, which a Gaussian axis would send to infinity.
        engine = torch.quasirandom.SobolEngine(self.dim).fast_forward(1)
        shares = engine.draw(count, dtype=torch.float64).to(self.center.device)
        offsets, weights = zip(*(axis.cover(shares[:, i]) for i, axis in enumerate(self.axes())), strict=True)
        return Nodes(torch.stack(offsets, dim=1), torch.stack(weights).prod(dim=0) * self.mass / count)

    def _check_one(self, realization: Any, name: str) -> Tensor:
        return as_points(realization, name, self.dim).to(self.log_mass.device)

    def _is_one_realization(self, shape: tuple[int, ...]) -> bool:
        return len(shape) == 2 and shape[1] == self.dim
