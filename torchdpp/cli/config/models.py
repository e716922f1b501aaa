"""From the config groups ``kernel``, ``measure``, ``inducing`` and ``process`` to a model."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import ScaleKernel
from torch import Tensor, nn

from torchdpp.baskets.mixture import MixtureDPP
from torchdpp.baskets.nonsymmetric import NonsymmetricDPP
from torchdpp.cli.config.kernels import (
    build_kernel,
    build_network,
    build_similarity,
    per_axis,
    widths_of,
    without_defaults,
)
from torchdpp.cli.config.settings import built, names_class, notes_on_unread, overridden, without
from torchdpp.data.baskets.reader import Subsets, basket_error
from torchdpp.data.patterns.rasters import read_raster
from torchdpp.data.tables.cells import listed
from torchdpp.data.tables.names import matches
from torchdpp.errors import InputError
from torchdpp.measures.base import Measure
from torchdpp.measures.counting import CountingMeasure
from torchdpp.measures.gaussian import GaussianMeasure
from torchdpp.measures.trend import TrendMeasure
from torchdpp.measures.uniform import UniformMeasure
from torchdpp.numerics.inputs import flag, one_of, positive_number, whole_number
from torchdpp.numerics.memory import require_memory
from torchdpp.point_process.subsets import SubsetModel
from torchdpp.sampling.randomness import torch_generator
from torchdpp.spatial import StationaryDPP
from torchdpp.spatial.families import FAMILIES
from torchdpp.variational.low_rank import LowRankDPP
from torchdpp.variational.model import VariationalDPP
from torchdpp.variational.solvers import Solver
from torchdpp.windows import Window

INDUCING_KEYS = ("points", "refine", "max_inducing", "block_size")
FREE_EMBEDDINGS = ("low_rank", "nonsymmetric")
_COUNTING_KEYS = ("name", "quality", "hidden")
_TREND_KEYS = ("name", "mass", "covariates", "trend")
_DEFAULT_RANK = 30
_MOST_EXACT = 2000
# What a module takes however few its items, in floats.
_MODEL_FLOATS = 2000


def build_model(
    settings: dict[str, Any], window: Window, columns: Sequence[str] = ()
) -> tuple[VariationalDPP, list[str]]:
    """A model in which every parameter that the config gives a value is held fixed, and notes on ignored keys.

    ``columns`` are the names that the coordinates have in the data.
    """
    for group, names in (("kernel", (*FREE_EMBEDDINGS, "embedding")), ("measure", ("counting",))):
        if (name := settings[group].get("name")) in names:
            raise InputError(f"{group}={name} is for subsets of a catalog, and needs data=subsets")
    kernel, notes = build_kernel(settings["kernel"], window.dim)
    measure, inducing = _measure(settings["measure"], window, columns), settings["inducing"]
    if not names_class(settings["measure"]):
        known = _TREND_KEYS if settings["measure"]["name"] == "trend" else ("name", *measure.parameter_names)
        notes += notes_on_unread(settings["measure"], "measure", known)
    return VariationalDPP(kernel, measure, _solver(inducing), block_size=inducing.get("block_size")), notes


def _measure(section: dict[str, Any], window: Window, columns: Sequence[str]) -> Measure:
    given = {key: value for key, value in without(section, "name").items() if value is not None}
    mass = positive_number(given.get("mass", 1.0), "measure.mass")
    if names_class(section):
        measure = _own(given, "measure", Measure, window=window, mass=mass)
    elif one_of(section["name"], "measure.name", ("uniform", "gaussian", "trend")) == "uniform":
        measure = UniformMeasure(window, mass)
    elif section["name"] == "trend":
        held = _held_coefficients(given)
        covariates = _covariates(given.get("covariates"), columns, window.dim)
        measure = TrendMeasure(window, covariates, mass, coefficients=held, fixed=held)
    else:
        starts = {"loc": window.center, "scale": window.sides}
        loc, scale = (per_axis(given.get(key, start), f"measure.{key}", window.dim) for key, start in starts.items())
        measure = GaussianMeasure(loc, scale, mass)
    for name in given.keys() & measure.parameter_names:
        measure.raw_parameter(name)[0].requires_grad_(False)
    return measure


def _held_coefficients(section: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(held := section.get("trend") or {}, dict):
        raise InputError("measure.trend holds one coefficient at a time, as in measure.trend.x=0.1")
    return {str(name): value for name, value in held.items() if value is not None}


def _covariates(value: Any, columns: Sequence[str], dim: int) -> dict[str, Any]:
    """Each is a coordinate or a raster's file. In a list, they are named as typed, or by the file's stem."""
    axes = list("xyz"[:dim])
    if value is None:
        value = list(columns if columns and set(columns) <= set("xyz") else axes)
    named = value if isinstance(value, dict) else {}
    covariates: dict[str, Any] = {}
    covariate: Any
    for position, text in enumerate(map(str, named.values() or (value if isinstance(value, list) else [value]))):
        if found := matches(text, columns) or matches(text, axes):
            name, covariate = text, axes[found[0]]
        elif Path(text).suffix or Path(text).is_file():
            name, covariate = Path(text).name.partition(".")[0], read_raster(text)
        else:
            raise InputError(
                f"the covariate {text!r} is missing: one needs a value all over the window, and not only at the "
                f"points, so it is a coordinate ({listed(list(dict.fromkeys([*columns, *axes])))}) or a raster's file"
            )
        if (name := str(list(named)[position]) if named else name) in covariates:
            raise InputError(f"measure.covariates has two named {name!r}")
        covariates[name] = covariate
    return covariates


def _solver(section: dict[str, Any]) -> Any:
    """The model's argument ``inducing``."""
    return _own(without(section, *INDUCING_KEYS), "solver", Solver) if names_class(section) else section["points"]


