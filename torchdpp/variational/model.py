"""A DPP whose likelihood is bounded through inducing points."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from torchdpp.aliases import ArrayLike, Baskets, Patterns
from torchdpp.errors import GapError, InputError
from torchdpp.finite.distributions import LEnsemble
from torchdpp.kernels.function import KernelFunction
from torchdpp.kernels.parameters import Constrained, constrained_parameters, log_prior
from torchdpp.kernels.structure import check_kernel
from torchdpp.measures.base import Measure
from torchdpp.measures.continuous import as_continuous
from torchdpp.measures.counting import as_counting
from torchdpp.measures.subsets import CheckedSubsets
from torchdpp.numerics.bounds import Bounds
from torchdpp.numerics.estimate import Estimate
from torchdpp.numerics.inputs import positive_number, whole_number
from torchdpp.point_process.model import ParameterLimits, ParameterValues
from torchdpp.point_process.subsets import Overview, SubsetModel
from torchdpp.sampling.randomness import numpy_generator
from torchdpp.sampling.tolerance import checked_tolerance
from torchdpp.variational.completion import log_completions
from torchdpp.variational.draws.planner import draw_points
from torchdpp.variational.draws.subsets import explicit_ensemble, kernel_ensemble
from torchdpp.variational.items import KernelGiven, kernel_overview, pair_probabilities, penalized_size
from torchdpp.variational.pattern_windows import checked_windows
from torchdpp.variational.reuse import log_normalizer
from torchdpp.variational.solvers import FreePoints, ProductGrid, Solver
from torchdpp.variational.solvers.definiteness import require_definite
from torchdpp.variational.solvers.refinement import first_solver, refine_to, remedy
from torchdpp.variational.solvers.windowed import WindowSolvers, restricted, solver_in
from torchdpp.windows import Window, WindowLike, as_window


class VariationalDPP(SubsetModel):
    """A DPP that you can fit to point patterns or to subsets of items, made from a kernel and a base measure.

    The kernel L says how alike two points are, and points that are alike repel. The base measure μ says where points
    can lie, and how densely they would lie with no repulsion. A realization Y, which is one pattern or one subset,
    has the density

        det L_Y · ∏ μ′(y) / det(I + L).

    The normalizer det(I + L) seldom has a formula, so a solver bounds it from both sides (Bardenet and Titsias, 2015).
    Log-likelihoods are therefore `Bounds`: intervals that hold the true value, with room for rounding and quadrature.
    They are float64, and have gradients in all parameters. The model's three parts are its attributes `kernel`,
    `measure` and `inducing`. Pass it to `td.fit` to learn its parameters.

    A model of items can be trained with a `penalty`, which multiplies the sum of these terms:

    - the fourth powers of one item's similarities to a group of up to 128 items, averaged over the items;
    - if each item has a learned log-quality, a quarter of their sum of squares about the mean;
    - the squares of any networks' weights, without the biases.

    Args:
        kernel: Any GPyTorch kernel. It is converted to float64 in place, with any networks in it.
        measure: For points, a `UniformMeasure`, `TrendMeasure` or `GaussianMeasure`. For items, a `CountingMeasure`.
            A `Measure` of your own serves too.
        inducing: The solver.

            - `"auto"` takes the cheapest one that applies: the grid, then Fourier features, or `"exact"` for a linear
              kernel on items with up to 1,024 features. Otherwise it takes up to 256 free points.
            - `"grid"` lays inducing points on a product grid that follows the parameters. The kernel and the measure
              must factor over the axes.
            - `"fourier"` uses waves in place of points, for a stationary kernel on any window, with any trend.
            - `"exact"` computes the determinant of N items itself: in O(N r²) time for a linear kernel of rank r, and
              otherwise in O(N³).
            - `"local"` is for large patterns. It takes linear time, and gives an `Estimate` in place of bounds.
            - A count picks that many free points by pivoted Cholesky, and coordinates (m, d) start them there. Free
              points are learned with the other parameters.
            - A `Solver` of your own serves too, and so does the name of its `kind`.
        block_size: For items with free points: tighten the upper bound on the normalizer, by treating blocks of this
            many nearby items exactly. That adds O(N · block_size · (m + block_size)) time. None means no blocks.

    Raises:
        InputError: The kernel does not suit the measure's dimension or is known to define no DPP, or the solver does
            not apply to them.

    Examples:
        >>> from gpytorch.kernels import RBFKernel
        >>> model = td.VariationalDPP(RBFKernel(), td.UniformMeasure([(0, 5), (0, 5)], mass=20.0))
        >>> apart, close = [(1, 1), (4, 2)], [(1, 1), (1.1, 1)]
        >>> [round(value, 1) for value in model.log_prob([apart, close]).lower.tolist()]
        [-14.8, -18.7]
    """

    # Whether the user named the solver or its points, so that a fit does not turn to an estimate by itself.
    _insists = False
    _has_solver = True
    has_coordinates = True
    measure: Measure

    def __init__(
        self,
        kernel: Kernel,
        measure: Measure,
        inducing: str | int | ArrayLike | Solver = "auto",
        *,
        block_size: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(measure, Measure):
            kinds = "a UniformMeasure, GaussianMeasure, CountingMeasure or other Measure"
            raise InputError(f"measure must be {kinds}, not {type(measure).__name__}")
        check_kernel(kernel, measure.dim)
        self.kernel = kernel.double()
        self.measure = measure
        if not isinstance(inducing, Solver):
            self._insists = not (isinstance(inducing, str) and inducing == "auto")
            inducing = first_solver(inducing, kernel_function(self), measure)
        self.inducing: Solver = inducing
        if block_size is not None:
            block_size = whole_number(block_size, "block_size")
            as_counting(measure, "block_size")
            if isinstance(self.inducing, FreePoints):
                self.inducing.block_size = block_size

    @classmethod
    def from_parts(cls, kernel: Kernel, measure: Measure, solver: Solver) -> Self:
        """A model of this class, whatever its own constructor takes."""
        model = cls.__new__(cls)
        VariationalDPP.__init__(model, kernel, measure, solver)
        return model

    def log_prob(self, realizations: Patterns | Baskets, windows: Iterable[WindowLike] | None = None) -> Bounds:
        """Bound the log-likelihood of each realization.

        For points, the likelihood is a density with respect to Lebesgue measure. A pattern with a repeated point has
        the log-likelihood −inf.

        Args:
            realizations: A list of T patterns, each of shape (n, d) with its own n. Under a `CountingMeasure`, a list
                of T subsets, each a list of item indices or ids. For a single one, write `[points]`.
            windows: The window in which each pattern was observed. Each pattern is then scored under
                `restricted(window)`. None means the measure's window for all.

        Returns:
            Bounds of shape (T,), with gradients. If the model `is_estimate`, an `Estimate`, whose ends are not
            guaranteed.

        Raises:
            InputError: A realization has the wrong shape, a point outside its window, or an unknown or repeated item.
            MemoryLimitError: The realizations are too large to score together.

        Examples:
            >>> from gpytorch.kernels import RBFKernel
            >>> model = td.VariationalDPP(RBFKernel(), td.UniformMeasure([(0, 5)], mass=4.0))
            >>> bounds = model.log_prob([[1.0, 3.5], []])
            >>> [round(value, 2) for value in bounds.lower.tolist()], bool(bounds.gap.max() < 1e-4)
            ([-3.35, -2.9], True)
        """
        kernel, measure, checked = kernel_function(self), self.measure, self.measure.check(realizations)
        own = checked_windows(self, checked, windows)
        solver = in_windows(self, own or None).inducing
        numerator = solver.numerator(kernel, measure, checked)
        normalizer = solver(kernel, measure).log_dets() if own else log_normalizer(self, solver, kernel, measure)
        return labeled(self, Bounds(numerator.lower - normalizer.upper, numerator.upper - normalizer.lower))

    def forward(self, realizations: Patterns | Baskets) -> Bounds:
        return self.log_prob(realizations)

    def log_normalizer(self) -> Bounds:
        """Bound log det(I + L), the part of every log-likelihood that does not depend on the realization.

        Returns:
            Bounds on one number, with gradients. Their `gap` is what each realization adds to a fit's gap.

        Examples:
            >>> from gpytorch.kernels import RBFKernel
            >>> model = td.VariationalDPP(RBFKernel(), td.UniformMeasure([(0, 5)], mass=4.0))
            >>> round(model.log_normalizer().upper.item(), 1)
            2.9
        """
        return labeled(self, log_normalizer(self, self.inducing, kernel_function(self), self.measure))

    def expected_size(self) -> Bounds:
        """Bound the mean number of points or items in a realization. Repulsion keeps it below the trace of L.

        Returns:
            Bounds on one number, with gradients.

        Examples:
            >>> from gpytorch.kernels import RBFKernel
            >>> model = td.VariationalDPP(RBFKernel(), td.UniformMeasure([(0, 5)], mass=4.0))
            >>> round(model.expected_size().upper.item(), 1)
            2.2
        """
        return labeled(self, self.inducing(kernel_function(self), self.measure).expected_size())

    def restricted(self, window: WindowLike) -> "VariationalDPP":
        """Make the model of the same kernel and density on a part of the window.

        That model is this process given that it has no point elsewhere. Near the edge, its patterns differ from
        patterns that were drawn in the whole window and then cropped.

        Args:
            window: The part. The measure's own window, if it has one, must cover it.

        Returns:
            A model that shares this one's parameters.

        Raises:
            InputError: The window reaches beyond the model's, or the model is one of items.

        Examples:
            >>> from gpytorch.kernels import RBFKernel
            >>> model = td.VariationalDPP(RBFKernel(), td.UniformMeasure([(0, 5)], mass=4.0))
            >>> round(model.restricted([(0, 2)]).expected_size().upper.item(), 2)
            0.93
        """
        window, kernel = self.checked_window(window), kernel_function(self)
        solver = solver_in(window, self.inducing, kernel, self.measure)
        return VariationalDPP(self.kernel, restricted(kernel, self.measure, window)[1], solver)

    def observed_in(self, window: Window) -> "VariationalDPP":
        return self.restricted(window)

    def refined(self, gap: float = 1e-3, *, max_inducing: int | None = None) -> "VariationalDPP":
        """Make a model with a finer solver, whose bounds on the normalizer are at most `gap` apart.

        Free points are kept, and more are added. If their limit is too low and the grid applies, the grid takes over.
        A model that `is_estimate` gets a solver that gives bounds.

        Args:
            gap: The widest `log_normalizer().gap` to accept.
            max_inducing: The most free points, Fourier features, or grid points along one axis. None means 1,024 free
                points (4,096 for items), 6,144 features (2ᵈ times as many in a uniform box), or 2,048 grid points (512
                if the kernel is not Gaussian). A grid never has over 2²⁴ points in all. On items, None also lets
                refinement give up once the gap falls too slowly to be met within the limit.

        Returns:
            A new model that shares this one's kernel and measure.

        Raises:
            GapError: The gap is out of reach. The message gives the gap that was reached.
            InputError: `gap` or `max_inducing` is not positive.

        Examples:
            >>> from gpytorch.kernels import RBFKernel
            >>> rough = td.VariationalDPP(RBFKernel(), td.UniformMeasure([(0, 5)], mass=4.0), inducing=3)
            >>> [bool(each.log_normalizer().gap <= 1e-3) for each in (rough, rough.refined(1e-3))]
            [False, True]
        """
        limit = None if max_inducing is None else whole_number(max_inducing, "max_inducing")
        model, reached = tightest(self, positive_number(gap, "gap"), limit)
        if not reached <= gap:
            raise GapError(
                f"a gap of {gap:.3g} is out of reach: the best was {reached:.3g}, with {describe_inducing(model)}; "
                f"{remedy(model.inducing, model.measure)}"
            )
        return model

    @torch.no_grad()
    def sample_points(
        self, n: int = 1, tolerance: float = 1e-6, generator: torch.Generator | None = None
    ) -> list[Tensor]:
        """Draw independent point patterns from a model with a continuous measure.

        Each call sets its sampler up once, so ask for all the patterns together. The model is not changed.

        Args:
            n: How many patterns to draw.
            tolerance: The largest total variation distance between the law of a pattern and the model. Draws are
                exact for a Gaussian kernel under a Gaussian measure, and where repulsion is so weak that they are
                made by rejecting Poisson patterns.
            generator: The source of randomness. None means PyTorch's global one.

        Returns:
            A list of `n` float64 tensors of shape (k, d). Each pattern has its own k.

        Raises:
            GapError: The tolerance is out of reach. The message names one that can be met.
            InputError: The model is one of items, or `n` or `tolerance` is out of range.

        Examples:
            >>> from gpytorch.kernels import RBFKernel
            >>> model = td.VariationalDPP(RBFKernel(), td.UniformMeasure([(0, 2), (0, 2)], mass=3.0))
            >>> [points.shape[1] for points in model.sample_points(3)]
            [2, 2, 2]
        """
        if self.measure.is_finite:
            raise InputError("under a CountingMeasure a draw is a set of items, not of points; call sample_indices")
        count, tolerance = whole_number(n, "n", minimum=0), checked_tolerance(tolerance)
        return draw_points(
            kernel_function(self), self.measure, self.inducing, count, tolerance, numpy_generator(generator)
        )

    @torch.no_grad()
    def sample_indices(
        self, n: int = 1, tolerance: float = 1e-6, generator: torch.Generator | None = None
    ) -> list[Tensor]:
        """Draw independent subsets from a model with a `CountingMeasure`.

        To draw subsets that must hold some items, or that have a given size, call `td.sample_conditional`.

        Args:
            n: How many subsets to draw.
            tolerance: The largest total variation distance between the law of a subset and the model.
            generator: The source of randomness. None means PyTorch's global one.

        Returns:
            A list of `n` tensors of sorted item indices, each of shape (k,) with its own k.

        Raises:
            InputError: The measure is continuous, or `n` or `tolerance` is out of range.

        Examples:
            >>> subsets = td.LowRankDPP(10, rank=2).sample_indices(50)
            >>> len(subsets), max(map(len, subsets)) <= 2
            (50, True)
        """
        if not self.measure.is_finite:
            raise InputError("under a continuous measure a draw is a set of points, not of items; call sample_points")
        count = whole_number(n, "n", minimum=0)
        require_definite(kernel_function(self), self.measure)
        dpp = kernel_ensemble(self.kernel, as_counting(self.measure), tolerance)
        return dpp.sample_indices(count, generator=generator)

    @torch.no_grad()
    def ensemble(self, tolerance: float = 1e-6) -> LEnsemble:
        """Turn a model of items into a distribution over subsets, to sample from and to condition.

        The distribution is exact for a linear kernel, and for up to 2,048 items. Where neither the matrix nor a
        low-rank factor fits in memory, it is the one that `LEnsemble.from_kernel` gives.

        Args:
            tolerance: Where the distribution is not exact, its largest total variation distance from the model. After
                you condition on an event, the distance is at most this over the event's probability.

        Returns:
            An `LEnsemble` over the N items, at the model's present parameters. It has no gradients.

        Raises:
            InputError: The measure is continuous, or `tolerance` is out of range.

        Examples:
            >>> dpp = td.LowRankDPP(10, rank=3).ensemble()
            >>> dpp.with_size(2).sample_indices(1)[0].shape
            torch.Size([2])
        """
        measure = as_counting(self.measure, "ensemble")
        require_definite(kernel_function(self), measure)
        return explicit_ensemble(self.kernel, measure, checked_tolerance(tolerance))

    @torch.no_grad()
    def overview(self, items: Tensor) -> Overview:
        return kernel_overview(kernel_function(self), as_counting(self.measure, "overview"), items)

    def _log_density(self, baskets: CheckedSubsets) -> Bounds:
        return self.log_prob(baskets)

    def _log_completions(self, baskets: CheckedSubsets) -> Tensor:
        kernel, measure = kernel_function(self), as_counting(self.measure)
        require_definite(kernel, measure)
        return log_completions(kernel, measure, baskets)

    def _log_scale(self) -> Tensor:
        return self.log_normalizer().upper

    def _given(self, include: Tensor, exclude: Tensor) -> KernelGiven:
        require_definite(kernel_function(self), measure := as_counting(self.measure))
        return KernelGiven(self.kernel, measure, include.tolist(), exclude.tolist())

    def _pairs(self, items: Tensor) -> Tensor:
        return pair_probabilities(self.ensemble(), items)

    def _why_none_follows(self, basket: Tensor, name: str) -> str:
        kernel = kernel_function(self)
        if kernel.rank is not None and len(basket) >= kernel.rank:
            return f"{name} has {len(basket)} items and the model has rank {kernel.rank}, so none can follow"
        if self.inducing.numerator(kernel, self.measure, [basket]).lower.isinf().any():
            return f"{name} has probability zero under this model, as when two of its items are alike"
        return super()._why_none_follows(basket, name)

    def parameter_values(self) -> ParameterValues:
        """Give the parameters of the measure and the kernel as plain numbers, in the data's units.

        Returns:
            Numbers or lists by name, as in `result.json`. The measure gives names such as `mass`, `loc` and `trend.x`,
            and the kernel such as `lengthscale`. A name that occurs twice gets its path, as in `kernels.0.lengthscale`.
            The weights of networks are left out.

        Examples:
            >>> from gpytorch.kernels import RBFKernel
            >>> td.VariationalDPP(RBFKernel(), td.UniformMeasure([(0, 5)], mass=1.0)).parameter_values()
            {'mass': 1.0, 'lengthscale': 0.693...}
        """
        values = {name: getattr(self.measure, name) for name in self.measure.parameter_names}
        values |= {name: item.value for name, item in self.kernel_parameters().items()}
        return {name: value.squeeze().tolist() for name, value in values.items()}

    def kernel_parameters(self) -> dict[str, Constrained]:
        """The kernel's share of `parameter_values`, with their raw parameters and constraints."""
        items = [item for item in constrained_parameters(self.kernel) if isinstance(item.owner, Kernel)]
        names = [*self.measure.parameter_names, *(item.name for item in items)]
        paths = [item.path if "." in item.path else f"kernel.{item.path}" for item in items]
        return {
            item.name if names.count(item.name) == 1 else path: item for item, path in zip(items, paths, strict=True)
        }

    def parameter_limits(self) -> ParameterLimits:
        lowest = {
            name: 0.0 if self.measure.raw_parameter(name)[1] else -math.inf for name in self.measure.parameter_names
        }
        kernel = {name: item.limits for name, item in self.kernel_parameters().items()}
        return {name: (lower, math.inf) for name, lower in lowest.items()} | kernel

    def base_measure(self, window: WindowLike | None = None) -> Measure:
        if window is not None:
            raise InputError("window is for stationary models; a VariationalDPP has its measure's")
        return self.measure

    def checked_window(self, window: WindowLike | None = None) -> Window:
        own = as_continuous(self.measure, "a window").window
        if window is None and own is None:
            raise InputError("give the window in which the points were observed; this model has none of its own")
        window = as_window(own if window is None else window, self.measure.dim)
        if own is not None and window is not own and not own.covers(window):
            raise InputError(f"the window {window} reaches beyond the model's, {own}")
        return window

    def simulate(
        self,
        n: int,
        window: WindowLike | None = None,
        generator: torch.Generator | None = None,
        *,
        tolerance: float = 1e-6,
        **options: Any,
    ) -> list[Tensor]:
        """Draw independent realizations, by `sample_points` or `sample_indices` as the measure requires.

        Args:
            n: How many realizations to draw.
            window: A part of the model's window, to which each pattern is cropped. None keeps all the points.
            generator: The source of randomness. None means PyTorch's global one.
            tolerance: The largest total variation distance between the law of a draw and the model.
            **options: This model has no further options, and refuses any.

        Returns:
            A list of `n` tensors: points of shape (k, d), or sorted item indices of shape (k,).

        Raises:
            GapError: The tolerance is out of reach.
            InputError: The window reaches beyond the model's, or an option is unknown.

        Examples:
            >>> from gpytorch.kernels import RBFKernel
            >>> model = td.VariationalDPP(RBFKernel(), td.UniformMeasure([(0, 5)], mass=4.0))
            >>> bool((torch.cat(model.simulate(20, window=[(0, 2)])) <= 2).all())
            True
        """
        if options:
            raise InputError(f"a {type(self).__name__} is simulated with no option but tolerance, not {min(options)!r}")
        part = None if window is None else self.checked_window(window)
        sample = self.sample_indices if self.measure.is_finite else self.sample_points
        draws = sample(n, tolerance, generator)
        return draws if part is None else [points[part.contains(points)] for points in draws]

    def log_prior(self) -> Tensor | float:
        if not self._penalty:
            return log_prior(self.kernel)
        size = penalized_size(self.kernel, kernel_function(self), as_counting(self.measure))
        return log_prior(self.kernel) - self._penalty * size

    def step_units(self) -> dict[Tensor, Tensor]:
        return self.measure.step_units() | self.inducing.step_units(kernel_function(self), self.measure)

    def mixed_steps(self, steps: Mapping[Tensor, Tensor]) -> dict[Tensor, Tensor]:
        return self.measure.mixed(steps)

    def inducing_parameters(self) -> list[nn.Parameter]:
        return list(self.inducing.parameters())

    @property
    def inducing_points(self) -> Tensor:
        """The points (m, d) through which the solver sees the kernel.

        Free points are the parameter itself. Otherwise these are the grid, all the items, or for Fourier features a
        lattice of about the same resolution. A model that `is_estimate` has none.
        """
        return self.inducing.locations(kernel_function(self), self.measure)

    @property
    def is_estimate(self) -> bool:
        """Whether the solver gives an `Estimate` in place of bounds, as after a fit to large patterns."""
        return self.inducing.is_estimate

    @property
    def method(self) -> str:
        """How the solver integrates at the present parameters.

        `"closed_form"`, `"sum"` and `"series"` give strict bounds. `"quadrature"` widens the bounds by an estimate of
        its own error. `"estimate"` gives no bounds.
        """
        return self.inducing.method(kernel_function(self), self.measure)


