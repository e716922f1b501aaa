"""Priors from ``torch.distributions``: in float64, with their true support, and as plain data for a checkpoint."""

import math
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, distributions, nn
from torch.distributions import Distribution, TransformedDistribution, constraints, transforms

from torchdpp.errors import InputError
from torchdpp.numerics.compat import has_transform, set_validation

_INTERVALS = (
    constraints.interval,
    constraints.half_open_interval,
    constraints.greater_than,
    constraints.greater_than_eq,
    constraints.less_than,
    type(constraints.real),
)


class ParameterPrior:
    """A distribution over one parameter of a given shape. One over single numbers applies to each element.

    Attributes:
        lower, upper: The ends of its support, flat, for each element.
    """

    def __init__(self, name: str, given: Any, shape: tuple[int, ...]) -> None:
        if not isinstance(given, Distribution):
            raise InputError(
                f"the prior of {name} must be a torch.distributions.Distribution, not {type(given).__name__}"
            )
        own = tuple(given.batch_shape + given.event_shape)
        self._shape = own if math.prod(own) == math.prod(shape) else shape
        fits = len(own) <= len(shape) and all(a in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False))
        if not fits and [size for size in own if size != 1] != list(shape):
            if math.prod(own) != 1:
                raise InputError(f"the prior of {name} has shape {own}, but the parameter has shape {shape}")
            self._shape = (math.prod(shape), *own)
        self._name, self._distribution = name, _in_double(given, validate=False)
        ends = _support(self._distribution, name)
        self._plain = None if ends is None else plain_density(self._distribution)
        if ends is None:
            # Only the distribution's own checks can then tell where it vanishes.
            self._distribution = _in_double(given, validate=True)
            ends = _ends(self._distribution.support, name)
        self.lower, self.upper = (end.expand(self._shape).flatten().numpy() for end in ends)

    def log_density(self, value: list[float]) -> float:
        """At a flat value between the ends."""
        try:
            if self._plain is not None:
                total = sum(map(self._plain, value))
            else:
                tensor = torch.tensor(value, dtype=torch.float64).view(self._shape)
                total = float(self._distribution.log_prob(tensor).sum())
        except (ValueError, OverflowError):
            return -math.inf
        except NotImplementedError as error:
            raise InputError(
                f"the prior of {self._name} has no density: its log_prob, or a transform's Jacobian, is not implemented"
            ) from error
        return total if math.isfinite(total) else -math.inf


def _in_double(prior: Distribution, validate: bool) -> Any:
    """A copy on the CPU in float64. PyTorch would otherwise round the density to float32, or refuse the value."""
    # Once a density has been evaluated, each transform and its inverse refer to one another.
    twins: dict[int, Any] = {}

    def copied(item: Any) -> Any:
        if isinstance(item, Tensor):
            return item.detach().to("cpu", torch.float64 if item.is_floating_point() else None, copy=True)
        if isinstance(item, Distribution | transforms.Transform | constraints.Constraint | nn.Module):
            if id(item) not in twins:
                twin = twins[id(item)] = object.__new__(type(item))
                vars(twin).update(copied(vars(item)))
                if isinstance(item, Distribution):
                    set_validation(twins[id(item)], validate)
            return twins[id(item)]
        if isinstance(item, dict):
            return {key: copied(value) for key, value in item.items()}
        if type(item) in (list, tuple):
            return type(item)(map(copied, item))
        # In older PyTorch the reference to the inverse is weak, and would lead back to the original.
        return None if isinstance(item, weakref.ref) else item

    return copied(prior)


def _support(prior: Any, name: str) -> tuple[Tensor, Tensor] | None:
    """The ends, or None where they cannot be derived.

    A ``TransformedDistribution`` reports the range of its last transform, which for a log-uniform prior is
    every positive number. So the ends of its base are taken through the transforms here. ``prior`` must be a
    copy, since a mixture's components are confined to their own ends on the way.
    """
    _require_density(prior, name)
    if isinstance(prior, distributions.Independent):
        return _support(prior.base_dist, name)
    if isinstance(prior, distributions.MixtureSameFamily):
        parts = prior.component_distribution
        if (ends := _support(parts, name)) is None:
            return None
        lower, upper = (end.expand(parts.batch_shape + parts.event_shape) for end in ends)
        _confine(parts, lower, upper)
        return lower.amin(dim=len(prior.batch_shape)), upper.amax(dim=len(prior.batch_shape))
    if type(prior).support is not TransformedDistribution.support:
        try:
            return _ends(prior.support or constraints.real, name)
        except NotImplementedError:
            return _ends(constraints.real, name)
    steps = flat_transforms(prior.transforms)
    ends = _support(prior.base_dist, name)
    if ends is None or not all(step.bijective and step.domain.event_dim == 0 for step in steps):
        return None
    for step in steps:
        first, second = (step(end) for end in ends)
        ends = first.minimum(second), first.maximum(second)
    return ends if (ends[0] < ends[1]).all() else None


def _require_density(prior: Any, name: str) -> None:
    if isinstance(prior, nn.Module) and has_transform(prior):
        raise InputError(
            f"the prior of {name} has GPyTorch's transform=, which leaves out the Jacobian and misstates the support; "
            "write a TransformedDistribution that ends at the parameter"
        )
    if isinstance(prior, distributions.Uniform) and not (prior.high - prior.low).isfinite().all():
        raise InputError(f"the prior of {name} is uniform over an infinite range, so it has no density; give it ends")


def _confine(parts: Any, lower: Tensor, upper: Tensor) -> None:
    """Make each component vanish beyond its ends. Its formula goes on there, where another may have weight."""
    formula = parts.log_prob

    def log_prob(value: Tensor) -> Tensor:
        density = formula(value)
        inside = ((lower <= value) & (value <= upper)).reshape(*density.shape, -1).all(dim=-1)
        return torch.where(inside, density, -math.inf)

    parts.log_prob = log_prob


