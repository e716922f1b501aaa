"""What a fit returns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic

import torch
from torch import Tensor
from typing_extensions import TypeAliasType, TypeVar

from torchdpp.aliases import Baskets, Patterns
from torchdpp.errors import InputError
from torchdpp.kernels.parameters import constrained_parameters
from torchdpp.kernels.structure import is_shift_invariant
from torchdpp.numerics.bounds import Bounds
from torchdpp.point_process.model import ParameterValues
from torchdpp.point_process.poisson import RepulsionTest
from torchdpp.point_process.result import Fit
from torchdpp.point_process.subsets import SubsetModel
from torchdpp.training.estimates import refined
from torchdpp.variational.model import VariationalDPP, in_windows
from torchdpp.variational.pattern_windows import checked_windows
from torchdpp.windows import Window, WindowLike

Model = TypeVar("Model", bound=SubsetModel, default=Any)
"""The class of the model that `fit` was given, which is also that of the fitted model."""

HistoryRow = TypeAliasType("HistoryRow", dict[str, Any])
"""The numbers of one epoch of a fit, under the names of the CSV log's columns."""


@dataclass(frozen=True, kw_only=True)
class FitResult(Fit, Generic[Model]):
    """What `td.fit` returns: the fitted model, its log-likelihood, and whether you can trust them.

    Read `converged` and `notes` first. `td.plot_fit(result)` draws a report.

    Attributes:
        model: The fitted model, which is a copy of the one given.
        log_likelihood: Bounds on the total log-likelihood of `realizations`, without any prior or penalty. They hold
            whether or not the fit converged. If `is_estimate`, this is an `Estimate` and no bound.
        converged: Whether the optimizer settled, or early stopping ended the fit, and the gap was met there.
        message: How the fit ended, in words. If it did not converge, this says why.
        poisson_log_likelihood: The log-likelihood of the best Poisson process, which has no repulsion, with the same
            kind of measure. None for subsets.
        gain: Bounds on `log_likelihood` less `poisson_log_likelihood`. None for subsets.
        repulsion: Whether the gain is more than chance gives, at the 5% level. None if the fit cannot tell.
        validation_log_likelihood: Bounds on the total over the validation realizations. None if there were none.
        history: A row for each epoch and for the start of each round, as in the CSV log. Its keys are `epoch`, `round`,
            `inducing_points`, `lower`, `upper`, `validation_lower` and `validation_upper`. Early stopping adds
            `tuning_lower`, and an estimate adds `is_estimate`.
        realizations: The realizations that were trained on: points (n, d), or item indices (n,).
        windows: The window of each pattern, if the fit was given those. `model.restricted(window)` is the model of
            one pattern.
        standard_errors: The standard error of each learned entry of `model.parameter_values()`, with the same key,
            shape and unit. None if they could not be computed.
        standard_errors_message: If `standard_errors` is None, the reason.
        notes: Sentences on where the model does not suit the data, such as a trend that it lacks.
        validation_realizations: The realizations that were only scored.
        tuning_realizations: With early stopping, the baskets that were split off to choose the epoch.
        best_epoch: With early stopping, the epoch whose parameters the model has. Otherwise None.
        penalty_scores: If `penalty` was a list, each penalty's mean log-likelihood on the tuning baskets. Otherwise
            None.

    Examples:
        >>> from gpytorch.kernels import RBFKernel
        >>> data = td.data.caveolae()
        >>> result = td.fit(td.VariationalDPP(RBFKernel(), td.UniformMeasure(data.window)), data.realizations)
        >>> result.repulsion, round(result.gain.lower.item()), round(result.standard_errors["lengthscale"])
        (True, 10, 2)
    """

    model: Model = field(repr=False)
    log_likelihood: Bounds
    converged: bool
    message: str
    poisson_log_likelihood: float | None
    gain: Bounds | None
    repulsion: bool | None
    validation_log_likelihood: Bounds | None
    history: list[HistoryRow] = field(repr=False)
    realizations: list[Tensor] = field(repr=False)
    # These defaults also answer for results that were pickled without them.
    windows: list[Window] | None = field(default=None, repr=False)
    standard_errors: ParameterValues | None = None
    standard_errors_message: str | None = field(default="they were not computed", repr=False)
    notes: tuple[str, ...] = ()
    validation_realizations: Sequence[Tensor] = field(default=(), repr=False)
    tuning_realizations: Sequence[Tensor] = field(default=(), repr=False)
    best_epoch: int | None = None
    penalty_scores: dict[float, float] | None = None

    @property
    def penalty(self) -> float | None:
        """The penalty that the model was fitted with. None for a mixture whose components have different ones."""
        return self.model.penalty

    @property
    def is_estimate(self) -> bool:
        """Whether the log-likelihoods and the gain are estimates, as for large patterns, and not bounds."""
        return self.log_likelihood.is_estimate

    @property
    def error(self) -> float:
        """Half the width of `log_likelihood`: how far the true value may be from the middle of that interval."""
        return float(self.log_likelihood.gap) / 2

    @torch.no_grad()
    def score(
        self, realizations: Patterns | Baskets | None = None, windows: Iterable[WindowLike] | None = None
    ) -> Bounds:
        """Bound the total log-likelihood of held-out realizations under the fitted model.

        Args:
            realizations: A list of patterns or subsets, as for `td.fit`. None means the training realizations.
            windows: The window in which each pattern was observed. It is required if the fit was given windows.

        Returns:
            Bounds on one number, without gradients. Higher is better.

        Raises:
            InputError: A realization does not suit the model, or the windows are missing or do not match.

        Examples:
            >>> result = td.fit(td.LowRankDPP(1, rank=1), [[0], [0], [0], []])
            >>> round(result.score([[0]]).lower.exp().item(), 2)
            0.75
        """
        if realizations is None and windows is None:
            return self.log_likelihood
        if windows is None and self.windows is not None:
            raise InputError("this fit had a window for each pattern; give those of these patterns too, as windows=")
        model: Any = self.model
        checked = model.measure.check(self.realizations if realizations is None else realizations)
        if own := checked_windows(model, checked, windows):
            gap = max(float(self.log_likelihood.gap) / len(self.realizations), 1e-4)
            model = refined(in_windows(model, own), gap, None)
        total: Bounds = model.log_prob(checked).sum()
        return total


def repulsion_test(model: VariationalDPP) -> RepulsionTest:
    """The test that suits what is free in this model."""
    free = [item for item in constrained_parameters(model.kernel) if item.raw.requires_grad]
    held_back = any(model.kernel.named_priors()) or any(
        not item.raw.requires_grad or (item.limits[0] > 0).any() or item.limits[1].isfinite().any()
        for item in constrained_parameters(model)
        if item.name in ("lengthscale", "log_mass")
    )
    # The outer scale does what the mass does, which Poisson has too.
    count = sum(item.raw.numel() for item in free if item.path != "outputscale")
    return RepulsionTest(count, held_back, applies=is_shift_invariant(model.kernel))
