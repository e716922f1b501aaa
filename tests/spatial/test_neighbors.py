"""The periodic likelihood by nearest neighbors, against the dense one."""

import math

import numpy as np
import pytest
import torch

import torchdpp as td
from torchdpp.spatial import BesselDPP, CauchyDPP, CircularDPP, GaussianDPP, MaternDPP, PowerExponentialDPP
from torchdpp.spatial.likelihood.neighbors import NeighborLikelihood


def jittered(sides):
    """One point in each unit cell."""
    cells = np.indices(sides).reshape(len(sides), -1).T
    return torch.from_numpy(cells + np.random.default_rng(0).random(cells.shape)), td.BoxWindow([(0, n) for n in sides])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("model", "sides", "most"),
    [
        (GaussianDPP(1, 0.5), (20, 18), 1e-3),
        (MaternDPP(1, 0.18, 2), (20, 18), 1e-3),
        (GaussianDPP(1, 0.5, dim=1), (300,), 1e-3),
        slow(GaussianDPP(1, 0.563), (24, 24), 0.3),
        slow(GaussianDPP(1, "max"), (30, 30), 1.5),
        slow(CauchyDPP(1, 0.3, 0.5), (24, 20), 0.05),
        slow(CircularDPP(1, 0.9), (20, 18), 1e-3),
        slow(PowerExponentialDPP(1, 1.6, 5), (24, 20), 0.15),
        slow(GaussianDPP(1, 0.45), (100, 4), 0.15),
        slow(GaussianDPP(1, 0.45, dim=3), (7, 7, 7), 0.1),
    ],
    ids=["gaussian", "matern", "line", "near max", "at max", "cauchy", "circular", "power", "thin", "space"],
)
@torch.no_grad()
def test_the_error_covers_the_dense_value(model, sides, most):
    points, box = jittered(sides)
    likelihood = NeighborLikelihood([points, points[:0], points[::7]], box)
    values, _, error = likelihood.within(model, likelihood.tolerance)
    dense = model.log_prob([points, points[:0], points[::7]], box, tolerance=1e-6)
    assert torch.allclose(values, dense, rtol=0, atol=error + 1e-6) and error < most


def test_its_gradient_is_the_dense_one():
    (points, box), model = jittered((14, 14)), MaternDPP(1, 0.18, 2)
    found = torch.autograd.grad(NeighborLikelihood([points], box).at(model, 0).sum(), list(model.parameters()))
    dense = torch.autograd.grad(model.log_prob([points], box).sum(), list(model.parameters()))
    assert torch.stack(found).tolist() == pytest.approx(torch.stack(dense).tolist(), abs=1e-2)


def test_points_that_face_each_other_have_likelihood_zero():
    points, box = jittered((12, 12))
    likelihood = NeighborLikelihood([torch.cat([points, points.new_tensor([[0, 3], [12, 3]])]), points], box)
    assert likelihood.repeats == [True, False]
    assert likelihood.within(GaussianDPP(1, 0.4), 0.1).values.isfinite().tolist() == [False, True]


def test_it_suits_large_patterns_of_families_that_are_not_band_limited():
    (points, box), (thin, strip) = jittered((40, 40)), jittered((400, 4))
    assert NeighborLikelihood.suits([points], box, GaussianDPP(1, 0.4))
    assert not NeighborLikelihood.suits([points[:1000]] * 3, box) and not NeighborLikelihood.suits([thin], strip)
    assert not NeighborLikelihood.suits([points], box, BesselDPP(1, 0.4))
    with pytest.raises(ValueError, match="band-limited"):
        NeighborLikelihood([points], box).at(BesselDPP(1, 0.4), 0)


def test_the_error_allows_for_rounding_at_a_close_pair():
    """A pair's density falls as the square of its distance."""
    model, box = td.spatial.GaussianDPP(50, 0.05), td.BoxWindow([(0, 1), (0, 1)])

    def found(gap):
        points = torch.tensor([(0.5, 0.5), (0.5, 0.5 + gap)], dtype=torch.float64)
        values, _, error = NeighborLikelihood([points], box).within(model, 0.01)
        return values.item() - 2 * math.log(gap), error

    limit, _ = found(1e-5)
    for gap in (1e-8, 3e-9):
        value, error = found(gap)
        assert abs(value - limit) <= error < 1
    with pytest.raises(td.GapError, match="far closer"):
        found(1e-9)
