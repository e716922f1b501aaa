"""Pointwise simulation envelopes: where a summary of the data stands among those of a model's draws."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchdpp.aliases import ArrayLike
from torchdpp.errors import InputError
from torchdpp.numerics.devices import device_entry
from torchdpp.numerics.inputs import whole_number
from torchdpp.numerics.memory import require_memory
from torchdpp.numerics.progress import Progress
from torchdpp.point_process.model import Simulator
from torchdpp.point_process.result import Fit
from torchdpp.sampling.randomness import stream
from torchdpp.spatial.inputs import (
    NearestCorrection,
    PairCorrection,
    Renormalization,
    Sampler,
    Statistic,
    Torus,
    as_lengths,
    patterns_in,
    without_none,
)
from torchdpp.spatial.summaries.estimators import Summary
from torchdpp.spatial.summaries.intensity import IntensityLike
from torchdpp.spatial.summaries.ranges import mean_spacing, one_each
from torchdpp.windows import Window, WindowLike, as_window

DEFAULT_DISTANCES = 65


@dataclass(frozen=True, kw_only=True, eq=False)
class Envelope:
    """What `envelope` returns: a summary of the data, and its range over simulations at each distance.

    Attributes:
        statistic: The summary's letter, such as "L".
        r: The distances (m,). All curves have the shape of `r`.
        observed: The summary of the data (m,).
        simulated: The summary of each simulation (simulations, m).
        rank: The band runs from the `rank`-th lowest simulated value to the `rank`-th highest.

    Examples:
        >>> model, window = td.spatial.GaussianDPP(50, 0.05), [(0, 1), (0, 1)]
        >>> band = td.spatial.envelope(model, model.sample_points(1, window), window, r=[0.05, 0.1], simulations=19)
        >>> band.simulated.shape, band.level
        (torch.Size([19, 2]), 0.9)
    """

    statistic: str
    r: Tensor = field(repr=False)
    observed: Tensor = field(repr=False)
    simulated: Tensor = field(repr=False)
    rank: int

    @property
    def lower(self) -> Tensor:
        """The band's lower edge (m,). It is NaN where too few simulations have a value."""
        return self._ranked(self.simulated)

    @property
    def upper(self) -> Tensor:
        """The band's upper edge (m,). It is NaN where too few simulations have a value."""
        return -self._ranked(-self.simulated)

    @property
    def mean(self) -> Tensor:
        """The mean (m,) of the simulations that have a value at each distance."""
        return self.simulated.nanmean(dim=0)

    @property
    def outside(self) -> Tensor:
        """Booleans (m,): whether the data are strictly outside the band at each distance."""
        return (self.observed < self.lower) | (self.observed > self.upper)

    @property
    def level(self) -> float:
        """The least probability that data from the model are inside the band at one distance, chosen beforehand.

        It is 1 − 2 · rank / (simulations + 1).
        """
        return 1 - 2 * self.rank / (len(self.simulated) + 1)

    @property
    def significance(self) -> Tensor:
        """The highest probability (m,) that data from the model are `outside`, at each distance.

        It is 1 − `level`, except where some simulations have too few points to give a value and are left out. Ties
        make the true probability smaller.
        """
        defined = (~self.simulated.isnan()).sum(dim=0).double()
        return (2 * self.rank / (defined + 1)).where(defined >= 2 * self.rank, math.nan)

    def _ranked(self, values: Tensor) -> Tensor:
        # NaN sorts last.
        return values.sort(dim=0).values[self.rank - 1].where(~self.significance.isnan(), math.nan)


