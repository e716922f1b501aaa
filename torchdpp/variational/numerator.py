"""The likelihood's numerator: log det L_Y + Σ log μ′(y), for realizations of mixed sizes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.kernels.function import KernelFunction
from torchdpp.measures.base import Measure
from torchdpp.measures.counting import CountingMeasure, as_counting
from torchdpp.measures.subsets import CheckedSubsets
from torchdpp.numerics.bounds import Bounds
from torchdpp.numerics.inputs import repeated_rows
from torchdpp.numerics.linalg import identity_like, log_det_bounds
from torchdpp.numerics.memory import require_memory

# Matrices held at once for each realization, its gradient included.
_COPIES = 20
# About the entries that take as long as one more call of the kernel and its factorization.
_MOST_PADDING = 2**13


def require_memory_for_realizations(sizes: Sequence[int], batch_size: int | None = None) -> None:
    """Refuse realizations whose Gram matrices would not fit, all at once or in the worst batch."""
    sizes = sizes if batch_size is None else sorted(sizes)[-batch_size:]
    _require_memory_for_grams(len(sizes), max(sizes, default=0), sum(size**2 for size in sizes))


def _require_memory_for_grams(count: int, largest: int, entries: int) -> None:
    what = "a pattern of" if count == 1 else f"{count:,} realizations of up to"
    require_memory(_COPIES * entries, f"{what} {largest:,} points")


def log_numerator(kernel: KernelFunction, measure: Measure, realizations: Sequence[Tensor]) -> Bounds:
    """Bounds (T,) that differ by rounding alone. An empty realization has 0, and one with a repeat −inf."""
    if measure.is_finite:
        items = as_counting(measure)
        return _of_subsets(kernel, items, items.check(realizations))
    sizes = [len(realization) for realization in realizations]
    require_memory_for_realizations(sizes)
    members: dict[int, list[int]] = {}
    for index, size in enumerate(sizes):
        if size:
            members.setdefault(size, []).append(index)
    lower = upper = kernel.origin.new_zeros(len(sizes))
    for size, indices in members.items():
        flat = measure.locate(torch.cat([realizations[index] for index in indices]))
        points = flat.unflatten(0, (len(indices), size))
        log_det = _log_det(kernel, points)
        density = measure.log_density(flat).view(len(indices), size).sum(dim=1)
        where = (torch.tensor(indices, device=lower.device),)
        lower = lower.index_put(where, log_det.lower + density)
        upper = upper.index_put(where, log_det.upper + density)
    return Bounds(lower, upper)


def require_rank(kernel: KernelFunction, realizations: Sequence[Tensor]) -> None:
    """Refuse to learn from a realization that no value of the parameters makes possible."""
    if kernel.rank is not None:
        for index, realization in enumerate(realizations):
            if len(realization) > kernel.rank:
                raise InputError(
                    f"realization {index} has {len(realization)} items, which is impossible at the kernel's rank of "
                    f"{kernel.rank}; the largest has {max(map(len, realizations))}, so raise the rank to that"
                )


def _of_subsets(kernel: KernelFunction, measure: CountingMeasure, subsets: CheckedSubsets) -> Bounds:
    items, shapes, places = subsets.by_size
    if not subsets:
        return Bounds(*kernel.origin.new_zeros(2, 0))
    _require_memory_for_grams(len(subsets), shapes[-1][1], sum(count * size**2 for count, size in shapes))
    runs = _runs(shapes, kernel.rank)
    # One gather for all sizes: the gradient of each is as large as the catalogue.
    lengths = [sum(count * size for count, size in run) for run in runs]
    parts = zip(runs, measure.locate(items).split(lengths), measure.log_weights(items).split(lengths), strict=True)
    ends = []
    for run, points, log_weights in parts:
        count, size = run[0]
        if not size or (kernel.rank is not None and size > kernel.rank):
            ends.append(kernel.origin.new_full((2, count), -torch.inf if size else 0.0))
            continue
        if len(run) == 1:
            log_det = _log_det(kernel, points.unflatten(0, (count, size)))
            log_weights = log_weights.view(count, size)
        else:
            sizes = torch.tensor([size for count, size in run for _ in range(count)], device=points.device)[:, None]
            slots = torch.arange(run[-1][1], device=points.device)
            used, rows = slots < sizes, sizes.cumsum(dim=0) - sizes + slots.minimum(sizes - 1)
            log_det, log_weights = _log_det(kernel, points[rows], used), log_weights[rows] * used
        ends.append(torch.stack([log_det.lower, log_det.upper]) + log_weights.sum(dim=1))
    return Bounds(*torch.cat(ends, dim=1)[:, places])


def _runs(shapes: list[tuple[int, int]], rank: int | None) -> list[list[tuple[int, int]]]:
    """The sizes in runs, each to be padded to its largest. In a minibatch, calls cost more than entries do."""
    runs: list[list[tuple[int, int]]] = []
    for count, size in shapes:
        last = runs[-1] if runs and runs[-1][0][1] and (rank is None or size <= rank) else []
        if last and sum(number * (size**2 - own**2) for number, own in last) <= _MOST_PADDING:
            last.append((count, size))
        else:
            runs.append([(count, size)])
    return runs


def _log_det(kernel: KernelFunction, points: Tensor, used: Tensor | None = None) -> Bounds:
    """For realizations (T, n, d) of one size, or padded to one where ``used`` (T, n) is false."""
    offsets = points - kernel.origin
    gram = kernel(offsets, offsets)
    if used is not None:
        gram = torch.where(used[:, None] & used[..., None], gram, identity_like(gram))
    log_det = log_det_bounds(gram)
    repeats = torch.zeros_like(log_det.lower, dtype=torch.bool)
    for member in log_det.lower.isinf().nonzero().flatten().tolist():
        repeats[member] = len(repeated_rows(points[member] if used is None else points[member, used[member]])) > 0
    return Bounds(log_det.lower, log_det.upper.masked_fill(repeats, -torch.inf))
