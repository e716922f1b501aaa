"""Reading and setting parameters through GPyTorch's constraints."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn


class Constrained(NamedTuple):
    """A raw parameter, the module that owns it, and the constraint (or None) that gives it its meaning."""

    path: str
    owner: nn.Module
    raw: nn.Parameter
    constraint: Any

    @property
    def name(self) -> str:
        return self.path.rpartition(".")[2]

    @property
    def value(self) -> Tensor:
        return self.raw if self.constraint is None else self.constraint.transform(self.raw)

    @torch.no_grad()
    def assign(self, value: Tensor) -> None:
        """Set the value, or the nearest that the constraint allows, with all of float64's digits."""
        value = value.to(self.raw).expand_as(self.raw)
        if self.constraint is not None:
            lower, upper = self.constraint.lower_bound, self.constraint.upper_bound
            # On the boundary itself the raw value is infinite.
            room = 0.01 * torch.where((upper - lower).isfinite(), upper - lower, lower.abs().minimum(upper.abs()))
            value = torch.where(value <= lower, lower + room, torch.where(value >= upper, upper - room, value))
            value = self.constraint.inverse_transform(value)
        self.raw.copy_(value)


def constrained_parameters(module: nn.Module) -> Iterator[Constrained]:
    """Each parameter once, with paths such as ``base_kernel.lengthscale``."""
    for full_name, raw in module.named_parameters():
        prefix, dot, name = full_name.rpartition(".")
        owner = module.get_submodule(prefix)
        constraint = getattr(owner, f"{name}_constraint", None)
        if constraint is not None:
            name = name.removeprefix("raw_")
            constraint = constraint if constraint.enforced else None
        yield Constrained(prefix + dot + name, owner, raw, constraint)


def log_prior(kernel: Any) -> Tensor | float:
    """The sum of the log-densities of the priors that are registered on a kernel."""
    return sum((prior.log_prob(read(owner)).sum() for _, owner, prior, read, _ in kernel.named_priors()), 0.0)