@device_entry
@torch.no_grad()
def envelope(
    model: Simulator,
    points: ArrayLike | Sequence[ArrayLike],
    window: WindowLike | None = None,
    statistic: Statistic = "L",
    r: ArrayLike | None = None,
    simulations: int = 39,
    generator: torch.Generator | None = None,
    *,
    rank: int = 1,
    correction: PairCorrection | NearestCorrection | None = None,
    bandwidth: float | None = None,
    locations: int | None = None,
    intensity: IntensityLike | None = None,
    renormalize: Renormalization | None = None,
    method: Torus | None = None,
    margin: float | None = None,
    tolerance: float | None = None,
    sampler: Sampler | None = None,
    **options: WindowLike,
) -> Envelope:
    """Compare a summary function of the data with its range over simulations of a model.

    If the model is true, the data fall outside the band at one distance, chosen beforehand, with a probability of at
    most 2 · rank / (simulations + 1). That is 5% by default. They fall outside somewhere along the curve far more
    often, so use `goodness_of_fit` to test all distances at once.

    Args:
        model: A model of `td.spatial`, which may be thinned or transformed, or a continuous `td.VariationalDPP`.
        points: A pattern (n, d). A list of patterns is pooled, and each simulation then pools as many.
        window: Where the points were observed. By default, the model's own window. Simulations are cut to it.
        statistic: The summary: "K", "L", "g", "F", "G" or "J".
        r: Distances, of any shape. By default there are 65, from zero to at most 2.5 mean spacings of the points.
        simulations: How many times to simulate the data. It must be at least twice the `rank`.
        generator: The source of randomness. By default, PyTorch's global one.
        rank: The band runs from the `rank`-th lowest simulated value to the `rank`-th highest.
        correction: The summary's edge correction. By default "isotropic" for K, L and g, and "border" for the others.
        bandwidth: For g, the half-width of the smoothing. By default each simulation takes 0.15 of its mean spacing.
        locations: For F and J, the number of cells in their grid. By default, as for `f_function`.
        intensity: For K, L and g, an intensity that varies, as for `k_function`. It must serve the simulated points
            too, so it cannot be values at the data's points. To take a model's own trend out, pass the model here
            too. By default the intensity is taken as constant.
        renormalize: How to rescale the estimate if `intensity` is given, as for `k_function`. By default 1.
        method: For a model of `td.spatial`, the `method` of its `sample_points`. By default "padded".
        margin: For a model of `td.spatial`, the `margin` of its `sample_points`. By default the method decides.
        tolerance: The total variation allowed between the law of a simulated pattern and the model. By default 1e-6.
        sampler: For a model of `td.spatial`, the `sampler` of its `sample_points`. By default "auto".
        **options: Further keywords for the model's `simulate`, such as the `source` of a transformed model.

    Returns:
        An `Envelope`, with the data's curve and the band.

    Raises:
        InputError: A point is outside the window, an option does not suit the summary, or the model cannot be
            simulated in the window.

    Examples:
        >>> model, window = td.spatial.GaussianDPP(50, 0.05), [(0, 1), (0, 1)]
        >>> lattice = torch.cartesian_prod(*[torch.linspace(0.07, 0.93, 7)] * 2)
        >>> td.spatial.envelope(model, lattice, window, r=[0.12]).outside.tolist()  # too regular for this model
        [True]
    """
    if not isinstance(model, Simulator | type) and hasattr(model, "sample_points"):
        model = _OwnSampler(model)
    require_model(model)
    window = model.checked_window(window)
    patterns, rank = patterns_in(points, window), whole_number(rank, "rank")
    simulations = whole_number(simulations, f"simulations (with rank={rank})", minimum=2 * rank)
    for_summary = without_none(
        correction=correction, bandwidth=bandwidth, locations=locations, intensity=intensity, renormalize=renormalize
    )
    for_model = without_none(method=method, margin=margin, tolerance=tolerance, sampler=sampler) | options
    if r is None:
        r = default_distances(statistic, patterns, window, correction)
    r = as_lengths(r, "r").detach()
    require_memory(4 * simulations * r.numel(), f"{simulations:,} curves of {r.numel():,} distances")
    # Bad options are refused before the costly part.
    among(patterns, [], window, statistic, r, **for_summary)
    draws = model.simulate(simulations * len(patterns), window, generator, **for_model)
    return among(patterns, draws, window, statistic, r, rank, **for_summary)


class _OwnSampler(Simulator):
    """Any object with a `sample_points(n, window, generator=...)`, such as a null model of your own."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self._sample, self._window = model.sample_points, getattr(model, "window", None)

    def checked_window(self, window: WindowLike | None = None) -> Window:
        if window is None and (window := self._window) is None:
            raise InputError("give the window in which the points were observed; this model has none of its own")
        return as_window(window)

    def simulate(
        self, n: int, window: WindowLike | None = None, generator: torch.Generator | None = None, **options: Any
    ) -> list[Tensor]:
        return list(self._sample(n, window, generator=generator, **options))


def require_model(model: Any) -> None:
    if not isinstance(model, Simulator):
        hint = "; pass the fit's .model" if isinstance(model, Fit) else ""
        raise InputError(f"model must be a spatial model or a VariationalDPP, not {type(model).__name__}{hint}")


def among(
    patterns: Sequence[Tensor],
    draws: Sequence[Tensor],
    window: Window | Sequence[Window],
    statistic: str,
    r: Tensor,
    rank: int = 1,
    **options: Any,
) -> Envelope:
    """The envelope of the patterns among draws, as many of which make a simulation. Each lies in its window.

    With no ``bandwidth``, each simulation's g has its own default.
    """
    size, device = len(patterns), patterns[0].device

    def prepared(group: Sequence[Tensor]) -> Summary:
        return Summary(statistic, one_each(window, size), r, group, **options)

    summary, is_smoothed_apart = prepared(patterns), statistic == "g" and "bandwidth" not in options
    curves = [summary(patterns)]
    with Progress(f"Estimating {statistic}", len(draws) // size, "simulations") as progress:
        for start in range(0, len(draws), size):
            group = draws[start : start + size]
            curves.append((prepared(group) if is_smoothed_apart else summary)(group))
            progress.advance()
    stacked = torch.stack(curves).to(device)
    return Envelope(statistic=statistic, r=r.to(device), observed=stacked[0], simulated=stacked[1:], rank=rank)


def default_distances(
    statistic: str, patterns: Sequence[Tensor], window: Window | Sequence[Window], correction: str | None = None
) -> Tensor:
    """From zero to where repulsion has long faded, or the largest window leaves too little to estimate from."""
    windows = one_each(window, len(patterns))
    largest = max(windows, key=lambda own: math.prod(own.sides))
    sides = sorted(largest.sides, reverse=True)
    size = max(math.prod(sides) / mean_spacing(patterns, windows) ** largest.dim, 1)
    # In a window thinner than the spacing, the points lie as in one of fewer dimensions.
    spacing = max(math.prod(side ** (1 / k) for side in sides[:k]) / size ** (1 / k) for k in range(1, len(sides) + 1))
    if statistic in ("F", "G", "J"):
        longest = min(spacing * (1 + 1 / largest.dim**2), _room(largest))
    else:
        longest = min(2.5 * spacing, sides[0] / 4 if correction in (None, "isotropic") else _room(largest))
    return torch.linspace(0, longest, DEFAULT_DISTANCES, dtype=torch.float64)


def _room(window: Window) -> float:
    """The distance at which the border correction still keeps a part of the window."""
    if window.is_box:
        return 0.4 * min(window.sides)
    return float(window.edge_distance(window.sample(512, stream(0))).quantile(0.8))
