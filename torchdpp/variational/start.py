"""Starting values at the data's own scale."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gpytorch import kernels
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.kernels.embedding import EmbeddingKernel
from torchdpp.kernels.parameters import Constrained, constrained_parameters
from torchdpp.kernels.view import exact_view
from torchdpp.measures.continuous import as_continuous
from torchdpp.measures.counting import as_counting
from torchdpp.numerics.vecchia import stepping
from torchdpp.point_process.poisson import fit_shape_in
from torchdpp.point_process.subsets import independent_odds
from torchdpp.variational.model import VariationalDPP, in_windows, kernel_function
from torchdpp.variational.solvers.exact import AllItems
from torchdpp.variational.solvers.refinement import solver_class
from torchdpp.windows import Window

# Their lengthscale is not a distance between points.
_OTHER_UNITS = (kernels.ArcKernel, kernels.PeriodicKernel)
_MOST_SUBSETS = 2000
_MOST_EXACT = 1024


@torch.no_grad()
@stepping()
def started(model: Any, realizations: Sequence[Tensor], windows: Sequence[Window] | None = None) -> Any:
    """A copy of the model, with its learnable lengthscales, mass, location, scale and qualities set from the data.

    The lengthscale starts at half the mean distance to the nearest neighbor. From far below that, a fit finds
    the small gain over Poisson that any data offer; from far above, the likelihood is zero in float64.
    """
    if (own := model._own_start(realizations)) is not None:
        return own
    patterns = [model.measure.locate(realization).cpu() for realization in _telling(model, realizations)]
    spread = torch.cat(patterns).std(dim=0, correction=0)
    shapes = [torch.ones_like(spread)]
    per_axis = any(item.raw.shape[-1] == len(spread) > 1 for item in _lengthscales(model))
    if per_axis and spread.max() > 2 * spread.min() > 0:
        # Either the axes have different units or the window is long and thin; the likelihood tells which.
        shapes.append(spread)
    candidates = [_started(copy.deepcopy(model), realizations, patterns, shape, windows) for shape in shapes]
    if len(candidates) == 1:
        return candidates[0]
    return max(candidates, key=lambda one: float(in_windows(one, windows).log_prob(realizations).lower.sum()))


def started_for_good(model: Any, baskets: Sequence[Tensor]) -> Any:
    """As `started`, for a model of subsets that will not be refined. On few items, it is made exact."""
    model = started(model, baskets)
    if model._has_solver and model.measure.count <= _MOST_EXACT and has_automatic_solver(model):
        model.inducing = AllItems()
    return model


def has_automatic_solver(model: VariationalDPP) -> bool:
    """Whether the solver is of the kind that ``"auto"`` takes, and the user did not ask for it by name."""
    return not model._insists and type(model.inducing) is solver_class("auto", kernel_function(model), model.measure)


def rough_trace(model: VariationalDPP) -> Tensor:
    """tr L, to a few digits."""
    offsets, weights = model.measure.candidates(2048)
    return kernel_function(model).diagonal(offsets) @ weights


def _telling(model: VariationalDPP, realizations: Sequence[Tensor]) -> Sequence[Tensor]:
    """The realizations that show the data's scale. Of very many subsets, the first few thousand do."""
    if not model.measure.is_finite or len(realizations) <= _MOST_SUBSETS:
        return realizations
    return sorted(realizations, key=lambda realization: len(realization) < 2)[:_MOST_SUBSETS]


