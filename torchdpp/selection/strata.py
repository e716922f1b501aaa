"""Lining the items up so that each of k equal stretches of the line holds items that are alike.

One item from each stretch has a variance proportional to the squared distances within the stretches. So this is
k-means with clusters of fixed sizes, within each class. Any order is valid; a better one only lowers the variance.
But saved loaders resume by seeded batches, so a change here must keep the order.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchdpp.numerics.progress import Progress

_SAMPLE_ROWS, _ROWS_AT_ONCE = 1024, 2048
_NEIGHBORS = 8
_SWEEPS = 12
# Cells are compared within runs of this many, which keeps the cost linear in the batch size.
_MOST_CELLS = 256
# Up to this many pairs of items, every exchange between two cells is weighed.
_MOST_PAIRS = 128**2
# The refinement's allowance, in rows read: so many for each item, and enough for small data to converge.
_WORK_PER_ITEM, _LEAST_WORK, _WORK_PER_STEP = 24, 4_000_000, 500
_NONE = np.arange(0)


def line_up(points: np.ndarray, codes: np.ndarray, strata: int, progress: Progress | None = None) -> np.ndarray:
    """An order of the items that puts similar ones in the same stratum.

    Each class first fills as many whole strata as it can. What the classes have left over shares the rest, with
    similar classes side by side. So few strata are mixed, and a class's count in a batch varies little.
    ``progress`` counts the strata.
    """
    items, counts = len(points), np.bincount(codes)
    order = np.argsort(codes, kind="stable")
    if strata in (1, items):
        return order
    if len(counts) > 2:
        centers = np.add.reduceat(points[order], counts.cumsum() - counts) / counts[:, None].astype(np.float32)
        classes = line_up(centers, np.zeros(len(counts), np.int64), min(strata, len(counts) - 1))
        order, counts = np.argsort(classes.argsort()[codes], kind="stable"), counts[classes]
    borders = even_borders(items, strata)
    # Class c takes the stretches from whole[c] and from rest[c], each up to the next class's.
    whole = borders[_edges(counts * strata // items)]
    rest = whole[-1] + _edges(counts - np.diff(whole))
    crossed = borders.searchsorted(rest[:-1], "right") < borders.searchsorted(rest[1:])
    line, starts = _Line(points[order], order, progress), _edges(counts)
    for index in np.flatnonzero(crossed | (np.diff(whole) > 0)):
        sizes = np.concatenate([_cell_sizes(borders, *edges[index : index + 2]) for edges in (whole, rest)])
        cuts = (starts[index] + _edges(sizes)).tolist()
        line.bisect(cuts)
        for first in range(0, len(cuts) - 2, _MOST_CELLS):
            run = cuts[first : first + _MOST_CELLS + 1]
            line.refine(run, (run[-1] - run[0]) * max(_WORK_PER_ITEM, _LEAST_WORK / items))
    left_over = np.arange(items) >= np.repeat(starts[:-1] + np.diff(whole), counts)
    return np.concatenate([line.order[~left_over], line.order[left_over]])


def even_borders(items: int, strata: int) -> np.ndarray:
    """Where each stretch of the line begins, and where the last ends."""
    return (2 * items * np.arange(strata + 1) + strata) // (2 * strata)


def blocks_of(points: np.ndarray, count: int) -> list[np.ndarray]:
    """So many equal blocks of nearby items, by bisection alone. The points are overwritten."""
    line, cuts = _Line(points, np.arange(len(points)), None), even_borders(len(points), count).tolist()
    line.bisect(cuts)
    return [np.sort(line.order[start:stop]) for start, stop in pairwise(cuts)]


def _edges(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], sizes.cumsum()])


def _cell_sizes(borders: np.ndarray, start: int, stop: int) -> np.ndarray:
    """The pieces into which the borders cut a stretch; none if it is empty."""
    return np.diff(np.unique([start, *borders[borders.searchsorted(start) : borders.searchsorted(stop)], stop]))


class _Split(NamedTuple):
    """Where a stretch starts, which of its rows are sampled, and a first guess of their principal axis."""

    start: int
    sampled: np.ndarray | None
    guess: np.ndarray


class _Line:
    """The points in their present order. A cell is the stretch between two consecutive cuts."""

    def __init__(self, rows: np.ndarray, order: np.ndarray, progress: Progress | None) -> None:
        self.rows, self.order, self.progress = rows, order, progress
        self.rng = np.random.default_rng(0)

    def bisect(self, cuts: list[int]) -> None:
        """Split at the middle cut along the direction that best separates the two sides, and so on down."""
        # A small split's time is all Python's, so those of one depth, size and left side are made together.
        planned: dict[tuple[int, int, int], list[_Split]] = defaultdict(list)
        self._plan(cuts, 0, planned)
        self._advance(1)
        for (_, size, left), splits in sorted(planned.items()):
            step = max(_ROWS_AT_ONCE // size, 1)
            for first in range(0, len(splits), step):
                self._split(some := splits[first : first + step], size, left)
                self._advance(len(some))

    def refine(self, cuts: list[int], work: float) -> None:
        """Exchange items between nearby cells, while that helps and the allowance lasts."""
        cells = [slice(start, stop) for start, stop in pairwise(cuts)]
        means = np.stack([self.rows[cell].mean(axis=0, dtype=np.float64) for cell in cells])
        changed = np.ones(len(cells), bool)
        for _ in range(_SWEEPS):
            stale, changed = changed, np.zeros(len(cells), bool)
            for one, other in _nearby_pairs(means):
                if not (stale[one] or stale[other]):
                    continue
                work -= _WORK_PER_STEP + cuts[one + 1] - cuts[one] + cuts[other + 1] - cuts[other]
                if work < 0:
                    return
                if self._exchange(cells[one], cells[other], means[one], means[other]):
                    changed[one] = changed[other] = True
            if not changed.any():
                return

    def _advance(self, cells: int) -> None:
        if self.progress is not None:
            self.progress.advance(cells)

    def _plan(self, cuts: list[int], depth: int, planned: dict[tuple[int, int, int], list[_Split]]) -> None:
        if len(cuts) < 3:
            return
        middle, size = len(cuts) // 2, cuts[-1] - cuts[0]
        sampled = self.rng.integers(size, size=_SAMPLE_ROWS) if size > _SAMPLE_ROWS else None
        split = _Split(cuts[0], sampled, self.rng.standard_normal((self.rows.shape[1],)))
        planned[depth, size, cuts[middle] - cuts[0]].append(split)
        self._plan(cuts[: middle + 1], depth + 1, planned)
        self._plan(cuts[middle:], depth + 1, planned)

    def _split(self, splits: list[_Split], size: int, left: int) -> None:
        """Move to the front of each stretch the ``left`` rows that are lowest along its direction."""
        starts = np.array([split.start for split in splits])[:, None]
        # A long stretch comes alone, and is not copied.
        places = np.s_[None, starts.item() : starts.item() + size] if len(splits) == 1 else starts + np.arange(size)
        rows = self.rows[places]
        samples = rows if splits[0].sampled is None else self.rows[starts + np.array([each.sampled for each in splits])]
        directions = _directions(samples, np.stack([split.guess for split in splits]), left / size)
        moved = starts + np.argpartition((rows @ directions)[..., 0], left)
        self.rows[places], self.order[places] = self.rows.take(moved, axis=0), self.order[moved]

    def _exchange(self, one: slice, other: slice, mean: np.ndarray, other_mean: np.ndarray) -> bool:
        """Make exchanges that lower the two cells' sum of squares, and update their means in place."""
        left, right = self.rows[one], self.rows[other]
        direction = (other_mean - mean).astype(np.float32)
        leaving, entering = _misplaced(left @ direction, right @ direction)
        if not len(leaving) and 1 < len(left) * len(right) <= _MOST_PAIRS:
            leaving, entering = _best_exchange(left - mean, right - mean, other_mean - mean)
        if not len(leaving):
            return False
        shift = (right[entering] - left[leaving]).sum(axis=0, dtype=np.float64)
        mean += shift / len(left)
        other_mean -= shift / len(right)
        here, there = one.start + leaving, other.start + entering
        for array in (self.rows, self.order):
            array[here], array[there] = array[there], array[here]
        return True


