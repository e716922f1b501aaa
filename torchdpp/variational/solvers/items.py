"""The compression of L over a finite ground set, in O(N m²) time, split across processes where they share items."""

import numpy as np
import torch
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.kernels.function import KernelFunction
from torchdpp.measures.base import Nodes
from torchdpp.measures.counting import CountingMeasure
from torchdpp.numerics.distributed import own_range, summed
from torchdpp.numerics.linalg import EPS, NOT_DEFINITE, identity_like, log_det_from_factor, solve_lower
from torchdpp.numerics.memory import require_memory
from torchdpp.numerics.vecchia import leaf_order
from torchdpp.variational.solvers.compression import MATRIX_COPIES, Compression, rounding_error, whitener
from torchdpp.variational.solvers.summation import CHUNK_FLOATS, chunked_sum, whitened_sum

_DIAGONAL_ITEMS = 2**15


def own_items(measure: CountingMeasure) -> Nodes:
    share = own_range(measure.count)
    return measure.nodes(slice(share.start, share.stop))


def by_summation(kernel: KernelFunction, inducing: Tensor, measure: CountingMeasure) -> Compression:
    """Exact up to rounding."""
    items = own_items(measure)
    matrix = whitened_sum(kernel, inducing, whitener(kernel, inducing), items)
    if kernel.shift_invariant:
        trace = kernel.at_origin() * items.weights.sum()
    else:
        trace = chunked_sum(lambda offsets, weights: kernel.diagonal(offsets) @ weights, items, _DIAGONAL_ITEMS)
    total = summed(torch.cat([matrix.flatten(), trace[None]]))
    matrix, trace = total[:-1].view_as(matrix), total[-1]
    return Compression(matrix, trace, rounding_error(matrix, trace))


def by_blocks(
    kernel: KernelFunction, inducing: Tensor, measure: CountingMeasure, order: Tensor, size: int
) -> tuple[Compression, Tensor]:
    """The same, and a bound on log det(I + L − Q) that is below its trace.

    By Fischer's inequality, it is at most the sum of that log-determinant over the diagonal blocks of any
    partition: here, runs of ``size`` items in ``order``.
    """
    size = min(size, measure.count)
    require_memory(MATRIX_COPIES * size * (size + len(inducing)), f"blocks of {size:,} items")
    factor, share = whitener(kernel, inducing), own_range(-(-measure.count // size))
    offsets, weights = measure.nodes(order[share.start * size : share.stop * size])
    # Items of no weight fill the last block, and change nothing.
    spare = -len(weights) % size if len(weights) else size
    items = Nodes(
        torch.cat([offsets, inducing.detach()[:1].expand(spare, -1)]), torch.cat([weights, weights.new_zeros(spare)])
    )

    def part(offsets: Tensor, weights: Tensor) -> Tensor:
        # The floor keeps the root's gradient finite.
        roots, blocks = weights.clamp_min(1e-300).sqrt().view(-1, size, 1), offsets.unflatten(0, (-1, size))
        rows = solve_lower(factor, kernel(offsets, inducing).mT).mT * roots.view(-1, 1)
        own, seen = roots * kernel(blocks, blocks) * roots.mT, rows.unflatten(0, (-1, size))
        lower, failed = torch.linalg.cholesky_ex(identity_like(own) + (own - seen @ seen.mT))
        if failed.any():
            raise InputError(NOT_DEFINITE)
        sums = [own.diagonal(dim1=1, dim2=2).sum(), log_det_from_factor(lower).sum()]
        return torch.cat([(rows.mT @ rows).flatten(), torch.stack(sums)])

    step = size * max(max(CHUNK_FLOATS // (size + len(inducing)), len(inducing)) // size, 1)
    total = summed(chunked_sum(part, items, step))
    matrix, trace = total[:-2].view_as(factor), total[-2]
    # Adding I rounds away about ε of each item's share.
    return Compression(matrix, trace, rounding_error(matrix, trace)), total[-1] + 4 * EPS * measure.count


def nearby_order(features: Tensor, size: int) -> Tensor:
    """An order in which each run of ``size`` items is a leaf of a k-d tree."""
    order = leaf_order(features.detach().double().cpu().numpy(), size, np.var)
    return torch.from_numpy(order).to(features.device)
