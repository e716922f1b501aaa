"""The common priors' log-densities on plain floats. Through PyTorch, three priors would be most of a step's cost."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor, distributions
from torch.distributions import transforms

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
