"""Births and deaths in linear time, for a kernel that depends on distance alone.

The chain is that of `birth_death`. A proposal has a uniform mark, and is born if the members leave more than that
share of L(x, x) unexplained. Here they are taken nearest first, and each can only lower the share. So a proposal is
refused, exactly, once the share is below its mark; and it is born once the share is above the mark by more than those
further out could still take. Most are decided by a dozen members, and a rare one by hundreds.

What those beyond a distance can take is measured, on a trial and all through the run, and multiplied by a safety
factor. So the error from the finite time is a bound, and that from the neighbors left out is an estimate.

Inside this module, the unit of length is that at which one proposal comes in a unit of volume and of time.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchdpp.numerics.compiled import compiled
from torchdpp.numerics.memory import require_memory
from torchdpp.numerics.prefetch import enable_prefetch, prefetch
from torchdpp.numerics.progress import Progress
from torchdpp.numerics.quadrature import ball_volume
from torchdpp.sampling.continuous.birth_death import mixing_time
from torchdpp.sampling.randomness import stream

Proposer = Callable[[float, np.random.Generator], np.ndarray]

# The first 16 bits of a squared distance name its piece of the table: 16 pieces to an octave.
_SHIFT, _TERMS = 48, 8
_MOST_PROPOSALS = 2**16
# Cells that hold fewer floats stay in a core's cache.
_CACHED_FLOATS = 2**17
# For each member. With more, the kernel is so smooth for this intensity that no neighborhood is small.
_MOST_REFUSALS = 200
# The trial follows this many proposals out to a ball that holds this many members, and so on until that is far enough.
_PROBES = ((24, 1024), (48, 512), (96, 256), (192, 96), (384, 32), (768, 16))
# What members beyond this share of the radius take stands for what those beyond all of it would.
_INNER = 0.8
_TRIAL_MEMBERS, _TRIAL_TIME = 1000, 3.0
# The mean numbers of members in a cell, and in the first ball that a proposal looks at.
_CELL_MEMBERS, _FIRST_MEMBERS = 2.0, 2.5
# In seconds: about what the table and the trial take, and the most that a large draw is allowed for each point.
SET_UP_WORK, MOST_WORK_PER_POINT = 0.5, 6e-3


class RadialKernel:
    """A correlation function as polynomials in the squared distance, on pieces that shrink toward zero.

    Attributes:
        coefficients: A row for each piece, in powers of the place within it, from −½ to ½.
        radii: Where each piece starts.
        jumps: The mismatch with the next piece, which measures the error.
        envelope: The largest absolute value from each piece on.
    """

    def __init__(self, correlation: Callable[[np.ndarray], np.ndarray], dim: int) -> None:
        # No two points will ever be nearer than the one, and no neighborhood is wider than the other.
        ends = np.array([1e-15, 8 * _MOST_REFUSALS * _PROBES[-1][0]]) ** (2 / dim)
        self.first, last = (ends.view(np.int64) >> _SHIFT).tolist()
        edges = (np.arange(self.first, last + 2) << _SHIFT).view(np.float64)
        places = np.polynomial.chebyshev.chebpts1(_TERMS) / 2
        values = correlation(np.sqrt(edges[:-1, None] + np.diff(edges)[:, None] * (places + 0.5)))
        self.coefficients = np.linalg.solve(np.vander(places, increasing=True), values.T).T.copy()
        left, right = np.vander([-0.5, 0.5], _TERMS, increasing=True) @ self.coefficients.T
        self.radii, self.jumps = np.sqrt(edges[:-1]), np.append(np.abs(left[1:] - right[:-1]), 0.0)
        self.envelope = _from_the_end(np.abs(values).max(axis=1))

    def piece(self, radius: float) -> int:
        return max(int(np.searchsorted(self.radii, radius, side="right")) - 1, 0)

    def beyond(self, marked: np.ndarray) -> float:
        """The distance at which the marked pieces end. They are the first ones."""
        return float(self.radii[min(marked.sum(), len(marked) - 1)])


class Reach(NamedTuple):
    """How far a proposal looks.

    Attributes:
        radius: The furthest.
        taken: For each piece of the table, the most that members from there on have been seen to take of a share.
        safety: The factor on that.
        least: What must be allowed for besides.
    """

    radius: float
    taken: np.ndarray
    safety: float
    least: np.ndarray


class LocalChain:
    """Draws from an L-ensemble in a box or on a torus. Making one runs a trial of bounded length, the same each time.

    Args:
        correlation: L(x, y) / L(x, x) at an array of distances.
        rate: The largest intensity of the proposals, L(x, x) μ′(x).
        trace: Their mean number in a unit of time, tr L.
        sides: Of the box, whose corner is at zero.
        tolerance: The total variation to aim at.
        is_torus: Whether opposite faces are joined. The proposals are then uniform.

    Attributes:
        error: The total variation that is reached: at most ``tolerance``, unless members too far out still matter.
        size: About the number of points in a draw.
        work: About the seconds that a draw takes.
        sides: As given, except that a torus is lengthened where a neighborhood would reach around it.
    """

    def __init__(
        self,
        correlation: Callable[[np.ndarray], np.ndarray],
        rate: float,
        trace: float,
        sides: np.ndarray,
        tolerance: float,
        is_torus: bool,
    ) -> None:
        dim = len(sides)
        self._unit, self._trace, self._is_torus = rate ** (-1 / dim), trace, is_torus
        self._kernel = kernel = RadialKernel(lambda distances: correlation(distances * self._unit), dim)
        self.sides, self._time = sides, mixing_time(trace, tolerance / 2)
        self.error = self.size = self.work = math.inf
        if (trial := _trial(kernel, dim)) is None:
            return
        # By Pinsker's inequality for paths, an error e in every share costs about e √proposals in total variation.
        weight = math.sqrt(max(trace * self._time, 1.0))
        # At an edge, or where points are few, nothing may stand between a proposal and a far member.
        least = np.zeros_like(kernel.radii) if is_torus else kernel.envelope**2
        self._density, taken, rng = trial.density, np.zeros_like(least), stream(1)
        for members, count in _PROBES:
            radius = _radius(members, self._density, dim)
            taken = np.maximum(taken, trial.probe(radius, count, rng))
            if (missed := weight * taken[kernel.piece(_INNER * radius)]) <= tolerance / 4:
                break
        widest = _radius(_PROBES[-1][0], self._density, dim)
        radius = min(max(radius, kernel.beyond(weight * least > tolerance / 4)), widest)
        last = kernel.piece(radius)
        # A ring in which the trial met nobody still needs its margin.
        taken = np.maximum(taken, missed / weight)
        volumes = np.diff(ball_volume(dim) * kernel.radii[: last + 1] ** dim)
        table = math.sqrt(self._density * volumes @ kernel.jumps[:last] ** 2)
        seam = 0.0
        if is_torus:
            shortest = np.clip(kernel.beyond(weight * kernel.envelope > tolerance / 16), 2 * radius, 16 * radius)
            self.sides = np.maximum(sides, shortest * self._unit)
            self._trace = trace = trace * float((self.sides / sides).prod())
            self._time = mixing_time(trace, tolerance / 2)
            seam = 2 * kernel.envelope[kernel.piece(self.sides.min() / self._unit)]
        self.error = max(tolerance, 2 * (missed + weight * (least[last] + table + seam)))
        self._reach = Reach(radius, taken, _safety(weight / tolerance), least)
        self.size = self._density * trace
        self.work = 1e-3 + trace * self._time * trial.work(self._reach, rng)

    def draw(self, rng: np.random.Generator, propose: Proposer | None = None) -> np.ndarray:
        """A pattern (n, d). In a box, ``propose`` gives the proposals of a span of time, in random order."""
        reach = self._reach._replace(taken=self._reach.taken.copy())
        pattern = _Pattern(self._kernel, self.sides / self._unit, self._is_torus, self._density, self._trace, reach)
        scaled = pattern.uniform if propose is None else lambda span, rng: propose(span, rng) / self._unit
        pattern.run(scaled, self._trace, self._time, rng)
        return pattern.members() * self._unit


def _safety(odds: float) -> float:
    return max(odds**0.25, 4.0)


def _radius(members: float, density: float, dim: int) -> float:
    return float((members / density / ball_volume(dim)) ** (1 / dim))


def _from_the_end(values: np.ndarray) -> np.ndarray:
    return np.maximum.accumulate(values[::-1])[::-1].copy()


def _trial(kernel: RadialKernel, dim: int) -> "_Pattern | None":
    """A rough pattern on a torus, at the highest intensity; None if nearly all proposals are refused."""
    density, rng = 1.0, stream(0)
    while density * _MOST_REFUSALS > 1:
        volume = _TRIAL_MEMBERS / density
        sides = np.full(dim, volume ** (1 / dim))
        # The share is taken from the nearest few dozen, whatever the others would add.
        reach = Reach(_radius(32, density, dim), kernel.envelope**2, 1.0, np.zeros_like(kernel.radii))
        trial = _Pattern(kernel, sides, True, density, volume, reach)
        trial.run(trial.uniform, volume, _TRIAL_TIME, rng)
        trial.density = max(len(trial.members()), 1) / volume
        if trial.density > 0.8 * density:
            return trial
        density = 0.9 * trial.density
    return None


class _Pattern:
    """The members, in cells. Each has its place and the time of its death, and stays until its slot is needed."""

    def __init__(
        self, kernel: RadialKernel, sides: np.ndarray, is_torus: bool, density: float, trace: float, reach: Reach
    ) -> None:
        self.kernel, self.sides, self.density, self.reach, self.now = kernel, sides, density, reach, 0.0
        dim, margins = len(sides), reach.safety * reach.taken + reach.least
        # A proposal looks first at its nearest few, and most that are born need look no further than the usual radius.
        width = (_CELL_MEMBERS / density) ** (1 / dim)
        self._rings = _radius(_FIRST_MEMBERS, density, dim), min(kernel.beyond(margins > 0.1), 3 * width)
        counts = np.maximum(np.floor(sides / width), 1)
        # Where most of the box is empty, far cells share their slots.
        while not is_torus and counts.prod() > 4 * trace / width**dim + 64:
            counts[counts.argmax()] = math.ceil(counts.max() / 2)
        self._counts, self._scales = np.ones(3, np.int64), np.zeros((3, 3))
        self._counts[:dim] = counts
        self._scales[0, :dim] = counts / sides if is_torus else 1 / width
        if is_torus:
            self._scales[1:, :dim] = sides, 1 / sides
        mean = density / self._scales[0, :dim].prod()
        require_memory(4 * counts.prod() * (2 * mean + 8), f"a pattern of about {density * trace:,.0f} points")
        self._slots, self._filled = np.empty((int(counts.prod()), 0, 4)), np.zeros(int(counts.prod()), np.int64)
        self._widen(math.ceil(mean + 4 * math.sqrt(mean) + 4))
        self._seconds = 0.0

    def uniform(self, span: float, rng: np.random.Generator) -> np.ndarray:
        return rng.random((rng.poisson(span * self.sides.prod()), len(self.sides))) * self.sides

    def members(self) -> np.ndarray:
        used = np.arange(self._slots.shape[1]) < self._filled[:, None]
        return self._slots[used & (self._slots[..., 3] > self.now)][:, : len(self.sides)]

    def run(self, propose: Proposer, trace: float, time: float, rng: np.random.Generator) -> None:
        """Only the clock ends the run."""
        spans, measured = math.ceil(time * max(trace / _MOST_PROPOSALS, 1 / _TRIAL_TIME)), self.reach.taken.copy()
        with Progress("Simulating", round(trace * time), "proposals") as progress:
            for span in range(spans):
                points = propose(time / spans, rng)
                steps = rng.exponential(size=len(points) + 1).cumsum()
                births = self.now + steps[:-1] * (time / spans / steps[-1])
                marks, lives = rng.random(len(points)) + 1e-14, rng.exponential(size=len(points))
                events = self._events(points, births, marks, lives)
                for start, stop in progress.slices(len(events), first=2048):
                    self._decide(events[start:stop], self.reach)
                self.now += time / spans
                if span * time / spans < _TRIAL_TIME:
                    # While members are few, far ones take more than they ever will again.
                    self.reach.taken[:] = measured

    def probe(self, radius: float, count: int, rng: np.random.Generator) -> np.ndarray:
        """The most that the members from each piece to ``radius`` take, at ``count`` places. Nobody is born."""
        taken, points = np.zeros_like(self.kernel.radii), rng.random((count, len(self.sides))) * self.sides
        self._decide(self._events(points, self.now, -1.0), Reach(radius, taken, 0.0, taken + math.inf))
        return taken

    def work(self, reach: Reach, rng: np.random.Generator) -> float:
        """The seconds for a proposal, reckoned from the arithmetic that some thousands take. Nobody is born."""
        twin = _Pattern(self.kernel, self.sides, True, self.density, self.sides.prod(), reach)
        twin._decide(twin._events(self.members(), 0.0, -math.inf, lives=1.0), reach)
        twin._seconds, points = 0.0, rng.random((2048, len(self.sides))) * self.sides
        twin._decide(twin._events(points, 0.0, rng.random(len(points))), reach)
        return 1.5 * twin._seconds / len(points)

    def _events(
        self, points: np.ndarray, births: np.ndarray | float, marks: np.ndarray | float, lives: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """A row for each proposal: three coordinates, its time, its mark and its death. A mark of −inf admits it."""
        events = np.zeros((len(points), 6))
        events[:, : len(self.sides)] = points
        events[:, 3], events[:, 4], events[:, 5] = births, marks, births + lives
        return events

    def _decide(self, events: np.ndarray, reach: Reach) -> None:
        kernel, dim = self.kernel, len(self.sides)
        most = int(2 * self.density * ball_volume(dim) * reach.radius**dim) + 64
        enable_prefetch()
        while len(events):
            cells = (self._slots, self._filled, self._counts, self._scales, *self._rings)
            done, seconds = _decide(events, *cells, kernel.coefficients, kernel.first, *reach, most)
            events, self._seconds = events[done:], self._seconds + seconds
            if len(events):
                self._widen(self._slots.shape[1] // 4 + 1)

    def _widen(self, more: int) -> None:
        cells, slots, _ = self._slots.shape
        require_memory(4 * cells * (2 * slots + more), f"a pattern in {cells:,} cells")
        self._slots = np.pad(self._slots, ((0, 0), (0, more), (0, 0)))


@compiled
def _decide(
    events: np.ndarray,
    slots: np.ndarray,
    filled: np.ndarray,
    counts: np.ndarray,
    scales: np.ndarray,
    nearest: float,
    usual: float,
    table: np.ndarray,
    first: int,
    radius: float,
    taken: np.ndarray,
    safety: float,
    least: np.ndarray,
    most: int,
) -> tuple[int, float]:
    """Decide proposals in turn, until one finds its cell full. Returns how many, and their work in seconds.

    ``scales`` has, for each axis, the cells in a unit of length, the period and its inverse; zeros where there is none.
    A proposal looks first as far as ``nearest``, and seldom further than ``usual``.
    """
    # Unsigned indices spare a test for negative ones, and a flat array spares a multiplication.
    u, flat, room = np.uint64, slots.reshape(-1), slots.shape[1]
    # The members of a ring as they are found, and all neighbors nearest first: offsets and squared distances.
    ring, near, keys = np.zeros((most + 1, 4)), np.zeros((most + 4, 4)), np.zeros(most + 1, np.int64)
    # Their correlations are F D Fᵀ. The rows of F follow one another, and the newest four also stand in F D's columns.
    factor, newest, inverses = np.empty((most + 4) ** 2 // 2), np.zeros((most + 4, 4)), np.empty(most + 4)
    solved, takes = np.zeros(most + 4), np.empty(most + 4)
    widest = np.minimum((2 * max(radius, usual) * scales[0]).astype(np.int64) + 3, counts)
    lines, lengths = np.zeros((3, widest.max()), np.int64), np.ones(3, np.int64)
    listed, strides, work = np.empty(widest.prod() * room + 8, np.int64), (counts[1] * counts[2], counts[2], 1), 0.0

    def piece_of(square: float) -> int:
        return min(max(int(np.float64(square).view(np.int64) >> _SHIFT) - first, 0), len(table) - 1)

    def correlation(square: float) -> float:
        t = (np.float64(square).view(np.int64) & (2**_SHIFT - 1)) * 2.0**-_SHIFT - 0.5
        at = u(piece_of(square))
        value = table[at, _TERMS - 1]
        for power in range(_TERMS - 2, -1, -1):
            value = value * t + table[at, power]
        return value

    def margin(piece: int) -> float:
        return safety * taken[u(piece)] + least[u(piece)]

    def inverse(pivot: float) -> float:
        """A member that the nearer ones explain to rounding has nothing to add."""
        return 1 / pivot if pivot > 1e-12 else 0.0

    def find_cells(event: int, distance: float) -> None:
        """Along each axis, the cells within that distance of a proposal."""
        for axis in range(3):
            if counts[axis] > 1:
                low = math.floor((events[u(event), axis] - distance) * scales[0, axis])
                high = math.floor((events[u(event), axis] + distance) * scales[0, axis])
                lengths[axis] = min(high - low + 1, counts[axis])
                cell = low if 0 <= low < counts[axis] else low % counts[axis]
                for step in range(lengths[axis]):
                    lines[axis, u(step)] = cell * strides[axis]
                    cell = cell + 1 if cell + 1 < counts[axis] else 0

    for event in range(len(events)):
        if flat.size > _CACHED_FLOATS and event + 1 < len(events):
            # Proposals come in no order of place, so the next one's cells are fetched while this one is decided.
            find_cells(event + 1, usual)
            for k in range(lengths[2]):
                for i in range(lengths[0]):
                    for j in range(lengths[1]):
                        own = lines[0, u(i)] + lines[1, u(j)] + lines[2, u(k)]
                        prefetch(filled, own)
                        prefetch(flat, 4 * room * own)
                        prefetch(flat, 4 * room * own + 8)
                        prefetch(flat, 4 * room * own + 16)

        x, y, z = events[event, 0], events[event, 1], events[event, 2]
        now, mark = events[event, 3], events[event, 4]
        share, size, seen, outer, is_open = 1.0, 0, -1.0, min(nearest, radius) ** 2, mark > -np.inf
        while is_open:
            # The living members in the next ring. All is written, and overwritten unless it counts: no branch to miss.
            find_cells(event, math.sqrt(outer))
            candidates = new = 0
            for k in range(lengths[2]):
                for i in range(lengths[0]):
                    for j in range(lengths[1]):
                        own = lines[0, u(i)] + lines[1, u(j)] + lines[2, u(k)]
                        for slot in range(8):
                            listed[u(candidates + slot)] = 4 * (own * room + slot)
                        for slot in range(8, filled[u(own)]):
                            listed[u(candidates + slot)] = 4 * (own * room + slot)
                        candidates += filled[u(own)]
            for candidate in range(candidates):
                at = listed[u(candidate)]
                a, b, c = flat[u(at)] - x, flat[u(at + 1)] - y, flat[u(at + 2)] - z
                a -= scales[1, 0] * np.rint(a * scales[2, 0])
                b -= scales[1, 1] * np.rint(b * scales[2, 1])
                c -= scales[1, 2] * np.rint(c * scales[2, 2])
                square = a * a + b * b + c * c
                ring[u(new), 0], ring[u(new), 1], ring[u(new), 2], ring[u(new), 3] = a, b, c, square
                new += (seen < square) & (square <= outer) & (flat[u(at + 3)] > now)
                new = min(new, most - size)
            # Sorted by counting. The last bits break ties.
            for one in range(new):
                keys[one] = np.float64(ring[one, 3]).view(np.int64) >> 16 << 16 | one
            for one in range(new):
                rank = size
                for other in range(new):
                    rank += keys[other] < keys[one]
                for column in range(4):
                    near[u(rank), column] = ring[one, column]
            found, work = size + new, work + 5e-8 + 2e-9 * candidates + 2e-10 * new * new

            # Four members at a time, since one alone would wait on its own sums. Spare columns hold junk.
            while is_open and size < found:
                for column in range(min(found - size, 4)):
                    a, b, c = near[u(size + column), 0], near[u(size + column), 1], near[u(size + column), 2]
                    solved[u(size + column)] = correlation(near[u(size + column), 3])
                    for other in range(size + column):
                        square = (near[other, 0] - a) ** 2 + (near[other, 1] - b) ** 2 + (near[other, 2] - c) ** 2
                        newest[other, column] = correlation(square)
                c0, c1, c2, c3 = solved[u(size)], solved[u(size + 1)], solved[u(size + 2)], solved[u(size + 3)]
                g10, g20, g30 = newest[u(size), 1], newest[u(size), 2], newest[u(size), 3]
                g21, g31, g32 = newest[u(size + 1), 2], newest[u(size + 1), 3], newest[u(size + 2), 3]
                g00 = g11 = g22 = g33 = 1.0
                row0 = size * (size - 1) // 2
                row1, row2, row3 = row0 + size, row0 + 2 * size + 1, row0 + 3 * size + 3
                above = 0
                for other in range(size):
                    v0, v1, v2, v3 = newest[other, 0], newest[other, 1], newest[other, 2], newest[other, 3]
                    for earlier in range(other):
                        f = factor[u(above + earlier)]
                        v0, v1 = v0 - f * newest[earlier, 0], v1 - f * newest[earlier, 1]
                        v2, v3 = v2 - f * newest[earlier, 2], v3 - f * newest[earlier, 3]
                    newest[other, 0], newest[other, 1], newest[other, 2], newest[other, 3] = v0, v1, v2, v3
                    above, f, known = above + other, inverses[other], solved[other]
                    f0, f1, f2, f3 = f * v0, f * v1, f * v2, f * v3
                    factor[u(row0 + other)], factor[u(row1 + other)] = f0, f1
                    factor[u(row2 + other)], factor[u(row3 + other)] = f2, f3
                    g00, g10, g20, g30 = g00 - f0 * v0, g10 - f1 * v0, g20 - f2 * v0, g30 - f3 * v0
                    g11, g21, g31 = g11 - f1 * v1, g21 - f2 * v1, g31 - f3 * v1
                    g22, g32, g33 = g22 - f2 * v2, g32 - f3 * v2, g33 - f3 * v3
                    c0, c1, c2, c3 = c0 - f0 * known, c1 - f1 * known, c2 - f2 * known, c3 - f3 * known
                # What is left is the four's own matrix g, and their correlations c with the proposal.
                i0 = inverse(g00)
                f10, f20, f30 = g10 * i0, g20 * i0, g30 * i0
                i1, g21, g31, c1 = inverse(g11 - f10 * g10), g21 - f20 * g10, g31 - f30 * g10, c1 - f10 * c0
                f21, f31 = g21 * i1, g31 * i1
                i2, g32 = inverse(g22 - f20 * g20 - f21 * g21), g32 - f30 * g20 - f31 * g21
                c2, f32 = c2 - f20 * c0 - f21 * c1, g32 * i2
                i3, c3 = inverse(g33 - f30 * g30 - f31 * g31 - f32 * g32), c3 - f30 * c0 - f31 * c1 - f32 * c2
                factor[u(row1 + size)], factor[u(row2 + size)], factor[u(row2 + size + 1)] = f10, f20, f21
                factor[u(row3 + size)], factor[u(row3 + size + 1)], factor[u(row3 + size + 2)] = f30, f31, f32
                for column in range(4):
                    at, scale, c = size + column, (i0, i1, i2, i3)[column], (c0, c1, c2, c3)[column]
                    inverses[u(at)], solved[u(at)], takes[u(at)] = scale, c, c * c * scale if at < found else 0.0
                    share -= takes[u(at)]
                size, work = min(size + 4, found), work + 5e-8 + 1.2e-8 * size + 2.5e-10 * size * size
                is_open = 0 < share - mark <= margin(piece_of(near[u(size), 3] if size < found else outer))

            # The next ring goes a little beyond where the margin would do now, but at most three times as far.
            seen, piece = outer, piece_of(outer)
            is_open &= outer < radius**2 and share - mark <= margin(piece)
            if is_open:
                piece, last = piece + 1, piece_of(9 * outer)
                while piece < last and 0.8 * (share - mark) <= margin(piece):
                    piece += 1
                outer = min(np.int64(piece + first << _SHIFT).view(np.float64), radius**2)

        total = 0.0
        for other in range(size - 1, -1, -1):
            total += takes[u(other)]
            piece = piece_of(near[u(other), 3])
            while piece >= 0 and taken[u(piece)] < total:
                taken[u(piece)] = total
                piece -= 1

        work += 1.5e-7
        if share > mark and events[event, 5] > now:
            home = 0
            for axis in range(3):
                home += math.floor(events[event, axis] * scales[0, axis]) % counts[axis] * strides[axis]
            kept = 0
            for slot in range(filled[home]):
                for column in range(4):
                    slots[home, kept, column] = slots[home, slot, column]
                kept += slots[home, kept, 3] > now
            filled[home] = kept
            if kept == slots.shape[1]:
                return event, work
            slots[home, kept, 0], slots[home, kept, 1], slots[home, kept, 2] = x, y, z
            slots[home, kept, 3], filled[home] = events[event, 5], kept + 1
    return len(events), work
