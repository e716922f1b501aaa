"""The patterns of a fit with their windows: which likelihood suits them, and the Poisson process that fits them."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.measures.restricted import RestrictedMeasure
from torchdpp.measures.trend import TrendMeasure
from torchdpp.numerics.inputs import one_of, repeated_rows
from torchdpp.numerics.quadrature import ball_volume
from torchdpp.point_process.poisson import fit_shape_in
from torchdpp.point_process.repeats import require_distinct
from torchdpp.spatial.summaries.functions import k_function
from torchdpp.spatial.summaries.ranges import distinct, mean_spacing
from torchdpp.spatial.trend import log_linear
from torchdpp.windows import BoxWindow, Window, union

LIKELIHOODS = ("auto", "periodic", "window", "neighbors")
# Standard deviations by which the count of close pairs must exceed a Poisson process's to be called clustered.
_CLUSTERED = 3.0
# In mean spacings. Across a shorter side the points' periodic images pull the estimate of α down, by 20% at 1.1.
_SHORTEST_SIDE = 1.5


@dataclass(frozen=True, eq=False)
class Data:
    """Checked patterns, and the window of each.

    Attributes:
        each: Whether each pattern has an intensity of its own.
        trend: That of the best Poisson process, as a probability density.
    """

    patterns: list[Tensor]
    windows: list[Window]
    each: bool = False
    trend: TrendMeasure | None = None

    @classmethod
    def of(cls, patterns: list[Tensor], windows: list[Window], each: bool, covariates: Any, held: Any) -> "Data":
        """With the Poisson trend in these covariates, if any. ``held`` may fix some of its coefficients."""
        if not patterns:
            raise InputError("there are no realizations to fit")
        data = cls(patterns, windows, each)
        if covariates is None or (isinstance(covariates, list | tuple | dict) and not covariates):
            return data
        if each and not data.shares_window:
            raise InputError("intensity='each' with a trend needs one window for all the patterns")
        trend = log_linear(windows[0] if data.shares_window else union(distinct(windows).values()), covariates)
        for name, raw in trend.coefficients.items():
            if name in held:
                raw.requires_grad_(False).copy_(held[name])
        if data.count and data.shares_window:
            trend.fit_shape(torch.cat(patterns))
        elif data.count:
            fit_shape_in(windows, trend, torch.cat(patterns))
        return cls(patterns, windows, each, trend)

    @property
    def pairs(self) -> list[tuple[Tensor, Window]]:
        return list(zip(self.patterns, self.windows, strict=True))

    @property
    def count(self) -> int:
        return sum(map(len, self.patterns))

    @cached_property
    def shares_window(self) -> bool:
        return all(own == self.windows[0] for own in distinct(self.windows).values())

    @cached_property
    def window(self) -> Window:
        """The common one; or else that of the trend, or the box around them all."""
        if self.shares_window or self.trend is not None:
            return self.windows[0] if self.trend is None else self.trend.window
        bounds = np.array([own.bounds for own in self.windows])
        return BoxWindow(np.stack([bounds[..., 0].min(axis=0), bounds[..., 1].max(axis=0)], axis=1))

    @torch.no_grad()
    def exposures(self, trend: TrendMeasure | None) -> list[float]:
        """The expected size of each pattern at a mean intensity of 1."""
        if trend is None or self.shares_window:
            sizes = {key: own.volume for key, own in distinct(self.windows).items()}
        else:
            parts = {key: RestrictedMeasure(trend, own) for key, own in distinct(self.windows).items()}
            sizes = {key: float(part.total()) * trend.window.volume for key, part in parts.items()}
        return [sizes[id(own)] for own in self.windows]

    @cached_property
    def intensity(self) -> float:
        """That of the best Poisson process, if all patterns share one. Under a trend it is the mean."""
        return self.count / len(self.patterns) / float(np.mean(self.exposures(self.trend)))

    @cached_property
    def intensities(self) -> list[float] | None:
        """Those of the patterns, if each has its own."""
        pairs = zip(self.patterns, self.exposures(self.trend), strict=True)
        return [len(points) / exposure for points, exposure in pairs] if self.each else None

    @property
    def least_peak(self) -> float:
        """The lowest intensity that the densest pattern might have, given the counts."""
        counts = np.array(list(map(len, self.patterns)))
        return float((np.maximum(counts - 3 * np.sqrt(counts), counts / 4) / self.exposures(self.trend)).max())

    def log_trend(self, points: Tensor) -> Tensor:
        """The log of the Poisson intensity over its mean."""
        if self.trend is None:
            return points.new_zeros(len(points))
        return self.trend.log_density(points) + math.log(self.trend.window.volume)

    @torch.no_grad()
    def poisson_log_likelihood(self) -> float:
        intensities = self.intensities or [self.intensity] * len(self.patterns)
        flat = sum(len(own) * math.log(rate) for own, rate in zip(self.patterns, intensities, strict=True) if len(own))
        return flat + float(self.log_trend(torch.cat(self.patterns)).sum()) - self.count

    def own_trend(self, coefficients: dict[str, float]) -> TrendMeasure:
        """A trend like the Poisson one, with parameters of its own at these values."""
        assert self.trend is not None
        trend = copy.deepcopy(self.trend)
        for name, raw in trend.coefficients.items():
            raw.detach().fill_(coefficients[name])
            raw.requires_grad_(True)
        return trend

    @cached_property
    def is_clustered(self) -> bool:
        """Whether a point has too many neighbors within the distance at which a Poisson process gives it one.

        With too few at half that distance, they are the ring of nearest neighbors in a regular pattern.
        """
        dim, sizes = self.windows[0].dim, np.array(list(map(len, self.patterns)))
        if sizes.max() < 2:
            return False
        side = min(min(own.sides) for own in distinct(self.windows).values())
        r = min(mean_spacing(self.patterns, self.windows) / ball_volume(dim) ** (1 / dim), side / 4) * np.array(
            [1, 0.5]
        )
        balls = ball_volume(dim) * r**dim
        expected = balls * (sizes * (sizes - 1) / 2 / self.exposures(None)).sum()
        options: dict[str, Any] = {} if self.trend is None else {"intensity": self.trend, "renormalize": "pairs"}
        found = expected * k_function(self.patterns, self.windows, r, "translation", **options).cpu().numpy() / balls
        # The square root of a Poisson count has the deviation ½.
        whole, half = 2 * (np.sqrt(found) - np.sqrt(expected))
        return bool(whole > _CLUSTERED and half > -_CLUSTERED)

    def require_distinct(self, likelihood: str) -> None:
        for index, (points, window) in enumerate(self.pairs):
            require_distinct(points, f"realization {index}", "use method='contrast'")
            if likelihood == "window":
                continue
            lower, upper = points.new_tensor(window.bounds).T
            for first, second in repeated_rows(torch.where(points == upper, lower, points))[:1].tolist():
                raise InputError(
                    f"rows {first} and {second} of realization {index} face each other on the window's edges, which "
                    "the periodic likelihood joins; widen the window, or use method='contrast' or likelihood='window'"
                )


def default_likelihood(asked: str, patterns: Sequence[Tensor], windows: Sequence[Window], has_trend: bool) -> str:
    """The likelihood that was asked for, if it applies. "auto" is the periodic one wherever that is sound."""
    other = next((own for own in windows if not own.is_box), None)
    if one_of(asked, "likelihood", LIKELIHOODS) == "auto":
        return "window" if other is not None or has_trend or thinness(patterns, windows) else "periodic"
    if asked != "window" and (has_trend or other is not None):
        lacks = "has no trend" if has_trend else f"needs a box for a window, not a {type(other).__name__}"
        raise InputError(f"the {asked} likelihood {lacks}; use likelihood='window'")
    return asked


def thinness(patterns: Sequence[Tensor], windows: Sequence[Window]) -> str | None:
    """Why the torus of some box cannot stand in for space, if so.

    The fitted range cannot tell: the likelihood shrinks it until the images are out of reach.
    """
    spacings = min(min(own.sides) for own in distinct(windows).values()) / mean_spacing(patterns, windows)
    if spacings >= _SHORTEST_SIDE:
        return None
    return (
        f"the window's shortest side is {spacings:.2g} times the points' mean spacing, and below "
        f"{_SHORTEST_SIDE} the periodic likelihood makes alpha too small; use likelihood='window'"
    )
