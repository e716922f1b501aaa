"""The likelihood's numerator: log det L_Y + Σ log μ′(y), for realizations of mixed sizes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdpp.kernels.function import KernelFunction
from torchdpp.measures.base import Measure
from torchdpp.numerics.bounds import Bounds
from torchdpp.numerics.inputs import repeated_rows
from torchdpp.numerics.linalg import log_det_bounds
from torchdpp.numerics.memory import require_memory

# Matrices held at once for each realization, its gradient included.
_COPIES = 20


def require_room(sizes: Sequence[int], batch_size: int | None = None) -> None:
    """Refuse realizations whose Gram matrices would not fit, all at once or in the worst batch."""
    sizes = sizes if batch_size is None else sorted(sizes)[-batch_size:]
    what = "a pattern of" if len(sizes) == 1 else f"{len(sizes):,} realizations of up to"
    require_memory(_COPIES * sum(size**2 for size in sizes), f"{what} {max(sizes, default=0):,} points")


def log_numerator(kernel: KernelFunction, measure: Measure, realizations: Sequence[Tensor]) -> Bounds:
    """Bounds (T,) that differ by rounding alone. An empty realization has 0, and one with a repeat −inf."""
    sizes = [len(realization) for realization in realizations]
    require_room(sizes)
    members: dict[int, list[int]] = {}
    for index, size in enumerate(sizes):
        if size:
            members.setdefault(size, []).append(index)
    lower = upper = kernel.origin.new_zeros(len(sizes))
    for size, indices in members.items():
        flat = measure.locate(torch.cat([realizations[index] for index in indices]))
        points = flat.unflatten(0, (len(indices), size))
        offsets = points - kernel.origin
        log_det = log_det_bounds(kernel(offsets, offsets))
        repeats = torch.zeros_like(log_det.lower, dtype=torch.bool)
        for member in log_det.lower.isinf().nonzero().flatten().tolist():
            repeats[member] = len(repeated_rows(points[member])) > 0
        density = measure.log_density(flat).view(len(indices), size).sum(dim=1)
        where = (torch.tensor(indices, device=lower.device),)
        lower = lower.index_put(where, log_det.lower + density)
        upper = upper.index_put(where, (log_det.upper + density).masked_fill(repeats, -torch.inf))
    return Bounds(lower, upper)
