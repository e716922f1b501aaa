"""``torchdpp sample``: draws from a saved model, a stationary process, or a kernel over a file of features."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from torch import Generator, Tensor

import torchdpp as td
from torchdpp.cli import outputs
from torchdpp.cli.config.ensembles import build_dpp
from torchdpp.cli.config.models import family_of, process_of
from torchdpp.cli.config.settings import (
    built_if_named,
    generator_of,
    names_class,
    reader_options,
    refuse_changed,
    refuse_given,
)
from torchdpp.cli.sample.saved import load_model
from torchdpp.cli.sample.subsets import rank_next, subset_draws
from torchdpp.cli.tables import write_patterns, write_subsets
from torchdpp.data.features import Features, read_features
from torchdpp.data.patterns.windows import is_path, read_window
from torchdpp.errors import InputError
from torchdpp.finite.samplers import METHODS
from torchdpp.measures.base import Measure
from torchdpp.measures.counting import as_counting
from torchdpp.numerics.inputs import one_of, whole_number
from torchdpp.numerics.memory import require_memory
from torchdpp.plots.samples import draw_patterns, draw_subsets
from torchdpp.plots.subsets import draw_named_subsets, item_names
from torchdpp.plots.text import counted
from torchdpp.point_process.subsets import SubsetModel
from torchdpp.sampling.tolerance import checked_tolerance
from torchdpp.spatial import StationaryDPP, simulation
from torchdpp.spatial.trend import TrendDPP
from torchdpp.storage.files import as_path
from torchdpp.windows import Window, as_window

_PRODUCTS = ("samples.csv", "samples.png", "next_items.csv")
_ITEM_KEYS = ("include", "exclude", "basket")
_DRAW_KEYS = ("size", "expected_size", "method")
_NO_WINDOW = "give the window to draw in, such as 'window=[[0,1],[0,1]]'"


def run(settings: dict[str, Any]) -> None:
    count, generator = whole_number(settings["count"], "count"), generator_of(settings)
    tolerance = checked_tolerance(settings["tolerance"])
    if [settings["model"], settings["data"]["path"], process_of(settings)].count(None) != 2:
        raise InputError(
            "give one of model=, a file that torchdpp fit saved, data.path=, a file of features, "
            "and process=, a stationary model"
        )
    require_memory(64 * count, f"{count:,} draws")
    with outputs.job_locked(settings) as folder, outputs.claimed(folder, _PRODUCTS, settings):
        model = _model(settings)
        if model is None:
            _refuse_unused(settings, saved=False, subsets=False)
            _write_items(folder, *_from_features(settings, count, tolerance, generator))
        elif not isinstance(model, SubsetModel):
            _write_points(folder, *_from_process(model, settings, count, tolerance, generator))
        elif not model.measure.is_finite:
            _refuse_unused(settings, saved=True, subsets=False)
            _write_points(folder, model.simulate(count, generator=generator, tolerance=tolerance), model.measure)
        else:
            _refuse_unused(settings, saved=True, subsets=True)
            if _ranks(settings):
                print(rank_next(model, settings, folder / "next_items.csv"))
            else:
                _write_items(folder, subset_draws(model, settings, count, tolerance, generator), _items_of(model))
    print(f"Wrote {'next_items.csv' if _ranks(settings) else 'samples.csv, samples.png'} and config.yaml to {folder}")


def _ranks(settings: dict[str, Any]) -> bool:
    return settings.get("basket") is not None


def _model(settings: dict[str, Any]) -> SubsetModel | StationaryDPP | TrendDPP | None:
    group = None if settings["group"] is None else str(settings["group"])
    if settings["model"] is not None:
        return load_model(as_path(settings["model"], "model"), group, settings)
    process = process_of(settings)
    if group is not None:
        source = "data.path" if process is None else "process"
        raise InputError(f"group picks one of the models in a saved file, and does not apply to {source}")
    if process is None:
        return None
    if "families" in process:
        raise InputError("process=all ranks families in torchdpp fit; to sample, choose one, such as process=gaussian")
    family, values = family_of(process, "process")
    # Bessel's σ alone has a default.
    if missing := [name for name in ("intensity", "alpha", *family.shape_names) if name not in {*values, "sigma"}]:
        raise InputError(f"to sample, give {' and '.join(f'process.{name}' for name in missing)}")
    if (window := _window(settings)) is None:
        raise InputError(_NO_WINDOW)
    return family(dim=window.dim, **values)


def _window(settings: dict[str, Any]) -> Window | None:
    if (given := built_if_named(settings.get("window"), "window")) is None:
        return None
    return read_window(given) if is_path(given) else as_window(given)


def _refuse_unused(settings: dict[str, Any], saved: bool, subsets: bool) -> None:
    """A key that would be ignored is an error."""
    refuse = partial(refuse_changed, settings, "sample")
    refuse(["window"], "applies to a stationary model, from process= or a file")
    if not subsets:
        refuse(_ITEM_KEYS, "applies to a saved model of subsets, as torchdpp fit data=subsets makes")
        if saved:
            refuse(_DRAW_KEYS, "applies to a file of features or a model of subsets; one of points is sampled as it is")
    if _ranks(settings):
        reason = "applies to draws, but basket ranks the next item; to complete a basket by draws, use include"
        refuse([*_DRAW_KEYS, "include", "count"], reason)
    else:
        refuse(["top"], "applies to the ranking that basket asks for")


def _from_process(
    model: StationaryDPP | TrendDPP, settings: dict[str, Any], count: int, tolerance: float, generator: Generator
) -> tuple[list[Tensor], Measure]:
    # A saved model's window may be of a class that `data.window` names. `load_model` has checked the rest of `data`.
    names_window = settings["model"] is not None and names_class(settings["data"].get("window"))
    unused = (*["data"] * (not names_window), "kernel", *_ITEM_KEYS, "top", "size", "expected_size")
    refuse_given(
        settings, "sample", unused, "does not apply to a stationary model, which takes window, method and tolerance"
    )
    method: Any = one_of(settings["method"], "for a stationary model, method", ("auto", *simulation.METHODS))
    if settings.get("window") is None and model.window is None:
        raise InputError(f"this model was saved without a window; {_NO_WINDOW}")
    window = model.checked_window(_window(settings))
    draws = model.sample_points(
        count, window, "periodic" if method == "auto" else method, generator, tolerance=tolerance
    )
    return draws, td.UniformMeasure(window)


def _from_features(
    settings: dict[str, Any], count: int, tolerance: float, generator: Generator
) -> tuple[list[Tensor], Features]:
    method: Any = one_of(settings["method"], "method", METHODS)
    options = reader_options(settings["data"], read_features, "path")
    items = read_features(settings["data"]["path"], **options)
    # Columns that go by their position would make a header that looks like data.
    if items.columns == tuple(str(number + 1) for number in range(len(items.columns))):
        items = _with_axis_names(items)
    outputs.print_notes(items.notes)
    dpp, notes = build_dpp(settings, items.values, tolerance)
    outputs.print_notes(notes)
    return dpp.sample_indices(count, method=method, generator=generator), items


def _items_of(model: SubsetModel) -> Features:
    """A saved model's items go by their names, or else by their coordinates."""
    measure = as_counting(model.measure)
    features = measure.features.detach()
    if measure.ids is None and model.has_coordinates:
        return _with_axis_names(Features(features, ()))
    return Features(features[:, :0], (), "item", item_names(measure))


