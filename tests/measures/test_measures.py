import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import torch
from omegaconf import OmegaConf

import torchdpp as td

BOX = [(0, 2), (1, 4)]


def test_densities():
    points = torch.tensor([[0.5, 2.0], [1.5, 3.5]], dtype=torch.float64)
    assert td.UniformMeasure(BOX, 12.0).log_density(points).tolist() == pytest.approx([np.log(2)] * 2)
    measure = td.GaussianMeasure(OmegaConf.create([1, 2]), np.array([0.3, 0.7]), mass=torch.tensor(5.0))
    expected = np.log(5) + scipy.stats.norm([1, 2], [0.3, 0.7]).logpdf(points).sum(1)
    np.testing.assert_allclose(measure.log_density(points).detach(), expected, rtol=1e-13)


@pytest.mark.parametrize("measure", [td.UniformMeasure([(-1.5, 1.5)]), td.GaussianMeasure(0, 0.6)])
@pytest.mark.parametrize("middle", [0.0, 1.2, 2.0])
def test_the_overlap_is_the_integral(measure, middle):
    (axis,) = measure.axes()
    reach = axis.reach(40).item()

    def integrand(x):
        return np.exp(-((x - middle) ** 2) / 0.16 + axis.log_density(torch.tensor(x, dtype=torch.float64)).item())

    value, _ = axis.gaussian_overlap(*torch.tensor([middle, 0.4], dtype=torch.float64))
    assert value.item() == pytest.approx(scipy.integrate.quad(integrand, -reach, reach)[0], rel=1e-9)


def test_parameters_can_be_assigned():
    measure = td.GaussianMeasure([0, 0], 1.0)
    measure.mass, measure.scale = 0.1, [2, 3]
    assert [measure.mass.item(), *measure.scale.tolist()] == pytest.approx([0.1, 2, 3], rel=1e-15)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: td.UniformMeasure(BOX, mass=0), "mass must be a positive"),
        (lambda: td.UniformMeasure(BOX, mass=float("nan")), "mass must be a positive"),
        (lambda: td.UniformMeasure(BOX, mass="3"), "mass must be a positive"),
        (lambda: td.GaussianMeasure([0, 0], [1, -1]), "scale must be positive"),
        (lambda: td.GaussianMeasure([0, 0], [1, 1, 1]), "shapes"),
        (lambda: td.GaussianMeasure([0] * 4, 1), "1 to 3 axes"),
        (lambda: td.CountingMeasure(np.zeros((0, 2))), "at least one item"),
        (lambda: td.CountingMeasure([[0, 1], [np.nan, 2]]), "nan in row 1"),
    ],
)
def test_bad_measures(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


@pytest.mark.parametrize(
    ("measure", "realizations", "cause"),
    [
        (td.UniformMeasure(BOX), [[], [(1, 2), (1, 5)]], r"row 1 of realization 1, \[1.0, 5.0\], is outside"),
        (td.UniformMeasure(BOX), [[(1, 2, 3)]], r"realization 0 must have shape \(n, 2\)"),
        (td.UniformMeasure(BOX), [[(1, np.inf)]], "realization 0 must be finite"),
        (td.UniformMeasure(BOX), torch.ones(5, 2), r"write \[points\]"),
        (td.UniformMeasure([(0, 2)]), torch.ones(5, 1), r"write \[points\]"),
        (td.UniformMeasure(BOX), "points.csv", "must be a list"),
        (td.CountingMeasure(np.eye(3)), [[0], [1, 3]], "realization 1 holds item 3"),
        (td.CountingMeasure(np.eye(3)), [[-1]], "holds item -1"),
        (td.CountingMeasure(np.eye(3)), [[0, 2, 2]], "item 2 twice"),
        (td.CountingMeasure(np.eye(3)), [[0.5]], "whole item indices"),
        (td.CountingMeasure(np.eye(3)), [[True, False, True]], "whole item indices"),
    ],
)
def test_bad_realizations(measure, realizations, cause):
    with pytest.raises(ValueError, match=cause):
        measure.check(realizations)
