"""What can be found out about a spectral density from its values alone: its panels, its peak and its band."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.numerics.quadrature import sphere_surface
from torchdpp.spatial.radial import TOLERANCE, Radial, refined, rule

# 24 points in each octave. The offset keeps round numbers, where a kink is likely, off the panels' edges.
_STEPS = 24
_SCAN = 2.0 ** (np.arange(-100 * _STEPS, 300 * _STEPS) / _STEPS + 1 / math.e)


class Survey(NamedTuple):
    """Panels that resolve a density, where it is greatest, and where it ends, if it does."""

    edges: np.ndarray
    summit: float
    band: float | None

    def log_integral(self, log_function: Radial, dim: int) -> Tensor:
        """The logarithm of the integral over all space, with gradients."""
        nodes, weights = (torch.from_numpy(part.ravel()) for part in rule(self.edges))
        logs = log_function(nodes) + (dim - 1) * nodes.log() + weights.log()
        return logs.logsumexp(0) + math.log(sphere_surface(dim))


def survey(log_shape: Radial, dim: int, what: str) -> Survey:
    """Survey a radial function that is given by its logarithm. It must be bounded, and have a finite integral."""
    from scipy import special

    @torch.no_grad()
    def logs_at(x: np.ndarray) -> np.ndarray:
        return log_shape(torch.from_numpy(x)).numpy()

    logs = logs_at(_SCAN)
    # A formula may overflow far from where its mass is, so NaN counts against it only in between.
    masses = np.where(np.isnan(logs), -np.inf, logs) + dim * np.log(_SCAN)
    if np.isposinf(logs).any() or np.isposinf(logs_at(np.zeros(1))[0]):
        raise InputError(f"{what} is unbounded, so no DPP exists at any intensity")
    if not np.isfinite(masses).any():
        raise InputError(f"{what} is nowhere a positive number")
    total = special.logsumexp(masses)
    shares = np.exp(masses - total)
    first = int(np.argmax(shares.cumsum() > 1e-3))
    last = min(int(np.flatnonzero(shares[::-1].cumsum()[::-1] > 1e-17)[-1]) + 1, len(_SCAN) - 1)
    band = _band(logs_at, logs)
    if band is None and _SCAN[last] > 1e20 and shares[last - _STEPS : last].sum() > 1e-9:
        raise InputError(f"{what} falls too slowly: its integral does not converge within float64's range")
    top = int(np.argmax(np.where(np.isnan(logs), -np.inf, logs)))
    heaviest = int(np.argmax(masses))
    octaves = _SCAN[first:last:_STEPS]
    near = _SCAN[max(heaviest - 1, 0) : heaviest + 2]
    log_mass = total + math.log(math.log(2) / _STEPS)
    if shares[heaviest] > 0.2:
        # A ring that is narrower than the scan's steps: close in on it from both sides, and weigh it again.
        center = _climb(logs_at, near[0], near[-1])
        near = np.union1d(near, center * (1 + np.outer([-1, 1], 2.0 ** -np.arange(5, 30))))
        nodes, weights = (part.ravel() for part in rule(near))
        log_mass = special.logsumexp(logs_at(nodes) + (dim - 1) * np.log(nodes), b=weights)
    start = np.unique([0, *octaves, *near, _SCAN[last]])

    def integrand(x: np.ndarray) -> np.ndarray:
        values = logs_at(x)
        if np.isnan(values[x > 1e-6 * start[1]]).any():
            raise InputError(f"{what} is not a number at {x[np.isnan(values)].max():.6g}")
        return np.asarray(np.nan_to_num(np.exp(values + (dim - 1) * np.log(x) - log_mass)))

    edges = refined(integrand, start, lambda _: TOLERANCE, what)
    points = np.unique([0, _SCAN[top], *rule(edges)[0].ravel()])
    return Survey(edges, _summit(logs_at, points, what), band)


def _band(logs_at: Callable[[np.ndarray], np.ndarray], logs: np.ndarray) -> float | None:
    """Where the function drops to zero from a height that is not mere underflow."""
    last = int(np.flatnonzero(logs > -np.inf)[-1])
    if last + 1 == len(logs) or np.isnan(logs[last + 1]):
        return None
    inside, outside = _SCAN[last : last + 2]
    for _ in range(9):
        grid = np.linspace(inside, outside, 65)
        index = min(int(np.flatnonzero(logs_at(grid) > -np.inf).max(initial=0)), 63)
        inside, outside = grid[index : index + 2]
    return float(outside) if logs_at(np.array([0.999 * inside]))[0] > np.nanmax(logs) - 300 else None


def _summit(logs_at: Callable[[np.ndarray], np.ndarray], points: np.ndarray, what: str) -> float:
    values = logs_at(points)
    if np.isnan(values[0]):
        raise InputError(f"{what} is not a number at zero")
    best = int(np.nanargmax(values))
    if values[0] >= values[best] - 1e-14:
        return 0.0
    return _climb(logs_at, points[best - 1], points[min(best + 1, len(points) - 1)])


def _climb(logs_at: Callable[[np.ndarray], np.ndarray], low: float, high: float) -> float:
    """Where a function with one peak between these two is greatest. The peak may be the top of a jump."""
    for _ in range(9):
        grid = np.linspace(low, high, 65)
        best = int(np.nanargmax(logs_at(grid)))
        summit, low, high = grid[best], grid[max(best - 1, 0)], grid[min(best + 1, 64)]
    return float(summit)
