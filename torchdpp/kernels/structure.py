"""What a kernel's composition tells: whether it ignores shifts, factors over axes, or is Gaussian or linear.

Classes are matched exactly, since a subclass may compute anything. An unknown kernel takes the general path.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.kernels.embedding import EmbeddingKernel

_SHIFT_INVARIANT = (
    kernels.ConstantKernel,
    kernels.CosineKernel,
    kernels.MaternKernel,
    kernels.PeriodicKernel,
    kernels.PiecewisePolynomialKernel,
    kernels.RBFKernel,
    kernels.RQKernel,
    kernels.SpectralMixtureKernel,
)
_SEPARABLE = (kernels.ConstantKernel, kernels.PeriodicKernel, kernels.RBFKernel)
# GPyTorch's piecewise polynomial of q=2 is not Wendland's, so no theorem covers it.
_DEFINITE = {*_SHIFT_INVARIANT, kernels.LinearKernel, kernels.PolynomialKernel} - {kernels.PiecewisePolynomialKernel}


class GaussianForm(NamedTuple):
    """``amplitude · exp(−Σ (xᵢ − yᵢ)² / 2 lengthscaleᵢ²)``."""

    amplitude: Tensor
    lengthscale: Tensor


class RadialForm(NamedTuple):
    """A multiple of one function of the distance between ``scales · x`` and ``scales · y``.

    Attributes:
        family: ``"gaussian"``, ``"matern"`` or ``"rational_quadratic"``.
        shape: Matérn's ν, or the rational quadratic's α.
        scales: The inverse lengthscales (dim,), with zeros for coordinates that the kernel ignores.
    """

    family: str
    shape: float
    scales: Tensor


def check_kernel(kernel: object, dim: int) -> None:
    """Refuse what is not one scalar-valued GPyTorch kernel on ``dim`` coordinates, or is known to define no DPP."""
    if not isinstance(kernel, Kernel):
        raise InputError(f"kernel must be a gpytorch.kernels.Kernel, not {type(kernel).__name__}")
    if len(kernel.batch_shape):
        raise InputError(f"the kernel must be a single one, but has batch shape {tuple(kernel.batch_shape)}")
    for factor, axes in _factors(kernel, list(range(dim))):
        if _class(factor) in _SHIFT_INVARIANT and factor.ard_num_dims not in (None, len(axes)):
            raise InputError(
                f"the kernel has ard_num_dims={factor.ard_num_dims}, but the points have {len(axes)} coordinates"
            )
    for part in kernel.modules():
        if _class(part) is kernels.GaussianSymmetrizedKLKernel:
            raise InputError("a GaussianSymmetrizedKLKernel is not positive semidefinite, so it defines no DPP")
        if isinstance(part, kernels.GridInterpolationKernel) and part.grid_is_dynamic:
            raise InputError(
                "a GridInterpolationKernel without grid_bounds moves its grid, and so its values, from one call to the "
                "next; give it grid_bounds"
            )
        if isinstance(part, kernels.InducingPointKernel):
            raise InputError(
                "the values of an InducingPointKernel depend on the other points of a call; pass its base_kernel"
            )
    _check_terms(kernel, list(range(dim)))


def check_definite(kernel: Kernel, dim: int) -> None:
    """Refuse one of GPyTorch's kernels if it is indefinite on this many coordinates. Its parts are not looked at."""
    if dim > 1 and _class(kernel) is kernels.CosineKernel:
        raise InputError(
            f"a CosineKernel is not positive semidefinite on {dim} coordinates, so it defines no DPP; "
            "multiply one for each coordinate, by active_dims, or use a SpectralMixtureKernel"
        )


def is_known_definite(kernel: Kernel) -> bool:
    """Whether the kernel is positive semidefinite wherever `check_definite` lets it be evaluated."""
    # A user's constraint may allow these to be negative.
    weights = (getattr(kernel, name, None) for name in ("outputscale", "constant", "offset", "variance"))
    if any(isinstance(weight, Tensor) and (weight < 0).any() for weight in weights):
        return False
    if _class(kernel) in (kernels.ScaleKernel, EmbeddingKernel):
        return is_known_definite(kernel.base_kernel)
    if _class(kernel) in (kernels.AdditiveKernel, kernels.ProductKernel):
        return all(is_known_definite(part) for part in kernel.kernels)
    return _class(kernel) in _DEFINITE


def is_shift_invariant(kernel: Kernel) -> bool:
    """Whether the kernel is known to depend on x − y alone. ``Kernel.is_stationary`` only guesses."""
    if _class(kernel) is kernels.ScaleKernel:
        return is_shift_invariant(kernel.base_kernel)
    if _class(kernel) in (kernels.AdditiveKernel, kernels.ProductKernel):
        return all(is_shift_invariant(part) for part in kernel.kernels)
    return _class(kernel) in _SHIFT_INVARIANT


