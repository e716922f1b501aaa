"""Matrix entries from a GPyTorch kernel: dense, in float64, and free of GPyTorch's global settings."""

import copy
import math
from functools import cached_property, partial
from typing import Any

import torch
from gpytorch import settings
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor, nn

from torchdpp.errors import InputError
from torchdpp.kernels.distances import covar_dist, squared_distances
from torchdpp.kernels.embedding import EmbeddingKernel
from torchdpp.kernels.structure import GaussianForm, gaussian_form, is_linear, is_shift_invariant, linear_features
from torchdpp.numerics.linalg import decay

# Distances tried for the correlation length, as shares of the longest, in rungs to an octave.
_RUNGS = 8
_LADDER = [2 ** (-rung / _RUNGS) for rung in range(24 * _RUNGS)]
_FALLEN = 0.6
_GAUSSIAN_LENGTH = math.sqrt(-2 * math.log(_FALLEN))
_NOT_FINITE = "the kernel's values are not finite; check its parameters"


class KernelFunction:
    """A kernel at its present parameters, as a function of offsets from ``origin`` (d,).

    Offsets keep their digits where coordinates are large, as on maps. A shift-invariant kernel never sees
    the origin. This is a cheap value: make a new one after the parameters change.
    """

    def __init__(self, kernel: Kernel, origin: Tensor) -> None:
        self.origin = origin
        self.shift_invariant = is_shift_invariant(kernel)
        self._kernel = exact_view(kernel)
        self._axis: int | None = None
        self.gaussian = gaussian_form(self._kernel, len(origin))
        if (
            self.gaussian is not None
            and not torch.stack([value.log().sum() for value in self.gaussian]).isfinite().all()
        ):
            raise InputError(_NOT_FINITE)

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        """The matrix (..., n, m) between offsets (..., n, d) and (..., m, d)."""
        return self._evaluate(left, right, diag=False, shape=(*left.shape[:-1], right.shape[-2]))

    def quickly(self, left: Tensor, right: Tensor) -> Tensor:
        """The same matrix up to rounding, for a sampler's many small calls. A Gaussian kernel bypasses GPyTorch."""
        if self.gaussian is None:
            return self(left, right)
        unit = math.sqrt(2) * self.gaussian.lengthscale
        return self.gaussian.amplitude * decay(squared_distances(left / unit, right / unit))

    def diagonal(self, offsets: Tensor) -> Tensor:
        """L(x, x) at offsets (n, d)."""
        return self._evaluate(offsets, offsets, diag=True, shape=(len(offsets),))

    @property
    def dim(self) -> int:
        return len(self.origin) if self._axis is None else 1

    @cached_property
    def rank(self) -> int | None:
        """The number of a linear kernel's features; None for any other kernel."""
        if not is_linear(self._kernel):
            return None
        with torch.no_grad():
            return self.linear_features(self.origin.new_zeros(1, self.dim)).shape[1]

    def linear_features(self, offsets: Tensor) -> Tensor:
        """Φ (n, rank) with L = Φ Φᵀ, for a linear kernel."""
        features = linear_features(self._kernel, self._place(offsets))
        if not features.detach().sum().isfinite():
            raise InputError(_NOT_FINITE)
        return features

    def at_origin(self) -> Tensor:
        if self.gaussian is not None:
            return self.gaussian.amplitude
        return self.diagonal(self.origin.new_zeros(1, self.dim))[0]

    def along(self, axis: int) -> "KernelFunction":
        """The kernel on the line through the origin along one axis, as a function of offsets (n, 1)."""
        line = copy.copy(self)
        line._axis = axis
        if self.gaussian is not None:
            line.gaussian = GaussianForm(self.gaussian.amplitude, self.gaussian.lengthscale[axis, None])
        return line

    @torch.no_grad()
    def correlation_length(self, axis: int, longest: float) -> float:
        """Where the correlation with the origin first falls to 0.6 along an axis, up to ``longest``.

        That is about the lengthscale of a Gaussian kernel. The answer comes from a fixed ladder, so whatever
        is sized by it stays the same under small changes of the parameters.
        """
        if self.gaussian is not None:
            rung = math.floor(_RUNGS * math.log2(longest / (_GAUSSIAN_LENGTH * self.gaussian.lengthscale[axis].item())))
            return longest * _LADDER[min(max(rung, 0), len(_LADDER) - 1)]
        # A kernel of unknown kind may exist only within the measure's support, half a width either way.
        ladder = _LADDER if self.shift_invariant else _LADDER[_RUNGS + 1 :]
        line, distances = self.along(axis), longest * self.origin.new_tensor(ladder)[:, None]
        at_origin = line.at_origin()
        scale = at_origin if self.shift_invariant else (at_origin * line.diagonal(distances)).sqrt()
        correlation = line(distances.new_zeros(1, 1), distances)[0] / scale
        fallen = distances[correlation < _FALLEN]
        return float(fallen.min()) if len(fallen) else longest

    def _evaluate(self, left: Tensor, right: Tensor, diag: bool, shape: tuple[int, ...]) -> Tensor:
        if not math.prod(shape):
            # A process may have no items of its own.
            return left.new_zeros(shape) + left.sum() + right.sum()
        with (
            settings.lazily_evaluate_kernels(False),
            settings.fast_computations(False, False, False),
            # Bypasses GPyTorch's own backward passes, whose second derivatives are wrong.
            settings.trace_mode(True),
        ):
            values = to_dense(self._kernel(self._place(left), self._place(right), diag=diag))
        if values.shape != shape:
            raise InputError(
                f"the kernel must give one number for each pair of points, shape {shape}, "
                f"but gave shape {tuple(values.shape)}"
            )
        if not values.detach().sum().isfinite():
            raise InputError(_NOT_FINITE)
        return values.double()

    def _place(self, offsets: Tensor) -> Tensor:
        if self._axis is not None:
            offsets = nn.functional.pad(offsets, (self._axis, len(self.origin) - 1 - self._axis))
        return offsets if self.shift_invariant else offsets + self.origin


