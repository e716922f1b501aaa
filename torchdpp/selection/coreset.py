"""``td.coreset``: many items that cover a data set."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchdpp.aliases import MatrixLike
from torchdpp.errors import InputError
from torchdpp.numerics.devices import cpu_default
from torchdpp.numerics.inputs import one_of, whole_number
from torchdpp.numerics.linalg import decay
from torchdpp.numerics.progress import Progress
from torchdpp.sampling.randomness import check_generator, numpy_generator
from torchdpp.selection.cholesky import Correlations, GreedyPivots, Pivots
from torchdpp.selection.labels import Labels, class_codes
from torchdpp.selection.matrix import FeatureMatrix, feature_matrix
from torchdpp.selection.strata import blocks_of, even_borders, line_up

METHODS = ("pivoted", "strata", "greedy")

# How many principal axes the items are sorted by: into strata, or only into blocks.
_STRATA_COLUMNS, _BLOCK_COLUMNS = 64, 32
_MEDIAN_ROWS = 512
# A residual this small is not told from rounding.
_FLOOR = 1e-6
# The lengthscale is shortened once a smaller share of offers is taken, but not until distances lose their digits.
_LEAST_ACCEPTANCE, _SHORTENING, _MOST_SHORTENINGS = 0.003, 0.75, 40
# The picks that a block is planned to hold, and to gain in a round.
_PIVOTED_BLOCK, _GREEDY_BLOCK, _ROUND = 600, 250, 128
# Blocks are made smaller where their factors, or the rows of one that are kept at hand, would take more numbers.
_MOST_FLOATS = 2**25


@cpu_default
def coreset(
    features: MatrixLike,
    k: int,
    labels: Labels | None = None,
    method: Literal["pivoted", "strata", "greedy"] = "pivoted",
    *,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Pick k distinct items that stand in for a whole data set, as for training or labeling.

    Items are alike if their rows are near, in Euclidean distance. The features' overall scale does not matter, and k
    may be far above the number of columns. A row that repeats an earlier one of its class is picked only when no
    other row is left.

    Args:
        features: A row of real numbers for each item, (N, D), or one number for each, (N,). A memory map is read in
            chunks, and a sparse matrix of SciPy's or PyTorch's stays sparse.
        k: How many items to pick, at most N.
        labels: Each item's class, (N,). Each class then gets its share of the picks, rounded up or down. By default
            all items are of one class.
        method: `"pivoted"` draws items at random, and favors those that are unlike the earlier picks, so rare kinds
            get more than their share. `"strata"` draws one item from each of k equal groups of similar items, so every
            kind keeps its share. `"greedy"` takes the item least like the earlier picks each time. It finds rare
            items and outliers, and is not random.
        generator: The source of randomness. By default, PyTorch's global generator.

    Returns:
        The items' indices, (k,), on the features' device. They are in the order picked, with the classes interleaved.

    Raises:
        InputError: If k is above N, an entry is not finite, or there is not one label for each row.

    Examples:
        >>> features = torch.tensor([[0.0], [0.1], [5.0], [5.1], [9.0], [9.1]])  # three pairs
        >>> indices = td.coreset(features, 3, method="strata")
        >>> features[indices, 0].round().sort().values
        tensor([0., 5., 9.])
    """
    k, kind = whole_number(k, "k", minimum=0), one_of(method, "method", METHODS)
    check_generator(generator)
    matrix = feature_matrix(features)
    if k > len(matrix):
        raise InputError(f"k is {k:,}, but there are only {len(matrix):,} items")
    codes = class_codes(labels, len(matrix))
    rng = np.random.default_rng(0) if kind == "greedy" else numpy_generator(generator)
    prints, counts = matrix.fingerprints(), np.bincount(codes)
    classes = np.split(np.argsort(codes, kind="stable"), counts.cumsum()[:-1])
    compact = cache(lambda: matrix.compact_points(_STRATA_COLUMNS if kind == "strata" else _BLOCK_COLUMNS))
    pick, picks = {"pivoted": _pivoted, "strata": _strata, "greedy": _greedy}[kind], []
    with Progress("Picking a coreset", k, "items") as progress:
        for items, share in zip(classes, _shares(counts, k, rng), strict=True):
            found = distinct = _without_copies(matrix, items, prints[items]) if share else items[:0]
            if share < len(distinct):
                found = distinct[pick(_Class(matrix, distinct, compact, rng, progress), share)]
            if len(found) < share:
                found = np.concatenate([found, rng.choice(np.setdiff1d(items, found), share - len(found), False)])
            picks.append(found)
    turns = np.concatenate([(np.arange(len(found)) + 0.5) / max(len(found), 1) for found in picks])
    return torch.from_numpy(np.concatenate(picks)[np.argsort(turns, kind="stable")]).to(matrix.device)


