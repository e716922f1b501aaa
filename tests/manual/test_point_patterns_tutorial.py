"""What the tutorial on point patterns says, against the truth from which it draws its trees."""

import json
import math
from pathlib import Path

import pytest
from manual.pages import ROOT, run_examples

import torchdpp as td


@pytest.mark.slow
def test_the_tutorial_on_point_patterns():
    names = run_examples(ROOT / "docs/tutorials/point-patterns.md")
    trees, window, flat, fit, r = (names[name] for name in ("trees", "window", "flat", "fit", "r"))

    g = td.spatial.pair_correlation(trees, window, r)
    assert g[0] < 0.7 and (g > 1).double().mean() > 0.6
    assert "Add a trend in x" in " ".join(flat.notes) and not fit.notes

    values, errors, truth = fit.model.parameter_values(), fit.standard_errors, names["truth"].parameter_values()
    assert fit.converged and values["intensity"] == pytest.approx(len(trees) / window.volume)
    assert all(abs(values[name] - truth[name]) < 2 * errors[name] for name in ("alpha", "trend.x"))
    assert math.log(2) / values["trend.x"] == pytest.approx(35, rel=0.15)
    assert fit.repulsion and fit.gain > 1.92 and fit.aic < flat.aic - 10
    assert fit.poisson_log_likelihood - flat.poisson_log_likelihood > 3 * fit.gain

    without, with_trend = names["tests"].values()
    assert without.p_value <= 0.05 and without.envelopes["L"].outside.any()
    assert with_trend.p_value > 0.1 and not with_trend.envelopes["L"].outside.any()
    assert all(window.contains(points).all() for points in names["stands"])

    assert td.load("stand/model.pt").parameter_values() == pytest.approx(values, rel=0.01)
    (written,) = json.loads(Path("stand/result.json").read_text())["fits"]
    intervals = written["intervals"]
    assert all(intervals[name]["lower"] < truth[name] < intervals[name]["upper"] for name in errors)
    assert written["goodness_of_fit"]["p_value"] > 0.1 and Path("stand/report.png").is_file()
    (read,) = td.data.read_patterns("stand.csv", window="plot.geojson")
    assert read.window.volume == pytest.approx(window.volume) and len(read.realizations[0]) == len(trees)
