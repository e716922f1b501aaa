"""The commands on what a spatial study brings: polygons, trends, groups, and data that mislead."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from laws import seeded

import torchdpp as td
from torchdpp.cli.main import main
from torchdpp.spatial import GaussianDPP

SQUARE, UNIT = [(0, 1), (0, 1)], "data.window=[[0,1],[0,1]]"
TRIANGLE = [[0, 0], [1.5, 0], [0, 1.5], [0, 0]]
SHARED = Path(__file__).parents[3] / "shared" / "data"


def written(patterns, **columns):
    frames = [
        pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "plot": index, **{k: v[index] for k, v in columns.items()}})
        for index, points in enumerate(map(np.asarray, patterns))
    ]
    pd.concat(frames).to_csv("points.csv", index=False)
    return "data.path=points.csv", "data.realization=plot", "data.columns=[x,y]"


def fit(*overrides, folder="out"):
    assert main(["fit", f"output_dir={folder}", *overrides]) == 0
    return json.loads(Path(folder, "result.json").read_text())


@pytest.mark.slow
def test_a_trend_in_a_polygon_is_fitted_tested_saved_and_sampled(capsys):
    Path("plot.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [TRIANGLE]}))
    window = td.PolygonWindow(TRIANGLE[:3])
    patterns = GaussianDPP(50, 0.05).with_trend(window, ["x"], {"x": -1.5}).sample_points(1, generator=seeded())
    model = ("process=gaussian", "measure=trend", "measure.covariates=[x]", "estimator.level=null")
    (entry,) = fit(*written(patterns), "data.window=plot.geojson", *model)["fits"]
    expected = GaussianDPP.fit(patterns, window, trend=["x"])
    assert entry["method"] == "window" and entry["parameters"] == pytest.approx(expected.model.parameter_values(), 1e-3)
    assert abs(entry["parameters"]["trend.x"] + 1.5) < 3 * entry["standard_errors"]["trend.x"]
    printed = capsys.readouterr().out
    assert f"p = {entry['goodness_of_fit']['p_value']:.2g}" in printed and "conservative" in printed
    assert main(["sample", "model=out/model.pt", "count=3", "output_dir=draws"]) == 0
    assert window.contains(torch.tensor(pd.read_csv("draws/samples.csv")[["x", "y"]].to_numpy())).all()


@pytest.mark.parametrize("model", [["process=gaussian"], pytest.param([], marks=pytest.mark.slow)], ids=str)
def test_rounded_poisson_points_are_not_called_repulsive(model, capsys):
    points = (np.unique(np.random.default_rng(0).integers(33, size=(200, 2)), axis=0) + 0.5) / 33
    (entry,) = fit(*written([points]), UNIT, *model)["fits"]
    assert entry["gain_over_poisson"]["lower"] > 2 and entry["repulsion"] is None
    printed, (note,) = capsys.readouterr().out, entry["notes"]
    assert "grid" in note and note in printed and "The points repel" not in printed


@pytest.mark.slow
def test_groups_are_compared_and_each_pattern_has_its_intensity(capsys):
    generator = seeded()
    patterns = [
        GaussianDPP(intensity, alpha).sample_points(1, SQUARE, generator=generator)[0]
        for alpha in (0.01, 0.055)
        for intensity in (30, 90, 80)
    ]
    data = (*written(patterns, kind="aaabbb"), UNIT, "data.group=kind", "process=gaussian", "estimator.level=null")
    result = fit(*data, "process.intensity=each", "compare_groups=true")
    expected = td.spatial.compare_groups({"a": patterns[:3], "b": patterns[3:]}, SQUARE)
    assert (
        result["group_comparison"]["p_value"] == pytest.approx(expected.p_value, rel=1e-3) and expected.p_value < 0.05
    )
    assert result["fits"][0]["intensities"] == pytest.approx(list(map(len, patterns[:3])))
    assert "the groups differ in repulsion" in capsys.readouterr().out
    assert "differ in intensity" in fit(*data, folder="one")["fits"][0]["notes"][0]


@pytest.mark.slow
def test_a_comparison_that_fails_leaves_the_fits(monkeypatch, capsys):
    def refuse(*_, **__):
        raise td.InputError("the groups cannot be compared")

    monkeypatch.setattr("torchdpp.cli.fit.stationary.compare_groups", refuse)
    patterns = GaussianDPP(25, 0.08).sample_points(2, SQUARE, generator=seeded())
    data = (*written(patterns, kind="ab"), UNIT, "data.group=kind", "process=gaussian", "estimator.level=null")
    assert main(["fit", *data, "compare_groups=true", "output_dir=out"]) == 2
    assert "cannot be compared" in capsys.readouterr().err
    result = json.loads(Path("out/result.json").read_text())
    assert result["group_comparison"] is None
    assert td.load("out/model.pt", group="b").alpha.item() == result["fits"][1]["parameters"]["alpha"]


@pytest.mark.slow
@pytest.mark.parametrize("trend", [[], ["measure=trend", "measure.covariates=[x]", "measure.trend.x=0.5"]], ids=len)
def test_a_posterior_of_a_family(trend):
    patterns = GaussianDPP(25, 0.08).sample_points(1, SQUARE, generator=seeded())
    overrides = [*written(patterns), UNIT, "process=matern", "process.nu=3", "prior.alpha=uniform:0.005:0.1", *trend]
    assert main(["posterior", *overrides, "steps=20", "warmup=10", "chains=2", "output_dir=out"]) == 0
    (entry,) = json.loads(Path("out/posterior.json").read_text())["posteriors"]
    assert list(entry["parameters"]) == ["intensity", "alpha"] and entry["parameters"]["intensity"]["default_prior"]
    assert entry["fixed"] == {"nu": 3, **({"trend.x": 0.5} if trend else {})}


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "process=gaussian", "compare_groups=true"], "set data.group"),
        (["fit", "compare_groups=true"], "choose one, as in process=gaussian"),
        (["fit", "process=gaussian", "measure=gaussian"], "process takes measure=trend"),
        (["fit", "process=gaussian", "measure=trend", "likelihood=periodic"], "trend"),
        (["posterior", "process=all"], "choose one"),
        (["posterior", "process=gaussian", "process.intensity=each"], "process.intensity"),
        (["posterior", "process=gaussian", "method=grid"], "not to process"),
        (["posterior", "likelihood=window"], "applies to a stationary model"),
    ],
)
def test_refusals(arguments, message, capsys):
    assert main([*arguments, "output_dir=out"]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.skipif(not SHARED.is_dir(), reason="these data cannot be shipped")
def test_real_data():
    quick = ("process=gaussian", "estimator.level=null")
    (bricks,) = fit(f"data.path={SHARED}/osteo.rda", *quick, folder="osteo")["fits"]
    assert bricks["parameters"]["intensity"] == pytest.approx(3.19e-5, rel=2e-3)
    cells = fit(f"data.path={SHARED}/amacrine.rda", "data.group=marks", *quick, folder="amacrine")["fits"]
    assert {entry["group"]: entry["points"] for entry in cells} == {"on": 152, "off": 142}
    (bronze,) = fit(f"data.path={SHARED}/bronzefilter.rda", *quick, folder="bronze")["fits"]
    assert bronze["goodness_of_fit"]["p_value"] <= 0.05 and any("trend in x" in note for note in bronze["notes"])
