"""Kernels as plain descriptions. A name in a file only ever selects from the tables here."""

from typing import Any

import torch
from gpytorch import constraints, kernels, priors
from gpytorch.kernels import Kernel

from torchdpp.kernels.embedding import EmbeddingKernel
from torchdpp.kernels.parameters import constrained_parameters
from torchdpp.numerics.compat import has_transform, transform_of
from torchdpp.storage.networks import build_network, describe_network, layout

# Each class, with the constructor arguments that it keeps as attributes.
_KERNELS: dict[str, tuple[type[Kernel], tuple[str, ...]]] = {
    "additive": (kernels.AdditiveKernel, ()),
    "constant": (kernels.ConstantKernel, ()),
    "cosine": (kernels.CosineKernel, ()),
    "embedding": (EmbeddingKernel, ()),
    "linear": (kernels.LinearKernel, ("ard_num_dims",)),
    "matern": (kernels.MaternKernel, ("nu", "ard_num_dims")),
    "periodic": (kernels.PeriodicKernel, ("ard_num_dims",)),
    "piecewise_polynomial": (kernels.PiecewisePolynomialKernel, ("q", "ard_num_dims")),
    "polynomial": (kernels.PolynomialKernel, ("power",)),
    "product": (kernels.ProductKernel, ()),
    "rbf": (kernels.RBFKernel, ("ard_num_dims",)),
    "rq": (kernels.RQKernel, ("ard_num_dims",)),
    "scale": (kernels.ScaleKernel, ()),
    "spectral_mixture": (kernels.SpectralMixtureKernel, ("num_mixtures", "ard_num_dims")),
}
_CONSTRAINTS = {
    "greater_than": (constraints.GreaterThan, ("lower_bound",)),
    "interval": (constraints.Interval, ("lower_bound", "upper_bound")),
    "less_than": (constraints.LessThan, ("upper_bound",)),
    "positive": (constraints.Positive, ()),
}
_PRIORS = {
    "gamma": (priors.GammaPrior, ("concentration", "rate")),
    "half_cauchy": (priors.HalfCauchyPrior, ("scale",)),
    "half_normal": (priors.HalfNormalPrior, ("scale",)),
    "log_normal": (priors.LogNormalPrior, ("loc", "scale")),
    "normal": (priors.NormalPrior, ("loc", "scale")),
    "uniform": (priors.UniformPrior, ("low", "high")),
}
_TRANSFORMS: dict[str, dict[str, Any]] = {
    "default": {},
    "exp": {"transform": torch.exp, "inv_transform": torch.log},
    "none": {"transform": None},
}


class _UnknownError(Exception):
    """A part of the kernel is in none of the tables."""


def describe_kernel(kernel: Kernel) -> dict[str, Any]:
    """A description from which `build_kernel` makes the same kernel, or else just the class's name."""
    try:
        description = _describe(kernel)
        # Shared parameters, added buffers and unusual priors show as a different state.
        if _layout(build_kernel(description)) == _layout(kernel):
            return description
    except _UnknownError:
        pass
    return {"type": "custom", "name": type(kernel).__name__}


def build_kernel(description: dict[str, Any]) -> Kernel:
    """A float64 kernel of the described structure, with its parameters yet to be loaded."""
    cls, arguments = _look_up(_KERNELS, description)
    for name, prior in description["priors"].items():
        prior_class, values = _look_up(_PRIORS, prior)
        arguments[f"{name}_prior"] = prior_class(*values.values())
    network = [build_network(description["network"])] if cls is EmbeddingKernel else []
    kernel = cls(*network, *map(build_kernel, description["parts"]), **arguments)
    active = description["active_dims"]
    kernel.active_dims = None if active is None else torch.tensor(active, dtype=torch.long)
    for name, constraint in description["constraints"].items():
        constraint_class, bounds = _look_up(_CONSTRAINTS, constraint)
        kernel.register_constraint(f"raw_{name}", constraint_class(**bounds, **_TRANSFORMS[constraint["transform"]]))
    return kernel.double()


@torch.no_grad()
def misread_priors(kernel: Kernel) -> list[str]:
    """The priors that the described kernel would put on a parameter, where this one has them on a function of it."""
    if not list(kernel.named_priors()) or (description := describe_kernel(kernel))["type"] == "custom":
        return []
    twin = build_kernel(description)
    twin.load_state_dict(kernel.state_dict())
    usual = {name: read(owner) for name, owner, _, read, _ in twin.named_priors()}
    found = {name: read(owner).to(usual[name]) for name, owner, _, read, _ in kernel.named_priors()}
    return [
        name for name, value in found.items() if value.shape != usual[name].shape or not value.allclose(usual[name])
    ]


def _describe(kernel: Kernel) -> dict[str, Any]:
    description = _entry(_KERNELS, kernel)
    parts = [kernel.base_kernel] if description["type"] in ("scale", "embedding") else getattr(kernel, "kernels", [])
    if description["type"] == "embedding":
        description["network"] = describe_network(kernel.network)
        if description["network"] is None:
            raise _UnknownError
    own = [item for item in constrained_parameters(kernel) if item.owner is kernel]
    rules = {item.name: getattr(kernel, f"raw_{item.name}_constraint", None) for item in own}
    beliefs = {item.name: getattr(kernel, f"{item.name}_prior", None) for item in own}
    return description | {
        "parts": [_describe(part) for part in parts],
        "active_dims": None if kernel.active_dims is None else kernel.active_dims.tolist(),
        "constraints": {
            name: _entry(_CONSTRAINTS, rule) | {"transform": _transform_name(rule)} for name, rule in rules.items()
        },
        "priors": {name: _entry(_PRIORS, prior) for name, prior in beliefs.items() if prior is not None},
    }


def _entry(table: dict[str, Any], part: Any) -> dict[str, Any]:
    if not isinstance(part, constraints.Interval) and has_transform(part):
        raise _UnknownError
    for name, (cls, arguments) in table.items():
        if type(part) is cls:
            values = {key: getattr(part, key) for key in arguments}
            return {"type": name, "arguments": {key: _plain(value) for key, value in values.items()}}
    raise _UnknownError


def _look_up(table: dict[str, Any], entry: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    cls, arguments = table[entry["type"]]
    values = {key: entry["arguments"][key] for key in arguments}
    if table is not _KERNELS:
        values = {key: torch.tensor(value, dtype=torch.float64) for key, value in values.items()}
    return cls, {key: value for key, value in values.items() if value is not None}


def _transform_name(constraint: Any) -> str:
    transform = transform_of(constraint)
    if transform is None:
        return "none"
    if transform is torch.exp:
        return "exp"
    if type(constraint) is constraints.Interval:
        default = transform is torch.sigmoid
    else:
        default = type(transform) is torch.nn.Softplus and (transform.beta, transform.threshold) == (1, 20)
    if not default:
        raise _UnknownError
    return "default"


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _layout(kernel: Kernel) -> tuple[Any, ...]:
    return *layout(kernel), sorted(name for name, *_ in kernel.named_priors())
