"""From the config group ``kernel`` and a table of features to a finite DPP."""

from typing import Any

import torch
from gpytorch.kernels import Kernel, LinearKernel
from torch import Tensor

from torchdpp.cli.config.kernels import build_kernel
from torchdpp.cli.config.settings import notes_on_unread, overridden, without
from torchdpp.errors import GapError, InputError, MemoryLimitError
from torchdpp.finite.base import FiniteDPP
from torchdpp.finite.distributions import LEnsemble
from torchdpp.kernels.lengthscale import default_lengthscale
from torchdpp.nn.similarity import unit_rows
from torchdpp.numerics.inputs import one_of, positive_number, whole_number
from torchdpp.numerics.memory import affordable_floats


@torch.no_grad()
def build_dpp(
    settings: dict[str, Any], features: Tensor, tolerance: float, quality: Tensor | None = None
) -> tuple[FiniteDPP, list[str]]:
    """The DPP, and sentences on what was chosen for it. ``quality`` (N,) multiplies the kernel on both sides."""
    wanted, mean = wanted_size(settings)
    target = wanted if mean is None else mean
    if target is not None and target > len(features):
        raise InputError(f"a draw cannot have {target:g} items, as the file has {len(features):,}")
    kernel = settings["kernel"]
    if "_target_" not in kernel:
        name, notes = inner_product_name(kernel)
        ensemble = _by_inner_products(features, name, quality, tolerance)
    else:
        module, notes = kernel_for_features(kernel, features, target)
        ensemble = LEnsemble.from_kernel(module, features, None if quality is None else quality.log(), tolerance)
    notes += notes_on_tolerance(ensemble.tolerance, mean)
    try:
        if wanted is not None:
            return ensemble.with_size(wanted), notes
        return (ensemble if target is None else ensemble.with_expected_size(target)), notes
    except (GapError, MemoryLimitError):
        raise
    except InputError as error:
        remedy = "a shorter kernel.lengthscale" if "_target_" in kernel else "kernel=gaussian"
        remedy += "" if quality is None else " or a score_weight nearer 0"
        raise InputError(f"{error}; ask for fewer items, or try {remedy}") from None


def notes_on_tolerance(tolerance: float, expected_size: float | None) -> list[str]:
    """A sentence on how near the draws are to the DPP, unless they are exact."""
    if not tolerance:
        return []
    note = f"On this many items, a draw is not exact: its law is within a total variation of {tolerance:g}."
    return [note if expected_size is None else f"{note} The mean size is met to about 1%."]


def wanted_size(settings: dict[str, Any]) -> tuple[int | None, float | None]:
    """The size of every draw and their mean size, of which at most one is given."""
    size, mean = settings["size"], settings["expected_size"]
    if size is not None and mean is not None:
        raise InputError("size fixes the size of every draw and expected_size their mean; choose one")
    return (
        None if size is None else whole_number(size, "size", minimum=0),
        None if mean is None else positive_number(mean, "expected_size"),
    )


def inner_product_name(kernel: dict[str, Any]) -> tuple[str, list[str]]:
    """Which kernel a config without a ``_target_`` names, and notes on ignored keys."""
    return one_of(kernel.get("name"), "kernel.name", ("linear", "cosine")), notes_on_unread(kernel, "kernel", ["name"])


def kernel_for_features(kernel: dict[str, Any], features: Tensor, size: float | None) -> tuple[Kernel, list[str]]:
    """The config's GPyTorch kernel, and notes, as on a lengthscale that was chosen to suit subsets of this size."""
    # A _target_ that is added to select's default kernel takes its place.
    if kernel.get("name") == "cosine" and "kernel.name" not in overridden():
        kernel = without(kernel, "name")
    module, notes = build_kernel(kernel, features.shape[1])
    if kernel.get("lengthscale", "") is not None or not any(
        getattr(part, "has_lengthscale", False) for part in module.modules()
    ):
        return module, notes
    anisotropic, parts = kernel.get("anisotropic", False), max(size or 2, 2)
    # Rounded, so that the note gives the very value.
    values = [float(f"{value:.4g}") for value in default_lengthscale(features, parts, anisotropic).reshape(-1).tolist()]
    reason = "the median distance between items" if parts == 2 else f"within which 1 pair of items in {parts:g} lies"
    lengthscale, note = values if anisotropic else values[0], f"Took kernel.lengthscale={values[0]:g}, {reason}."
    if anisotropic:
        note = f"Took a lengthscale for each feature, {reason} once each is in its standard deviations."
    return build_kernel(kernel | {"lengthscale": lengthscale}, features.shape[1])[0], [*notes, note]


def _by_inner_products(features: Tensor, name: str, quality: Tensor | None, tolerance: float) -> LEnsemble:
    """Exact, unless copies of the features would pass the memory limit."""
    if name == "cosine" and len(zeros := (~features.any(dim=1)).nonzero()):
        raise InputError(
            f"the item of index {int(zeros[0])} has only zeros, and so no cosine; remove it, or use kernel=linear"
        )
    if 4 * features.numel() > affordable_floats():
        kernel = None if name == "cosine" else LinearKernel().double().initialize(variance=torch.ones(()).double())
        return LEnsemble.from_kernel(kernel, features, None if quality is None else quality.log(), tolerance)
    features = unit_rows(features) if name == "cosine" else features
    return LEnsemble.from_features(features if quality is None else features * quality[:, None])
