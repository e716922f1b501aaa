"""The log-determinant of a large pattern's Gram matrix in linear time, by nearest earlier neighbors (Vecchia's method).

A log-determinant is the sum of each point's log-variance given all earlier points. Given only the nearest of those, a
variance can only be larger, so the sum is too large, by less and less as neighbors are added. Points that are close
together share their neighbors, as a block, so that one small Cholesky factor serves them all.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchdpp.numerics.distributed import own_range, summed
from torchdpp.numerics.linalg import identity_like, on_host
from torchdpp.numerics.memory import release_free_memory
from torchdpp.numerics.progress import Progress

# The earlier neighbors of a block of points: the usual number, and the most that a fit turns to.
USUAL, MOST = 64, 256
# Fits estimate the likelihood if a pattern has more points than this.
LARGE = 1000
# The entries of a chunk of matrices, which should fit in the processor's cache.
_CHUNK = 2**18
_CHUNKS_TO_RELEASE = 64
# Up to so many chunks are kept for the backward pass, in about 200 MB.
_KEPT = 8
# Within `stepping`, whether the ranks share each pattern.
_STEP: ContextVar[bool | None] = ContextVar("stepping", default=None)


@contextmanager
def stepping(split: bool = False) -> Iterator[None]:
    """For an optimizer's steps. An estimate then leaves out its error, which costs more than its value.

    With ``split``, all ranks hold the same patterns and are within ``sharing_items``. Each takes some of the blocks.
    """
    token = _STEP.set(split)
    try:
        yield
    finally:
        _STEP.reset(token)


def is_stepping() -> bool:
    return _STEP.get() is not None


def resolvable_error(points: int) -> float:
    """An error in the log-likelihood of so many points that moves no estimate by much of its standard error.

    An error e that grows as the p-th power of a scale moves the scale's logarithm by e p SE², with SE near 1.5 / √n.
    """
    return 0.005 * math.sqrt(points)


class Blocks(NamedTuple):
    """Patterns cut into blocks of nearby points.

    Attributes:
        members: (B, neighbors + size). For each block, the rows of its neighbors and then of its own points, among
            those of all the patterns; −1 where there are too few.
        patterns: (B,). The pattern that each block is of.
        size: The points in a block.
        pattern_count: How many patterns there are.
        weight: How many blocks each stands for.
    """

    members: Tensor
    patterns: Tensor
    size: int
    pattern_count: int
    weight: float = 1.0

    @classmethod
    def of(cls, patterns: Sequence[Tensor], neighbors: int, periods: Sequence[float] | None = None) -> "Blocks":
        """With ``periods``, the points lie on a torus with these sides, and have coordinates from zero up."""
        size, start = max(neighbors // 2, 1), 0
        parts = [np.empty((0, neighbors + size), dtype=np.int64)]
        for points in patterns:
            own = _members(on_host(points), size, neighbors, periods) if len(points) else parts[0]
            parts.append(np.where(own < 0, own, own + start))
            start += len(points)
        owners = np.repeat(np.arange(len(patterns)), [len(part) for part in parts[1:]])
        return cls(torch.from_numpy(np.concatenate(parts)), torch.from_numpy(owners), size, len(patterns))

    def sampled(self, points: float) -> "Blocks":
        """Evenly spread blocks with about so many points, which stand for all."""
        if (stride := int(len(self.members) * self.size // points) | 1) == 1:
            return self
        members, patterns = self.members[stride // 2 :: stride], self.patterns[stride // 2 :: stride]
        return Blocks(members, patterns, self.size, self.pattern_count, len(self.members) / len(members))

    def log_dets(self, gram: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        """Of each pattern (T,); −inf where a matrix has no Cholesky factor. Ranks may share it: see :func:`stepping`.

        Args:
            gram: The matrices (B, s, s) of groups of points (B, s, d). For many points the backward pass calls it
                again, so that one chunk's matrices are held at a time.
            points: Those of all the patterns, (n, d).
        """
        split = _STEP.get() is True
        share = own_range(len(self.members)) if split else range(len(self.members))
        members = self.members[share.start : share.stop].to(points.device)

        chunks = members.split(max(_CHUNK // members.shape[1] ** 2, 1)) if len(members) else ()

        def part(index: int) -> Tensor:
            if index % _CHUNKS_TO_RELEASE == _CHUNKS_TO_RELEASE - 1:
                release_free_memory()
            used = (rows := chunks[index]) >= 0
            matrices = gram(points[torch.where(used, rows, rows[:, -self.size, None])])
            if not used.all():
                matrices = torch.where(used[:, None] & used[..., None], matrices, identity_like(matrices))
            return _last_log_dets(matrices, self.size)

        recomputed = partial(checkpoint, part, use_reentrant=False, preserve_rng_state=False)
        values = [points.new_zeros(0)]
        with Progress("Evaluating the likelihood", len(members), "blocks") as progress:
            for index, rows in enumerate(chunks):
                values.append(recomputed(index) if torch.is_grad_enabled() and len(chunks) > _KEPT else part(index))
                progress.advance(len(rows))
        owners = self.patterns[share.start : share.stop].to(points.device)
        totals = points.new_zeros(self.pattern_count).index_add(0, owners, torch.cat(values), alpha=self.weight)
        return summed(totals) if split else totals


def closest_distance(points: Tensor, periods: Sequence[float] | None = None) -> float:
    """Between any two of the points (n, d); infinite if there are not two. See :meth:`Blocks.of` for ``periods``."""
    from scipy.spatial import KDTree

    tree = KDTree(on_host(points), boxsize=periods)
    return float(tree.query(tree.data, 2)[0][:, 1].min(initial=math.inf))


def _members(points: np.ndarray, size: int, neighbors: int, periods: Sequence[float] | None) -> np.ndarray:
    """See :attr:`Blocks.members`, for one pattern."""
    from scipy.spatial import KDTree

    order, count = leaf_order(points, size, np.ptp), -(-len(points) // size)
    points = points[order] if periods is None else points[order] % periods
    starts = size * np.arange(count)
    lower, upper = np.minimum.reduceat(points, starts), np.maximum.reduceat(points, starts)
    centers, halves, tree = (lower + upper) / 2, (upper - lower) / 2, KDTree(points, boxsize=periods)
    members = np.full((count, neighbors + size), -1)
    members[:, neighbors:].flat[: len(points)] = np.arange(len(points))
    pending, asked = np.arange(1, count), 3 * (neighbors + size)
    while len(pending):
        asked, short = min(asked, len(points)), []
        for blocks in np.array_split(pending, -(-len(pending) * asked // _CHUNK)):
            near = tree.query(centers[blocks], asked)[1]
            apart = np.abs(points[near] - centers[blocks, None])
            apart = apart if periods is None else np.minimum(apart, periods - apart)
            # Of the earlier points, those nearest to the box that holds the block.
            squares = np.square(np.maximum(apart - halves[blocks, None], 0)).sum(axis=2)
            is_earlier = near < starts[blocks, None]
            best = np.argsort(np.where(is_earlier, squares, np.inf), axis=1)[:, :neighbors]
            members[blocks, : best.shape[1]] = np.take_along_axis(np.where(is_earlier, near, -1), best, axis=1)
            short.append(blocks[is_earlier.sum(axis=1) < np.minimum(starts[blocks], neighbors)])
        pending, asked = np.concatenate(short), 4 * asked
    return np.where(members < 0, members, order[members])


def leaf_order(points: np.ndarray, size: int, spread: Callable[..., np.ndarray]) -> np.ndarray:
    """An order in which each run of ``size`` points is a leaf of a k-d tree that cuts the axis of most ``spread``."""
    order, pending = np.arange(len(points)), [(0, len(points))]
    while pending:
        start, stop = pending.pop()
        if stop - start > size:
            own, middle = points[order[start:stop]], -(-(stop - start) // size) // 2 * size
            order[start:stop] = order[start:stop][np.argpartition(own[:, spread(own, axis=0).argmax()], middle)]
            pending += [(start, start + middle), (start + middle, stop)]
    return order


def _last_log_dets(matrices: Tensor, size: int) -> Tensor:
    """Of the last ``size`` rows given the others; −inf, with a zero gradient, where there is no Cholesky factor."""
    factors, info = torch.linalg.cholesky_ex(matrices)
    if (failed := info > 0).any():
        matrices = torch.where(failed[:, None, None], identity_like(matrices), matrices)
        factors = torch.linalg.cholesky(matrices)
    values: Tensor = _LastLogDets.apply(matrices, factors, size)
    return values.masked_fill(failed, -math.inf)


class _LastLogDets(torch.autograd.Function):
    """The gradient is RᵀR, with R the last rows of the factor's inverse: a fraction of autograd's arithmetic."""

    @staticmethod
    def forward(ctx: Any, matrices: Tensor, factors: Tensor, size: int) -> Tensor:
        ctx.save_for_backward(factors)
        ctx.size = size
        return 2 * factors.diagonal(dim1=1, dim2=2)[:, -size:].log().sum(dim=1)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        (factors,) = ctx.saved_tensors
        columns = torch.linalg.solve_triangular(factors.mT, identity_like(factors)[:, -ctx.size :], upper=True)
        return (gradient[:, None, None] * columns) @ columns.mT, None, None
