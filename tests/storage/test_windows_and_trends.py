"""Stored models on polygons and masks, with trends. The file under format-2 is never written again."""

from pathlib import Path

import numpy as np
import pytest
import torch
from oracles import matern, rbf
from torch import nn

import torchdpp as td

KEPT = Path(__file__).parent / "format-2" / "windows.pt"
SQUARE, PATTERNS = [(0, 1), (0, 1)], [[(0.1, 0.2), (0.7, 0.1)], []]


def polygon():
    parts = [[(0, 0), (1, 0), (0, 1)], [(1, 0.5), (1, 1), (0.5, 1)]]
    return td.PolygonWindow(parts, holes=[[(0.3, 0.3), (0.5, 0.3), (0.3, 0.5)]])


def mask():
    return td.MaskWindow([[1, 1, 1], [1, 0, 0]], SQUARE)


def bend(points):
    return points.prod(dim=1)


def on_a_mask():
    covariates = {"east": "x", "soil": (np.cos(np.arange(6.0)).reshape(3, 2), SQUARE)}
    return td.TrendMeasure(mask(), covariates, 5.0, coefficients={"east": 0.5, "soil": -1.0}, fixed=["soil"])


def network():
    layers = nn.Sequential(nn.Linear(2, 2), nn.Tanh(), nn.Linear(2, 1)).double()
    nn.utils.vector_to_parameters(torch.arange(9).double().cos(), layers.parameters())
    return layers


def with_a_function():
    return td.TrendMeasure(polygon(), {"bend": bend}, 5.0, coefficients={"bend": 2.0})


# What was stored under each name, with its total log-likelihood at that time.
KINDS = {
    "polygon": (
        lambda: td.VariationalDPP(matern(0.3), td.UniformMeasure(polygon(), 5.0), "fourier").refined(1e-3),
        -3.2274,
    ),
    "mask": (lambda: td.VariationalDPP(rbf(0.3), on_a_mask()), -3.5377),
    "network": (lambda: td.VariationalDPP(rbf(0.3), td.TrendMeasure(SQUARE, network(), 5.0)), -4.0852),
    "function": (lambda: td.VariationalDPP(rbf(0.3), with_a_function()), -3.7489),
}


def test_a_measure_of_ones_own_may_name_its_attributes_freely(tmp_path):
    measure = td.UniformMeasure(SQUARE, 5.0)
    measure.log_quality = torch.zeros(2)
    td.save(td.VariationalDPP(rbf(0.3), measure), tmp_path / "model.pt")
    assert td.load(tmp_path / "model.pt").parameter_values() == pytest.approx({"mass": 5, "lengthscale": 0.3})


@pytest.mark.parametrize("name", KINDS)
def test_a_stored_model_opens_whole(name):
    build, total = KINDS[name]
    model, built = td.load(KEPT, group=name, covariates={"bend": bend} if name == "function" else None), build()
    assert model(PATTERNS).sum().lower.item() == pytest.approx(total, abs=3e-3)
    assert model.measure.window == built.measure.window and model.inducing.kind == "fourier"
    assert model.parameter_values() == pytest.approx(built.parameter_values())
    points = torch.tensor(PATTERNS[0], dtype=torch.float64)
    torch.testing.assert_close(model.measure.log_density(points), built.measure.log_density(points))
    assert [raw.requires_grad for raw in model.parameters()] == [raw.requires_grad for raw in built.parameters()]
