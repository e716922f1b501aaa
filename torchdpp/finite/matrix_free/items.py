"""A kernel on rows of features, read a few rows at a time."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel, LinearKernel
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.finite.dense import DenseL
from torchdpp.finite.features import FeatureL
from torchdpp.finite.forms import Form
from torchdpp.kernels.function import KernelFunction
from torchdpp.kernels.structure import check_kernel
from torchdpp.kernels.view import snapshot
from torchdpp.numerics.caching import cached
from torchdpp.numerics.compat import tensor_version
from torchdpp.numerics.devices import CPU
from torchdpp.numerics.inputs import as_tensor
from torchdpp.numerics.linalg import NOT_DEFINITE, hermitian_part, on_host
from torchdpp.numerics.memory import affordable_floats, require_memory
from torchdpp.numerics.progress import Progress

# Up to the order of this matrix, or as many entries of a linear kernel's features, the exact samplers always serve.
MOST_EXACT = 2048
# The kernel's matrix or factor, and what the samplers make of it.
COPIES = 6
_CHUNK_ENTRIES = 2**20
# The trace of any number of items must fit float64 too.
_MOST_LOG_WEIGHT = 680
Rows = np.ndarray | slice


class KernelItems:
    """L = diag(q) · kernel(features) · diag(q), as weights (its diagonal) and correlations. All is on the CPU.

    The arguments are those of ``LEnsemble.from_kernel``. The kernel's parameters and the qualities are copied, and the
    features are not. The copies keep their gradients if the items are few.

    Attributes:
        log_weights: log Lᵢᵢ, (N,).
    """

    def __init__(self, kernel: Kernel | None, features: Any, log_quality: Any = None) -> None:
        self._features = _readable(features)
        self._version = self._present_version()
        self.count, self.dim = self._features.shape
        self.device = features.device if isinstance(features, Tensor) else CPU
        self.dtype = torch.float32 if self._features.itemsize <= 4 and _is_float(self._features) else torch.float64
        self.is_cosine = kernel is None
        kernel = LinearKernel().requires_grad_(False) if kernel is None else kernel
        check_kernel(kernel, self.dim)
        self.kernel, self.log_quality = snapshot(kernel), _log_quality(log_quality, self.count)
        self._check_finite()
        self.log_weights = self._log_weights()
        if not self.is_small:
            with torch.no_grad():
                self.kernel, self.log_quality = snapshot(kernel), _log_quality(log_quality, self.count)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("function", "array")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._version = self._present_version()

    @cached
    def array(self) -> np.ndarray:
        features = self._features
        if isinstance(features, Tensor):
            return on_host(features.float() if features.dtype == torch.bfloat16 else features)
        return np.asarray(features)

    @cached
    def function(self) -> KernelFunction:
        # Offsets from a central item keep the digits of features that are far from zero.
        some = np.sort(self.array[:: -(-self.count // 64)].astype(np.float64), axis=0)
        function = KernelFunction(self.kernel, torch.from_numpy(some[len(some) // 2]))
        if not function.shift_invariant:
            function.origin = torch.zeros_like(function.origin)
        return function

    def check_unchanged(self) -> None:
        if self._present_version() != self._version:
            raise InputError("the features were changed in place after this distribution was made; make a new one")

    @property
    def is_known_definite(self) -> bool:
        return self.function.known_definite

    @property
    def width(self) -> int:
        """The columns of the exact form: a linear kernel's features, or else the matrix."""
        return min(self.function.rank or self.count, self.count)

    @property
    def fits(self) -> bool:
        """Whether the exact form is within the memory limit."""
        return COPIES * self.count * self.width <= affordable_floats()

    @property
    def is_small(self) -> bool:
        return self.fits and self.count * self.width <= MOST_EXACT**2

    def exact_form(self, log_weights: Tensor | None = None) -> Form:
        """L itself, with gradients; or the kernel of the same correlations with this diagonal."""
        require_memory(COPIES * self.count * self.width, f"the kernel's matrix on {self.count:,} items")
        self.check_unchanged()
        offsets = torch.as_tensor(self._features if isinstance(self._features, Tensor) else self.array.astype(float))
        offsets = offsets.cpu().double() - self.function.origin
        if log_weights is not None:
            scales = (log_weights / 2).exp() * self._inverse_roots
        else:
            scales = offsets.new_ones(self.count) if self.log_quality is None else self.log_quality.exp()
            scales = scales * self.function.diagonal(offsets).rsqrt() if self.is_cosine else scales
        if self.width < self.count:
            return FeatureL(self.function.linear_features(offsets) * scales[:, None])
        rows = [self.function(part, offsets) for part in offsets.split(max(_CHUNK_ENTRIES // self.count, 1))]
        form = DenseL(hermitian_part(torch.cat(rows) * scales * scales[:, None]))
        if not self.is_known_definite:
            form.validate("the kernel's matrix", False)
        return form

    @cached
    def formula(self) -> tuple[str, float]:
        if (radial := self.function.radial) is not None:
            return radial.family, radial.shape
        return "table" if self.function.rank is None else "cosine", 0.0

    def rows(self, items: np.ndarray) -> np.ndarray:
        if (radial := self.function.radial) is not None:
            # `take` is twice as fast as indexing, but would first copy an array of any other layout.
            is_packed = self.array.flags.c_contiguous and self.array.flags.aligned
            rows = np.ascontiguousarray(self.array.take(items, axis=0) if is_packed else self.array[items], dtype=float)
            rows -= self.function.origin.numpy()
            rows *= radial.scales.numpy()
            return rows
        if self.function.rank is None:
            return self.correlations(items, items).contiguous().numpy()
        with torch.no_grad():
            features = self.function.linear_features(self._offsets(items))
        return (features * self._inverse_roots[items, None]).contiguous().numpy()

    @torch.no_grad()
    def correlations(self, left: np.ndarray, right: Rows) -> Tensor:
        values = self.function(self._offsets(left), self._offsets(right))
        return values * self._inverse_roots[left, None] * self._inverse_roots[right]

    @cached
    def _diagonal(self) -> np.ndarray:
        """The kernel's, (N,); or (1,) if it is the same for all."""
        with torch.no_grad():
            if self.function.shift_invariant:
                diagonal = self.function.at_origin().reshape(1).numpy(force=True)
            else:
                diagonal = torch.cat([self.function.diagonal(self._offsets(part)) for part in self._chunks()]).numpy()
        if diagonal.min() < 0:
            raise InputError(NOT_DEFINITE)
        if self.is_cosine and not diagonal.all():
            raise InputError(f"row {diagonal.argmin()} of the features has only zeros, and so no cosine")
        return diagonal

    @cached
    def _inverse_roots(self) -> Tensor:
        diagonal = torch.from_numpy(self._diagonal)
        return torch.where(diagonal > 0, diagonal.rsqrt(), 0.0).expand(self.count)

    def _log_weights(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            logs = np.log(self._diagonal)
        logs = np.broadcast_to(0.0 if self.is_cosine else logs, self.count)
        logs = logs if self.log_quality is None else logs + 2 * on_host(self.log_quality)
        if logs.max() > _MOST_LOG_WEIGHT:
            raise InputError(
                f"item {logs.argmax()} has so large a quality that L overflows float64; subtract the largest "
                "log_quality from all, which changes nothing under with_size or with_expected_size"
            )
        return logs

    def _offsets(self, rows: Rows) -> Tensor:
        return torch.from_numpy(np.subtract(self.array[rows], self.function.origin.numpy(), dtype=float, order="C"))

    def _chunks(self) -> Iterator[slice]:
        step = max(_CHUNK_ENTRIES // max(self.dim, 64), 1)
        with Progress("Reading features", self.count, "items") as progress:
            for start in range(0, self.count, step):
                yield slice(start, start + step)
                progress.advance(min(step, self.count - start))

    def _check_finite(self) -> None:
        for part in self._chunks():
            if not (finite := np.isfinite(rows := self.array[part])).all():
                row, column = np.argwhere(~finite)[0]
                raise InputError(f"features must be finite, but row {part.start + row} has {rows[row, column]}")

    def _present_version(self) -> int:
        return tensor_version(self._features) if isinstance(self._features, Tensor) else 0


def _readable(features: Any) -> Any:
    """A tensor or an array (N, d) of real numbers. One that is given is not copied."""
    is_plain = isinstance(features, np.ndarray) and not np.ma.is_masked(features) and features.dtype.kind in "biuf"
    rows = np.asarray(features) if is_plain else as_tensor(features, "features")
    if isinstance(rows, Tensor) and rows.is_complex():
        raise InputError("features must be real numbers, not complex")
    if rows.ndim not in (1, 2) or 0 in rows.shape:
        raise InputError(f"features must have shape (N, d), a row for each item, not {tuple(rows.shape)}")
    return rows[:, None] if rows.ndim == 1 else rows


def _is_float(features: Any) -> bool:
    return features.is_floating_point() if isinstance(features, Tensor) else features.dtype.kind == "f"


def _log_quality(value: Any, count: int) -> Tensor | None:
    if value is None:
        return None
    logs = as_tensor(value, "log_quality")
    if logs.shape != (count,) or logs.is_complex() or logs.dtype == torch.bool:
        kind = str(logs.dtype).removeprefix("torch.")
        raise InputError(f"log_quality must be {count:,} real numbers, not {kind} of shape {tuple(logs.shape)}")
    logs = logs.cpu().to(torch.float64, copy=True)
    if len(bad := (~(logs < math.inf)).nonzero()):
        raise InputError(f"log_quality must be finite or -inf, but item {bad[0].item()} has {logs[bad[0]].item()}")
    return logs
