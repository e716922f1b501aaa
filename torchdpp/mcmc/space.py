"""The sampled parameters as one unconstrained vector, and the prior's density there."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchdpp.errors import InputError
from torchdpp.mcmc.priors import ParameterPrior


class Slot(NamedTuple):
    """A named parameter of a model. ``assign`` takes its elements flat, and the ends of their ranges are flat too."""

    shape: tuple[int, ...]
    assign: Callable[[np.ndarray], None]
    is_free: bool
    lower: np.ndarray
    upper: np.ndarray

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class SampledSpace:
    """Maps a position in Rᵈ to parameter values, element by element, and sets them in the model.

    An element ranges over the interval that its prior and its own constraint both allow. With one finite end,
    the position is the logarithm of the distance from it; with two, the log-odds between them.

    Attributes:
        slots, priors, parts: For each sampled name, its place in the model, its prior, and its share of the vector.
        lower, upper: Each element's interval, (d,).
    """

    def __init__(self, slots: Mapping[str, Slot], priors: Any) -> None:
        known = f"this model has {', '.join(slots)}" if slots else "this model has none"
        if not isinstance(priors, Mapping) or not priors:
            raise InputError(f"priors must map the name of at least one parameter to a distribution; {known}")
        for name in priors:
            if name not in slots:
                raise InputError(f"there is a prior for {name!r}, which is not a parameter; {known}")
        # In the model's order, so that the order of the priors does not change the draws.
        self.slots = {name: slot for name, slot in slots.items() if name in priors}
        self.priors = {name: ParameterPrior(name, priors[name], slot.shape) for name, slot in self.slots.items()}
        stops = np.cumsum([slot.size for slot in self.slots.values()]).tolist()
        self.parts = dict(zip(self.slots, map(slice, [0, *stops], stops), strict=False))
        self.lower, self.upper = np.concatenate([self._interval(name) for name in self.slots], axis=1)
        self._lower, self._upper = self.lower.tolist(), self.upper.tolist()

    @property
    def dim(self) -> int:
        return len(self._lower)

    def values(self, position: np.ndarray) -> tuple[np.ndarray, Sequence[float]]:
        """The values (d,) at a position, and the logarithm of each one's derivative."""
        values, log_slopes = zip(*map(_constrain, position.tolist(), self._lower, self._upper), strict=True)
        return np.array(values), log_slopes

    def position(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `values`."""
        return np.array(list(map(_unconstrain, values.tolist(), self._lower, self._upper)))

    def inside(self, values: np.ndarray) -> np.ndarray:
        return (self.lower < values) & (values < self.upper)

    def log_prior(self, values: np.ndarray) -> float:
        """The density of the values. It is zero on the ends themselves, which only rounding reaches."""
        flat = values.tolist()
        if not (all(map(operator.lt, self._lower, flat)) and all(map(operator.lt, flat, self._upper))):
            return -math.inf
        return sum([prior.log_density(flat[self.parts[name]]) for name, prior in self.priors.items()])

    def assign(self, values: np.ndarray) -> None:
        """Set the model's parameters. Gradients must be off."""
        for name, slot in self.slots.items():
            slot.assign(values[self.parts[name]])

    def flat(self, values: Mapping[str, Any]) -> np.ndarray:
        """The sampled ones (d,) among values by name."""
        return np.concatenate([np.ravel(values[name]) for name in self.slots])

    def describe(self, values: np.ndarray) -> str:
        return ", ".join(f"{name}={shown(values[part])}" for name, part in self.parts.items())

    def _interval(self, name: str) -> np.ndarray:
        slot, prior = self.slots[name], self.priors[name]
        least, most = slot.lower, slot.upper
        interval = np.stack([np.maximum(prior.lower, least), np.minimum(prior.upper, most)])
        if not (interval[0] < interval[1]).all():
            raise InputError(
                f"the prior of {name} lies between {shown(prior.lower)} and {shown(prior.upper)}, "
                f"but the parameter must lie between {shown(least)} and {shown(most)}"
            )
        return interval


def shown(values: np.ndarray) -> str:
    text = ", ".join(f"{value:.6g}" for value in values[:6]) + (", …" if len(values) > 6 else "")
    return text if len(values) == 1 else f"[{text}]"


def _constrain(position: float, lower: float, upper: float) -> tuple[float, float]:
    if math.isinf(lower) and math.isinf(upper):
        return position, 0.0
    if math.isinf(lower) or math.isinf(upper):
        distance = math.exp(position) if position < 709 else math.inf
        return (upper - distance if math.isinf(lower) else lower + distance), position
    # Measured from the nearer end, which keeps its digits.
    odds, width = math.exp(-abs(position)), upper - lower
    distance = width * odds / (1 + odds)
    log_slope = math.log(width) - abs(position) - 2 * math.log1p(odds)
    return (lower + distance if position < 0 else upper - distance), log_slope


def _unconstrain(value: float, lower: float, upper: float) -> float:
    if math.isinf(lower):
        return value if math.isinf(upper) else math.log(upper - value)
    return math.log(value - lower) - (0.0 if math.isinf(upper) else math.log(upper - value))