def _own(section: dict[str, Any], name: str, interface: type, **offered: Any) -> Any:
    if not isinstance(made := built(section, name, **offered), interface):
        raise InputError(f"the {name} must be a td.{interface.__name__}, not a {type(made).__name__}")
    return made


def build_subset_model(settings: dict[str, Any], subsets: Subsets) -> tuple[SubsetModel, list[str]]:
    """The model, and sentences on what was chosen for it. ``settings`` is amended to name a kernel so chosen."""
    measure, kernel = settings["measure"], settings["kernel"]
    # The groups' defaults are those for points, and here stand for "not chosen".
    if measure["name"] not in ("counting", "uniform") or measure.get("mass") is not None:
        raise InputError("subsets take measure=counting, which has no mass; set measure.quality or kernel.outputscale")
    own = without(measure, "mass") if names_class(measure) else {}
    unread = [] if own else notes_on_unread(measure, "measure", _COUNTING_KEYS)
    quality = one_of(measure.get("quality", "none"), "measure.quality", ("none", "item", "features"))
    if measure.get("hidden") and quality != "features":
        raise InputError("measure.hidden applies to measure.quality=features")
    settings["measure"] = own | {"name": "counting", "quality": quality, "hidden": measure.get("hidden", [])}
    seed = whole_number(settings["seed"], "seed", minimum=0)
    if kernel.get("name") in FREE_EMBEDDINGS or subsets.features is None:
        model, notes = _free_embeddings(settings, subsets, seed)
    elif key := next((key for key in ("rank", "components") if kernel.get(key) is not None), None):
        raise InputError(f"kernel.{key} applies to kernel=low_rank or nonsymmetric, which do not use the features")
    else:
        _refuse_twins(subsets, subsets.features)
        model, notes = _on_features(settings, subsets, subsets.features, torch_generator(seed))
    return model, unread + notes