def _shares(counts: np.ndarray, k: int, rng: np.random.Generator) -> list[int]:
    """Each class's picks, by the largest remainders. Chance decides between equal ones."""
    shares, remainders = np.divmod(counts * k, counts.sum())
    shares[np.lexsort([rng.random(len(counts)), -remainders])[: k - shares.sum()]] += 1
    return list(map(int, shares))


def _without_copies(matrix: FeatureMatrix, items: np.ndarray, prints: np.ndarray) -> np.ndarray:
    _, firsts, kinds = np.unique(prints, return_index=True, return_inverse=True)
    originals = items[firsts[kinds]]
    copies = originals != items
    copies[copies] = matrix.are_equal(items[copies], originals[copies])
    distinct: np.ndarray = items[~copies]
    return distinct


class _Class:
    """The distinct items of one class, numbered from 0, and what the methods need to pick among them."""

    def __init__(
        self,
        matrix: FeatureMatrix,
        items: np.ndarray,
        compact: Callable[[], np.ndarray],
        rng: np.random.Generator,
        progress: Progress,
    ) -> None:
        self.matrix, self._items, self.rng, self.progress, self._compact = matrix, items, rng, progress, compact

    def __len__(self) -> int:
        return len(self._items)

    def points(self, items: np.ndarray) -> Any:
        return self.matrix.points(self._items[items])

    def compact_points(self) -> np.ndarray:
        points = self._compact()
        # They may be overwritten, which does no harm if there is no other class.
        return points if len(self) == len(points) else points[self._items]

    def blocks(self, count: int) -> list[np.ndarray]:
        """Equal blocks of nearby items. The kernel between two blocks is taken to be zero."""
        return [np.arange(len(self))] if count == 1 else blocks_of(self.compact_points(), count)

    def lengthscales(self, share: float) -> list[float]:
        """This share of the median distance, and shorter ones, each for when the one before tells no more apart."""
        points = self.points(self.rng.choice(len(self), min(len(self), _MEDIAN_ROWS), replace=False))
        squares = self.matrix.squared_distances(points, points).numpy()
        median = math.sqrt(np.median(squares[np.triu_indices_from(squares, 1)])) or 1.0
        return [share * median * _SHORTENING**step for step in range(_MOST_SHORTENINGS + 1)]

    def gaussian(self, lengthscale: float, points: Callable[[np.ndarray], Any]) -> Correlations:
        def correlations(items: np.ndarray, others: np.ndarray) -> Tensor:
            left = points(items)
            squares = self.matrix.squared_distances(left, left if others is items else points(others))
            return decay(squares.mul_(0.5 / lengthscale**2))

        return correlations


