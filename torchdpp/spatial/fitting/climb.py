"""The local maximum of a function that is dear, and smooth only near where it was set up."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchdpp.numerics.quiet import ignoring_warnings

Function = Callable[[Any], float]

# How far along each coordinate a function serves, and how often it may be set up anew.
_TRUST, _ANCHORS = 0.2, 40
# The step of the second differences that scale the coordinates.
_STEP = 0.03


class Scales:
    """The root of a function's curvature along each axis, and at least 1. It is measured anew only far from before."""

    def __init__(self) -> None:
        self._known: tuple[np.ndarray, np.ndarray] | None = None

    def at(self, function: Function, point: np.ndarray, ranges: np.ndarray) -> np.ndarray:
        if self._known is None or np.abs(point - self._known[0]).max() > 1.5 * _TRUST:
            curvatures = []
            for axis, place, (lower, upper) in zip(_STEP * np.eye(len(point)), point, ranges, strict=True):
                first = 0 if place - _STEP < lower else -2 if place + _STEP > upper else -1
                before, middle, after = (function(point + count * axis) for count in range(first, first + 3))
                curvatures.append(abs(before - 2 * middle + after) / _STEP**2)
            self._known = point, np.sqrt(np.nan_to_num(curvatures, posinf=1).clip(1))
        return self._known[1]


def climb(
    near: Callable[[Any], Function],
    start: Sequence[float],
    ranges: np.ndarray,
    room: Function | None,
    flat: float,
    known: Scales,
) -> tuple[list[float], bool, Function]:
    """By sequential quadratic programming, with slopes from differences.

    Args:
        near: From a point to the function as it is set up there.
        ranges: The lower and upper end (p, 2) of each coordinate.
        room: What must not be negative, if anything.
        flat: A gain that is not worth a step.
        known: What earlier climbs of much the same function have found.

    Returns:
        The point, whether it settled, and the last function.
    """
    point, scales, last = np.array(start), None, np.zeros(len(start))
    for _ in range(_ANCHORS):
        if (function := near(point))(point) == -math.inf:
            break
        scales = known.at(function, point, ranges) if scales is None else scales
        box = (point[:, None] + [-_TRUST, _TRUST]).clip(ranges[:, :1], ranges[:, 1:])
        best, settled = _within(function, point, box, scales, room, flat)
        point, move = best, best - point
        # A turn back means that two set-ups each favor the other's place, by less than their error.
        if np.abs(move).max() < 0.6 * _TRUST or move @ last < -0.5 * (last @ last):
            return point.tolist(), settled, function
        last = move
    return point.tolist(), False, function


def _within(
    function: Function, start: np.ndarray, box: np.ndarray, scales: np.ndarray, room: Function | None, flat: float
) -> tuple[np.ndarray, bool]:
    from scipy.optimize import minimize

    def place(steps: np.ndarray) -> np.ndarray:
        return np.asarray((start + steps / scales).clip(*box.T))

    value = function(start)
    with ignoring_warnings(RuntimeWarning, "Values in x were outside bounds"):
        found = minimize(
            # Bounded, since a line search cannot use infinity.
            lambda steps: min(value - function(place(steps)), 1e3),
            np.zeros(len(start)),
            method="SLSQP",
            bounds=(box - start[:, None]) * scales[:, None],
            constraints=[] if room is None else {"type": "ineq", "fun": lambda steps: room(place(steps))},
            options={"ftol": flat, "eps": 1e-4, "maxiter": 50},
        )
    best = place(found.x)
    if room is not None and room(best) < 0:
        best = np.array(within_reach(room, best, start))
    return (best if function(best) >= value else start), bool(found.success)


def within_reach(room: Function, outside: Any, inside: Any) -> list[float]:
    """The first point from one to the other at which there is room; the other itself if it has none."""
    from scipy.optimize import brentq

    outside, inside = np.array(outside), np.array(inside)
    if room(inside) <= 0:
        return list(inside)
    share = brentq(lambda share: room(outside + share * (inside - outside)), 0, 1, xtol=1e-12)
    return list(outside + min(share + 2e-12, 1) * (inside - outside))
