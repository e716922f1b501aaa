"""Within a fit, not computing a normalizer again for the same values of the parameters."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor, nn

from torchdpp.kernels.function import KernelFunction
from torchdpp.measures.base import Measure
from torchdpp.numerics.bounds import Bounds
from torchdpp.variational.solvers import Solver

# Within `reusing_normalizers`: the latest ones, each with its model's parts and their parameters' values.
_RECENT: ContextVar[deque[tuple[list[nn.Module], Tensor, Bounds]] | None] = ContextVar("recent", default=None)


@contextmanager
def reusing_normalizers() -> Iterator[None]:
    """Within this block, a continuous normalizer that needs no gradient is not computed again for the same values.

    That of items always is, since processes that share the items must all compute it or none.
    """
    token = _RECENT.set(deque(maxlen=2))
    try:
        yield
    finally:
        _RECENT.reset(token)


def log_normalizer(model: nn.Module, solver: Solver, kernel: KernelFunction, measure: Measure) -> Bounds:
    """The solver's bounds, for the model that these three are the parts of."""
    if (recent := _RECENT.get()) is None or measure.is_finite or solver.is_estimate:
        bounds: Bounds = solver(kernel, measure).log_det()
        return bounds
    parts = list(model.children())
    values = torch.cat([value.detach().flatten().cpu() for value in model.parameters()])
    for known_parts, known_values, bounds in () if torch.is_grad_enabled() else recent:
        if known_parts == parts and known_values.equal(values):
            return bounds
    bounds = solver(kernel, measure).log_det()
    recent.appendleft((parts, values, Bounds(bounds.lower.detach(), bounds.upper.detach())))
    return bounds