def exact_view(module: Any, still: bool = False) -> Any:
    """A twin of the module that shares its tensors, but takes exact distances and returns dense matrices.

    This serves every kernel built on ``covar_dist``, users' own too, and leaves the original untouched.
    If ``still``, and for the network of an ``EmbeddingKernel``, the twin is in evaluation mode.
    """
    if module is None:
        return None
    if isinstance(module, torch.jit.ScriptModule):
        layers = [getattr(part, "original_name", "") for part in module.modules() if part.training]
        if still and any("Dropout" in name or "BatchNorm" in name for name in layers):
            raise InputError("no bound holds under dropout or batch statistics; call eval() on a TorchScript network")
        return module
    view = object.__new__(type(module))
    state = vars(view)
    state.update(vars(module))
    state["training"] = module.training and not still
    network = module.network if isinstance(module, EmbeddingKernel) else None
    state["_modules"] = {name: exact_view(child, still or child is network) for name, child in module._modules.items()}
    state["_parameters"] = {name: _widen(value) for name, value in module._parameters.items()}
    # Otherwise the dict is shared: some kernels draw a buffer on their first call, and must keep it.
    if any(_widen(value) is not value for value in module._buffers.values()):
        state["_buffers"] = {name: _widen(value) for name, value in module._buffers.items()}
    if isinstance(module, Kernel):
        if type(module).covar_dist is Kernel.covar_dist:
            state["covar_dist"] = covar_dist
        # Lazy operators multiply through approximate roots.
        state["forward"] = partial(_dense, view.forward)
    return view


def _dense(forward: Any, *args: Any, **kwargs: Any) -> Tensor:
    return to_dense(forward(*args, **kwargs))


def _widen(value: Tensor | None) -> Tensor | None:
    return value.double() if value is not None and value.is_floating_point() else value