def _free_embeddings(settings: dict[str, Any], subsets: Subsets, seed: int) -> tuple[SubsetModel, list[str]]:
    kernel, notes = settings["kernel"], list[str]()
    chosen = without_defaults(without(kernel, "rank", "components", "outputscale"))
    name = "nonsymmetric" if kernel.get("name") == "nonsymmetric" else "low_rank"
    if kernel.get("name") == name:
        own = ("skew_rank", "never_empty") if name == "nonsymmetric" else ()
        notes += notes_on_unread(chosen, "kernel", ("name", "rank", *own, "components"))
    elif chosen or "kernel" in overridden():
        whole = not chosen or chosen.keys() & {"name", "_target_"}
        cause = "this kernel" if whole else f"kernel.{min(chosen)} is for a kernel that"
        raise InputError(f"{cause} needs the items' features; set data.features, or use kernel=low_rank")
    unused = {
        "measure.quality": settings["measure"]["quality"] != "none",
        "kernel.outputscale": kernel.get("outputscale") is not None,
        "measure._target_": names_class(settings["measure"]),
        "inducing": settings["inducing"]["points"] not in ("auto", "exact") or names_class(settings["inducing"]),
        "inducing.block_size": settings["inducing"].get("block_size") is not None,
    }
    if key := next((key for key, is_set in unused.items() if is_set), None):
        raise InputError(
            f"{key} applies to a kernel on data.features; low-rank embeddings carry each item's quality, "
            "and their normalizer is exact"
        )
    if subsets.features is not None:
        notes.append(f"kernel={name} takes only the list of items from data.features, and not their features.")
    count = 1 if kernel.get("components") is None else whole_number(kernel["components"], "kernel.components")
    options, remarks = (_nonsymmetric if name == "nonsymmetric" else _low_rank)(kernel, subsets)
    settings["kernel"] = {"name": name, **options, "components": count}
    if count > 1:
        width = 1 + options["rank"] + 2 * options.get("skew_rank", 0)
        require_memory(count * (4 * len(subsets.ids) * width + _MODEL_FLOATS), f"a mixture of {count:,} models")
    family = NonsymmetricDPP if name == "nonsymmetric" else LowRankDPP
    models = [family(subsets.ids, **options, seed=seed + index) for index in range(count)]
    return MixtureDPP(models) if count > 1 else models[0], notes + remarks


def _nonsymmetric(kernel: dict[str, Any], subsets: Subsets) -> tuple[dict[str, Any], list[str]]:
    """The model's arguments, and notes on those that were chosen for it."""
    options = {key: whole_number(kernel[key], f"kernel.{key}", minimum=0) for key in ("rank", "skew_rank")}
    empty = [index for index, basket in enumerate(subsets.realizations) if not len(basket)]
    if kernel["never_empty"] is None:
        note = "Took kernel.never_empty=true, since no basket is empty: the model will never draw an empty one."
        return options | {"never_empty": not empty}, [] if empty else [note]
    if flag(kernel["never_empty"], "kernel.never_empty") and empty:
        more = f" ({len(empty):,} baskets are)" if len(empty) > 1 else ""
        raise basket_error(
            subsets, empty[0], f"is empty{more}, which kernel.never_empty=true rules out; drop it, or set that to false"
        )
    return options | {"never_empty": kernel["never_empty"]}, []


def _low_rank(kernel: dict[str, Any], subsets: Subsets) -> tuple[dict[str, Any], list[str]]:
    sizes, notes = [len(basket) for basket in subsets.realizations], []
    if kernel["rank"] is None:
        rank = min(max(_DEFAULT_RANK, *sizes), len(subsets.ids))
        notes.append(f"Took kernel=low_rank with kernel.rank={rank}.")
    elif (rank := whole_number(kernel["rank"], "kernel.rank")) < max(sizes):
        large = [index for index, size in enumerate(sizes) if size > rank]
        more = f" ({len(large):,} baskets do)" if len(large) > 1 else ""
        raise basket_error(
            subsets,
            large[0],
            f"holds {sizes[large[0]]:,} items, more than the rank of {rank:,}{more}, and so has likelihood zero; "
            f"set kernel.rank to at least {max(sizes)}",
        )
    return {"rank": rank}, notes


def _refuse_twins(subsets: Subsets, features: Tensor) -> None:
    """No kernel tells apart two items with the same features, so no draw has both."""
    items = torch.cat(subsets.realizations)
    owners = torch.repeat_interleave(torch.tensor([len(basket) for basket in subsets.realizations]))
    used, inverse = items.unique(return_inverse=True)
    # NumPy sorts rows and numbers far faster than PyTorch sorts rows.
    kinds = np.unique(features[used].numpy(), axis=0, return_inverse=True)[1].ravel()[inverse.numpy()]
    pairs = owners.numpy() * len(used) + kinds
    if len(repeats := np.setdiff1d(np.arange(len(pairs)), np.unique(pairs, return_index=True)[1], assume_unique=True)):
        later = int(repeats[0])
        first, second = (subsets.ids[int(items[at])] for at in (int((pairs == pairs[later]).argmax()), later))
        raise basket_error(
            subsets,
            int(owners[later]),
            f"holds items {first!r} and {second!r}, whose features are equal, and so has likelihood zero; "
            "add a feature that tells them apart, or use kernel=low_rank",
        )


