"""What a chain asks of a model: its parameters, and the log-density as an interval that can be tightened."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdpp.mcmc.space import SampledSpace, Slot
from torchdpp.sampling.randomness import stream


class WarmStart(NamedTuple):
    """What a level leaves for the next: its solver, and under ``method="free"`` the 20 points last optimized."""

    solver: Any = None
    first: Tensor | None = None


COLD = WarmStart()
# Bounds on the logarithm of zero.
IMPOSSIBLE = (-math.inf, -math.inf)


class State(NamedTuple):
    """A position with all that is known of the density there. It is never changed, only replaced.

    Attributes:
        log_prior: The prior's density of the position, Jacobian included.
        numerator, normalizer: Bounds on two parts of the total log-likelihood, which is the first less the
            second. Only the second can be tightened.
        level, points, warm_start: The next level of refinement, and what the last one used and left.
        stalls: How many levels in a row have not helped.
        stuck: Why the normalizer's bounds cannot be tightened further, if so.
    """

    position: np.ndarray
    values: np.ndarray
    log_prior: float
    warm_start: WarmStart = COLD
    numerator: tuple[float, float] = (-math.inf, math.inf)
    normalizer: tuple[float, float] = (0.0, math.inf)
    level: int = 0
    points: int = 0
    stalls: int = 0
    stuck: str | None = None

    @property
    def lower(self) -> float:
        return self.log_prior + self.numerator[0] - self.normalizer[1]

    @property
    def upper(self) -> float:
        return self.log_prior + self.numerator[1] - self.normalizer[0]

    @property
    def rounding(self) -> float:
        """The part of the interval's width that is the numerator's, which nothing removes."""
        return self.numerator[1] - self.numerator[0]

    @property
    def gap(self) -> float:
        """The part of the interval's width that more inducing points could remove."""
        return self.normalizer[1] - self.normalizer[0]


class Problem(ABC):
    """A model with its checked data, before there are priors.

    Attributes:
        model: A copy, which the chain may change.
        slots: The parameters, under the names of ``model.parameter_values()``.
        learns_more: Whether the model has free parameters besides those, such as a network's weights.
    """

    model: Any
    realizations: Sequence[Tensor]
    slots: dict[str, Slot]
    learns_more: bool = False

    @abstractmethod
    def typical(self, names: Collection[str] | None = None) -> dict[str, Any]:
        """All parameters, with these (by default the free ones) at the data's scale."""

    @abstractmethod
    def units(self) -> dict[str, np.ndarray]:
        """For a location or a coefficient, a sizable change in each of its elements."""

    @abstractmethod
    def target(self, space: SampledSpace, method: str, limit: int | None) -> "Target":
        """The posterior over this space."""


class Target(ABC):
    """Evaluates and tightens states. Gradients must be off.

    Attributes:
        method_name: How it does so, which changes no draw.
        remedy: What the user can do about a state that is stuck.
    """

    method_name: str
    remedy: str

    def __init__(self, problem: Problem, space: SampledSpace) -> None:
        self.problem, self.space = problem, space

    def state(self, position: np.ndarray, warm: WarmStart = COLD) -> State:
        """The prior, and what is cheap to know of the likelihood."""
        values, log_slopes = self.space.values(position)
        state = State(position, values, self.space.log_prior(values) + sum(log_slopes), warm)
        return state._replace(numerator=IMPOSSIBLE) if state.log_prior == -math.inf else self.begun(state)

    @abstractmethod
    def begun(self, state: State) -> State:
        """The state with its numerator."""

    @abstractmethod
    def tightened(self, state: State) -> State:
        """The state after one more level."""

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """Plain data on what fixes the posterior besides the priors. Each key completes "it was made with"."""

    @abstractmethod
    def moments(self, values: np.ndarray) -> list[float]:
        """A few numbers that tell windows and densities of any class apart, at these values."""


def digest_of(tensors: Iterable[Tensor]) -> str:
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(f"{tuple(tensor.shape)}".encode() + tensor.detach().to("cpu", torch.float64).numpy().tobytes())
    return digest.hexdigest()


def wave_means(offsets: np.ndarray, weights: np.ndarray, reach: Sequence[float]) -> list[float]:
    """The means of eight fixed waves under a quadrature rule that reaches this far along each axis."""
    frequencies = 3 * stream(0, 0, 0).standard_normal((8, offsets.shape[1])) / reach
    return (np.cos(frequencies @ offsets.T + 1) @ weights / weights.sum()).tolist()