def kernel_function(model: VariationalDPP) -> KernelFunction:
    if not all(getattr(model.measure, name).isfinite().all() for name in model.measure.parameter_names):
        raise InputError("the measure's parameters are not finite")
    return KernelFunction(model.kernel, model.measure.center)


def labeled(model: VariationalDPP, bounds: Bounds) -> Bounds:
    """The same ends, as an ``Estimate`` if they come from one."""
    return Estimate(bounds.lower, bounds.upper) if model.is_estimate else bounds


def with_bounds(model: VariationalDPP) -> VariationalDPP:
    """The model, or if it is an estimate a twin with the solver that ``"auto"`` takes."""
    if not model.is_estimate:
        return model
    return with_inducing(model, first_solver("auto", kernel_function(model), model.measure))


def in_windows(model: VariationalDPP, windows: Sequence[Window] | None, parts: Any = None) -> VariationalDPP:
    """A twin with the right total log-likelihood of one pattern in each window; see `WindowSolvers`."""
    if windows is None:
        return model
    return with_inducing(model, WindowSolvers(model.inducing, kernel_function(model), model.measure, windows, parts))


def without_windows(model: VariationalDPP) -> VariationalDPP:
    """The inverse of `in_windows`."""
    return with_inducing(model, vars(model.inducing)["whole"])


