"""The bound with an explicit q(u), which minibatches of items estimate without bias."""

from collections.abc import Iterator
from typing import Any, Literal

import torch
from gpytorch import variational
from torch import Tensor, nn
from typing_extensions import TypeAliasType

from torchdpp.aliases import ArrayLike, Baskets
from torchdpp.errors import InputError
from torchdpp.kernels.function import KernelFunction
from torchdpp.measures.base import Nodes
from torchdpp.measures.counting import CountingMeasure, as_counting
from torchdpp.numerics.devices import Float64Module
from torchdpp.numerics.inputs import as_indices, one_of, whole_number
from torchdpp.numerics.linalg import hermitian_part, identity_like, log_det_from_factor, solve_lower
from torchdpp.sampling.randomness import check_generator
from torchdpp.variational.model import VariationalDPP, inducing_shape, kernel_function
from torchdpp.variational.numerator import log_numerator
from torchdpp.variational.solvers.compression import whitener
from torchdpp.variational.solvers.definiteness import require_definite
from torchdpp.variational.solvers.summation import CHUNK_FLOATS, chunked_sum

_DISTRIBUTIONS = {
    "natural": variational.NaturalVariationalDistribution,
    "tril_natural": variational.TrilNaturalVariationalDistribution,
    "cholesky": variational.CholeskyVariationalDistribution,
    "mean_field": variational.MeanFieldVariationalDistribution,
}

InducingDistribution = TypeAliasType(
    "InducingDistribution",
    Literal["natural", "tril_natural", "cholesky", "mean_field"]
    | variational.NaturalVariationalDistribution
    | variational.TrilNaturalVariationalDistribution
    | variational.CholeskyVariationalDistribution
    | variational.MeanFieldVariationalDistribution,
)
"""One of GPyTorch's four Gaussian variational distributions, or its name."""