def _with_axis_names(items: Features) -> Features:
    dim = items.values.shape[1]
    return replace(items, columns=tuple("xyz"[:dim] if dim <= 3 else map(str, range(1, dim + 1))))


def _write_points(folder: Path, draws: list[Tensor], measure: Measure) -> None:
    write_patterns(folder / "samples.csv", draws, measure.dim)
    outputs.write_picture(folder / "samples.png", draw_patterns(measure, draws))
    print(_summary(draws, "point"))


def _write_items(folder: Path, draws: list[Tensor], items: Features) -> None:
    write_subsets(folder / "samples.csv", draws, items)
    figure = (
        draw_subsets(items.values, items.columns, draws) if items.columns else draw_named_subsets(items.labels, draws)
    )
    outputs.write_picture(folder / "samples.png", figure)
    print(_summary(draws, "item"))


def _summary(draws: list[Tensor], noun: str) -> str:
    sizes = [len(draw) for draw in draws]
    least, most = min(sizes), max(sizes)
    span = f"{most:,}" if least == most else f"{least:,} to {most:,}"
    text = f"{counted(len(sizes), 'draw')} of {span} {noun}{'s' * (span != '1')}"
    if least < most:
        text += f", {sum(sizes) / len(sizes):,.2f} on average"
    if empty := sizes.count(0):
        text += f"\nEmpty draws: {empty:,}. They have no rows in samples.csv, so their numbers are skipped there"
    return text