def inducing_shape(model: VariationalDPP) -> tuple[int, ...]:
    """The number of free points, or of grid points along each axis. The exact determinant has none."""
    return model.inducing.shape(kernel_function(model), model.measure)


def describe_inducing(model: VariationalDPP) -> str:
    return model.inducing.summary(kernel_function(model), model.measure)


def with_inducing(model: VariationalDPP, inducing: Solver) -> VariationalDPP:
    """A twin of the model that shares all but the inducing points."""
    twin = copy.copy(model)
    vars(twin).update({name: copy.copy(part) for name, part in vars(model).items() if isinstance(part, dict | set)})
    twin.inducing = inducing
    return twin


@torch.no_grad()
def tightest(
    model: VariationalDPP,
    gap: float,
    limit: int | None,
    or_exact: bool = False,
    few_points: bool = False,
    second_order: bool = True,
) -> tuple[VariationalDPP, float]:
    """A twin refined until its normalizer's gap is at most ``gap`` or stops shrinking, and that gap."""
    kernel, measure, model = kernel_function(model), model.measure, with_bounds(model)
    starts = [model.inducing.held(kernel, measure, gap, limit)]
    if model.inducing.kind == FreePoints.kind and ProductGrid.applies(kernel, measure):
        starts.append(ProductGrid(limit=limit))
    best, reached = refine_to(kernel, measure, starts, gap, limit, or_exact, few_points, second_order)
    return with_inducing(model, best), reached
