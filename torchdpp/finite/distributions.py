"""The three finite DPPs, and the ways from one to another."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchdpp.aliases import ArrayLike, MatrixLike
from torchdpp.errors import InputError
from torchdpp.finite.base import FiniteDPP
from torchdpp.finite.checks import as_matrix, member_name
from torchdpp.finite.dense import DenseK, DenseL
from torchdpp.finite.features import FeatureL
from torchdpp.finite.forms import Form
from torchdpp.finite.matrix_free.distribution import MatrixFreeDPP, placed
from torchdpp.finite.matrix_free.items import KernelItems
from torchdpp.finite.matrix_free.planner import KernelLaw
from torchdpp.finite.pivoted import resolved
from torchdpp.numerics.compat import validates
from torchdpp.numerics.devices import cpu_default, to_device
from torchdpp.numerics.inputs import as_real, as_tensor
from torchdpp.sampling.tolerance import checked_tolerance


@cpu_default
class _Resizable(FiniteDPP):
    tolerance = 0.0
    """How far the probability of any event may be off in a draw. It is 0 unless `from_kernel` was given many items."""

    def with_size(self, size: int | Sequence[int] | Tensor) -> "FixedSizeDPP":
        """The distribution of draws that have exactly `size` items, known as a k-DPP.

        Args:
            size: One whole number, or one for each row of a batch. It counts the items that `condition` has included.

        Returns:
            A `FixedSizeDPP`. Its batch shape is this one's, broadcast with that of the sizes.

        Raises:
            InputError: No draw has this size, for example because it is above the kernel's rank.

        Examples:
            >>> td.LEnsemble(torch.eye(4)).with_size([1, 3]).sample().sum(dim=-1)
            tensor([1., 3.])
        """
        form, free = self._free_size(resolved(self._form, any_scale=True), size)
        self._check_size(form, free, "size")
        result: FixedSizeDPP = self._like(FixedSizeDPP, form.cleaned(), free)
        return result

    def with_expected_size(self, size: ArrayLike) -> FiniteDPP:
        """Multiply L by the factor that gives draws this many items on average.

        Gradients pass through the factor. For `from_kernel` on many items, the factor may be estimated, and the mean
        size then has a standard error of about 0.5%.

        Args:
            size: The mean size, which need not be whole: one number, or one for each kernel of a batch. It counts the
                items that `condition` has included.

        Returns:
            A new distribution. At the smallest or largest size possible, it is the limit, a `FixedSizeDPP`.

        Raises:
            InputError: The size is above the kernel's rank, or below the fewest items that a draw can have. Or a
                row of a batch is at such a limit, and the rows are not all at the same one.

        Examples:
            >>> td.LEnsemble(torch.eye(10)).with_expected_size(2.5).expected_size()
            tensor(2.5000)
        """
        form = resolved(self._form, any_scale=True).cleaned()
        free = as_real(size, "the expected size").to(form.matrix.device) - self._certain_count()
        try:
            free = free.expand(form.batch_shape)
        except RuntimeError:
            shape = tuple(form.batch_shape)
            raise InputError(f"the expected size must broadcast to the batch of kernels, {shape}") from None
        self._check_size(form, free.detach(), "expected size")
        spectrum = form.spectrum()
        if (extreme := (free == spectrum.rank) | (free == spectrum.least)).any():
            if extreme.all() and free.min() == free.max():
                return self.with_size(int(free.min()) + self._certain_count())
            raise InputError(f"the expected size{member_name(extreme)} is at its limit, which no scale of L reaches")
        scale = spectrum.scale_for(free)
        # A Newton step from the root leaves its value, and gives it the implicit gradient.
        probabilities = spectrum.probabilities(scale)
        excess, slope = probabilities.sum(dim=-1) - free, (probabilities * (1 - probabilities)).sum(dim=-1).detach()
        scale = scale * (-(excess - excess.detach()) / slope.clamp_min(1e-300)).exp()[..., None]
        form = resolved(form.scaled(scale), any_scale=False)
        result: FiniteDPP = self._like(MarginalDPP if form.is_marginal else LEnsemble, form, None)
        return result

    def _check_size(self, form: Form, size: Tensor | int, name: str) -> None:
        form.check_resolves(size)
        if isinstance(size, int) and form.matrix.ndim == 2:
            on, off = form.odds
            if len(on) - np.count_nonzero(off) <= size <= len(on):
                return
        with torch.no_grad():
            spectrum = form.spectrum()
        free = torch.as_tensor(size, device=spectrum.on.device)
        certain = torch.as_tensor(self._certain_count(), device=free.device)
        free, certain, rank, least = torch.broadcast_tensors(free, certain, spectrum.rank, spectrum.least)
        for wrong, limit, words in (
            (free > rank, rank, "above the kernel's rank"),
            (free < least, least, "below the fewest items that a draw can have"),
        ):
            if wrong.any():
                asked, allowed = (free + certain)[wrong][0].item(), (limit + certain)[wrong][0].item()
                raise InputError(f"the {name} {asked:g} is {words}, {allowed}{member_name(wrong)}")


@cpu_default
class _Determinantal(_Resizable):
    """A DPP proper, whose size varies: its inclusion probabilities are the minors of a kernel K."""

    def marginal_kernel(self) -> Tensor:
        """The matrix K = L (I + L)⁻¹. A draw contains all items of a set A with probability det K_A.

        Returns:
            K, (..., N, N), even if the distribution was made from features. Its diagonal is `mean`.

        Raises:
            MemoryLimitError: The matrix would pass the memory limit.

        Examples:
            >>> td.LEnsemble(3 * torch.eye(2)).marginal_kernel().diagonal()
            tensor([0.7500, 0.7500])
        """
        # L's rounding, small beside L, could take K's eigenvalues below zero by more than K's own.
        form = self._form if self._form.is_marginal else self._form.cleaned()
        kernel = form.marginal_kernel()
        included, _ = self._condition_masks()
        return self._matrix(kernel + torch.diag_embed(included) if included.any() else kernel)

    def likelihood_kernel(self) -> Tensor:
        """The matrix L = K (I − K)⁻¹. A draw is exactly the set A with a probability proportional to det L_A.

        Returns:
            L, (..., N, N), even if the distribution was made from features.

        Raises:
            InputError: There is no L, because a draw cannot be empty: K has an eigenvalue of 1, or `condition` has
                included items.
            MemoryLimitError: The matrix would pass the memory limit.

        Examples:
            >>> td.MarginalDPP(0.75 * torch.eye(2)).likelihood_kernel().diagonal()
            tensor([3., 3.])
        """
        if self._condition_masks()[0].any():
            raise InputError("a DPP conditioned to include items has no likelihood kernel L; use marginal_kernel()")
        return self._matrix(self._form.likelihood_kernel())

    def thinning_probabilities(self) -> Tensor:
        """Each item's chance of being a candidate under `method="thinning"`.

        That sampler draws candidates independently, and then drops some. An item's chance is its probability of being
        drawn given that no earlier item is. It is 1 from the item on where that condition is impossible, or nearly so.

        Returns:
            Probabilities (..., N), without gradients. Their sum is the mean number of candidates.

        Examples:
            >>> td.LEnsemble(torch.ones(2, 2)).thinning_probabilities()
            tensor([0.3333, 0.5000])
        """
        rows = [self._sampler(member).thinning.probabilities for member in self._members().flatten().tolist()]
        probabilities = torch.from_numpy(np.array(rows)).reshape(self._mask_shape)
        return self._real(probabilities + self._condition_masks()[0].cpu())

    def thinning_bound(self) -> Tensor:
        """An upper bound on the mean number of candidates under `method="thinning"`.

        It is (1 + λ / (2 (1 − λ))) times the expected size, where λ is the largest eigenvalue of K.

        Returns:
            One value for each row of the batch, (...), without gradients. It is infinite if λ is 1.

        Examples:
            >>> td.LEnsemble(torch.eye(4)).thinning_bound()
            tensor(3.)
        """
        bounds = [self._sampler(member).thinning_bound() for member in self._members().flatten().tolist()]
        certain = torch.as_tensor(self._certain_count()).cpu()
        return self._real(torch.tensor(bounds, dtype=torch.float64).reshape(self.batch_shape) + certain)

    def _matrix(self, matrix: Tensor) -> Tensor:
        return to_device(matrix.to(self._dtype), self._device).expand(*self.batch_shape, -1, -1)


@cpu_default
class LEnsemble(_Determinantal):
    """A distribution over the subsets of N items that favors good items and avoids similar ones.

    A draw is the subset A with probability det L_A / det(I + L), where L_A is L's rows and columns in A. A large
    diagonal entry makes an item likely, and a large entry between two items makes them rare together.

    It is a `torch.distributions.Distribution` over 0/1 masks (..., N). Make a new one after each step of an optimizer.
    `from_features` and `from_kernel` make one without an N × N matrix.

    Args:
        L: Positive semidefinite matrices (..., N, N): symmetric, or complex Hermitian.
        validate_args: Whether to check the matrix, at the cost of one Cholesky factorization. By default
            it is checked, unless the checks of `torch.distributions` have been turned off.

    Raises:
        InputError: L is not square, finite, symmetric and positive semidefinite.

    Examples:
        >>> dpp = td.LEnsemble([[1.0, 0.9, 0.0], [0.9, 1.0, 0.0], [0.0, 0.0, 1.0]])  # items 0 and 1 are alike
        >>> dpp.log_prob([[1, 1, 0], [1, 0, 1]]).exp().round(decimals=2).tolist()
        [0.03, 0.16]
    """

    def __init__(self, L: MatrixLike, validate_args: bool | None = None) -> None:
        given = as_tensor(L, "L")
        super().__init__(_dense(DenseL, given, "L", validate_args), validate_args, given=given)

    @classmethod
    def from_features(cls, features: MatrixLike, validate_args: bool | None = None) -> Self:
        """The DPP of L = F Fᵀ, for a feature vector of each item. L is never formed.

        A long vector makes its item likely, and two vectors at a small angle make their items rare together. No draw
        has more than D items.

        Args:
            features: F, with a row for each item, (..., N, D). For complex features, L is F Fᴴ.
            validate_args: Whether to check at once that the features are finite. By default they are checked, unless
                the checks of `torch.distributions` have been turned off.

        Returns:
            The distribution, with gradients to the features.

        Raises:
            InputError: The features have the wrong shape, are not finite, or are too extreme in scale for float64.

        Examples:
            >>> dpp = td.LEnsemble.from_features(torch.randn(1000, 32)).with_size(10)
            >>> dpp.sample_indices()[0].shape
            torch.Size([10])
        """
        given = as_tensor(features, "features")
        form = FeatureL(as_matrix(given, "features", square=False))
        if _validates(validate_args) and not form.is_moderate:
            form.check_finite("features")
        result = object.__new__(cls)
        FiniteDPP.__init__(result, form, validate_args, given=given)
        return result

    @staticmethod
    def from_kernel(
        kernel: Kernel | None,
        features: MatrixLike,
        log_quality: ArrayLike | None = None,
        tolerance: float = 1e-6,
    ) -> "LEnsemble":
        """The DPP of Lᵢⱼ = qᵢ · kernel(xᵢ, xⱼ) · qⱼ. It can draw from a million items, without forming L.

        For up to 2,048 items, the result is an ordinary `LEnsemble`, exact and with gradients. For more, each draw is
        within `tolerance`, also after `with_size`, `with_expected_size` and `condition`. Calls that need the whole
        matrix, such as `log_prob` and `mean`, then have no gradients, and raise an error unless the matrix fits. A
        linear kernel and the cosine stay exact, with gradients, as long as N · d is at most 2,048².

        Args:
            kernel: Any GPyTorch kernel, taken at its present parameters; or `None` for the cosine similarity.
            features: A row xᵢ for each item, (N, d) or (N,). An array or a read-only memory map is read in place:
                once to check it, and then a few rows at a time. So do not change it afterwards.
            log_quality: log qᵢ, (N,); by default 0. An item with −inf is never drawn.
            tolerance: The largest total variation distance between a draw's distribution and the DPP. No event's
                probability is off by more.

        Returns:
            The distribution. Its attribute `tolerance` is 0 if its draws are sure to be exact.

        Raises:
            InputError: A feature is not finite, a shape is wrong, the tolerance is not between 0 and 1, or the kernel
                is not positive semidefinite.

        Examples:
            >>> from gpytorch.kernels import RBFKernel
            >>> dpp = td.LEnsemble.from_kernel(RBFKernel(), torch.randn(100_000, 8))
            >>> dpp.with_size(50).sample_indices(3)[0].shape
            torch.Size([50])
        """
        tolerance, items = checked_tolerance(tolerance), KernelItems(kernel, features, log_quality)
        if items.is_small:
            return placed(ensemble_of(items.exact_form()), items)
        return KernelLEnsemble(KernelLaw(items, tolerance, ensemble_of))


@cpu_default
class MarginalDPP(_Determinantal):
    """A DPP given by its marginal kernel K: a draw contains all items of a set A with probability det K_A.

    So the diagonal of K holds each item's chance of being drawn. Unlike an `LEnsemble`, it can be a projection, whose
    eigenvalues are 0 and 1 and whose draws all have one size.

    Args:
        K: Matrices (..., N, N), symmetric or complex Hermitian, with eigenvalues from 0 to 1, both included.
        validate_args: Whether to check the matrix, at the cost of two Cholesky factorizations. By default
            it is checked, unless the checks of `torch.distributions` have been turned off.

    Raises:
        InputError: K is not square, finite and symmetric, or has an eigenvalue below 0 or above 1.

    Examples:
        >>> dpp = td.MarginalDPP(torch.full((2, 2), 0.5))  # one item or the other, never both
        >>> dpp.mean, dpp.size_probabilities()
        (tensor([0.5000, 0.5000]), tensor([0., 1., 0.]))
    """

    def __init__(self, K: MatrixLike, validate_args: bool | None = None) -> None:
        given = as_tensor(K, "K")
        super().__init__(_dense(DenseK, given, "K", validate_args), validate_args, given=given)


@cpu_default
class FixedSizeDPP(_Resizable):
    """A DPP whose draws have exactly `size` items, known as a k-DPP.

    Among the subsets of that size, A has a probability proportional to det L_A. To make one from features, a kernel
    function or a marginal kernel, call `with_size` on another DPP.

    Args:
        L: Positive semidefinite matrices (..., N, N), as for `LEnsemble`. Their scale does not matter.
        size: From 0 to the rank of L: one whole number, or one for each row of a batch. It is always checked.
        validate_args: Whether to check the matrix, at the cost of at most one Cholesky factorization. By default
            it is checked, unless the checks of `torch.distributions` have been turned off.

    Raises:
        InputError: L is not square, finite, symmetric and positive semidefinite, or the size is above its rank.

    Examples:
        >>> td.FixedSizeDPP(torch.eye(4), 3).mean
        tensor([0.7500, 0.7500, 0.7500, 0.7500])
    """

    def __init__(self, L: MatrixLike, size: int | Sequence[int] | Tensor, validate_args: bool | None = None) -> None:
        given = as_tensor(L, "L")
        super().__init__(_dense(DenseL, given, "L", validate_args, decompose=True), validate_args, 0, given)
        form, self._size = self._free_size(self._form, size)
        if isinstance(self._size, Tensor):
            vars(self).update(vars(self._like(FixedSizeDPP, form, self._size)))
        self._check_size(form, self._size, "size")


class _FromKernel(MatrixFreeDPP):
    @staticmethod
    def _class_for(law: KernelLaw) -> type[MatrixFreeDPP]:
        return KernelLEnsemble if law.size is None else KernelFixedSizeDPP


class KernelLEnsemble(_FromKernel, LEnsemble):
    """What `LEnsemble.from_kernel` gives for many items."""


class KernelFixedSizeDPP(_FromKernel, FixedSizeDPP):
    """The same at a fixed size."""


def ensemble_of(form: Form) -> LEnsemble:
    """The ensemble of a kernel that has been checked."""
    result = object.__new__(LEnsemble)
    FiniteDPP.__init__(result, form, None)
    return result


def _validates(validate_args: bool | None) -> bool:
    return validates() if validate_args is None else validate_args


def _dense(
    cls: type[DenseL] | type[DenseK], value: Any, name: str, validate_args: bool | None, decompose: bool = False
) -> Form:
    form = cls(as_matrix(value, name, square=True))
    if _validates(validate_args):
        form.validate(name, decompose)
    return form
