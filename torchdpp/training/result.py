"""What a fit returns."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchdpp.numerics.bounds import Bounds
from torchdpp.variational.model import VariationalDPP


@dataclass(frozen=True, kw_only=True)
class FitResult:
    """The outcome of :func:`torchdpp.fit`.

    Attributes:
        model: The fitted model, a copy of the one given.
        log_likelihood: Bounds on the total over the training realizations.
        converged: Whether the optimizer settled, with the gap met there.
        message: That, or why not, in words.
        poisson_log_likelihood: The best that a Poisson process of the measure's family does; None for subsets.
        gain: ``log_likelihood`` less that.
        repulsion: Whether the gain is more than chance gives; None where the fit cannot tell.
        validation_log_likelihood: Bounds on the total over the validation realizations, if there were any.
        history: A row for each epoch, as in the CSV log.
        realizations: The training realizations.
    """

    model: VariationalDPP = field(repr=False)
    log_likelihood: Bounds
    converged: bool
    message: str
    poisson_log_likelihood: float | None
    gain: Bounds | None
    repulsion: bool | None
    validation_log_likelihood: Bounds | None
    history: list[dict[str, Any]] = field(repr=False)
    realizations: list[Tensor] = field(repr=False)
