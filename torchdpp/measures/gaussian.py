"""The Gaussian measure."""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchdpp.aliases import ArrayLike
from torchdpp.errors import InputError
from torchdpp.measures.axes import Axis, GaussianAxis
from torchdpp.measures.continuous import ContinuousMeasure, Sampler
from torchdpp.numerics.inputs import as_real, check_finite


class GaussianMeasure(ContinuousMeasure):
    """A base measure for a cloud of points that thins out away from its center. It has no window.

    Its density is μ′(x) = mass · ∏ᵢ N(xᵢ | locᵢ, scaleᵢ²), with one normal density N for each axis i. A fit learns all
    three parameters.

    Args:
        loc: The center: one number for each of one to three axes, or a single number for all of them.
        scale: The standard deviation, given in the same way. Each axis then learns its own. If both `loc` and `scale`
            are single numbers, the measure is on a line.
        mass: The expected number of points if they did not repel, for a kernel with L(x, x) = 1.

    Attributes:
        loc: The center, as a parameter of shape (d,).

    Raises:
        InputError: If `loc` and `scale` differ in length or have over three entries, if a value is not finite, or if
            `scale` or `mass` is not positive.

    Examples:
        >>> td.GaussianMeasure(loc=[0, 5], scale=1, mass=50)
        GaussianMeasure(loc=[0.0, 5.0], scale=[1.0, 1.0], mass=50)
    """

    kind = "gaussian"

    def __init__(self, loc: ArrayLike, scale: ArrayLike, mass: float | Tensor = 1.0) -> None:
        center, spread = torch.atleast_1d(as_real(loc, "loc"), as_real(scale, "scale"))
        super().__init__(None, mass)
        self.to(center.device)
        dim = max(len(center), len(spread))
        if center.ndim > 1 or spread.ndim > 1 or not 1 <= dim <= 3 or not {len(center), len(spread)} <= {1, dim}:
            raise InputError(
                "loc and scale must each have one number, or one for each of 1 to 3 axes, "
                f"not shapes {tuple(center.shape)} and {tuple(spread.shape)}"
            )
        self.loc = nn.Parameter(center.detach().expand(dim).clone())
        self.log_scale = nn.Parameter(torch.zeros_like(self.loc))
        self.scale = spread

    @property
    def scale(self) -> Tensor:
        """The standard deviation along each axis, of shape (d,). You can assign one positive number, or d of them."""
        return self.log_scale.double().exp()

    @scale.setter
    def scale(self, value: ArrayLike) -> None:
        scale = as_real(value, "scale").detach()
        if scale.shape not in ((), (1,), self.log_scale.shape) or not (scale > 0).all():
            raise InputError(f"scale must be positive, one number or one for each axis, not {scale.tolist()}")
        with torch.no_grad():
            self.log_scale.copy_(scale.log())

    @property
    def center(self) -> Tensor:
        return self.loc.double()

    def axes(self) -> list[Axis]:
        return [GaussianAxis(scale) for scale in self.scale]

    @property
    def _has_own_axes(self) -> bool:
        return type(self).axes is not GaussianMeasure.axes

    @property
    def is_gaussian(self) -> bool:
        return not self.has_own_density

    def step_units(self) -> dict[Tensor, Tensor]:
        return super().step_units() | {self.loc: self.scale}

    @torch.no_grad()
    def fit_shape(self, points: Tensor) -> None:
        points = points.to(self.loc)
        if self.loc.requires_grad:
            self.loc.copy_(points.mean(dim=0))
        if self.log_scale.requires_grad:
            scale = (points - self.loc).square().mean(dim=0).sqrt()
            if not (scale > 0).all():
                raise InputError("the points do not vary along every axis, so a Gaussian measure has no best scale")
            self.scale = scale

    def sampler(self) -> Sampler:
        scale = np.array(self.scale.tolist())
        return lambda count, rng: scale * rng.standard_normal((count, len(scale)))

    def outline(self) -> list[Tensor]:
        """Two standard deviations."""
        turn = torch.linspace(0, math.tau, 200) if self.dim > 1 else torch.tensor([0, math.pi])
        circle = torch.stack([turn.cos(), turn.sin()][: self.dim], dim=1).to(self.center)
        return [(self.center[:2] + 2 * self.scale[:2] * circle).detach()]

    def check_values(self) -> None:
        check_finite(self.loc, "loc")

    @classmethod
    def from_settings(cls, settings: dict[str, Any], state: Mapping[str, Any]) -> Self:
        return cls(state["loc"], 1.0)

    def extra_repr(self) -> str:
        return f"loc={self.loc.tolist()}, scale={self.scale.tolist()}, mass={self.mass.item():.6g}"
