"""The argument `windows`, which gives each pattern the window in which it was observed."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.measures.continuous import as_continuous
from torchdpp.measures.restricted import RestrictedMeasure
from torchdpp.numerics.frames import frame_geometry
from torchdpp.point_process.subsets import SubsetModel
from torchdpp.windows import Window


def checked_windows(model: SubsetModel, realizations: Sequence[Tensor], windows: Any) -> list[Window] | None:
    """One for each checked realization, which it holds, and within the model's own; or None."""
    if windows is None:
        return None
    measure = as_continuous(model.measure, "a window for each realization")
    # To iterate over a GeoDataFrame would give its columns' names.
    windows = windows if (shapes := frame_geometry(windows)) is None else shapes
    if not isinstance(windows, Iterable) or isinstance(windows, str | Mapping):
        raise InputError(f"windows must be a list with one for each realization, not a {type(windows).__name__}")
    if len(given := list(windows)) != len(realizations):
        raise InputError(f"there are {len(given)} windows for {len(realizations)} realizations; give one for each")
    checked: dict[int, Window] = {}
    for index, (window, points) in enumerate(zip(given, realizations, strict=True)):
        try:
            checked[id(window)] = checked.get(id(window)) or model.checked_window(window)
        except InputError as error:
            raise InputError(f"window {index}: {error}") from error
        RestrictedMeasure(measure, checked[id(window)])._check_one(points, f"realization {index}")
    return [checked[id(window)] for window in given]
