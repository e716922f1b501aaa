"""What every solver offers."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

from torch import Tensor, nn

from torchdpp.errors import InputError
from torchdpp.kernels.function import KernelFunction
from torchdpp.measures.base import Measure
from torchdpp.numerics.bounds import Bounds
from torchdpp.storable import Storable
from torchdpp.variational.numerator import log_numerator
from torchdpp.variational.solvers.compression import Factor
from torchdpp.variational.solvers.definiteness import require_definite
from torchdpp.variational.solvers.normalizer import Normalizer


class Solver(nn.Module, Storable, ABC):
    """The base class of ways to bound the normalizer, log det(I + L). A model keeps its solver as `model.inducing`.

    A subclass must write `normalizer(kernel, measure)`. That method returns an object with two methods, `log_det()` and
    `expected_size()`. Each returns `Bounds` on one number, with gradients. All else is optional:

    - Write `refine` if the solver can be made more accurate. Fits and `model.refined` call it until the gap is met.
    - Set `kind` to a name, which then serves as a model's `inducing=` and as a posterior's `method=`. To be saved, a
      solver needs that name, and `settings()` must return the arguments of its constructor as a dictionary.
    - Write the class method `applies(kernel, measure)` if the solver suits only some models, and set `needs` to a
      phrase that says which.
    - Write the class method `cost(kernel, measure)` if `"auto"` may choose the solver. The lowest cost wins.
    - Set `is_estimate = True` if the interval is not guaranteed. Results are then labeled, and no chain uses them.

    In every method, `measure` is the model's measure, and `measure.nodes()` gives a finite one's offsets and weights.
    An offset is a point less the measure's center. `kernel(left, right)` gives the matrix (n, m) between offsets of
    shapes (n, d) and (m, d), and `kernel.diagonal(offsets)` gives its diagonal (n,). The manual's page on the
    architecture has a whole subclass.

    Examples:
        >>> from gpytorch.kernels import RBFKernel
        >>> model = td.VariationalDPP(RBFKernel(), td.UniformMeasure([(0, 5)]))
        >>> isinstance(model.inducing, td.Solver), model.inducing.kind
        (True, 'grid')
    """

    kinds: ClassVar[dict[str, Any]] = {}
    # Completes the sentence "it needs …", for models that it does not apply to.
    needs: ClassVar[str] = "another kernel or measure"
    # Whether its bounds differ by rounding alone.
    is_exact: ClassVar[bool] = False
    # Whether it gives an estimate, with its error, in place of bounds. No exact method may use one that does.
    is_estimate: bool = False
    # On items: whether a pass over all their pairs tightens its bounds, and the size of blocks that tighten the upper.
    second_order: bool = False
    block_size: int | None = None

    @classmethod
    def applies(cls, kernel: KernelFunction, measure: Measure) -> bool:
        return True

    @classmethod
    def cost(cls, kernel: KernelFunction, measure: Measure) -> float:
        """Roughly the multiplications for tight bounds. ``"auto"`` takes the cheapest, and never an infinite one."""
        return math.inf

    @classmethod
    def default_limit(cls, kernel: KernelFunction, measure: Measure) -> int:
        return 4096 if measure.is_finite else 1024

    @classmethod
    def start(cls, kernel: KernelFunction, measure: Measure, gap: float = 1e-4, limit: int | None = None) -> "Solver":
        """A first, cheap solver on the way to ``gap``."""
        return cls()

    @abstractmethod
    def normalizer(self, kernel: KernelFunction, measure: Measure) -> Normalizer:
        """An object whose ``log_det()`` and ``expected_size()`` are ``Bounds``, with gradients."""

    def numerator(self, kernel: KernelFunction, measure: Measure, realizations: Sequence[Tensor]) -> Bounds:
        """log det L_Y + Σ log μ′(y) of each checked realization, (T,)."""
        return log_numerator(kernel, measure, realizations)

    def forward(self, kernel: KernelFunction, measure: Measure) -> Normalizer:
        """The normalizer, for a model that the solver is right for."""
        if not self.applies(kernel, measure):
            raise InputError(f"a {type(self).__name__} needs {self.needs}")
        require_definite(kernel, measure)
        return self.normalizer(kernel, measure)

    def refine(
        self, kernel: KernelFunction, measure: Measure, gap: float, limit: int | None, now: Normalizer | None = None
    ) -> "Solver | None":
        """Make the next solver to try on the way to a gap. Leave this solver as it is.

        Args:
            kernel: The model's kernel, as a function of offsets.
            measure: The model's measure.
            gap: The width that the caller wants for the bounds on log det(I + L). One call need not reach it.
            limit: The most inducing points, or the most along one axis. None means the solver's default.
            now: What this solver's `normalizer` returned, if the caller has it at hand.

        Returns:
            A finer solver, or None if there is none within the limit. The base class always returns None.

        Raises:
            MemoryLimitError: A finer solver would not fit. The caller then keeps the best one so far.

        Examples:
            >>> from gpytorch.kernels import RBFKernel
            >>> model = td.VariationalDPP(RBFKernel(), td.UniformMeasure([(0, 5)]), inducing=3)
            >>> len(model.refined(1e-3).inducing_points) > 3  # `refined` calls `refine` until the gap is met
            True
        """
        return None

    @classmethod
    def at_level(
        cls, kernel: KernelFunction, measure: Measure, level: int, gap: float, limit: int, before: "Solver | None"
    ) -> "Solver":
        """For a chain, which begins at level 0 at every proposal and goes up until its decision is settled.

        ``before`` is the solver of the level before, or at level 0 the model's own if it is of this class. A wild
        proposal would ask for the most points, where a few are enough to reject it, so a class may hold back.
        """
        if before is None:
            return cls.start(kernel, measure, gap, limit)
        return (before.refine(kernel, measure, gap, limit) or before) if level else before.restarted(kernel, measure)

    def held(self, kernel: KernelFunction, measure: Measure, gap: float, limit: int | None) -> "Solver":
        """A copy from which to refine toward ``gap``, whose bounds are smooth enough for an optimizer."""
        return copy.deepcopy(self)

    def with_order(self, second: bool) -> "Solver | None":
        """A copy with the bound of second order on items, or of first; None if it offers no such choice."""
        return None

    def estimate(self) -> "Solver | None":
        """A far cheaper solver that need not bound, from whose optimum a fit does well to start; or None."""
        return None

    def restarted(self, kernel: KernelFunction, measure: Measure) -> "Solver":
        """A solver like this one, for parameters that have been set anew."""
        return self

    def step_units(self, kernel: KernelFunction, measure: Measure) -> dict[Tensor, Tensor]:
        """For each of its own parameters, how much of it makes a sensible step of an optimizer."""
        return {}

    def factors(self, kernel: KernelFunction, measure: Measure) -> tuple[list[Factor], Tensor] | None:
        """Its approximation of L as a product of factors and a scale, from which points can be drawn; or None."""
        return None

    def locations(self, kernel: KernelFunction, measure: Measure) -> Tensor:
        """The inducing points, (m, d)."""
        return kernel.origin.new_empty(0, measure.dim)

    def frequencies(self, kernel: KernelFunction, measure: Measure) -> Tensor | None:
        """Those of its inducing waves (m, d), in cycles to a unit of length; None if it has no waves."""
        return None

    def preview(self, kernel: KernelFunction, measure: Measure, most: int) -> tuple[Tensor, int]:
        """For a plot: the inducing points, of which one in so many along each axis is kept, and that number."""
        return self.locations(kernel, measure).detach(), 1

    def shape(self, kernel: KernelFunction, measure: Measure) -> tuple[int, ...]:
        """The number of inducing points, or of a grid's along each axis."""
        return (len(self.locations(kernel, measure)),)

    def method(self, kernel: KernelFunction, measure: Measure) -> str:
        """Say how the solver integrates, which a model reports as `model.method`.

        Args:
            kernel: The model's kernel, as a function of offsets.
            measure: The model's measure.

        Returns:
            `"closed_form"`, `"sum"`, `"series"`, `"quadrature"` or `"estimate"`. The base class says `"sum"` for items
            and `"quadrature"` for points.

        Raises:
            InputError: A subclass evaluates the kernel for its answer, and the values are not finite.

        Examples:
            >>> td.LowRankDPP(10, rank=2).method
            'sum'
        """
        return "sum" if measure.is_finite else "quadrature"

    def summary(self, kernel: KernelFunction, measure: Measure) -> str:
        """Describe the solver in a few words, for messages and reports.

        Args:
            kernel: The model's kernel, as a function of offsets.
            measure: The model's measure.

        Returns:
            Words that complete "the bounds were made with …". The base class names the solver's `kind`.

        Raises:
            InputError: A subclass evaluates the kernel for its answer, and the values are not finite.

        Examples:
            >>> td.fit(td.LowRankDPP(1, rank=1), [[0], []]).message
            'converged in ... epochs, with the exact normalizer'
        """
        return f"the solver {self.kind or type(self).__name__}"


class WithoutPoints(Solver):
    """A solver that ``"auto"`` may take in place of free points. A state saved with those holds the same model."""

    def __init__(self) -> None:
        super().__init__()
        self.register_load_state_dict_pre_hook(_drop_points)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The hook is made anew, since a pickle may be older than it.
        WithoutPoints.__init__(self)
        vars(self).update({name: value for name, value in state.items() if not name.startswith("_")})


def _drop_points(_: Solver, state: dict[str, Any], prefix: str, *__: Any) -> None:
    # This dict is the loader's own copy.
    state.pop(f"{prefix}points", None)
