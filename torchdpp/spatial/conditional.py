"""What given points say about the rest of a DPP (Lavancier, Møller and Rubak, Remarks 2.9 and 4.3)."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdpp.data.frames import frame_coordinates
from torchdpp.errors import GapError, InputError
from torchdpp.numerics.inputs import as_points, as_tensor, positive_number
from torchdpp.numerics.linalg import solve_lower
from torchdpp.numerics.memory import require_memory
from torchdpp.point_process.repeats import require_distinct
from torchdpp.spatial.inputs import points_in
from torchdpp.spatial.likelihood.approximations import LEVELS, Density, Periodic
from torchdpp.spatial.likelihood.base import Model, rounding_of
from torchdpp.spatial.likelihood.window import LEVELS as WINDOW_LEVELS
from torchdpp.spatial.likelihood.window import WindowLikelihood
from torchdpp.spatial.spectral import SpectralModel
from torchdpp.windows import BoxWindow, Window

# Locations are taken in groups of about this many pairs with the pattern.
_PAIRS = 2**17
_FLOATS_PER_PAIR = 48
# In the window itself, they are taken so many at a time.
_LOCATIONS = 1024
# The share of the kernel's diagonal by which rounding may move a result.
_MOST_ROUNDING = 1e-4


def palm_kernel(
    kernel: Callable[[Tensor, Tensor], Tensor], dim: int, given: Any, x: Any, y: Any, device: torch.device
) -> Tensor:
    """See ``SpatialDPP.palm_kernel``. ``kernel`` gives the matrix between two sets of points, on this device."""
    given, rows = _points(given, "given", dim).to(device), _points(x, "x", dim).to(device)
    columns = rows if y is None else _points(y, "y", dim).to(device)
    require_distinct(given, "given")
    factor = _factor(kernel(given, given), "the process cannot have points at all of `given`")
    left = solve_lower(factor, kernel(given, rows))
    right = left if y is None else solve_lower(factor, kernel(given, columns))
    return kernel(rows, columns) - left.T @ right


def papangelou(model: SpectralModel, locations: Any, points: Any, box: BoxWindow, *, tolerance: float = 1e-8) -> Tensor:
    """See ``StationaryDPP.papangelou``."""
    tolerance = positive_number(tolerance, "tolerance")
    places, pattern = (
        _offsets(value, name, box).to(model.intensity.device)
        for name, value in (("locations", locations), ("points", points))
    )
    require_distinct(pattern, "points")
    size = len(pattern)
    group = max(_PAIRS // max(size, 1), size // 2)
    # Autograd keeps what every group has made.
    held = len(places) if model.alpha.requires_grad else min(group, len(places))
    require_memory(
        _FLOATS_PER_PAIR * size * (size / 2 + held),
        f"the conditional intensity of {size:,} points at {len(places):,} locations",
    )
    return torch.cat([_density_ratios(model, part, pattern, box, tolerance) for part in places.split(group)])


def papangelou_in_window(
    model: Model, locations: Any, points: Any, window: Window, *, tolerance: float = 1e-2
) -> Tensor:
    """The same for the density in the window itself. The tolerance is a share of the largest value or intensity."""
    tolerance, peak = positive_number(tolerance, "tolerance"), model.stationary.intensity
    places, pattern = (
        points_in(_as_rows(value, name, window.dim), name, window).to(peak.device)
        for name, value in (("locations", locations), ("points", points))
    )
    require_distinct(pattern, "points")
    parts = [peak.new_zeros(0)]
    for part in places.split(max(_LOCATIONS, len(pattern))) if len(places) else ():
        likelihood, previous = WindowLikelihood([torch.cat([pattern, part])], window), None
        for level in range(WINDOW_LEVELS):
            ratios, plan = likelihood.conditional_intensities(model, level, len(pattern), tolerance)
            scale = max(peak.item(), ratios.max().item())
            change = math.inf if previous is None else float((ratios.detach() - previous).abs().max()) / scale
            # Without waves two levels agree whatever they leave out, which is of the third order.
            if (change := max(change, plan.left_out**2)) <= tolerance or (plan.is_last and level):
                break
            previous = ratios.detach()
        if not change <= tolerance:
            raise GapError(f"the conditional intensity cannot be found to within {tolerance:g}, only to {change:.2g}")
        parts.append(ratios.masked_fill((part[:, None] == pattern).all(dim=2).any(dim=1), 0))
    return torch.cat(parts)


def _density_ratios(model: SpectralModel, places: Tensor, pattern: Tensor, box: BoxWindow, tolerance: float) -> Tensor:
    """The Schur complement of the kernel A + F diag(slack)⁻¹ Fᵀ, in a form that holds where a slack is zero.

    It is the variance of universal kriging, with the waves F of the frequencies where φ is near 1 as the trend.
    """
    size = len(pattern)
    first, second = torch.triu_indices(size, size, 1, device=pattern.device)
    differences = [pattern.new_zeros(1, box.dim), pattern[first] - pattern[second], pattern[:, None] - places]
    periodic = Periodic(torch.cat([part.reshape(-1, box.dim) for part in differences]), box)
    density = _settled(periodic, model, tolerance)
    diagonal, within, across = density.values.split([1, len(first), size * len(places)])
    impossible = f"the pattern has density zero under {model}"
    if size > density.most:
        raise InputError(f"{impossible}, which has at most {density.most:.0f} points in this window")
    if size < (fewest := density.fewest):
        raise InputError(f"{impossible}, which has at least {fewest} point{'s' * (fewest > 1)} in this window")

    upper = within.new_zeros(size, size).index_put((first, second), within)
    factor = _factor(upper + upper.T + diagonal.expand(size).diag(), impossible)
    explained = solve_lower(factor, across.view(size, len(places)))
    ratios = diagonal - explained.square().sum(dim=0)
    if density.waves is not None:
        waves, slack = density.waves(pattern)
        trend = solve_lower(factor, waves)
        residual = density.waves(places)[0].T - trend.T @ explained
        ratios = ratios + solve_lower(_factor(trend.T @ trend + slack.diag(), impossible), residual).square().sum(dim=0)
    # Rounding would leave a trace, of either sign, where the answer is known to be zero.
    taken = periodic.coincide[1 + len(first) :].view(size, len(places)).any(dim=0) | (size == density.most)
    return ratios.clamp(min=0).masked_fill(taken, 0) / box.volume


def _as_rows(value: Any, name: str, dim: int) -> Tensor:
    """A single point may come without the first axis."""
    given = as_tensor(frame_coordinates(value, name, dim), name)
    return given.reshape(1, dim) if given.ndim < 2 and given.numel() == dim else given


def _points(value: Any, name: str, dim: int) -> Tensor:
    return as_points(_as_rows(value, name, dim), name, dim)


def _offsets(value: Any, name: str, box: BoxWindow) -> Tensor:
    points = points_in(_as_rows(value, name, box.dim), name, box)
    return points - points.new_tensor(box.bounds)[:, 0]


def _factor(matrix: Tensor, refusal: str) -> Tensor:
    """The Cholesky factor, unless rounding could spoil what is solved with it."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if failed or not rounding_of(factor.detach()) <= _MOST_ROUNDING:
        raise InputError(f"{refusal}, as far as float64 can tell: points are too close, or where the intensity is zero")
    return factor


def _settled(periodic: Periodic, model: SpectralModel, tolerance: float) -> Density:
    """The first level whose kernel differs from that of the one before by at most this share of its diagonal."""
    previous = periodic(model, 0).values.detach()
    for level in range(1, LEVELS):
        density = periodic(model, level)
        change = float((density.values.detach() - previous).abs().max() / previous[0])
        if change <= tolerance:
            return density
        previous = density.values.detach()
    raise GapError(f"the periodic kernel cannot be found to within {tolerance:g}; the error reached was {change:.2g}")
