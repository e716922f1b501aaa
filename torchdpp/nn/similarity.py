"""From a padded batch of embeddings to similarities, in which padding is a row and column of zeros.

The algebra is in float64, which autocast leaves alone. All but the kernel's part traces into one graph.
"""

from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.kernels.function import KernelFunction
from torchdpp.kernels.structure import check_kernel
from torchdpp.numerics.inputs import as_tensor
from torchdpp.numerics.linalg import hermitian_part


class Sets(NamedTuple):
    """Float64 features (..., N, D) that are zero at padding, the real items (..., N), and the dtype of results."""

    features: Tensor
    mask: Tensor
    dtype: torch.dtype


def as_kernel(kernel: Any) -> Kernel | None:
    if kernel is not None and not isinstance(kernel, Kernel):
        raise InputError(f"kernel must be a gpytorch.kernels.Kernel or None, not {type(kernel).__name__}")
    return kernel


def as_sets(features: Any, mask: Any) -> Sets:
    """Checked sets. A compiled graph cannot raise an error on values, so there only shapes and dtypes are checked."""
    features = as_tensor(features, "features")
    if features.ndim < 2 or 0 in features.shape[-2:]:
        raise InputError(f"features must have shape (..., N, D) with N and D above 0, not {tuple(features.shape)}")
    if features.is_complex():
        raise InputError("features must be real numbers, not complex")
    if not features.is_contiguous():
        features = _packed(features)
    dtype = torch.promote_types(features.dtype, torch.float32) if features.is_floating_point() else torch.float64
    if mask is None:
        mask = torch.ones(features.shape[:-1], dtype=torch.bool, device=features.device)
    elif isinstance(mask, Tensor) and not mask.is_contiguous():
        mask = _packed(mask)
    given = per_item(mask, "mask", features.shape[:-1], features.device)
    mask = given != 0
    # Selecting, since a product would let NaN through to the value or the gradient.
    features = torch.where(mask[..., None], features.double(), 0.0)
    if not torch.compiler.is_compiling():
        if given.dtype != torch.bool:
            refuse(mask & (given != 1), given, "mask must be true or 1 for an item, and false or 0 for padding")
        refuse(~features.isfinite(), features, "features must be finite outside the padding")
    return Sets(features, mask, dtype)


@torch.compiler.disable
def _packed(tensor: Tensor) -> Tensor:
    """A copy made outside the graph: under dynamic shapes, Inductor gets slices' gradients wrong (PyTorch 2.13)."""
    return tensor.contiguous()


def per_item(value: Any, name: str, shape: torch.Size, device: torch.device) -> Tensor:
    """One real number for each item, broadcast with the items' ``shape`` (..., N)."""
    tensor = as_tensor(value, name).to(device)
    if tensor.is_complex():
        raise InputError(f"{name} must be real numbers, not complex")
    pairs = zip(reversed(tensor.shape), reversed(shape), strict=False)
    if tensor.ndim == 0 or tensor.shape[-1] != shape[-1] or any(a != b and a != 1 and b != 1 for a, b in pairs):
        raise InputError(f"{name} must have one entry for each item, shape {tuple(shape)}, not {tuple(tensor.shape)}")
    return tensor.expand(torch.broadcast_shapes(tensor.shape, shape))


def refuse(bad: Tensor, values: Tensor, rule: str) -> None:
    if bad.any():
        where = bad.nonzero()[0].tolist()
        raise InputError(f"{rule}, but has {values[tuple(where)].item():g} at {where}")


def unit_rows(features: Tensor) -> Tensor:
    """Rows of length 1, whose products are cosines. A row of zeros stays one, and gets no gradient."""
    largest = features.detach().abs().amax(dim=-1, keepdim=True)
    zero = largest == 0
    # Leveled first, so that no square overflows or vanishes.
    leveled = torch.where(zero, 1.0, features / torch.where(zero, 1.0, largest))
    return torch.where(zero, 0.0, leveled / torch.linalg.vector_norm(leveled, dim=-1, keepdim=True))


def kernel_matrix(kernel: Kernel, sets: Sets) -> Tensor:
    """The kernel's values (..., N, N)."""
    features, mask, _ = sets
    check_kernel(kernel, features.shape[-1])
    if not features.numel():
        return features @ features.mT
    # A kernel may be undefined at zero, so padding takes the place of a real item.
    first = features.detach().take_along_dim(mask.byte().argmax(dim=-1)[..., None, None], dim=-2)
    filled = torch.where(mask[..., None], features, torch.where(mask.any(dim=-1)[..., None, None], first, 1.0))
    values = KernelFunction(kernel, features.new_zeros(features.shape[-1]))(filled, filled)
    return torch.where(mask[..., :, None] & mask[..., None, :], hermitian_part(values), 0.0)
