"""From the config groups ``kernel``, ``measure`` and ``inducing`` to a model."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from hydra.errors import InstantiationException
from hydra.utils import instantiate

from torchdpp.errors import InputError
from torchdpp.kernels.parameters import constrained_parameters
from torchdpp.kernels.structure import check_kernel
from torchdpp.measures.base import ContinuousMeasure
from torchdpp.measures.gaussian import GaussianMeasure
from torchdpp.measures.uniform import UniformMeasure
from torchdpp.numerics.inputs import as_real, flag, one_of, positive_number
from torchdpp.variational.model import VariationalDPP
from torchdpp.windows import BoxWindow

# Keys that set a parameter, where all others go to the kernel's constructor.
_KERNEL_PARAMETERS = ("lengthscale", "alpha")


def build_model(settings: dict[str, Any], window: BoxWindow) -> VariationalDPP:
    """The model, with each parameter that the config gives held fixed at that value."""
    for group, names in (("kernel", ("low_rank", "embedding")), ("measure", ("counting",))):
        if (name := settings[group].get("name")) in names:
            raise InputError(f"{group}={name} is for subsets of a catalogue, and needs data=subsets")
    kernel = build_kernel(dict(settings["kernel"]), window.dim)
    measure, inducing = _measure(settings["measure"], window), settings["inducing"]
    return VariationalDPP(kernel, measure, inducing["points"], block_size=inducing.get("block_size"))


def build_kernel(settings: dict[str, Any], dim: int) -> Kernel:
    if "_target_" not in settings and "name" in settings:
        raise InputError(f"kernel={settings['name']} is for sampling from a file of features, and cannot be fitted")
    held = {name: value for name in _KERNEL_PARAMETERS if (value := settings.pop(name, None)) is not None}
    if flag(settings.pop("anisotropic", False), "kernel.anisotropic") or isinstance(held.get("lengthscale"), list):
        settings["ard_num_dims"] = dim
    try:
        kernel = instantiate(settings, _convert_="all")
    except InstantiationException as error:
        raise InputError(f"cannot build the kernel: {' '.join(str(error.__cause__ or error).split())}") from error
    check_kernel(kernel, dim)
    parameters = {item.name: item for item in constrained_parameters(kernel.double())}
    for name, value in held.items():
        if name not in parameters:
            raise InputError(f"kernel.{name} is set, but a {type(kernel).__name__} has no such parameter")
        values = _per_axis(value, f"kernel.{name}", parameters[name].raw.numel())
        if not (values > 0).all():
            raise InputError(f"kernel.{name} must be positive, not {value}")
        parameters[name].assign(values)
        parameters[name].raw.requires_grad_(False)
    return kernel


def _measure(settings: dict[str, Any], window: BoxWindow) -> ContinuousMeasure:
    mass = 1.0 if settings["mass"] is None else positive_number(settings["mass"], "measure.mass")
    measure: ContinuousMeasure = UniformMeasure(window, mass)
    if one_of(settings["name"], "measure.name", ("uniform", "gaussian")) == "gaussian":
        loc, scale = settings.get("loc"), settings.get("scale")
        measure = GaussianMeasure(
            measure.center if loc is None else _per_axis(loc, "measure.loc", window.dim),
            window.sides if scale is None else _per_axis(scale, "measure.scale", window.dim),
            mass,
        )
        measure.loc.requires_grad_(loc is None)
        measure.log_scale.requires_grad_(scale is None)
    measure.log_mass.requires_grad_(settings["mass"] is None)
    return measure


def _per_axis(value: Any, name: str, count: int) -> torch.Tensor:
    values = as_real(value, name)
    if values.shape not in ((), (1,), (count,)):
        raise InputError(f"{name} must be one number{f' or a list of {count}' if count > 1 else ''}, not {value}")
    return values.expand(count)
