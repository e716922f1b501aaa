"""Pivoted Cholesky factorization of one long list's correlations, with greedy or random pivots, on the CPU.

A pivot at a time, each would cost a pass through memory. Here pivots are chosen among a few hundred candidates, whose
matrix is at hand, and all else is done for many pivots at once, by matrix products.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchdpp.numerics.linalg import identity_like, solve_lower
from torchdpp.numerics.memory import require_memory
from torchdpp.numerics.progress import Progress
from torchdpp.selection.lists import NO_ITEM, TIE

# The float64 matrix between two sets of items, under a kernel with a unit diagonal.
Correlations = Callable[[np.ndarray, np.ndarray], Tensor]

_SHORTLIST = 256
_CANDIDATES = 512
_ROWS_AT_ONCE, _BAND = 2048, 64
# How far above its noise a residual is clear of it.
_MARGIN = 100


class Pivots:
    """The Cholesky factor of some items' correlations.

    Attributes:
        items: The pivots in their order, (n,). They start as those of ``given`` whose residual is above ``floor``.
        lower: Their factor, (n, n).
        floor: The residual at or below which an item counts as explained.
    """

    def __init__(self, correlations: Correlations, given: np.ndarray, floor: float) -> None:
        self.correlations, self.floor = correlations, floor
        self.items, self.lower = given[:0], torch.empty(0, 0, dtype=torch.float64)
        self.offer(given, np.zeros(len(given)))

    def offer(self, items: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take, in turn, each item whose residual is then above its level. Random levels give random pivots.

        Returns:
            Whether each was taken, and an upper bound on its residual from now on.
        """
        taken, bounds = np.zeros(len(items), bool), np.empty(len(items))
        for start in range(0, len(items), _CANDIDATES):
            part = slice(start, start + _CANDIDATES)
            some, least = items[part], levels[part].clip(self.floor)
            rows = self.rows(some, self.lower.new_empty(len(some), 0))
            bounds[part] = (1 - _squares(rows)) * ~np.isin(some, self.items)
            # Residuals only fall, so the others are out already.
            if len(kept := np.flatnonzero(bounds[part] > least)):
                taken[start + kept[self.extend(some[kept], rows[kept], _InTurn(some[kept], least[kept]))]] = True
        return taken, bounds

    def rows(self, items: np.ndarray, known: Tensor, stop: int | None = None) -> Tensor:
        """The items' columns of the factor after the first ones, which are ``known``, and up to ``stop``."""
        done = known.shape[1]
        if done == len(self.items):
            return known[:, :0]
        new = slice(done, stop)
        rest = self.correlations(items, self.items[new]).addmm_(known, self.lower[new, :done].T, alpha=-1)
        return solve_lower(self.lower[new, new], rest.T).T

    def extend(self, items: np.ndarray, rows: Tensor, choose: Callable[[np.ndarray], int]) -> list[int]:
        """Take pivots among items with these rows of the factor, for as long as ``choose(residuals)`` names one."""
        gram = self.correlations(items, items).fill_diagonal_(1).addmm_(rows, rows.T, alpha=-1).numpy()
        residuals, columns = gram.diagonal().copy(), np.empty_like(gram)
        chosen: list[int] = []
        while (pick := choose(residuals)) != NO_ITEM:
            earlier = columns[: len(chosen)]
            column = columns[len(chosen)] = (gram[pick] - earlier[:, pick] @ earlier) / math.sqrt(residuals[pick])
            residuals -= column * column
            residuals[pick] = 0
            chosen.append(pick)
        if chosen:
            old, size = len(self.items), len(self.items) + len(chosen)
            require_memory(2 * size**2, f"comparing {size:,} picks")
            lower = self.lower.new_zeros(size, size)
            lower[:old, :old], lower[old:, :old] = self.lower, rows[chosen]
            lower[old:, old:] = torch.from_numpy(np.tril(columns[: len(chosen), chosen].T))
            self.items, self.lower = np.concatenate([self.items, items[chosen]]), lower
        return chosen


class _InTurn:
    """Names the next item whose residual is above its level. An item may be offered more than once."""

    def __init__(self, items: np.ndarray, levels: np.ndarray) -> None:
        self.items, self.levels = items, levels.copy()

    def __call__(self, residuals: np.ndarray) -> int:
        above = residuals > self.levels
        if not above[pick := int(above.argmax())]:
            return NO_ITEM
        self.levels[self.items == self.items[pick]] = np.inf
        return pick