class StochasticBound(Float64Module):
    """A lower bound on the log-likelihood of subsets that a minibatch of items estimates, for your own training loop.

    The bound is a sum over items (Bardenet and Titsias, 2015, Section 3.1.1). With f a Gaussian process of covariance
    L, and q(u) a distribution for its whitened values at the inducing points,

        log det(I + L)  ≤  Σᵢ E_q[fᵢ²] + 2 KL(q ‖ N(0, I)).

    At the best q(u), this is the model's own lower bound without blocks. For b items and m inducing points, an
    estimate takes O(b m² + m³) time, however many items there are.

    Call `bound(subsets, items=None, generator=None)` for unbiased estimates of the bound on each of T subsets, of shape
    (T,). The arguments `items` and `generator` are those of `log_normalizer`.

    Args:
        model: A model with a `CountingMeasure`, and with free inducing points or a linear kernel. It is shared, not
            copied. After training, only the model needs saving.
        distribution: The form of q(u). Train `"natural"` or `"tril_natural"` with `gpytorch.optim.NGD`, and
            `"cholesky"` or `"mean_field"` with any optimizer. A mean field gives a looser bound. You may also pass
            an instance of the GPyTorch class, of shape (m,).

    Raises:
        InputError: The model is not one of items or has no inducing points, or the distribution does not suit it.

    Examples:
        >>> bound = td.StochasticBound(td.LowRankDPP(100, rank=4)).initialize()
        >>> estimates = bound([[0, 5], [7]], items=32)
        >>> (-estimates.mean()).backward()
        >>> estimates.shape, bound.model.embeddings.grad.shape
        (torch.Size([2]), torch.Size([100, 4]))
    """

    def __init__(self, model: VariationalDPP, distribution: InducingDistribution = "natural") -> None:
        super().__init__()
        if not isinstance(model, VariationalDPP) or not model.measure.is_finite:
            raise InputError("minibatches of items need a VariationalDPP under a CountingMeasure")
        size = inducing_shape(model)[0] or kernel_function(model).rank
        if size is None:
            raise InputError("minibatches of items need inducing points, and this model has inducing='exact'")
        q: Any = distribution
        if type(q) not in _DISTRIBUTIONS.values():
            q = _DISTRIBUTIONS[one_of(q, "distribution", list(_DISTRIBUTIONS))](size)
        if q.shape() != (size,):
            raise InputError(f"the distribution must have shape ({size},), not {tuple(q.shape())}")
        self.model = model
        self.distribution = q.to(model.measure.center.device, torch.float64)

    def forward(
        self, realizations: Baskets, items: int | ArrayLike | None = None, *, generator: torch.Generator | None = None
    ) -> Tensor:
        """Estimates (T,) of the lower bound on each realization's log-likelihood. See `log_normalizer`."""
        numerator = log_numerator(kernel_function(self.model), self._measure, self._measure.check(realizations))
        return numerator.lower - self.log_normalizer(items, generator=generator)

    def log_normalizer(
        self, items: int | ArrayLike | None = None, *, generator: torch.Generator | None = None
    ) -> Tensor:
        """Estimate the upper bound on log det(I + L) from some of the items.

        Args:
            items: How many items to draw. Or indices (b,) that you drew uniformly, with or without replacement. None
                takes all items, and gives the bound itself.
            generator: The source of randomness for the draw. None means PyTorch's global one.

        Returns:
            One number. The number and its gradient are both unbiased.

        Raises:
            InputError: `items` is empty, or holds an index that is out of range.

        Examples:
            >>> bound = td.StochasticBound(td.LowRankDPP(100, rank=4)).initialize()
            >>> torch.isclose(bound.log_normalizer(), bound.model.log_normalizer().upper)
            tensor(True)
        """
        kernel = kernel_function(self.model)
        rows_of = _Rows(self.model, kernel)
        q = self.distribution()
        mean, root = q.mean, q.lazy_covariance_matrix.cholesky().to_dense()
        # E[u uᵀ] less the prior's, which is all that an item's term needs.
        change = root @ root.mT + torch.outer(mean, mean) - identity_like(root)

        def part(offsets: Tensor, weights: Tensor) -> Tensor:
            rows = rows_of(offsets)
            return (kernel.diagonal(offsets) + ((rows @ change) * rows).sum(dim=1)) @ weights

        squares = chunked_sum(part, self._nodes(items, generator), self._step)
        return squares + change.trace() - log_det_from_factor(root)

    @torch.no_grad()
    def initialize(
        self, items: int | ArrayLike | None = None, *, generator: torch.Generator | None = None
    ) -> "StochasticBound":
        """Set q(u) to the best one for the model's present parameters.

        Until this is called, q(u) is the prior, and the bound on the normalizer is the trace of L.

        Args:
            items: How many items to draw for this, or indices (b,) that you drew uniformly. None takes all N items,
                in O(N m²) time.
            generator: The source of randomness for the draw. None means PyTorch's global one.

        Returns:
            This bound itself.

        Raises:
            InputError: `items` is empty, or holds an index that is out of range.

        Examples:
            >>> bound = td.StochasticBound(td.LowRankDPP(100, rank=4))
            >>> before = bound.log_normalizer()
            >>> bound.initialize().log_normalizer() < before
            tensor(True)
        """
        rows_of = _Rows(self.model, kernel_function(self.model))

        def part(offsets: Tensor, weights: Tensor) -> Tensor:
            rows = rows_of(offsets)
            return (rows.mT * weights) @ rows

        matrix = chunked_sum(part, self._nodes(items, generator), self._step)
        precision, q = hermitian_part(matrix) + identity_like(matrix), self.distribution
        for parameter in q.parameters():
            parameter.zero_()
        if isinstance(q, variational.NaturalVariationalDistribution):
            q.natural_mat.copy_(-precision / 2)
        elif isinstance(q, variational.MeanFieldVariationalDistribution):
            _, deviation = q.parameters()
            deviation.copy_(precision.diagonal().rsqrt())
        else:
            # The lower triangular T with Tᵀ T = I + A.
            inverse_root = torch.linalg.cholesky(precision.flip(0, 1)).flip(0, 1).mT
            if isinstance(q, variational.TrilNaturalVariationalDistribution):
                q.natural_tril_mat.copy_(inverse_root)
            else:
                q.chol_variational_covar.copy_(solve_lower(inverse_root, identity_like(precision)))
        return self

    def variational_parameters(self) -> Iterator[nn.Parameter]:
        """Give the parameters of q(u), for an optimizer of their own.

        For the loss `-bound(...).mean()`, `NGD` with `num_data=1` and `lr=0.5` takes a full natural step. Do not
        exceed that rate.

        Returns:
            An iterator over the parameters.

        Examples:
            >>> bound = td.StochasticBound(td.LowRankDPP(100, rank=4))
            >>> [tuple(parameter.shape) for parameter in bound.variational_parameters()]
            [(4,), (4, 4)]
        """
        return self.distribution.parameters()

    def hyperparameters(self) -> Iterator[nn.Parameter]:
        """Give the model's parameters, including its inducing points, for an optimizer such as Adam.

        Returns:
            An iterator over the parameters.

        Examples:
            >>> bound = td.StochasticBound(td.LowRankDPP(100, rank=4))
            >>> any(parameter is bound.model.embeddings for parameter in bound.hyperparameters())
            True
        """
        return self.model.parameters()

    @property
    def _measure(self) -> CountingMeasure:
        return as_counting(self.model.measure)

    @property
    def _step(self) -> int:
        size = int(self.distribution.num_inducing_points)
        return max(4 * CHUNK_FLOATS // size, size)

    def _nodes(self, items: Any, generator: torch.Generator | None) -> Nodes:
        measure = self._measure
        if items is None:
            return measure.nodes()
        if hasattr(items, "__len__"):
            indices = as_indices(items, "items", measure.count)
        else:
            check_generator(generator)
            device = None if generator is None else generator.device
            indices = torch.randint(measure.count, (whole_number(items, "items"),), generator=generator, device=device)
        if not len(indices):
            raise InputError("items must hold at least one index")
        offsets, weights = measure.nodes(indices.to(measure.features.device))
        return Nodes(offsets, weights * (measure.count / len(indices)))


class _Rows:
    """Maps offsets to the rows v, with E[f | u] = v · u."""

    def __init__(self, model: VariationalDPP, kernel: KernelFunction) -> None:
        require_definite(kernel, model.measure)
        self.kernel, self.free = kernel, model.inducing.shape(kernel, model.measure) != (0,)
        if self.free:
            self.inducing = model.inducing.locations(kernel, model.measure).double() - kernel.origin
            self.factor = whitener(kernel, self.inducing)

    def __call__(self, offsets: Tensor) -> Tensor:
        if not self.free:
            return self.kernel.linear_features(offsets)
        return solve_lower(self.factor, self.kernel(offsets, self.inducing).mT).mT