def _started(
    model: VariationalDPP,
    realizations: Sequence[Tensor],
    patterns: list[Tensor],
    shape: Tensor,
    windows: Sequence[Window] | None,
) -> VariationalDPP:
    # How many times the whole measure was observed.
    exposure: float = len(realizations)
    if windows is None:
        model.measure.fit_shape(torch.cat(patterns))
    else:
        whole = as_continuous(model.measure)
        exposure = float(fit_shape_in(windows, whole, torch.cat(patterns)) / whole.total())
    if lengthscales := _lengthscales(model):
        direct = lengthscales
        for kernel in model.kernel.modules():
            if isinstance(kernel, EmbeddingKernel):
                direct = _start_embedded(kernel, direct, patterns)
        if direct:
            _set_lengthscales(direct, shape * _spacing(patterns, shape) / 2)
        # Tight clusters can leave a realization's matrix singular even so.
        for _ in range(30):
            numerator = model.inducing.numerator(kernel_function(model), model.measure, realizations)
            if numerator.lower.isfinite().all():
                break
            for item in lengthscales:
                item.assign(item.value / 2)
    quality = as_counting(model.measure).log_quality if model.measure.is_finite else None
    if isinstance(quality, torch.nn.Parameter) and quality.requires_grad:
        items = as_counting(model.measure)
        diagonal = kernel_function(model).diagonal(items.nodes().offsets)
        quality.copy_((independent_odds(items, realizations) / torch.where(diagonal > 0, diagonal, 1.0)).log() / 2)
    _set_size(model, sum(map(len, realizations)) / exposure)
    model.inducing = model.inducing.restarted(kernel_function(model), model.measure)
    return model


def _lengthscales(model: VariationalDPP) -> list[Constrained]:
    return [
        item
        for item in constrained_parameters(model.kernel)
        if item.name == "lengthscale" and item.raw.requires_grad and not isinstance(item.owner, _OTHER_UNITS)
    ]


def _start_embedded(kernel: EmbeddingKernel, items: list[Constrained], patterns: list[Tensor]) -> list[Constrained]:
    """Set the lengthscales that measure between this kernel's embeddings, and return the others."""
    inner = set(kernel.modules())
    if own := [item for item in items if item.owner in inner]:
        view, device = exact_view(kernel), own[0].raw.device
        embedded = view.embed(torch.cat(patterns).to(device)).cpu().split([len(pattern) for pattern in patterns])
        shape = embedded[0].new_ones(embedded[0].shape[1])
        _set_lengthscales(own, shape * _spacing(list(embedded), shape) / 2)
    return [item for item in items if item.owner not in inner]


def _spacing(patterns: list[Tensor], shape: Tensor) -> float:
    """In units of ``shape``, the mean distance to the nearest neighbor; with no pairs, the points' spread."""
    from scipy.spatial import KDTree

    crowded = [(pattern / shape).numpy() for pattern in patterns if len(pattern) > 1][:500]
    if not crowded:
        return float((torch.cat(patterns) / shape).std(dim=0, correction=0).norm()) or 1.0
    distances = np.concatenate([KDTree(points).query(points, k=2)[0][:, 1] for points in crowded])
    # At the data's scale such a pair has likelihood zero in float64, and the fit would flee to a tiny lengthscale.
    if distances.min() < 3e-7 * np.median(distances):
        twin = (np.concatenate(crowded)[distances.argmin()] * shape.numpy()).tolist()
        raise InputError(f"two points at {twin} are too close to be told apart; if they are one point, drop either")
    return float(distances.mean())


def _set_lengthscales(items: list[Constrained], target: Tensor) -> None:
    """Move the lengthscales to the target (d,) together. The parts of a sum keep their ratios, and so differ."""
    sizes = [item.value.log().mean() for item in items]
    middle = torch.stack(sizes).mean()
    for item, size in zip(items, sizes, strict=True):
        active = getattr(item.owner, "active_dims", None)
        own = target if active is None or active.max() >= len(target) else target[active.cpu()]
        own = own if item.raw.shape[-1] == len(own) else own.log().mean().exp()
        item.assign(own.to(size) * (size - middle).exp())


def _set_size(model: VariationalDPP, mean_size: float) -> None:
    """Make tr L half as large again as the mean size: repulsion keeps realizations smaller than the trace."""
    if not (trace := rough_trace(model)) > 0:
        return
    if not model.measure.is_finite and (measure := as_continuous(model.measure)).log_mass.requires_grad:
        measure.mass = measure.mass * 1.5 * mean_size / trace
        return
    for item in constrained_parameters(model.kernel):
        if item.path == "outputscale" and item.raw.requires_grad:
            item.assign(item.value * 1.5 * mean_size / trace)
