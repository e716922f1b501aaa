import io

import numpy as np
import pytest
from gpytorch import kernels
from oracles import hard_core

import torchdpp as td

pytestmark = pytest.mark.filterwarnings("ignore::torchdpp.ConvergenceWarning")


def fitted(measure, realizations, inducing="auto"):
    return td.fit(td.VariationalDPP(kernels.RBFKernel(), measure, inducing), realizations, max_epochs=2, refine=False)


def test_the_panels_show_the_fit_and_labels_stay_text():
    points = hard_core(15, 0.15, 0)
    result = fitted(td.UniformMeasure([(0, 1)] * 2), [points[:4], points], inducing=40)
    figure = td.plot_fit(result, title=r"$\nosuch$", labels=["$a_$", "2020"])
    figure.savefig(io.BytesIO())
    data, inducing, bounds = figure.axes[:3]
    np.testing.assert_array_equal(data.collections[0].get_offsets(), points)
    np.testing.assert_array_equal(inducing.collections[0].get_offsets(), result.model.inducing_points.detach())
    lines = {line.get_label(): list(line.get_ydata()) for line in bounds.lines}
    for side in ("lower", "upper"):
        assert lines[f"{side} bound"] == [row[side] for row in result.history]
    assert (data.get_xlabel(), data.get_ylabel()) == ("$a_$", "2020")
    assert "NOT CONVERGED" in figure.subfigs[0].get_suptitle()


@pytest.mark.parametrize(
    ("measure", "realizations"),
    [
        (td.UniformMeasure([(0, 1)]), [hard_core(9, 0.06, 0, dim=1), []]),
        (td.GaussianMeasure([0] * 3, 1), [hard_core(9, 0.3, 0, dim=3)]),
        (td.CountingMeasure(np.random.default_rng(0).random((20, 5))), [range(9)]),
        (td.CountingMeasure(np.linspace(0, 1, 30)), [range(0, 27, 3)]),
    ],
)
def test_every_kind_of_space_is_drawn(measure, realizations):
    figure = td.plot_fit(fitted(measure, realizations))
    figure.savefig(io.BytesIO())
    assert figure.axes[0].get_title() == "9 points"
