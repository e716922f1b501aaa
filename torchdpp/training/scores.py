"""The bounds on all of a fit's realizations, between its steps."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdpp.errors import MemoryLimitError
from torchdpp.numerics.bounds import Bounds
from torchdpp.training.datamodule import RealizationDataModule
from torchdpp.variational.model import VariationalDPP
from torchdpp.variational.numerator import require_memory_for_realizations


class Scores(NamedTuple):
    """Bounds on each training realization, and on the total of the validation realizations, if there are any."""

    train: Bounds
    validation: Bounds | None

    def totals(self) -> tuple[Tensor, Tensor | None]:
        """The (lower, upper) totals of both, as the history takes them."""
        return _ends(self.train.sum()), None if self.validation is None else _ends(self.validation)


def together(data: RealizationDataModule) -> list[Tensor]:
    """The training realizations and then the others, so that one normalizer serves both."""
    return [*data.realizations, *data.validation] if data.validation else data.realizations


@torch.no_grad()
def scores_of(model: VariationalDPP, data: RealizationDataModule, checked: list[Tensor] | None = None) -> Scores:
    """A caller that scores often passes ``checked``, which is `together` as the measure has checked it."""
    bounds, count = _each_bounds(model, together(data) if checked is None else checked), len(data.realizations)
    held_out = Bounds(bounds.lower[count:], bounds.upper[count:]).sum() if data.validation else None
    return Scores(Bounds(bounds.lower[:count], bounds.upper[:count]), held_out)


def _each_bounds(model: VariationalDPP, realizations: list[Tensor]) -> Bounds:
    """Bounds on each log-likelihood, in as few parts as memory allows, since each part computes the normalizer."""
    if model.is_estimate:
        return model.log_prob(realizations)
    try:
        require_memory_for_realizations(list(map(len, realizations)))
    except MemoryLimitError:
        if half := len(realizations) // 2:
            first, second = _each_bounds(model, realizations[:half]), _each_bounds(model, realizations[half:])
            return Bounds(torch.cat([first.lower, second.lower]), torch.cat([first.upper, second.upper]))
    return model.log_prob(realizations)


def _ends(total: Bounds) -> Tensor:
    return torch.stack([total.lower, total.upper]).cpu()
