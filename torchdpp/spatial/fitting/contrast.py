"""The contrast ∫ |ŝ(r)^q − s(r)^q|^p dr between a summary function and its estimate (Lavancier et al., 6.2)."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.numerics.inputs import as_real, positive_number
from torchdpp.numerics.quadrature import ball_volume
from torchdpp.spatial.fitting.voids import void_summary
from torchdpp.spatial.spectral import SpectralModel
from torchdpp.spatial.summaries.estimators import OPTIONS, Summary, checked_correction
from torchdpp.spatial.summaries.ranges import contrast_bandwidth, contrast_range, one_each
from torchdpp.windows import Window

# As in spatstat, the integral is a mean over those of this many distances from zero that lie in the range.
_DISTANCES = 513
# A model's F, G and J cost a determinant at each distance.
_VOID_DISTANCES = 33


class Contrast:
    """The contrast of any model with checked patterns, whose estimates are pooled. See ``StationaryDPP.fit``.

    Under a trend, ``intensity`` is what :func:`k_function` takes, and the stationary model before thinning is scored.
    """

    def __init__(
        self,
        patterns: Sequence[Tensor],
        window: Window | Sequence[Window],
        statistic: str = "K",
        *,
        r_range: Any = None,
        q: float = 0.5,
        p: float = 2.0,
        correction: str | None = None,
        bandwidth: float | None = None,
        intensity: Any = None,
    ) -> None:
        windows, correction = one_each(window, len(patterns)), checked_correction(statistic, correction)
        self.statistic, self.q, self.p = statistic, positive_number(q, "q"), positive_number(p, "p")
        of_pairs = "intensity" in OPTIONS[statistic]
        if bandwidth is not None and statistic != "g":
            raise InputError(f"bandwidth is an option of statistic='g'; {statistic} is not smoothed")
        if intensity is not None and not of_pairs:
            raise InputError(f"{statistic} needs one intensity for all points; use statistic='K', 'L' or 'g'")
        if bandwidth is None and statistic == "g":
            bandwidth = contrast_bandwidth(patterns, windows)
        if r_range is None:
            r_range = contrast_range(patterns, windows, statistic, correction)
        ends = as_real(r_range, "r_range")
        if ends.shape != (2,) or not 0 <= ends[0] < ends[1]:
            raise InputError(f"r_range must be [lower, upper] with 0 <= lower < upper, not {r_range!r}")
        lower, self.reach = ends.tolist()
        if of_pairs:
            r = torch.linspace(0, self.reach, _DISTANCES, dtype=torch.float64)
        else:
            r = torch.linspace(lower, self.reach, _VOID_DISTANCES, dtype=torch.float64)
        self.r = r[(r >= lower) & (r > 0)]
        # Other normalizations make K too small by 1 / n, which at long distances is as much as repulsion does.
        options = {"intensity": intensity, "renormalize": "pairs"} if of_pairs else {}
        summary = Summary(statistic, windows, self.r, patterns, correction=correction, bandwidth=bandwidth, **options)
        estimate = summary(patterns)
        if not estimate.isfinite().all():
            where = f"the window {windows[0]}" if all(own is windows[0] for own in windows) else "these windows"
            raise InputError(
                f"the {correction} estimate of {statistic} is undefined at r = {self.r[~estimate.isfinite()][0]:.6g} "
                f"in {where}; give a shorter r_range"
            )
        if not estimate.any():
            raise InputError(
                f"no two points are within r = {self.reach:.6g}, so the contrast says nothing; "
                "give a longer r_range, or use method='mle'"
            )
        # In this unit no power overflows, whatever the data's.
        self._unit = float(estimate.max())
        self._estimate = (estimate / self._unit) ** self.q
        self._log_scale = self.p * self.q * math.log(self._unit) + math.log(self.reach - lower)

    def score(self, model: SpectralModel) -> float:
        """Minus the logarithm of the contrast, up to a constant: it is to be maximized, and has no unit."""
        gaps = ((self._theory(model) / self._unit).clamp_min(0) ** self.q - self._estimate).abs()
        return -float((gaps**self.p).mean().clamp_min(1e-300).log())

    def value(self, score: float) -> float:
        """The contrast that has this score."""
        return float(torch.tensor(self._log_scale - score, dtype=torch.float64).exp())

    def _theory(self, model: SpectralModel) -> Tensor:
        if self.statistic == "K":
            return model.k_function(self.r)
        if self.statistic == "L":
            return (model.k_function(self.r).clamp_min(0) / ball_volume(model.dim)) ** (1 / model.dim)
        return model.pair_correlation(self.r) if self.statistic == "g" else void_summary(model, self.statistic, self.r)