def _on_features(
    settings: dict[str, Any], subsets: Subsets, features: Tensor, generator: torch.Generator
) -> tuple[VariationalDPP, list[str]]:
    kernel, notes = build_similarity(without(settings["kernel"], "rank", "outputscale"), features, generator)
    quality, scale = settings["measure"]["quality"], settings["kernel"].get("outputscale")
    # A quality for each item leaves a scale nothing to do.
    if quality != "item" or scale is not None:
        kernel = ScaleKernel(kernel).double()
    if scale is not None:
        kernel.outputscale = features.new_tensor(positive_number(scale, "kernel.outputscale"))
        kernel.raw_outputscale.requires_grad_(False)
    log_quality: Any = None
    if quality == "item":
        log_quality = nn.Parameter(features.new_zeros(len(features)))
    elif quality == "features":
        widths = [*widths_of(settings["measure"]["hidden"], "measure.hidden"), 1]
        log_quality = build_network(features, widths, "tanh", generator, bias=scale is not None)
        # All items start equal.
        nn.init.zeros_(log_quality[-1].weight)
    inducing, block_size = _solver(settings["inducing"]), settings["inducing"].get("block_size")
    wants_points = block_size is not None or settings["optimizer"]["name"] == "stochastic"
    if inducing == "auto" and not wants_points and len(features) <= _MOST_EXACT:
        inducing = "exact"
    arguments = {"features": features, "log_quality": log_quality, "ids": subsets.ids}
    own = without(settings["measure"], *_COUNTING_KEYS)
    measure = _own(own, "measure", Measure, **arguments) if own else CountingMeasure(**arguments)
    return VariationalDPP(kernel, measure, inducing, block_size=block_size), notes


def process_of(settings: dict[str, Any]) -> dict[str, Any] | None:
    """The ``process`` section, if one was chosen. Configs from before it existed lack the key."""
    process = settings.get("process")
    if not isinstance(process, dict | None):
        raise InputError(f"process must be a section with a family, as process=gaussian gives, not {process!r}")
    if process is not None and settings["data"].get("kind", "points") != "points":
        raise InputError("process chooses a model of point patterns, and does not apply to subsets")
    return process


def trend_of(
    settings: dict[str, Any], columns: Sequence[str], dim: int
) -> tuple[dict[str, Any] | None, dict[str, Any]]:
    """For a stationary family: the covariates that ``measure=trend`` names, and the coefficients that it holds."""
    section = settings["measure"]
    if names_class(section) or section["name"] not in ("uniform", "trend"):
        raise InputError("this measure applies to the variational model; process takes measure=trend, or none")
    if section.get("mass") is not None:
        raise InputError("measure.mass applies to the variational model; for process, set process.intensity")
    known = _TREND_KEYS if section["name"] == "trend" else ("name", "mass")
    if unknown := without(section, *known).keys():
        raise InputError(f"there is no key measure.{min(unknown)} under measure={section['name']}")
    if section["name"] == "uniform":
        return None, {}
    held = {f"trend.{name}": value for name, value in _held_coefficients(section).items()}
    return _covariates(section.get("covariates"), columns, dim), held


def family_of(section: Any, key: str) -> tuple[type[StationaryDPP], dict[str, Any]]:
    """The class that a section, or a bare name, stands for, and the parameters that it gives a value."""
    section = section if isinstance(section, dict) else {"family": section}
    family = FAMILIES[one_of(section.get("family"), f"the family in {key}", tuple(FAMILIES))]
    values, names = without(section, "family"), ("intensity", "alpha", *family.shape_names)
    if unknown := [name for name in values if name not in names]:
        raise InputError(f"{key}: the {section['family']} family has no {unknown[0]}; it has {', '.join(names)}")
    return family, {name: value for name, value in values.items() if value is not None}
