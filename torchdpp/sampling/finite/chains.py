"""Markov chains over subsets that need no matrix: only the Cholesky factor of the members' correlations.

Write L = W^½ R W^½, with weights on the diagonal of W and correlations in R. An item is proposed in proportion to its
weight, and accepted with probability 1 − R(x, Y) R_Y⁻¹ R(Y, x): its residual, which the members Y leave unexplained.
At a fixed size, a step drops a uniform member and proposes until an item is accepted. At any size, proposals come at
the rate of their weights, and each member dies at rate 1.

Work is counted from sizes, in seconds of a typical core. It is never read from a clock, so that a seed repeats.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
import torch

from torchdpp.errors import InputError
from torchdpp.numerics.compiled import compiled
from torchdpp.numerics.linalg import EPS, NOT_DEFINITE, solve_lower
from torchdpp.numerics.memory import require_memory
from torchdpp.numerics.progress import Progress

# How the compiled loop gets a correlation. A table is for any other kernel, which is called for each batch.
FAMILIES = ("table", "cosine", "gaussian", "matern", "rational_quadratic")
_TABLE, _COSINE, _GAUSSIAN, _MATERN, _RATIONAL_QUADRATIC = range(5)
_SCAN_ENTRIES, _LEAST_PATIENCE = 2**18, 256
_PARTS = 12
# One multiplication in the compiled loop's solves.
OPERATION_WORK = 2e-10


class Correlations(Protocol):
    """What a chain asks of a kernel on N items."""

    @property
    def formula(self) -> tuple[str, float]:
        """One of ``FAMILIES``, and its shape parameter."""

    @property
    def dim(self) -> int:
        """The number of features."""

    @property
    def is_known_definite(self) -> bool: ...

    def rows(self, items: np.ndarray) -> np.ndarray:
        """What the formula takes: unit vectors, features in lengthscales, or the table of these items' correlations."""

    def correlations(self, left: np.ndarray, right: np.ndarray | slice) -> torch.Tensor:
        """The matrix between two lists of items."""


class RankError(InputError):
    """Beyond rounding, no item can join ``rank`` members."""

    def __init__(self, rank: int, asked: str = "the size") -> None:
        super().__init__(rank, asked)
        self.rank, self.asked = rank, asked

    def __str__(self) -> str:
        return f"{self.asked} is above the kernel's numerical rank, {self.rank}"


def mixing_steps(size: int, trace: float, log_det: float, tolerance: float) -> int:
    """The steps at a fixed size that take a subset with this log det L_Y to within that total variation.

    The divergence from the k-DPP starts below k log tr L − log k! − log det L_Y, and a step shrinks it by 1 − 1/k.
    """
    divergence = size * math.log(trace) - math.lgamma(size + 1) - log_det
    return math.ceil(size * max(math.log(max(divergence, EPS) / 2) - 2 * math.log(tolerance), 1))


def _check_residual(kernel: Correlations, residual: float) -> None:
    """Refuse a kernel that has explained more than the whole of an item, by more than any rounding."""
    if residual < -1e-4 and not kernel.is_known_definite:
        raise InputError(NOT_DEFINITE)


def entry_work(dim: int) -> float:
    """One entry of a large matrix of correlations."""
    return 1.5e-8 + 1e-10 * dim


class _Split(NamedTuple):
    heavy: np.ndarray
    cumulative: np.ndarray