def _directions(samples: np.ndarray, guesses: np.ndarray, share: float) -> np.ndarray:
    """Each sample's (B, n, D) principal axis, improved by 2-means with ``share`` of its rows on the low side."""
    samples = samples - samples.mean(axis=1, dtype=np.float64, keepdims=True)
    directions, size = guesses[..., None], samples.shape[1]
    for _ in range(6):
        directions = _unit((samples @ directions).swapaxes(1, 2) @ samples)
    low, each = min(max(round(share * size), 1), size - 1), np.arange(len(samples))[:, None]
    for _ in range(3):
        high = np.argpartition((samples @ directions)[..., 0], low)[:, low:]
        directions = _unit(samples[each, high].sum(axis=1, keepdims=True))
    return directions.astype(np.float32)


def _unit(rows: np.ndarray) -> np.ndarray:
    """Rows (B, 1, D) as columns whose largest entry is 1 in size, unless all are 0."""
    peaks = np.abs(rows).max(axis=2, keepdims=True)
    columns: np.ndarray = (rows / np.where(peaks, peaks, 1.0)).swapaxes(1, 2)
    return columns


def _nearby_pairs(means: np.ndarray) -> Iterator[tuple[int, int]]:
    """Each cell with its nearest few: all first neighbors, then all second ones, in case the allowance runs out."""
    count, squares = len(means), np.square(means).sum(axis=1)
    distances = squares - 2 * means @ means.T
    np.fill_diagonal(distances, np.inf)
    nearest, cells = distances.argsort(axis=1)[:, : min(_NEIGHBORS, count - 1)].T, np.arange(count)
    pairs = (np.minimum(cells, nearest) * count + np.maximum(cells, nearest)).ravel().tolist()
    return (divmod(pair, count) for pair in dict.fromkeys(pairs))


def _misplaced(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The entries to exchange so that none of ``low`` is above any of ``high``: Lloyd's step for two fixed sizes."""
    # On a few numbers these searches cost a fraction of NumPy's reductions.
    least, greatest = high[high.argmin()], low[low.argmax()]
    if greatest <= least:
        return _NONE, _NONE
    (above,), (below,) = (low > least).nonzero(), (high < greatest).nonzero()
    most = min(len(above), len(below))
    above, below = above[np.argsort(-low[above])[:most]], below[np.argsort(high[below])[:most]]
    crossed = low[above] > high[below]
    return above[crossed], below[crossed]


def _best_exchange(left: np.ndarray, right: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best single exchange, if any helps. It counts the pull of an item on its own mean, as Lloyd's step cannot."""
    pull = 1 / len(left) + 1 / len(right)
    leaving = pull * np.square(left).sum(axis=1) + 2 * left @ direction
    entering = pull * np.square(right).sum(axis=1) - 2 * right @ direction
    gains = leaving[:, None] + entering - 2 * pull * left @ right.T
    if gains.item(best := gains.argmax()) <= 1e-9 * (direction @ direction):
        return _NONE, _NONE
    return np.divmod([best], len(right))
