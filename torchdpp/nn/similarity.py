"""From a padded batch of embeddings to similarities, in which padding is a row and column of zeros.

Unchecked, and under the cosine, nothing here depends on a value, so it traces into one graph.
"""

from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from torchdpp.errors import InputError
from torchdpp.finite.checks import check_kernel_matrix
from torchdpp.kernels.function import KernelFunction
from torchdpp.kernels.structure import check_kernel
from torchdpp.numerics.compat import is_vmapped, module_twin, validates
from torchdpp.numerics.devices import has_float64, to_device, with_float64
from torchdpp.numerics.inputs import as_tensor, check_finite, flag
from torchdpp.numerics.linalg import hermitian_part, is_traced, smaller_gram
from torchdpp.numerics.memory import require_memory
from torchdpp.selection.inputs import as_mask, real_features, working_dtype


class Sets(NamedTuple):
    """Features (..., N, D) that are zero at padding, the real items (..., N), and the dtype of results."""

    features: Tensor
    mask: Tensor
    dtype: torch.dtype

    def widened(self) -> "Sets":
        """In float64, which autocast leaves alone; on the CPU if the device has none."""
        return Sets(with_float64(self.features).double(), with_float64(self.mask), self.dtype)


class SetModule(nn.Module):
    """What the layer and the loss share: a similarity, a precision, and whether values are checked."""

    dtype: torch.dtype | None = None
    """The precision that was asked for, or `None` for the default."""
    validate_args: bool | None = None
    """Whether values are checked, or `None` for the default."""

    def __init__(self, kernel: Kernel | None, dtype: torch.dtype | None, validate_args: bool | None) -> None:
        super().__init__()
        if kernel is not None and not isinstance(kernel, Kernel):
            raise InputError(f"kernel must be a gpytorch.kernels.Kernel or None, not {type(kernel).__name__}")
        if dtype not in (None, torch.float32, torch.float64):
            raise InputError(f"dtype must be torch.float32, torch.float64 or None, not {dtype!r}")
        self.kernel, self.dtype = kernel, dtype
        self.validate_args = None if validate_args is None else flag(validate_args, "validate_args")

    def extra_repr(self) -> str:
        options = {"dtype": self.dtype, "validate_args": self.validate_args}
        return ", ".join(f"{name}={value}" for name, value in options.items() if value is not None)

    def _plan(self, features: Any, *others: Any) -> tuple[Tensor, bool, bool]:
        """The features as a tensor, whether to work in float32, and whether to check values."""
        features = real_features(features)
        single = self.dtype == torch.float32 or (self.dtype is None and not has_float64(features.device))
        if is_opaque(features, *others, *(() if self.kernel is None else self.kernel.parameters())):
            return features, single, False
        # torch.compile turns the default off for the whole process, so it counts only where a check is a wait.
        check = (features.is_cpu or validates()) if self.validate_args is None else self.validate_args
        return features, single, check


def is_opaque(*values: object) -> bool:
    """Whether their entries cannot be looked at: in a compiled or exported graph, or under ``vmap``."""
    return torch.compiler.is_compiling() or is_vmapped(*values)


def as_sets(features: Tensor, mask: Any, single: bool, check: bool) -> Sets:
    """Sets of their own memory, in float32 if ``single``. Shapes and dtypes are always checked, and values if asked."""
    if features.ndim < 2 or 0 in features.shape[-2:]:
        raise InputError(f"features must have shape (..., N, D) with N and D above 0, not {tuple(features.shape)}")
    dtype, features = torch.float32 if single else working_dtype(features), packed(features)
    if mask is None:
        mask, kept = torch.ones(features.shape[:-1], dtype=torch.bool, device=features.device), features
    else:
        mask = packed(beside(features, mask, "mask"))
        mask = as_mask(mask if check or mask.dtype == torch.bool else mask != 0, "mask", features)
        mask = for_each_set(mask, "mask", features.shape[:-1]).clone()
        # Selecting, since a product would let NaN through to the value or the gradient.
        kept = torch.where(mask[..., None], features, 0)
    kept = kept if single else with_float64(kept)
    kept = kept.to(torch.float32 if single else torch.float64, copy=kept is features)
    if check:
        check_finite(kept, "features outside the padding")
    return Sets(kept, mask.to(kept.device), dtype)


def beside(features: Tensor, value: Any, name: str) -> Tensor:
    """A tensor on the features' device."""
    tensor = as_tensor(value, name)
    return tensor if tensor.device == features.device else to_device(tensor, features.device)


def packed(tensor: Tensor) -> Tensor:
    """Under dynamic shapes, Inductor gets slices' gradients wrong (PyTorch 2.13), unless it cannot see the copy."""
    if torch.compiler.is_compiling() and not torch.compiler.is_exporting() and not tensor.is_contiguous():
        return _copy(tensor)
    return tensor.contiguous()


@torch.library.custom_op("torchdpp::copy", mutates_args=())
def _copy(tensor: Tensor) -> Tensor:
    return tensor.clone(memory_format=torch.contiguous_format)


