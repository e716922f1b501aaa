"""What every base measure offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchdpp.errors import InputError
from torchdpp.numerics.devices import Float64Module, cpu_default
from torchdpp.numerics.frames import is_frame
from torchdpp.numerics.inputs import as_tensor
from torchdpp.storable import Storable
from torchdpp.windows import Window


class Nodes(NamedTuple):
    """Offsets (n, d) from a measure's center, with weights (n,), that stand in for the measure."""

    offsets: Tensor
    weights: Tensor


class Measure(Float64Module, Storable, ABC):
    """The base class of base measures, which say where points may lie, and how densely they lie before they repel.

    A `VariationalDPP` is a kernel and a base measure μ. For points, use `UniformMeasure`, `TrendMeasure` or
    `GaussianMeasure`. For a finite set of items, use `CountingMeasure`. A measure is an `nn.Module`, and a fit learns
    its parameters.

    For a density of your own, subclass `ContinuousMeasure` or `UniformMeasure` and write `log_density`. Do not subclass
    this class directly: the solvers and samplers need what `ContinuousMeasure` or `CountingMeasure` adds to it.

    Attributes:
        window: The region that the measure covers. It is `None` for items, and for a measure on all of space.
        kind: The class's name in saved files, or `None` if it cannot be saved.

    Examples:
        >>> measure = td.UniformMeasure([(0, 4), (0, 2)], mass=16)
        >>> isinstance(measure, td.Measure), measure.dim, measure.count
        (True, 2, inf)
    """

    kinds: ClassVar[dict[str, Any]] = {}
    window: Window | None = None

    @property
    @abstractmethod
    def center(self) -> Tensor:
        """The point (d,) from which offsets are taken, so that large coordinates lose no digits."""

    @property
    def dim(self) -> int:
        """The number of coordinates of a point, d."""
        return len(self.center)

    @property
    def count(self) -> float:
        """The number of items, which is infinite for a continuous measure."""
        return math.inf

    @property
    def is_finite(self) -> bool:
        """Whether realizations are subsets of items, and not point patterns."""
        return self.count < math.inf

    @property
    def is_product(self) -> bool:
        """Whether the measure is its ``mass`` times one distribution along each of its ``axes()``."""
        return False

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The attributes that results report and that can have a prior. A positive ``x`` is learned as ``log_x``."""
        return ()

    def raw_parameter(self, name: str) -> tuple[nn.Parameter, bool]:
        """The parameter behind one of those names, and whether it is the logarithm."""
        is_logarithm = hasattr(self, f"log_{name}")
        return self.get_parameter(f"log_{name}" if is_logarithm else name), is_logarithm

    def step_units(self) -> dict[Tensor, Tensor]:
        """For each raw parameter whose scale is known, how much of it makes a sensible step of an optimizer."""
        return {raw: torch.ones(()) for raw, is_log in map(self.raw_parameter, self.parameter_names) if is_log}

    def mixed(self, steps: Mapping[Tensor, Tensor]) -> dict[Tensor, Tensor]:
        """An optimizer's steps, by raw parameter, as the numbers of `step_units` by which to move each.

        The map is linear. Where parameters have nearly the same effect, it makes steps whose effects are unrelated.
        """
        return dict(steps)

    def fit_shape(self, points: Tensor) -> None:
        """Set what is learnable, except the mass, to what is best for these independent points (n, d)."""

    def fit_poisson(self, realizations: Sequence[Tensor]) -> Self | None:
        """A copy at the Poisson process that fits checked realizations best; None for items."""
        return None

    def check_values(self) -> None:
        """Refuse values that training can reach, but from which the measure could not be built again."""

    def _stored_apart(self) -> dict[str, Any]:
        """The qualities, networks and functions that `settings` leaves out, under the keywords of `td.load`."""
        return {}

    def outline(self) -> list[Tensor]:
        """What plots draw around the points; see `Window.outline`."""
        return [] if self.window is None else self.window.outline()

    def locate(self, realization: Tensor) -> Tensor:
        """The points (n, d) of checked realizations."""
        return realization

    @abstractmethod
    def log_density(self, points: Tensor) -> Tensor:
        """log μ′ at points (n, d) of the measure's support."""

    @abstractmethod
    def candidates(self, count: int) -> Nodes:
        """Up to ``count`` well-spread points from which to pick inducing points; the same at every call."""

    @abstractmethod
    def _check_one(self, realization: Any, name: str) -> Tensor: ...

    @cpu_default
    def check(self, realizations: Any, name: str = "realization") -> list[Tensor]:
        """The realizations as a list of tensors, or an error that names the one at fault."""
        if hasattr(realizations, "realizations") and not is_frame(realizations):
            raise InputError(f"pass the .realizations of this {type(realizations).__name__}, not the object itself")
        if hasattr(realizations, "columns"):
            # To iterate over a DataFrame would give its columns' names.
            realizations = as_tensor(realizations, name)
        if isinstance(realizations, Tensor | np.ndarray):
            is_list = realizations.ndim > 1 and not self._is_one_realization(realizations.shape)
        else:
            is_list = isinstance(realizations, Iterable) and not isinstance(realizations, str | Mapping)
        if not is_list:
            raise InputError(f"{name}s must be a list with one entry each; write [points] for a single one")
        return [self._check_one(item, f"{name} {index}") for index, item in enumerate(realizations)]

    def _is_one_realization(self, shape: tuple[int, ...]) -> bool:
        return False
