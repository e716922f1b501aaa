"""The intensity of an inhomogeneous summary, from whatever gives one."""

from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor, nn
from typing_extensions import TypeAliasType

from torchdpp.aliases import ArrayLike
from torchdpp.errors import InputError
from torchdpp.measures.base import Measure
from torchdpp.measures.continuous import as_continuous
from torchdpp.numerics.inputs import as_real
from torchdpp.point_process.model import PointProcess, Simulator
from torchdpp.point_process.result import Fit
from torchdpp.spatial.inputs import PointFunction
from torchdpp.windows import Window

IntensityLike = TypeAliasType("IntensityLike", ArrayLike | PointFunction | Measure | Simulator | Fit)
"""An intensity: its values at the points, a function, a measure, a model or a fit; or a list, one for each pattern."""

# Along each axis, by dimension, for a measure's mass in a window.
_NODES = (512, 128, 32)


@runtime_checkable
class _HasIntensity(Protocol):
    dim: int

    def _intensity_at(self, points: Tensor) -> Tensor: ...


def as_intensities(given: Any, patterns: Sequence[Tensor], windows: Sequence[Window]) -> list[PointFunction]:
    """For each pattern, a function from all its points to the intensity at them."""
    given = given.model if isinstance(given, Fit) else given
    if isinstance(given, PointProcess) and not isinstance(given, _HasIntensity):
        given = _poisson_fit(given, patterns, windows)
    if not _is_one_each(given, len(patterns)):
        known: dict[int, PointFunction] = {}
        return [known.get(id(own)) or known.setdefault(id(own), _function(given, own)) for own in windows]
    if len(given) != len(patterns):
        raise InputError(f"intensity has {len(given):,} entries for {len(patterns):,} patterns; give one for each")
    return [
        as_intensities(each, [points], [own])[0] for each, points, own in zip(given, patterns, windows, strict=True)
    ]


def _is_one_each(given: Any, count: int) -> bool:
    if isinstance(given, list | tuple):
        return count > 1 or (len(given) == 1 and not isinstance(given[0], int | float))
    return count > 1 and not callable(given) and as_real(given, "intensity").ndim > 0


def _poisson_fit(model: PointProcess, patterns: Sequence[Tensor], windows: Sequence[Window]) -> Measure:
    """Repulsion flattens a base measure, so the model's own is too steep: its family is fitted to the points anew."""
    measure = as_continuous(model.base_measure(), "an intensity")
    if any(own is not measure.window and own != measure.window for own in windows):
        raise InputError(
            f"a {type(model).__name__} gives an intensity only in its own window; give a function or a measure"
        )
    with torch.inference_mode(False), torch.enable_grad():
        return measure.fit_poisson([points.to(_device_of(measure)) for points in patterns])


def _function(given: Any, window: Window) -> PointFunction:
    if isinstance(given, type):
        raise InputError(f"intensity is the class {given.__name__}; give a model or a measure of that class")
    if isinstance(given, _HasIntensity):
        if given.dim != window.dim:
            raise InputError(f"the intensity is a model with dim={given.dim}, but the window has {window.dim} axes")
        return lambda points: given._intensity_at(points.to(_device_of(given)))
    if isinstance(given, Measure):
        measure, device = as_continuous(given, "an intensity"), _device_of(given)
        if measure.dim != window.dim or not (measure.window in (None, window) or measure.window.covers(window)):
            raise InputError(f"the intensity is a measure that does not cover the window {window}")
        nodes, weights = (part.to(device) for part in window.rule([_NODES[window.dim - 1]] * window.dim))
        with torch.no_grad():
            log_mass = (measure.log_density(nodes) + weights.log()).logsumexp(dim=0)
        return lambda points: len(points) * (measure.log_density(points.to(device)) - log_mass).exp()
    if callable(given):
        # A copy, since the function may work in place.
        return lambda points: given(points.clone())
    values = as_real(given, "intensity")
    return lambda _: values


def _device_of(module: Any) -> torch.device:
    return next(nn.Module.parameters(module), torch.empty(0)).device


@torch.no_grad()
def intensity_at(function: PointFunction, points: Tensor) -> Tensor:
    """Checked values (n,) on the CPU."""
    if not len(points):
        return points.new_empty(0)
    values = as_real(function(points), "intensity").detach().cpu()
    if values.shape not in ((), (len(points),), (len(points), 1)):
        raise InputError(
            f"intensity must give one number for each of {len(points):,} points, not {tuple(values.shape)}"
        )
    values = values.reshape(-1).expand(len(points))
    if (bad := values <= 0).any():
        raise InputError(
            f"intensity must be positive at every point, but is {values[bad][0]:g} at {points[bad][0].tolist()}"
        )
    return values