_copy.register_fake(lambda tensor: tensor.new_empty(tensor.shape))
_copy.register_autograd(lambda _, gradient: gradient)
_copy.register_vmap(lambda _, axes, tensor: (_copy(tensor), axes[0]))


def for_each_set(values: Tensor, name: str, shape: torch.Size) -> Tensor:
    """Values (..., N), broadcast with the items' ``shape``."""
    if any(a != b and a != 1 and b != 1 for a, b in zip(reversed(values.shape), reversed(shape), strict=False)):
        raise InputError(f"{name} must have one entry for each item, shape {tuple(shape)}, not {tuple(values.shape)}")
    return values.expand(torch.broadcast_shapes(values.shape, shape))


def unit_rows(rows: Tensor, lengths: Tensor | float = 1.0, came_as: torch.dtype = torch.float64) -> Tensor:
    """Rows whose products are cosines, times ``lengths`` (..., N). A row of zeros stays one, and gets no gradient."""
    if came_as == rows.dtype:
        # Leveled first, so that no square overflows or vanishes.
        largest = rows.detach().abs().amax(dim=-1, keepdim=True)
        rows = rows / torch.where(largest == 0, 1.0, largest)
    if is_traced(rows) or (isinstance(lengths, Tensor) and is_traced(lengths)):
        return rows * (lengths * _inverse_lengths(rows))[..., None]
    scaled: Tensor = _UnitRows.apply(rows, torch.as_tensor(lengths, dtype=rows.dtype, device=rows.device))
    return scaled


def is_tall(rows: Tensor) -> bool:
    """Whether there are more rows than columns. In an export for sizes on both sides of that, no."""
    if torch.compiler.is_exporting():
        from torch.fx.experimental.symbolic_shapes import statically_known_true

        return statically_known_true(rows.shape[-2] > rows.shape[-1])
    return rows.shape[-2] > rows.shape[-1]


def gram_matrix(rows: Tensor) -> Tensor:
    """Of the columns if the rows are tall, and otherwise of the rows."""
    return rows @ rows.mT if torch.compiler.is_exporting() and not is_tall(rows) else smaller_gram(rows)


def _inverse_lengths(rows: Tensor) -> Tensor:
    # The norm needs no temporary, but its derivatives at zero are not all finite.
    followed = is_traced(rows) or (torch.is_grad_enabled() and rows.requires_grad)
    squares = rows.square().sum(dim=-1) if followed else torch.linalg.vector_norm(rows, dim=-1).square()
    zero = squares == 0
    return torch.where(zero, 0.0, torch.where(zero, 1.0, squares).rsqrt())


class _UnitRows(torch.autograd.Function):
    """Temporaries of the features' size are most of a layer's time. This makes one each way, and autograd many."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, lengths: Tensor) -> Tensor:
        ctx.save_for_backward(rows, lengths)
        return rows * (lengths * _inverse_lengths(rows))[..., None]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        rows, lengths = ctx.saved_tensors
        # Found again, since saved lengths would hide their dependence on the rows from second derivatives.
        inverse = _inverse_lengths(rows)
        along, scale = (gradient[..., None, :] @ rows[..., None])[..., 0, 0] * inverse, lengths * inverse
        if not ctx.needs_input_grad[0]:
            return None, along
        across = (gradient * scale[..., None]).addcmul_(rows, (along * scale * inverse)[..., None], value=-1)
        return across, along


def filled_features(features: Tensor, mask: Tensor) -> Tensor:
    """A kernel may be undefined at zero, so padding takes the place of a real item."""
    is_first = mask & (mask.cumsum(dim=-1) == 1)
    first = (features.detach() * is_first[..., None]).sum(dim=-2, keepdim=True)
    return torch.where(mask[..., None], features, torch.where(mask.any(dim=-1)[..., None, None], first, 1.0))


def _with_float64(module: Any) -> Any:
    """The module, or a twin on the CPU through which gradients reach it."""
    if module is None or all(has_float64(value.device) for value in (*module.parameters(), *module.buffers())):
        return module
    return module_twin(
        module, type(module), _with_float64, lambda value: None if value is None else with_float64(value)
    )


@torch.compiler.disable
def kernel_matrix(kernel: Kernel, sets: Sets) -> Tensor:
    """The kernel's values (..., N, N), in float64, checked to be positive semidefinite."""
    features, mask, _ = sets.widened()
    check_kernel(kernel, features.shape[-1])
    if not features.numel():
        return features @ features.mT
    require_memory(4 * mask.numel() * mask.shape[-1], f"the kernel's matrices for sets of {mask.shape[-1]:,} items")
    filled, kernel = filled_features(features, mask), _with_float64(kernel)
    function = KernelFunction(kernel, features.new_zeros(features.shape[-1]), probe=False)
    values = torch.where(mask[..., :, None] & mask[..., None, :], hermitian_part(function(filled, filled)), 0.0)
    if not function.known_definite:
        check_kernel_matrix(values, "the kernel's matrix", at_most_one=False)
    return values
