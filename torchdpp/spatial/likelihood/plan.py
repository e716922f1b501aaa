"""Choosing the torus and the waves with which a level of the window's likelihood treats a model."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchdpp.numerics.memory import affordable_floats
from torchdpp.numerics.quadrature import ball_volume
from torchdpp.spatial.likelihood.profiles import Radial
from torchdpp.spatial.spectral import SpectralModel

# At the first level: the threshold on φ, and the share of the kernel's peak that may wrap around the torus.
_THRESHOLD, _WRAPPED = 0.1, 0.01
# The faintest wave that is kept of a faded kernel, at the first level.
_FAINTEST = 1e-3
# The most waves in a matrix with no blocks, at the first level and at any.
_FIRST_WAVES, _MOST_WAVES = 2500, 8000
# By dimension, at the first level: the frequencies either way from which the edge's terms are summed.
_HALVES = (512, 32, 10)


class Plan(NamedTuple):
    """Lengths are in the unit in which the window has volume one.

    Attributes:
        radial: The nodes of the radial tables.
        threshold: The waves take the part of φ above this.
        left_out: The highest φ that they do not take whole.
        periods: Of the torus.
        radius: The highest frequency of a wave; 0 if there are none.
        halves: Along each axis, how many frequencies either way the window's transform has.
        taper: For a kernel with a long tail, the sharpness with which that is faded out; else 0.
        faintest: After that fade, a wave whose share of φ is below this is dropped; else 0.
        flats: The distances along the axes at which the fade begins.
        reach: The distance beyond which two points do not interact.
        is_last: Whether no later level could afford more waves.
    """

    radial: Radial
    threshold: float
    left_out: float
    periods: tuple[float, ...]
    radius: float
    halves: tuple[int, ...]
    taper: float
    faintest: float
    flats: tuple[float, ...]
    reach: float
    is_last: bool


@torch.no_grad()
def plan_for(model: SpectralModel, level: int, sides: Sequence[float], unit: float, blocks: int) -> Plan:
    """For a window whose bounding box has these sides, and whose symmetry splits the waves into so many blocks."""
    radial, alpha, dim, box = Radial.of(model), float(model.alpha) / unit, model.dim, np.array(sides)
    height = _WRAPPED / 4**level
    pad, inner, outer, reach = (alpha * own for own in radial.reach(model, [height, 1e-2, 1e-3, 1e-4]))
    # A point's own images add up over all the points, so they must be fainter. The tail is taken for a power law.
    decades = math.log10(1e-2 * max(float(model.intensity) * unit**dim, 1) / height)
    far = outer * (outer / inner) ** decades if outer < math.inf else math.inf
    nodes = radial.frequencies(model.intensity)[0]
    # The highest value from each frequency on.
    ceiling = np.maximum.accumulate(model.spectral_density(nodes / model.alpha).cpu().numpy()[::-1])[::-1]

    # The radius and the torus that would take all frequencies up to each node. The margin allows for a smaller α.
    radii = 1.04 * np.append(nodes[1:].cpu().numpy(), radial.top) / alpha
    tori = np.tile(_rounded_up(np.maximum(box + pad, far), box), (len(radii), 1))
    # A long tail is better faded out, which takes room on the torus and spreads the spectrum.
    taper, needed = 4.0 + 2 * level, box + np.minimum(box, pad)
    widths = np.sqrt(taper / math.pi * needed / radii[:, None].clip(1 / box.max()))
    spread = radii + taper / math.pi / widths.min(axis=1)
    counts, faded = radii**dim * tori.prod(axis=1), spread**dim * (needed + widths).prod(axis=1)
    is_plain = counts <= 1.3 * faded
    ever = min(_MOST_WAVES * blocks ** (2 / 3), math.sqrt(affordable_floats() * blocks / 8))
    most = min(_FIRST_WAVES * 2**level * blocks ** (2 / 3), ever)
    is_dear = ball_volume(dim) * np.where(is_plain, counts, faded) > most
    lowest = float(ceiling[is_dear.argmax()]) if is_dear.any() else 0.0
    threshold = max(_THRESHOLD / 4**level, lowest)
    if ceiling[0] > 1.5 * threshold:
        last = int((ceiling > threshold).sum()) - 1
        if is_plain[last]:
            radius, periods, taper = float(radii[last]), tori[last], 0.0
        else:
            radius, periods = float(spread[last]), needed + widths[last]
        reach = math.inf
        # A spectrum that ends in a jump may be taken whole.
        left_out = threshold if ceiling[-1] < 2 * threshold else 0.0
    else:
        radius, taper, threshold, left_out = 0.0, 0.0, math.inf, float(ceiling[0])
        periods, reach = _rounded_up(box + min(pad, box.max()), box), float(_rounded_up(1.5 * reach, 1, 2))
    flats = needed / 2
    fewest = _HALVES[dim - 1] * 3 ** (min(level, 3) / dim) / periods.prod() ** (1 / dim)
    highest = max(2 * radius, min(fewest, 1.5 * radial.top / alpha))
    halves = tuple(4 * math.ceil(highest * period / 4) for period in periods)
    is_last = most == ever and lowest >= _THRESHOLD / 4**level
    fade = taper, _FAINTEST / 4**level * bool(taper), tuple(flats)
    return Plan(radial, threshold, left_out, tuple(periods), radius, halves, *fade, reach, is_last)


def _rounded_up(lengths: np.ndarray | float, units: np.ndarray | float, steps: int = 12) -> np.ndarray:
    """To so many steps in each octave. Few values occur, so what is worked out for one is used again."""
    return np.asarray(units * 2 ** (np.ceil(steps * np.log2(lengths / units)) / steps))