def is_separable(kernel: Kernel, dim: int) -> bool:
    """Whether the kernel is a product of one kernel per axis, shift-invariant if there are several."""
    return dim == 1 or (
        is_shift_invariant(kernel)
        and all(
            len(axes) == 1 or _class(factor) in (*_SEPARABLE, kernels.ScaleKernel)
            for factor, axes in _factors(kernel, list(range(dim)))
        )
    )


def gaussian_form(kernel: Kernel, dim: int) -> GaussianForm | None:
    """The kernel's amplitude and lengthscales (dim,), if it is a scaled product of RBF kernels."""
    amplitudes: list[Tensor] = []
    terms: list[tuple[list[int], Tensor]] = []
    for factor, axes in _factors(kernel, list(range(dim))):
        if _class(factor) is kernels.ScaleKernel:
            amplitudes.append(factor.outputscale.reshape(()))
        elif _class(factor) is kernels.RBFKernel:
            terms.append((axes, factor.lengthscale))
        else:
            return None
    if len({axis for axes, _ in terms for axis in axes}) < dim:
        return None
    lengthscale = _precisions(terms, dim).rsqrt()
    return GaussianForm(torch.stack([lengthscale.new_ones(()), *amplitudes]).prod(), lengthscale)


@torch.no_grad()
def radial_form(kernel: Kernel, dim: int) -> RadialForm | None:
    """For one scaled Matérn or rational quadratic kernel, or a scaled product of RBF kernels."""
    factors = [each for each in _factors(kernel, list(range(dim))) if _class(each[0]) is not kernels.ScaleKernel]
    classes, first = [_class(factor) for factor, _ in factors], factors[0][0]
    if set(classes) == {kernels.RBFKernel}:
        family, shape = "gaussian", 0.0
    elif classes == [kernels.MaternKernel]:
        family, shape = "matern", float(first.nu)
    elif classes == [kernels.RQKernel]:
        family, shape = "rational_quadratic", float(first.alpha)
    else:
        return None
    return RadialForm(family, shape, _precisions([(axes, factor.lengthscale) for factor, axes in factors], dim).sqrt())


def is_linear(kernel: Kernel) -> bool:
    """Whether the kernel is an inner product of the coordinates, or of a network's embeddings."""
    if _class(kernel) in (kernels.ScaleKernel, EmbeddingKernel):
        return is_linear(kernel.base_kernel)
    return _class(kernel) is kernels.LinearKernel


def linear_features(kernel: Kernel, points: Tensor, select: bool = True) -> Tensor:
    """The rows whose inner products are a linear kernel's values."""
    if select and kernel.active_dims is not None:
        points = points.index_select(-1, kernel.active_dims)
    if _class(kernel) is kernels.ScaleKernel:
        return kernel.outputscale.sqrt() * linear_features(kernel.base_kernel, points, select=False)
    if _class(kernel) is EmbeddingKernel:
        return linear_features(kernel.base_kernel, kernel.embed(points))
    if kernel.variance.numel() not in (1, points.shape[-1]):
        raise InputError(f"the kernel has {kernel.variance.numel()} variances for {points.shape[-1]} coordinates")
    return points * kernel.variance.sqrt()


def _precisions(terms: list[tuple[list[int], Tensor]], dim: int) -> Tensor:
    """For each axis, the sum of the inverse squares of the lengthscales that act on it."""
    total = terms[0][1].new_zeros(dim)
    for axes, lengths in terms:
        total = total.index_add(0, torch.tensor(axes, device=total.device), lengths.flatten().expand(len(axes)) ** -2)
    return total


def _class(kernel: Kernel) -> type:
    """The kernel's class, or for a view the original's."""
    return getattr(type(kernel), "view_of", type(kernel))


def _check_terms(kernel: Kernel, axes: list[int]) -> None:
    for factor, seen in _factors(kernel, axes):
        check_definite(factor, len(seen))
        for term in factor.kernels if _class(factor) is kernels.AdditiveKernel else ():
            _check_terms(term, seen)


def _factors(kernel: Kernel, axes: list[int], select: bool = True) -> Iterator[tuple[Kernel, list[int]]]:
    """The factors of a product, each with the axes that it sees. A ScaleKernel stands for its scale."""
    if select and kernel.active_dims is not None:
        active = kernel.active_dims.flatten().tolist()
        if not all(0 <= index < len(axes) for index in active):
            raise InputError(f"the kernel has active_dims={active}, but the points have {len(axes)} coordinates")
        axes = [axes[index] for index in active]
    if _class(kernel) is kernels.ProductKernel:
        for part in kernel.kernels:
            yield from _factors(part, axes)
        return
    yield kernel, axes
    if _class(kernel) is kernels.ScaleKernel:
        # A ScaleKernel selects in its base kernel's place.
        yield from _factors(kernel.base_kernel, axes, select=False)
