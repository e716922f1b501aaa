"""Simulating a stationary DPP in a box (Lavancier, Møller and Rubak, sections 3 and 5.3).

Both methods draw exactly from the DPP on a torus whose eigenvalues are the spectral density, and keep what falls in
the window. They differ in the size of the torus.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchdpp.numerics.inputs import one_of, positive_number, whole_number
from torchdpp.numerics.memory import require_memory
from torchdpp.sampling.fourier import sample_fourier
from torchdpp.sampling.fourier_spectrum import RadialTable, TorusSpectrum
from torchdpp.sampling.randomness import numpy_generator
from torchdpp.spatial.inputs import model_window
from torchdpp.spatial.simulation_torus import torus_periods
from torchdpp.windows import BoxWindow

if TYPE_CHECKING:
    from torchdpp.spatial.base import StationaryDPP

METHODS = ("periodic", "border")

# What a tensor costs beyond its numbers, in floats.
_TENSOR_FLOATS = 64


@torch.no_grad()
def sample_points(
    model: "StationaryDPP",
    n: int,
    window: Any,
    method: str = "periodic",
    generator: torch.Generator | None = None,
    *,
    margin: float | None = None,
) -> list[Tensor]:
    """``n`` independent patterns in the window, as float64 points (k, d).

    Args:
        model: The process.
        n: How many patterns. Set-up is done once in each call, so ask for them together.
        window: A box of the model's dimension.
        method: "periodic" wraps the window into a torus, so points repel across opposite edges. "border" takes a
            torus twice as long on each axis, and 2ᵈ times the points. An axis so short that the wrapping would
            change the intensity by about 1% is lengthened.
        generator: The source of randomness; by default PyTorch's global one.
        margin: Make the torus exactly this much longer than the window on each axis, whatever the method.
            With 0, the law is that of the periodic likelihood on any window.

    Raises:
        MemoryLimitError: The patterns would not fit under :func:`torchdpp.memory_limit`.
    """
    count, window = whole_number(n, "n", minimum=0), model_window(model, window)
    method, rng = one_of(method, "method", METHODS), numpy_generator(generator)
    sides, intensity = np.array(window.sides), float(model.intensity)
    if margin is None:
        periods = sides * (2 if method == "border" else 1)
    else:
        periods = sides + positive_number(margin, "margin", or_zero=True)
    _require_room(intensity, periods, window, count)
    table = _radial_table(model, periods)
    if margin is None:
        periods = torus_periods(model, table, sides, border=method == "border")
        _require_room(intensity, periods, window, count)
        if periods.max() * table.edges[0] >= 1:
            table = _radial_table(model, periods)

    spectrum, (lower, upper) = TorusSpectrum(table, periods.tolist()), np.array(window.bounds).T
    patterns: list[Tensor] = []
    device = model.intensity.device
    while len(patterns) < count:
        for frequencies in spectrum.choose(min(count - len(patterns), spectrum.batch_size()), rng):
            offsets = sample_fourier(frequencies, rng) * periods
            points = np.minimum(lower + offsets[(offsets <= sides).all(axis=1)], upper)
            patterns.append(torch.from_numpy(points).to(device))
    return patterns


def _require_room(intensity: float, periods: np.ndarray, window: BoxWindow, count: int) -> None:
    """Refuse now what an unlucky draw would have refused later."""
    size, kept = intensity * math.prod(periods.tolist()), intensity * window.volume
    most = size + 6 * math.sqrt(size)
    torus = f"a torus of {size:,.0f} points around " if size > kept + 0.5 else ""
    require_memory(4 * most * most, f"{torus}a pattern of about {kept:,.0f} points")
    require_memory(count * (window.dim * kept + _TENSOR_FLOATS), f"{count:,} patterns of about {kept:,.0f} points")


def _radial_table(model: "StationaryDPP", periods: np.ndarray) -> RadialTable:
    device = model.intensity.device

    def density(radii: np.ndarray) -> np.ndarray:
        return model.spectral_density(torch.from_numpy(radii).to(device)).cpu().numpy()

    limit = None if model.band_limit is None else float(model.band_limit)
    peak = float(model.alpha / model.alpha_max) ** model.dim
    return RadialTable(density, float(model.intensity), model.dim, 0.5 / periods.max(), limit, peak)
