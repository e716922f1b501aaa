"""What the fits ask of a likelihood, and what a likelihood asks of a model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from torchdpp.errors import GapError
from torchdpp.measures.trend import TrendMeasure
from torchdpp.numerics.linalg import EPS, identity_like, solve_lower
from torchdpp.numerics.memory import require_memory
from torchdpp.spatial.spectral import SpectralModel

# What is held for each pair of points, its gradient included.
_FLOATS_PER_PAIR = 48


class Model(Protocol):
    """A ``stationary`` model, thinned in proportion to a ``trend`` if it has one."""

    @property
    def stationary(self) -> SpectralModel: ...

    @property
    def trend(self) -> TrendMeasure | None: ...

    def parameter_values(self) -> dict[str, float]: ...

    def parameter_limits(self) -> dict[str, tuple[float, float]]: ...

    def with_parameters(self, **values: Any) -> Self: ...


class Evaluation(NamedTuple):
    """Each pattern's log-likelihood (T,), the level to search on near this model, and the largest error of any."""

    values: Tensor
    level: Any
    error: float


class Likelihood(ABC):
    """The log-likelihood of fixed, checked patterns. It keeps what depends on them alone, for the next model.

    It is computed at levels, from 0 up, each of which takes more care than the one before.

    Attributes:
        name: What results call it.
        tolerance: The default error for each pattern.
        is_estimate: Whether :meth:`within` states its error in place of meeting the tolerance.
        is_smooth: Whether it is smooth in the parameters of every family, band-limited ones included.
    """

    name: str
    tolerance: float = 1e-4
    is_estimate: bool = False
    is_smooth: bool = False

    @abstractmethod
    def at(self, model: Any, level: int) -> Tensor:
        """The values (T,) at one level; NaN where a matrix cannot be told from a singular one."""

    def cautiously_at(self, model: Any, level: int) -> Tensor:
        """As `at`, but lowered where the level may be far off, so that no false peak lures the start of a search."""
        return self.at(model, level)

    @abstractmethod
    def within(self, model: Any, tolerance: float, level: int = 0) -> Evaluation:
        """The values to this tolerance, trying the levels from the one given.

        Raises:
            GapError: The tolerance is out of reach.
        """

    def closest(self, model: Any, tolerance: float, level: int = 0) -> Evaluation:
        """As :meth:`within`. But where it can state an error above the tolerance, it returns those values."""
        return self.within(model, tolerance, level)

    def near(self, model: Any) -> Self:
        """The same, with whatever it adapts to a model held as it is for this one, so that its values do not jump."""
        return self


def out_of_reach(model: Any, tolerance: float, cause: str, best: float) -> GapError:
    reached = f"; the least error reached was {best:.2g}" if best < math.inf else ""
    return GapError(f"the log-likelihood of {model} cannot be found to within {tolerance:g}: {cause}{reached}")


def cholesky_or_none(matrix: Tensor) -> Tensor | None:
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return None if failed.any() else factor


def rounding_of(factor: Tensor) -> float:
    """The change in the log-determinant if each diagonal entry of the matrix moved in its last digits."""
    inverse = solve_lower(factor, identity_like(factor))
    return 4 * EPS * float(inverse.square().sum(dim=0) @ factor.square().sum(dim=1))


def largest_change(values: Tensor, previous: Tensor) -> float:
    change = (values.detach() - previous).abs().masked_fill(values == previous, 0)
    return float(change.nan_to_num(math.inf, math.inf).max())


def require_memory_for_pairs(patterns: Sequence[Tensor]) -> None:
    sizes = [len(points) for points in patterns]
    what = "a pattern of" if len(sizes) == 1 else f"{len(sizes):,} patterns of up to"
    require_memory(
        _FLOATS_PER_PAIR * sum(size**2 for size in sizes) / 2,
        f"the likelihood of {what} {max(sizes, default=0):,} points (in a box, method='neighbors' estimates it)",
    )