def _pivoted(group: _Class, k: int) -> np.ndarray:
    """Randomly pivoted Cholesky, by rejection: a uniform item is taken with its squared residual as the probability.

    The usual rule has no square. It picks fewer rare items: on small data sets, not twice as many as chance does.
    """
    blocks = group.blocks(-(-k // max(min(_PIVOTED_BLOCK, _MOST_FLOATS // k), _ROUND)))
    homes, rng = np.empty(len(group), np.int32), group.rng
    for number, block in enumerate(blocks):
        homes[block] = number
    picks, free = np.arange(0), np.arange(len(group))
    for lengthscale in group.lengthscales(0.5):
        kernel = group.gaussian(lengthscale, group.points)
        factors = [Pivots(kernel, picks[part], _FLOOR) for part in _positions(homes[picks], len(blocks))]
        # An offer whose level is above its item's last known residual is refused without a look at its row.
        bounds, acceptance = np.ones(len(homes)), 1.0
        while len(picks) < k and acceptance >= _LEAST_ACCEPTANCE:
            count = math.ceil(min(k - len(picks) + 16, _ROUND * len(blocks)) / acceptance)
            offers, levels = rng.choice(free, count), np.sqrt(rng.random(count))
            hopeful = bounds[offers] > levels
            offers, levels, taken = offers[hopeful], levels[hopeful], np.empty(hopeful.sum(), bool)
            # The blocks do not interact, so each can go through its own offers alone.
            for factor, part in zip(factors, _positions(homes[offers], len(blocks)), strict=True):
                taken[part], bounds[offers[part]] = factor.offer(offers[part], levels[part])
                group.progress.advance(0)
            new, acceptance = offers[taken][: k - len(picks)], taken.sum() / count
            picks, free = np.concatenate([picks, new]), np.delete(free, free.searchsorted(new))
            group.progress.advance(len(new))
        if len(picks) == k:
            break
    return picks


def _positions(homes: np.ndarray, count: int) -> list[np.ndarray]:
    """Where each block's entries are, in their order."""
    return np.split(np.argsort(homes, kind="stable"), np.bincount(homes, minlength=count).cumsum()[:-1])


def _greedy(group: _Class, k: int) -> np.ndarray:
    """The k highest gains of all the blocks. A block's gains only fall, so it goes on while its last is among them."""
    fitting = math.ceil(math.sqrt(2 * k * len(group) / _MOST_FLOATS))
    blocks = group.blocks(min(max(-(-k // _GREEDY_BLOCK), fitting), k))
    picks = np.arange(0)
    for lengthscale in group.lengthscales(1.0):
        wanted = k - len(picks)
        found, keys = [picks[:0] for _ in blocks], [np.empty(0) for _ in blocks]
        more = dict.fromkeys(range(len(blocks)), math.ceil(1.5 * wanted / len(blocks)))
        while more:
            for number, count in list(more.items()):
                count, is_first = min(count, wanted - len(found[number])), not len(found[number])
                new, gains = _block_greedy(group, blocks[number], np.append(picks, found[number]), count, lengthscale)
                found[number], keys[number] = np.append(found[number], new), np.append(keys[number], gains)
                if len(new) < count or len(found[number]) == wanted:
                    del more[number]
                group.progress.advance(is_first * wanted / len(blocks))
            # Rounding must not put a pick before an earlier one of its block.
            merged = np.concatenate([np.minimum.accumulate(each) for each in keys])
            best = np.argsort(-merged, kind="stable")[:wanted]
            is_last_in = np.isin(np.cumsum([len(each) for each in keys]) - 1, best)
            more = {number: len(found[number]) for number in more if is_last_in[number]}
        picks = np.concatenate([picks, np.concatenate(found)[best]])
        group.progress.advance(len(best) - wanted)
        if len(picks) == k:
            break
    return picks


def _block_greedy(
    group: _Class, block: np.ndarray, picks: np.ndarray, k: int, lengthscale: float
) -> tuple[np.ndarray, np.ndarray]:
    """Up to k further picks of a block, and their keys."""
    given, read = block.searchsorted(picks[np.isin(picks, block)]), group.points
    if len(block) * group.matrix.width <= _MOST_FLOATS // 2:
        kernel = group.gaussian(lengthscale, read(block).__getitem__)
    else:
        kernel = group.gaussian(lengthscale, lambda items: read(block[items]))
    weights = np.zeros(len(block))
    weights[given] = -np.inf
    with Progress("Picking in a block", k, "items") as progress:
        new, keys = GreedyPivots(Pivots(kernel, given, _FLOOR), weights, k).run(progress)
    return block[new], keys


def _strata(group: _Class, k: int) -> np.ndarray:
    """A uniform item from each of the batch sampler's strata, in random order."""
    order = line_up(group.compact_points(), np.zeros(len(group), np.int64), k, group.progress)
    borders = even_borders(len(order), k)
    return group.rng.permutation(order[group.rng.integers(borders[:-1], borders[1:])])