def _ends(support: Any, name: str) -> tuple[Tensor, Tensor]:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if not isinstance(support, _INTERVALS):
        raise InputError(f"the prior of {name} must have a density on an interval, but its support is {support}")
    lower, upper = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    return torch.as_tensor(lower, dtype=torch.float64), torch.as_tensor(upper, dtype=torch.float64)


Density = Callable[[float], float]

_TRANSFORMED = (distributions.TransformedDistribution, distributions.LogNormal, distributions.InverseGamma)


def plain_density(prior: Any) -> Density | None:
    """For a number within the support. None for a prior over several, or of any other class or subclass."""
    if math.prod(prior.batch_shape + prior.event_shape) != 1:
        return None
    kind = type(prior)
    if kind is distributions.Uniform:
        level = -math.log(float(prior.high - prior.low))
        return lambda x: level
    if kind is distributions.Normal:
        loc, scale = float(prior.loc), float(prior.scale)
        peak = -math.log(scale * math.sqrt(2 * math.pi))
        return lambda x: peak - ((x - loc) / scale) ** 2 / 2
    if kind is distributions.Cauchy:
        loc, scale = float(prior.loc), float(prior.scale)
        return lambda x: -math.log(math.pi * scale) - 2 * math.log(math.hypot(1, (x - loc) / scale))
    if kind in (distributions.Gamma, distributions.Exponential):
        shape, rate = float(getattr(prior, "concentration", 1)), float(prior.rate)
        constant = shape * math.log(rate) - math.lgamma(shape)
        return lambda x: constant + (shape - 1) * math.log(x) - rate * x
    if kind in (distributions.HalfNormal, distributions.HalfCauchy):
        whole = plain_density(prior.base_dist)
        return whole and (lambda x: whole(x) + math.log(2))
    if kind not in _TRANSFORMED:
        return None
    density = plain_density(prior.base_dist)
    for step in flat_transforms(prior.transforms):
        density = density and _transformed(density, step)
    return density


def flat_transforms(parts: list[Any]) -> list[Any]:
    nested = [
        flat_transforms(part.parts) if isinstance(part, transforms.ComposeTransform) else [part] for part in parts
    ]
    return [step for group in nested for step in group]


def _transformed(base: Density, step: Any) -> Density | None:
    if type(step) is transforms.ExpTransform:
        return lambda y: base(x := math.log(y)) - x
    if any(isinstance(value, Tensor) and value.numel() != 1 for value in vars(step).values()):
        return None
    if type(step) is transforms.AffineTransform:
        loc, scale = float(step.loc), float(step.scale)
        log_scale = math.log(abs(scale))
        return lambda y: base((y - loc) / scale) - log_scale
    if type(step) is transforms.PowerTransform:
        root = 1 / float(step.exponent)
        return lambda y: base(math.pow(y, root)) + math.log(abs(root)) + (root - 1) * math.log(y)
    return None


# The classes that a file can name, by the constructor arguments that they keep as attributes. A name in a file only
# ever selects from this table.
_NAMES = {
    (): ("ExpTransform", "SigmoidTransform", "SoftplusTransform"),
    ("base_dist", "reinterpreted_batch_ndims"): ("Independent",),
    ("base_dist", "transforms"): ("TransformedDistribution",),
    ("concentration", "rate"): ("Gamma", "InverseGamma"),
    ("concentration1", "concentration0"): ("Beta", "Kumaraswamy"),
    ("df",): ("Chi2",),
    ("df", "loc", "scale"): ("StudentT",),
    ("df1", "df2"): ("FisherSnedecor",),
    ("exponent",): ("PowerTransform",),
    ("loc", "covariance_matrix"): ("MultivariateNormal",),
    ("loc", "scale"): ("Cauchy", "Gumbel", "Laplace", "LogNormal", "Normal"),
    ("loc", "scale", "event_dim"): ("AffineTransform",),
    ("low", "high"): ("Uniform",),
    ("mixture_distribution", "component_distribution"): ("MixtureSameFamily",),
    ("parts",): ("ComposeTransform",),
    ("probs",): ("Categorical",),
    ("rate",): ("Exponential",),
    ("scale",): ("HalfCauchy", "HalfNormal"),
    ("scale", "alpha"): ("Pareto",),
    ("scale", "concentration"): ("Weibull",),
}
_ARGUMENTS = {getattr(distributions, name): arguments for arguments, names in _NAMES.items() for name in names}
_CLASSES = {kind.__name__: kind for kind in _ARGUMENTS}


def describe_prior(prior: Distribution) -> dict[str, Any] | None:
    """Plain data from which `build_prior` makes the same distribution; None for one of another kind."""
    try:
        return _describe(prior)
    except KeyError:
        return None


def _describe(item: Any) -> Any:
    if isinstance(item, Tensor):
        return item.detach().to("cpu", copy=True)
    if isinstance(item, int | float):
        return item if isinstance(item, int) else float(item)
    if isinstance(item, list):
        return [_describe(part) for part in item]
    kind = type(item)
    if kind.__module__.startswith("gpytorch.priors"):
        kind = _CLASSES[kind.__name__.removesuffix("Prior")]
    return {"type": kind.__name__, "arguments": [_describe(getattr(item, name)) for name in _ARGUMENTS[kind]]}


def build_prior(description: Any) -> Any:
    if isinstance(description, list):
        return [build_prior(part) for part in description]
    if isinstance(description, dict):
        return _CLASSES[description["type"]](*build_prior(description["arguments"]))
    return description
