"""The Poisson process that a fitted DPP must beat."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdpp.kernels.parameters import constrained_parameters
from torchdpp.kernels.structure import is_shift_invariant
from torchdpp.measures.base import ContinuousMeasure
from torchdpp.measures.gaussian import GaussianMeasure
from torchdpp.numerics.bounds import Bounds
from torchdpp.spatial.profile import gain_by_chance
from torchdpp.training.start import fit_moments
from torchdpp.variational.model import VariationalDPP


@torch.no_grad()
def poisson_log_likelihood(model: VariationalDPP, realizations: Sequence[Tensor]) -> float | None:
    """The best log-likelihood of a Poisson process whose intensity is of the measure's family."""
    if not isinstance(model.measure, ContinuousMeasure):
        return None
    measure, points = copy.deepcopy(model.measure), torch.cat(list(realizations))
    measure.mass = len(points) / len(realizations)
    if isinstance(measure, GaussianMeasure):
        fit_moments(measure, points)
    return float(measure.log_density(points).sum()) - len(points)


def chance_gain(model: VariationalDPP) -> float:
    """The gain over Poisson that a likelihood-ratio test at 5% puts down to chance: 1.92 for one lengthscale."""
    free = [item for item in constrained_parameters(model.kernel) if item.raw.requires_grad]
    # The outer scale does what the mass does, which Poisson has too.
    return gain_by_chance(sum(item.raw.numel() for item in free if item.path != "outputscale"))


def shows_repulsion(model: VariationalDPP, gain: Bounds, at_optimum: bool) -> bool | None:
    """Whether the gain is more than chance; None where it cannot tell."""
    if not is_shift_invariant(model.kernel):
        # Such a kernel can gain from a varying intensity alone.
        return None
    if gain.lower > chance_gain(model):
        return True
    # A model that was held back may fail to gain on data that do repel.
    held_back = any(model.kernel.named_priors()) or any(
        not item.raw.requires_grad or (item.limits[0] > 0).any() or item.limits[1].isfinite().any()
        for item in constrained_parameters(model)
        if item.name in ("lengthscale", "log_mass")
    )
    return False if gain.upper <= chance_gain(model) and at_optimum and not held_back else None