class GreedyPivots:
    """Adds the pivots of the highest keys, as ``lists`` defines them. Ties go to the lower index.

    It is lazy: an item's key only falls, so its row of the factor is brought up to date only if its old key could
    put it on the shortlist. Pivots come from the shortlist for as long as they beat the old keys of all the others.

    Args:
        pivots: Those so far. They gain the new ones.
        weights: (N,); −inf for an item that may not be picked.
        k: The most pivots to add.

    Attributes:
        residuals: Each item's residual when it was last brought up to date, (N,).
    """

    def __init__(self, pivots: Pivots, weights: np.ndarray, k: int) -> None:
        self.pivots, self.weights, self.k = pivots, weights, k
        room = len(pivots.items) + k
        require_memory(len(weights) * (room + 8), f"selecting {k:,} of {len(weights):,} items")
        self._factor = np.empty((len(weights), room))
        self._done, self._keys = np.zeros(len(weights), np.int64), weights.copy()
        self.residuals = np.ones(len(weights))

    def run(self, progress: Progress, least: float = 0) -> tuple[np.ndarray, np.ndarray]:
        """The picks and their keys. They end early if the best item's residual is no more than ``least``."""
        first = len(self.pivots.items)
        keys: list[float] = []
        while len(keys) < self.k and len(items := self._shortlist()):
            rows = torch.from_numpy(self._factor[items, : len(self.pivots.items)])
            chosen = self.pivots.extend(items, rows, self._chooser(items, keys, least))
            self._keys[items[chosen]] = -np.inf
            progress.advance(len(chosen))
            if not chosen:
                break
        return self.pivots.items[first:], np.array(keys)

    def _shortlist(self) -> np.ndarray:
        """The items of the highest keys, all up to date, in their order."""
        size, keys = len(self.pivots.items), self._keys
        while True:
            items = _leaders(keys)
            if (self._done[items] == size).all():
                return items
            self._update(items, -np.inf)
            # Only an old key above the lowest of the best new ones can matter, and that bar rises as they come in.
            best = keys[items]
            stale = np.flatnonzero((keys > best.min()) & (self._done < size))
            stale = stale[np.argsort(-keys[stale])]
            while len(some := stale[:_ROWS_AT_ONCE][keys[stale[:_ROWS_AT_ONCE]] > best.min()]):
                self._update(some, best.min())
                best, stale = np.sort(np.concatenate([best, keys[some]]))[-len(items) :], stale[_ROWS_AT_ONCE:]

    def _update(self, items: np.ndarray, bar: float) -> None:
        """Add to the items' rows, a band of columns at a time, until each is up to date or its key is at the bar."""
        size = len(self.pivots.items)
        for start in range(self._done[items].min() // _BAND * _BAND, size, _BAND):
            stop = min(start + _BAND, size)
            if not len(some := items[(self._done[items] < stop) & (self._keys[items] > bar)]):
                continue
            done = self._done[some].min()
            known = torch.from_numpy(self._factor[some, :done])
            rows = self.pivots.rows(some, known, stop)
            self._factor[some, done:stop] = rows.numpy()
            residuals = self.residuals[some] = 1 - _squares(known) - _squares(rows)
            self._done[some], self._keys[some] = stop, self._keys_of(self.weights[some], residuals)

    def _keys_of(self, weights: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        floor = self.pivots.floor
        return np.where(residuals > floor, weights + 0.5 * np.log(np.maximum(residuals, floor)), -np.inf)

    def _chooser(self, items: np.ndarray, found: list[float], least: float) -> Callable[[np.ndarray], int]:
        """Names the best of the shortlist, and notes its key, unless an item that is not on it might be the pick."""
        weights, others, before = self.weights[items], self._keys.copy(), len(found)
        others[items] = -np.inf
        # The highest key left out, up to each item and in all.
        running = np.maximum.accumulate(others)
        ahead, highest = running[items], running[-1]

        def choose(residuals: np.ndarray) -> int:
            keys = self._keys_of(weights, residuals)
            tied = keys.max() - TIE
            pick = int((keys >= tied).argmax())
            # The shortlist was made to hold the first pick, whatever rounding says now.
            certain = len(found) == before or (keys[pick] >= highest - TIE and ahead[pick] < tied)
            if len(found) == self.k or not certain or not (keys[pick] > -np.inf and residuals[pick] > least):
                return NO_ITEM
            found.append(keys[pick])
            return pick

        return choose


def greedy_if_clear(
    correlations: Correlations, weights: np.ndarray, given: np.ndarray, k: int, noise: float, progress: Progress
) -> tuple[np.ndarray, np.ndarray] | None:
    """k picks and their keys; or None if rounding could have decided one, or the kernel seems to be indefinite.

    ``noise`` is the precision of a correlation. An item's residual carries its own, and each pivot's times its squared
    coefficient, as in ``GramSpan``. For a pivot, their ratio is the squared length of its row of the factor's inverse.
    """
    pivots = Pivots(correlations, given, noise)
    if len(pivots.items) < len(given):
        return None
    search = GreedyPivots(pivots, weights, k)
    picks, keys = search.run(progress, least=_MARGIN * noise)
    if len(picks) < k or search.residuals.min() < -_MARGIN * noise:
        return None
    inverse = solve_lower(pivots.lower, identity_like(pivots.lower))
    return (picks, keys) if _MARGIN * noise * _squares(inverse).max() < 1 else None


def _leaders(keys: np.ndarray) -> np.ndarray:
    """The items of the highest finite keys, in their order. Of many that tie with the best: it, and the first ones."""
    best = keys.argmax()
    items = np.flatnonzero(keys >= keys[best] - TIE)
    if len(items) > _SHORTLIST:
        items = np.union1d(items[:_SHORTLIST], best)
    elif len(keys) > _SHORTLIST:
        items = np.sort(np.argpartition(keys, -_SHORTLIST)[-_SHORTLIST:])
    else:
        items = np.arange(len(keys))
    return items[keys[items] > -np.inf]


def _squares(rows: Tensor) -> np.ndarray:
    values = rows.numpy()
    squares: np.ndarray = np.einsum("ij,ij->i", values, values)
    return squares