class Proposals:
    """Items in proportion to their weights (N,).

    A few heavy members would take nearly all proposals, only to be rejected. So the heavy items are listed apart, and
    are not proposed while they are members.
    """

    def __init__(self, weights: np.ndarray) -> None:
        self.weights, self.total, self._largest = weights, float(weights.sum()), float(weights.max())
        self.possible = len(weights) if (least := weights.min()) else int(np.count_nonzero(weights))
        self._is_even = least == self._largest
        self._splits: dict[int, _Split] = {}

    def split(self, members: int) -> _Split:
        """The heavy items, and the others' cumulative weights, of which this many members hold at most about half."""
        if 2 * members * self._largest <= self.total:
            members = 0
        if members not in self._splits:
            light, heavy = self.weights, np.empty(0, np.int64)
            if members:
                light = light.copy()
                count = min(2 * members, len(light))
                top = np.argpartition(-light, count - 1)[:count]
                top = top[np.argsort(-light[top], kind="stable")]
                light[top] = 0
                tails = light.sum() + self.weights[top][::-1].cumsum()[::-1]
                count = int(np.append(2 * members * self.weights[top] <= tails, True).argmax())
                heavy, light[top[count:]] = top[:count], self.weights[top[count:]]
            # Even weights are proposed without a table.
            is_even = self._is_even and not members
            self._splits[members] = _Split(heavy, np.array([self.total]) if is_even else light.cumsum())
        return self._splits[members]

    def draw(self, members: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """Independent proposals among the items that are not heavy."""
        cumulative, shares = self.split(members).cumulative, rng.random(count)
        if len(cumulative) == 1:
            return (shares * len(self.weights)).astype(np.int64)
        return np.minimum(cumulative.searchsorted(shares * cumulative[-1], side="right"), len(cumulative) - 1)


class Chain:
    """A subset that moves.

    Args:
        kernel: The correlations.
        proposals: The weights, which are zero for pinned items.
        members: The items at the start.
        factor: The lower Cholesky factor of their correlations.
        pinned: How many of them, from the first on, never leave.
        rng: The source of randomness.

    Attributes:
        left: The steps, or the time, that the present run has yet to go.
        work: The work so far.
        births: How many items have been accepted.
        offers: How many proposals that took, or would have taken without scans.
        moments: From a run that measures: its time, and the time integrals of the size, the rate of births, the size's
            square, and the product of the two.
    """

    def __init__(
        self,
        kernel: Correlations,
        proposals: Proposals,
        members: np.ndarray,
        factor: np.ndarray,
        pinned: int,
        rng: np.random.Generator,
    ) -> None:
        self._kernel, self._proposals, self._pinned, self._rng = kernel, proposals, pinned, rng
        self._count, self._members, self._factor = len(members), members, factor
        self._family, self._rejections = FAMILIES.index(kernel.formula[0]), 0
        # A scan costs about as much as this many proposals.
        self._patience = max(len(proposals.weights) // (32 if self._family == _TABLE else 4), _LEAST_PATIENCE)
        self.left, self.work, self.births, self.offers = 0.0, 0.0, 0, 0.0
        self.moments = np.zeros(5)
        self._make_room()

    @property
    def members(self) -> np.ndarray:
        return self._members[: self._count].copy()

    @property
    def factor(self) -> np.ndarray:
        return np.tril(self._factor[: self._count, : self._count])

    @property
    def size(self) -> int:
        """The number of members that are not pinned."""
        return self._count - self._pinned

    @property
    def is_stalled(self) -> bool:
        """Whether proposals have failed for so long that the next event is found from the residuals of all items."""
        return self._rejections >= self._patience

    def free_weight(self) -> float:
        """The total weight of the items that are not members."""
        total = self._proposals.total
        rest = total - float(self.member_weights().sum())
        return rest if rest > 1e-6 * total else float(np.delete(self._proposals.weights, self.members).sum())

    def member_weights(self) -> np.ndarray:
        """Those of the members that are not pinned."""
        return self._proposals.weights[self._members[self._pinned : self._count]]

    def log_det(self) -> float:
        """log det L_Y of those members, given the pinned ones."""
        residuals = self._factor.diagonal()[self._pinned : self._count] ** 2
        return float(np.log(residuals).sum() + np.log(self.member_weights()).sum())

    def walk(self, size: int, steps: int) -> Iterator[None]:
        """Fill to ``size``, and take that many steps. It yields after each batch of proposals and each scan."""
        self.left = steps
        while self.left or self.size < size:
            self._move(self._pinned + size, 1.0, 3 * (self.left + size - self.size), False)
            yield

    def evolve(self, scale: float, time: float, measure: bool = False) -> Iterator[None]:
        """Run births and deaths for this time, with the weights multiplied by ``scale``. Only the clock ends it."""
        self.left, self.moments = time, np.zeros(5)
        while self.left:
            proposals = (scale * self._proposals.total + measure * self.size) * self.left
            self._move(-1, scale, proposals + 2 * math.sqrt(proposals), measure)
            yield

    def _move(self, target: int, scale: float, expected: float, measure: bool) -> None:
        if self._count == len(self._members):
            self._make_room()
        if self.is_stalled:
            self._scan(target, scale)
            return
        room, count, dim = len(self._members), self._count, self._kernel.dim
        heavy, cumulative = self._proposals.split(room)
        # A batch is short enough for Ctrl-C to be seen. A table's cost grows with the square of its length.
        most = max(192, count + len(heavy)) if self._family == _TABLE else min(4096, 2e8 / (room * (room + dim)) + 4)
        length = int(min(max(expected, self._rejections) + 8, most))
        pool = np.concatenate([self._members[:count], heavy, self._proposals.draw(room, length, self._rng)])
        rows, slots = self._kernel.rows(pool), np.arange(room)
        self._count, self.left, self._rejections, births, offers, values, operations, least = _advance(
            (self._family, self._kernel.formula[1]),
            rows,
            pool,
            (scale * self._proposals.weights[heavy], scale * cumulative[-1]),
            (slots, self._factor, self._pinned, count),
            (target, float(self.left), self._rejections, self._patience, measure),
            self._rng.random((2 * length, 4)),
            self.moments,
        )
        self._members[: self._count] = pool[slots[: self._count]]
        _check_residual(self._kernel, least)
        self.births, self.offers = self.births + births, self.offers + offers
        self.work += 5e-5 + 1e-7 * length + OPERATION_WORK * operations
        if self._family == _TABLE:
            self.work += 5e-4 + entry_work(dim) * rows.size
        else:
            self.work += 1.5e-9 * rows.size + (6e-9 + 1e-10 * dim) * values

    def _scan(self, target: int, scale: float) -> None:
        """The next event, from the residuals of all items. Its law is the one that further proposals would give."""
        members, factor, weights = self.members, torch.from_numpy(self.factor), self._proposals.weights
        residuals, step = np.empty(len(weights)), max(_SCAN_ENTRIES // (self._count + self._kernel.dim), 1)
        for start in range(0, len(weights), step):
            explained = solve_lower(factor, self._kernel.correlations(members, slice(start, start + step)))
            residuals[start : start + step] = 1 - explained.square().sum(dim=0).numpy()
        _check_residual(self._kernel, residuals.min())
        residuals[residuals <= 8 * (self._count + 1) * EPS] = residuals[members] = 0
        cumulative = (residuals * weights).cumsum()
        birth_rate, size = scale * cumulative[-1], self.size
        self.work += len(weights) * ((self._count + 1) * entry_work(self._kernel.dim) + 5e-11 * self._count**2)
        self._rejections = 0
        if target < 0:
            rate = birth_rate + size
            wait = self._rng.exponential() / rate if rate else math.inf
            self.moments += np.array([1, size, birth_rate, size**2, birth_rate * size]) * min(wait, self.left)
            self.left = max(self.left - wait, 0.0)
            if not self.left:
                return
            if self._rng.random() * rate < size:
                kept = np.delete(np.arange(self._count), self._pinned + self._rng.integers(size))
                self._count -= 1
                self._members[: self._count] = members[kept]
                self._factor[: self._count, : self._count] = torch.linalg.qr(factor[kept].mT, mode="r").R.mT
                return
        elif not birth_rate:
            raise RankError(self._count)
        item = int(cumulative.searchsorted(self._rng.random() * cumulative[-1], side="right"))
        row = solve_lower(factor, self._kernel.correlations(members, np.array([item])))[:, 0].numpy()
        self._factor[self._count, : self._count + 1] = np.append(row, math.sqrt(residuals[item]))
        self.offers += self.free_weight() / cumulative[-1]
        self._members[self._count], self._count, self.births = item, self._count + 1, self.births + 1

    def _make_room(self) -> None:
        count, room = self._count, max(2 ** self._count.bit_length(), 32)
        require_memory(3 * room**2, f"a chain on {count:,} members")
        members, factor = np.zeros(room, np.int64), np.zeros((room, room))
        members[:count], factor[:count, :count] = self._members[:count], self._factor[:count, :count]
        self._members, self._factor = members, factor


def scale_for_size(chain: Chain, size: float, most_work: float) -> float:
    """The factor on the weights that gives this mean size, with a standard error of about 0.5% of that size.

    The chain should stand at about that size. Newton's method follows, with a run that is given up once it is far off.
    """
    for _ in chain.walk(chain.size, 32):
        pass
    scale = size * chain.offers / chain.births / (chain.free_weight() + chain.member_weights().min())
    time = max(8 / size, 1.0)
    parts: list[np.ndarray] = []
    with Progress("Finding the scale", None, "parts") as progress:
        while chain.work < most_work and scale < 1e300:
            # The first part at each scale lets the chain settle. A long run goes on in longer parts.
            for _ in chain.evolve(scale, time * (1 + len(parts) // 24), measure=bool(parts)):
                progress.advance(0)
            parts.append(chain.moments)
            progress.advance()
            if len(parts) == 1 or len(parts) % 4 != 1:
                continue
            mean, error, variance = _mean_size(np.array(parts[1:]))
            mean, variance = max(mean, 1e-3 * size), max(variance, 1e-3 * size)
            # The variance of the size is the slope of its mean in the logarithm of the scale.
            step, is_precise = math.log(size / mean) * mean / variance, len(parts) > _PARTS and error <= 0.005 * size
            # The last step is not checked, so it must be short.
            excess = abs(mean - size) - min(0.05 * size, 0.003 * size + 0.25 * variance)
            if is_precise and excess <= 0:
                return scale * math.exp(min(max(step, -0.25), 0.25))
            if is_precise or excess > error:
                scale, parts = scale * math.exp(min(max(step, -2), 1)), []
    raise InputError("the expected size is too near the kernel's numerical rank for its scale to be found")


def _mean_size(moments: np.ndarray) -> tuple[float, float, float]:
    """The mean size, its standard error, and the size's variance, from the moments (n, 5) of a run's parts.

    In equilibrium the rate of births has the same mean as the size, and falls as the size rises. So the best mixture
    of the two is far more precise than either, and the slope of one on the other is 1 − mean / variance.
    """
    count, time = len(moments), moments[:, 0].sum() or 1.0
    _, size, births, square, product = means = moments.sum(axis=0) / time
    _, sizes, rates, _, _ = ((moments - moments[:, :1] * means) * count / time).T
    apart = sizes - rates
    share = sizes @ apart / (apart @ apart or 1.0)
    mean, spread = size - share * (size - births), max(square - size**2, EPS)
    error = math.sqrt(np.square(sizes - share * apart).sum() / (count * (count - 2)))
    return mean, error, mean * spread / (spread + max(size * births - product, 0))


@compiled
def _advance(
    formula: tuple[int, float],
    rows: np.ndarray,
    pool: np.ndarray,
    rates: tuple[np.ndarray, float],
    subset: tuple[np.ndarray, np.ndarray, int, int],
    run: tuple[int, float, int, int, bool],
    uniforms: np.ndarray,
    moments: np.ndarray,
) -> tuple[int, float, int, int, int, int, int, float]:
    """Events until the run ends, or the proposals, the uniforms, the room or the patience do.

    The ``pool`` holds the members, the heavy items, and then the others' proposals in turn. ``slots`` are the members'
    places in it. ``target`` is the fixed number of members, or −1.
    """
    (family, shape), (heavy_rates, light_rate), (slots, factor, pinned, count) = formula, rates, subset
    target, left, rejections, patience, measure = run
    first_heavy, following = count, count + len(heavy_rates)
    offered = heavy_rates.copy()
    for index in range(len(offered)):
        for member in range(count):
            if pool[first_heavy + index] == pool[member]:
                offered[index] = 0
    heavy_rate, cosines, sines = offered.sum(), np.empty(len(slots)), np.empty(len(slots))
    births, offers, values, operations, least = 0, 0, 0, 0, 0.0
    inverses = np.empty(len(slots))
    for member in range(count):
        inverses[member] = 1 / factor[member, member]

    # Numba inlines these. One member's arithmetic mostly waits on its own last result, so they take four at a time.
    def sums(point: np.ndarray, a: int, b: int, c: int, d: int) -> tuple[float, float, float, float]:
        """Table entries, inner products or squared distances, between a point and four of the pool."""
        if family == _TABLE:
            return point[a], point[b], point[c], point[d]
        w = x = y = z = 0.0
        if family == _COSINE:
            for axis in range(len(point)):
                at = point[axis]
                w, x = w + at * rows[a, axis], x + at * rows[b, axis]
                y, z = y + at * rows[c, axis], z + at * rows[d, axis]
        else:
            for axis in range(len(point)):
                at = point[axis]
                w, x = w + (at - rows[a, axis]) ** 2, x + (at - rows[b, axis]) ** 2
                y, z = y + (at - rows[c, axis]) ** 2, z + (at - rows[d, axis]) ** 2
        return w, x, y, z

    def correlation(value: float) -> float:
        # The floors are far below rounding, and keep clear of the slow arithmetic near underflow.
        if family == _GAUSSIAN:
            return math.exp(-min(value / 2, 100.0))
        if family == _RATIONAL_QUADRATIC:
            return math.exp(-min(shape * math.log1p(value / (2 * shape)), 100.0))
        if family == _MATERN:
            reach = min(math.sqrt(2 * shape * value), 100.0)
            return (1 + (shape > 1) * reach + (shape > 2) * reach**2 / 3) * math.exp(-reach)
        return value

    def solve(point: np.ndarray, row: np.ndarray, a: int, last: int) -> float:
        """Write a point's entries of the factor for four members from ``a``, and return their sum of squares."""
        # Past the last member, it is repeated and counts as zero. Its own entry is written after those zeros.
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        w, x, y, z = sums(point, slots[a], slots[b], slots[c], slots[d])
        w, x, y, z = correlation(w), correlation(x), correlation(y), correlation(z)
        for column in range(a):
            at = row[column]
            w, x = w - at * factor[a, column], x - at * factor[b, column]
            y, z = y - at * factor[c, column], z - at * factor[d, column]
        w *= inverses[a]
        x = (x - w * factor[b, a]) * inverses[b] if b > a else 0.0
        y = (y - w * factor[c, a] - x * factor[c, b]) * inverses[c] if c > b else 0.0
        z = (z - w * factor[d, a] - x * factor[d, b] - y * factor[d, c]) * inverses[d] if d > c else 0.0
        row[d], row[c], row[b], row[a] = z, y, x, w
        return w * w + x * x + y * y + z * z

    def remove(place: int, kept: int) -> None:
        """Each later row moves up, and Givens rotations fold its last entry into the triangle."""
        for member in range(place, kept):
            slots[member], row, below = slots[member + 1], factor[member], factor[member + 1]
            for column in range(place):
                row[column] = below[column]
        corner = factor[place:, place:]
        for a in range(0, kept - place, 4):
            done, stop = 0, min(a + 4, kept - place)
            # The earlier rows' rotations go through four rows at once. Each row then takes the rest, and makes its own.
            if stop == a + 4:
                w, x, y, z, done = corner[a + 1, 0], corner[a + 2, 0], corner[a + 3, 0], corner[a + 4, 0], a
                for column in range(a):
                    cosine, sine, right = cosines[column], sines[column], column + 1
                    p, q, r, s = corner[a + 1, right], corner[a + 2, right], corner[a + 3, right], corner[a + 4, right]
                    corner[a, column], w = cosine * w + sine * p, cosine * p - sine * w
                    corner[a + 1, column], x = cosine * x + sine * q, cosine * q - sine * x
                    corner[a + 2, column], y = cosine * y + sine * r, cosine * r - sine * y
                    corner[a + 3, column], z = cosine * z + sine * s, cosine * s - sine * z
                corner[a + 1, a], corner[a + 2, a], corner[a + 3, a], corner[a + 4, a] = w, x, y, z
            for member in range(a, stop):
                carried = corner[member + 1, done]
                for column in range(done, member):
                    moved = corner[member + 1, column + 1]
                    corner[member, column] = cosines[column] * carried + sines[column] * moved
                    carried = cosines[column] * moved - sines[column] * carried
                moved = corner[member + 1, member + 1]
                corner[member, member] = length = math.sqrt(carried**2 + moved**2)
                inverses[place + member] = inverse = 1 / length
                cosines[member], sines[member] = carried * inverse, moved * inverse

    for event in range(len(uniforms)):
        if following == len(pool) or count == len(slots) or rejections >= patience:
            break
        size, rate, span = count - pinned, heavy_rate + light_rate, 0.0
        if target >= 0:
            dies = count == target
            if dies and not left:
                break
            left -= dies
        else:
            wait = -math.log1p(-uniforms[event, 0]) / (rate + size)
            if not wait < left:
                left = 0.0
                break
            left, dies, span = left - wait, uniforms[event, 1] * (rate + size) < size, 1 / (rate + size)

        # A run that measures also tries a proposal at each death, so that every state is sampled alike.
        slot, residual, level = -1, 0.0, max(uniforms[event, 3], 8 * (count + 1) * EPS)
        if rate > 0 and (measure or not dies):
            share = uniforms[event, 2] * rate - light_rate
            if share < 0:
                slot, following = following, following + 1
            else:
                for index in range(len(offered)):
                    if offered[index] > 0:
                        slot, share = first_heavy + index, share - offered[index]
                        if share < 0:
                            break
            residual = 1.0
            for member in range(count):
                if pool[slots[member]] == pool[slot]:
                    residual = 0.0
            row, point, seen = factor[count], rows[slot], 0
            # The residual only falls, so most rejections need few of the members.
            while seen < count and residual > (0.0 if measure else level):
                residual -= solve(point, row, seen, count - 1)
                seen = min(seen + 4, count)
            values, operations = values + seen, operations + seen**2 // 2
            least = min(least, residual)
        if measure:
            moments[0] += span
            moments[1] += span * size
            moments[2] += span * rate * max(residual, 0.0)
            moments[3] += span * size**2
            moments[4] += span * rate * max(residual, 0.0) * size

        if dies:
            place = pinned + int(uniforms[event, 3] * size)
            slot, count = slots[place], count - 1
            remove(place, count)
            operations += 3 * (count - place) ** 2
        else:
            offers += 1
            if not residual > level:
                rejections += 1
                continue
            factor[count, count], slots[count] = math.sqrt(residual), slot
            inverses[count] = 1 / factor[count, count]
            count, births = count + 1, births + 1
        rejections = 0
        for index in range(len(offered)):
            if pool[first_heavy + index] == pool[slot]:
                offered[index] = heavy_rates[index] if dies else 0.0
                # Summed anew: a difference would lose the light items beside a heavy one.
                heavy_rate = offered.sum()
    return count, left, rejections, births, offers, values, operations, least
