"""Draws of a stationary model, from ``process=...`` or from a saved file."""

from typing import Any

from torchdpp.cli.spatial_settings import family_of, refuse_given
from torchdpp.cli.subset_queries import Draw
from torchdpp.errors import InputError
from torchdpp.numerics.inputs import one_of
from torchdpp.spatial.base import StationaryDPP
from torchdpp.spatial.simulation import METHODS, model_window
from torchdpp.windows import BoxWindow

_UNUSED = ("data", "kernel", "include", "exclude", "basket", "top", "size", "expected_size")
_NO_WINDOW = "give the box to draw in, such as 'window=[[0,1],[0,1]]'"


def build_process(settings: dict[str, Any]) -> StationaryDPP:
    if "families" in settings["process"]:
        raise InputError("process=all ranks families in torchdpp fit; to sample, choose one, such as process=gaussian")
    if settings["group"] is not None:
        raise InputError("group picks one of the models in a saved file, and does not apply to process")
    family, values = family_of(settings["process"], "process")
    # Bessel's σ alone has a default.
    if missing := [name for name in ("intensity", "alpha", *family.shape_names) if name not in {*values, "sigma"}]:
        raise InputError(f"to sample, give {' and '.join(f'process.{name}' for name in missing)}")
    if settings.get("window") is None:
        raise InputError(_NO_WINDOW)
    return family(dim=BoxWindow(settings["window"]).dim, **values)


def process_draws(model: StationaryDPP, settings: dict[str, Any]) -> tuple[Draw, BoxWindow]:
    """How to draw, and in which window."""
    refuse_given(settings, "sample", _UNUSED, "does not apply to a stationary model, which takes window and method")
    refuse_given(settings, "sample", ("tolerance",), "does not apply: a stationary model's whole spectrum is drawn")
    method = one_of(settings["method"], "for a stationary model, method", ("auto", *METHODS))
    given = model.window if settings.get("window") is None else settings["window"]
    if given is None:
        raise InputError(f"this model was saved without a window; {_NO_WINDOW}")
    window, method = model_window(model, given), "periodic" if method == "auto" else method
    return lambda count, generator: model.sample_points(count, window, method, generator), window
