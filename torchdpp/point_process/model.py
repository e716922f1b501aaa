"""The interface through which training, envelopes, plots and the commands use a model."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import TypeAliasType

from torchdpp.aliases import ArrayLike
from torchdpp.measures.base import Measure
from torchdpp.numerics.bounds import Bounds
from torchdpp.numerics.devices import Float64Module
from torchdpp.windows import Window, WindowLike

Realizations = TypeAliasType("Realizations", Iterable[Any] | ArrayLike)
"""Observed data: `Patterns` for a model of points, or `Baskets` for a model of items."""

ParameterValues = TypeAliasType("ParameterValues", dict[str, Any])
"""A number for each parameter's name, or a list of numbers for a parameter that has several."""

ParameterLimits = TypeAliasType("ParameterLimits", dict[str, tuple[Any, Any]])
"""A pair (lower, upper) for each parameter's name. Each end is a number, or a list like the parameter's value."""


class Simulator(Float64Module, ABC):
    """A model that can be simulated in a window. Envelopes and the test of fit ask no more, not even a likelihood."""

    @abstractmethod
    def checked_window(self, window: WindowLike | None = None) -> Window:
        """The window, or an `InputError` if the model cannot be simulated in it."""

    @abstractmethod
    def simulate(
        self, n: int, window: WindowLike | None = None, generator: torch.Generator | None = None, **options: Any
    ) -> list[Tensor]:
        """Draw independent realizations, with the same call for every kind of model.

        Args:
            n: How many realizations to draw.
            window: Where to draw points. None is the model's own window. A model of items takes no window.
            generator: The source of randomness. None is PyTorch's global one.
            **options: Keywords of the model's own sampler, which is `sample_points` or `sample_indices`.

        Returns:
            A list of `n` tensors of varying size: points (size, d), or the indices (size,) of items.

        Raises:
            InputError: The model needs a window and has none, or the window does not suit it.

        Examples:
            >>> patterns = td.spatial.GaussianDPP(20, 0.05).simulate(3, [(0, 1), (0, 1)])
            >>> len(patterns), patterns[0].shape[1]
            (3, 2)
        """

    def observed_in(self, window: Window) -> "Simulator":
        """The model of a pattern that has this window to itself, as in a fit with a window for each pattern."""
        return self

    def exact_summary(self, statistic: str, r: Tensor) -> Tensor | None:
        """The model's summary function of this letter at the distances `r`, or None if it has no formula for it."""
        return None

    @property
    def has_inhomogeneous_summaries(self) -> bool:
        """Whether K, L and g are to be estimated with the model's own intensity, which takes its trend out."""
        return False


class PointProcess(Simulator):
    """The base class of models that can be fitted. Each has named parameters, a likelihood and simulations.

    `VariationalDPP`, the stationary families of `td.spatial` and the models of baskets all extend it. Code that uses
    only these methods works with any of them.

    A `window` is the region in which patterns are observed. None stands for the model's own window, which is that of
    its measure or of its fit.

    Examples:
        >>> model = td.spatial.GaussianDPP(intensity=20, alpha=0.05)
        >>> isinstance(model, td.PointProcess), model.parameter_values()
        (True, {'intensity': 20.0, 'alpha': 0.05})
    """

    # Whether an optimizer of millions of its parameters is to save memory before it saves steps.
    _is_lean = False

    @abstractmethod
    def parameter_values(self) -> ParameterValues:
        """The model's parameters by name. Embeddings and the weights of networks are left out.

        Returns:
            A plain number for each name, or a list for a parameter that has several.

        Examples:
            >>> td.spatial.MaternDPP(20, 0.02, nu=2).parameter_values()
            {'intensity': 20.0, 'alpha': 0.02, 'nu': 2.0}
        """

    @abstractmethod
    def parameter_limits(self) -> ParameterLimits:
        """The range of each parameter. A limit may depend on the current values of the other parameters.

        Returns:
            A pair (lower, upper) under each name of `parameter_values()`.

        Examples:
            >>> lower, upper = td.spatial.GaussianDPP(100, 0.05).parameter_limits()["alpha"]
            >>> lower, round(upper, 4)
            (0.0, 0.0564)
        """

    @abstractmethod
    def base_measure(self, window: WindowLike | None = None) -> Measure:
        """The measure that checks and draws the realizations, and whose family gives the Poisson baseline.

        Raises:
            InputError: The model has no likelihood in this window.
        """

    @abstractmethod
    def log_likelihood(self, realizations: Realizations, window: WindowLike | None = None) -> Bounds:
        """The log-likelihood of each realization, as the same type for every kind of model.

        Args:
            realizations: A list of T point patterns (n, d), or of T baskets for a model of items.
            window: Where the patterns were observed, for a stationary family. None is the window of its fit. Other
                models take no window.

        Returns:
            `Bounds` whose `lower` and `upper` have shape (T,) and carry gradients. For a stationary family, and if
            `is_estimate` is true, the result is an `Estimate`.

        Raises:
            InputError: A point is outside the window, an item is unknown, or `window` is missing or not allowed.

        Examples:
            >>> model = td.spatial.GaussianDPP(3, 0.1)
            >>> model.log_likelihood([[(0.2, 0.3), (0.7, 0.6)]], [(0, 1), (0, 1)]).lower.shape
            torch.Size([1])
        """

    @property
    def is_estimate(self) -> bool:
        """Whether `log_likelihood` is the estimate for large patterns, which is made from nearest neighbors."""
        return False

    def log_prior(self) -> Tensor | float:
        """The log-density of the parameters' priors, which training adds to the likelihood."""
        return 0.0

    def step_units(self) -> dict[Tensor, Tensor]:
        """For each raw parameter whose scale is known, how much of it makes a sensible step of an optimizer."""
        return {raw: torch.ones(()) for raw in self.parameters()}

    def mixed_steps(self, steps: Mapping[Tensor, Tensor]) -> dict[Tensor, Tensor]:
        """An optimizer's steps, by raw parameter, mixed so that their effects are unrelated; see `Measure.mixed`."""
        return dict(steps)

    def inducing_parameters(self) -> list[nn.Parameter]:
        """The raw parameters that change the bounds but not the process."""
        return []

    def leave_limits(self) -> None:
        """Before training, move the parameters off any limit that a gradient could not move them from."""
