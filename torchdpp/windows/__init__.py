"""Regions in which point patterns are observed. Each kind is imported here, so that a saved model finds it."""

from torchdpp.windows.base import Window
from torchdpp.windows.box import BoxWindow
from torchdpp.windows.inputs import WindowLike, as_window, plain_window, union
from torchdpp.windows.mask import MaskWindow
from torchdpp.windows.polygon import PolygonWindow

__all__ = ["BoxWindow", "MaskWindow", "PolygonWindow", "Window", "WindowLike", "as_window", "plain_window", "union"]
