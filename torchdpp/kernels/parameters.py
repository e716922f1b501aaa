"""Reading and setting parameters through GPyTorch's constraints."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdpp.errors import InputError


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

    @property
    def limits(self) -> tuple[Tensor, Tensor]:
        """The interval that the constraint and the support of a prior both allow."""
        lower, upper = self.raw.new_tensor([-torch.inf, torch.inf])
        for rule in (self.constraint, getattr(getattr(self.owner, f"{self.name}_prior", None), "support", None)):
            lower = lower.maximum(torch.as_tensor(getattr(rule, "lower_bound", lower)).to(lower))
            upper = upper.minimum(torch.as_tensor(getattr(rule, "upper_bound", upper)).to(upper))
        return lower, upper

    @torch.no_grad()
    def assign(self, value: Tensor) -> None:
        """Set the value, or the nearest within its limits, with all of float64's digits."""
        value, (lower, upper) = value.to(self.raw).expand_as(self.raw), self.limits
        # On the boundary itself the raw value is infinite.
        room = 0.01 * torch.where((upper - lower).isfinite(), upper - lower, lower.abs().minimum(upper.abs()))
        value = torch.where(value <= lower, lower + room, torch.where(value >= upper, upper - room, value))
        self.raw.copy_(value if self.constraint is None else self.constraint.inverse_transform(value))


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
    total: Tensor | float = 0.0
    for name, owner, prior, read, _ in kernel.named_priors():
        try:
            total = total + prior.log_prob(read(owner)).sum()
        except ValueError as error:
            raise InputError(f"the kernel's {name} rules out {read(owner).squeeze().tolist()}") from error
    return total
