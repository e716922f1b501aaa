import numpy as np
import pytest
import torch
from omegaconf import OmegaConf

import torchdpp as td


@pytest.mark.parametrize("wrap", [list, np.array, torch.tensor, OmegaConf.create, td.BoxWindow])
def test_any_container_makes_the_same_window(wrap):
    window = td.BoxWindow(wrap([[0, 56], [2, 40]]))
    assert (window.bounds, window.dim, window.volume) == (((0, 56), (2, 40)), 2, 56 * 38)


def test_map_coordinates_keep_their_digits():
    assert td.BoxWindow([(5e6 + 0.1, 5e6 + 0.4)]).volume == pytest.approx(0.3, rel=1e-8)


@pytest.mark.parametrize(
    ("bounds", "cause"),
    [
        ([(1, 0)], "lower below upper"),
        ([(0, 0)], "lower below upper"),
        ([0, 1, 0, 1], "pair for each"),
        ([(0, 1)] * 4, "1 to 3 axes"),
        ([], "pair for each"),
        ([(0, float("inf"))], "finite"),
        ([("a", "b")], "numbers"),
        ([(0, 1), (0,)], "equal length"),
    ],
)
def test_bad_bounds(bounds, cause):
    with pytest.raises(ValueError, match=cause):
        td.BoxWindow(bounds)


def test_the_edge_is_inside_up_to_the_points_rounding():
    window = td.BoxWindow([(0, 0.1)])
    assert window.contains(torch.tensor([0.0, 0.1, 0.1001, -1e-9])).tolist() == [True, True, False, False]
    assert window.contains([0.1, 0.1 + 1e-9]).tolist() == [True, False]


def test_the_estimated_window_is_unbiased():
    samples = np.random.default_rng(0).uniform(2, 5, (1500, 6, 1))
    assert np.mean([td.BoxWindow.around(points).bounds[0] for points in samples], 0) == pytest.approx([2, 5], abs=0.04)
