"""The axes that patterns are drawn in."""

from itertools import pairwise

import pytest
import torch
from matplotlib.figure import Figure

import torchdpp as td
from torchdpp.plots.patterns import draw_in


@pytest.mark.parametrize(
    "window",
    [
        [(4_512_300, 4_512_400), (6_104_200, 6_104_280)],
        [(512_300, 512_330), (6_104_200, 6_104_300)],
        [(-73.99, -73.98), (40.75, 40.76)],
        [(0, 1), (0, 5)],
    ],
)
def test_map_coordinates_are_whole_and_their_labels_stay_apart(window):
    axes = Figure(figsize=(4, 4)).subplots()
    draw_in(axes, td.UniformMeasure(window), [torch.tensor(window, dtype=torch.float64).T], "xy")
    axes.figure.draw_without_rendering()
    left, right = axes.get_xlim()
    shown = [label for label in axes.get_xticklabels() if left <= label.get_position()[0] <= right]
    assert shown and not any(a.get_window_extent().overlaps(b.get_window_extent()) for a, b in pairwise(shown))
    for label in shown:
        assert float(label.get_text().replace("\N{MINUS SIGN}", "-")) == pytest.approx(label.get_position()[0])
