"""The commands on polygons, on a window for each pattern, and with trends."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import shapely
from cli.running import fits, write
from omegaconf import OmegaConf
from oracles import hard_core, shared_file

import torchdpp as td
from torchdpp.cli.main import main
from torchdpp.data.patterns.rasters import read_raster

TRIANGLE = shapely.Polygon([(0, 0), (1, 0), (0, 1)])
POINTS = hard_core(24, 0.14, 0)
UNIT = "data.window=[[0,1],[0,1]]"


@pytest.fixture(autouse=True)
def inputs(elsewhere):
    write("square.csv", "Easting,Northing", POINTS)
    write("corner.csv", "x,y", POINTS[POINTS.sum(axis=1) < 1])
    Path("plot (1).geojson").write_text(shapely.to_geojson(TRIANGLE))


def middle(interval):
    return (interval["lower"] + interval["upper"]) / 2


def test_a_trend_in_a_polygon(capsys):
    overrides = ["data.path=corner.csv", "data.window=plot (1).geojson", "measure=trend", "measure.trend.y=0.5"]
    (entry,) = fits(*overrides, "kernel.lengthscale=0.1", "gap=0.1")
    assert entry["converged"] and entry["parameters"]["trend.y"] == 0.5
    assert entry["standard_errors"].keys() == {"mass", "trend.x"} and entry["standard_errors_message"] is None
    assert (entry["window"]["type"], entry["window"]["volume"], entry["windows"]) == ("polygon", 0.5, None)
    printed = capsys.readouterr().out
    assert "polygon (3 vertices" in printed and f"standard error {entry['standard_errors']['trend.x']:.3g}" in printed
    assert main(["sample", "model=out/model.pt", "count=5", "output_dir=draws"]) == 0
    drawn = np.loadtxt("draws/samples.csv", delimiter=",", skiprows=1)[:, 1:]
    assert len(drawn) > 20 and shapely.intersects_xy(TRIANGLE, drawn).all()


@pytest.mark.slow
def test_own_columns_and_rasters_are_covariates_and_the_config_reruns():
    Path("north.asc").write_text("ncols 1\nnrows 2\nxllcorner 0\nyllcorner 0\ndx 1\ndy 0.5\n1\n0\n")
    overrides = ["data.path=square.csv", UNIT, "measure=trend", "measure.covariates=[Easting,north.asc]"]
    (entry,) = fits(*overrides, "kernel.lengthscale=0.1", "measure.trend.Easting=0")
    assert entry["converged"] and list(entry["parameters"]) == ["mass", "trend.Easting", "trend.north", "lengthscale"]
    assert entry["window"] == [[0, 1], [0, 1]]
    # The Poisson process that fits best has the count of each half.
    halves = np.bincount(POINTS[:, 1] > 0.5)
    assert entry["poisson_log_likelihood"] == pytest.approx(halves @ np.log(2 * halves) - len(POINTS))
    assert fits("--config-dir", "out", "--config-name", "config", folder="again") == [entry]


def test_a_raster_runs_from_north_to_south():
    Path("a.asc").write_text("NCOLS 3\nNROWS 2\nXLLCENTER 11\nYLLCENTER 21\nCELLSIZE 2\nNODATA_value -1\n1 2 3\n4 5 -1")
    values, bounds = read_raster("a.asc")
    np.testing.assert_equal(values, [[4, 1], [5, 2], [np.nan, 3]])
    assert bounds == [(10, 16), (20, 24)]


@pytest.mark.slow
def test_each_pattern_has_its_window():
    """Plots that differ only in their place give what they would in one place."""
    patterns = [hard_core(12, 0.17, seed) for seed in range(3)]
    write("same.csv", "x,y,plot", [(*point, at) for at, points in enumerate(patterns) for point in points])
    write("apart.csv", "x,y,plot", [(x + 3 * at, y, at) for at, points in enumerate(patterns) for x, y in points])
    write("plots.csv", "plot,WKT", [(at, f'"{shapely.box(3 * at, 0, 3 * at + 1, 1)}"') for at in range(3)])
    (same,) = fits("data.path=same.csv", UNIT, "data.realization=plot", "data.holdout_every=3", folder="same")
    overrides = ["data.path=apart.csv", "data.window=plots.csv", "data.realization=plot"]
    (apart,) = fits(*overrides, "data.holdout_every=3")
    assert apart["converged"] and apart["windows"]["2"] == [[6, 7], [0, 1]]
    assert apart["parameters"]["mass"] == pytest.approx(3 * same["parameters"]["mass"], rel=0.02)
    for key in ("log_likelihood", "validation_log_likelihood", "expected_size"):
        assert middle(apart[key]) == pytest.approx(middle(same[key]), abs=0.05)
    split = fits(*overrides, "process=gaussian", "data.split_windows=true", folder="split")
    assert [entry["group"] for entry in split] == ["0", "1", "2"]
    (pooled,) = fits(*overrides, "process=gaussian", folder="pooled")
    assert pooled["parameters"]["intensity"] == pytest.approx(12)


@pytest.mark.slow
def test_the_posterior_of_a_trend():
    overrides = ["data.path=square.csv", UNIT, "measure=trend", "kernel.lengthscale=0.1", "prior.trend.y=uniform:0:1"]
    assert main(["posterior", *overrides, "steps=20", "warmup=10", "chains=2", "output_dir=out"]) == 0
    found = json.loads(Path("out/posterior.json").read_text())["posteriors"][0]["parameters"]
    assert found["trend.x"]["prior"] == f"normal:0:{2.5 * math.sqrt(12):.2g}" and 0 < found["trend.y"]["mean"] < 1


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "data.path=square.csv", "data.window=plot (1).geojson"], "square.csv, line"),
        (["fit", "measure=trend", "measure.covariates=[x,dbh]"], "the covariate 'dbh' is missing"),
        (["fit", "measure=trend", "measure.covariates=[x,x]"], "two named 'x'"),
        (["fit", "measure=trend", "measure.covariates={a:x,b:x}"], "collinear"),
        (["fit", "measure=trend", "measure.covariates=square.csv"], "must be an ESRI ASCII grid"),
        (["fit", "measure=trend", "measure.covariates=x", "measure.trend.y=1"], "the covariate 'y' is missing"),
        (["posterior", "data.split_windows=false"], "takes one window for each group"),
    ],
)
def test_refusals(arguments, message, capsys):
    assert main([*arguments, "output_dir=out"]) == 2
    assert message in capsys.readouterr().err and not Path("out").exists()


def assert_reaches(entry, log_likelihood, values, errors=None):
    assert entry["converged"] and entry["log_likelihood"]["upper"] - entry["log_likelihood"]["lower"] <= 0.01
    assert list(entry["log_likelihood"].values()) == pytest.approx([log_likelihood] * 2, abs=0.02)
    for name, value in values.items():
        assert entry["parameters"][name] == pytest.approx(value, abs=entry["standard_errors"][name] / 10)
    assert errors is None or entry["standard_errors"] == pytest.approx(errors, rel=0.05)


# The maxima below are by Fourier features with a gap below 0.002, or in a box by Gauss-Legendre quadrature.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "nu", "log_likelihood", "mass", "lengthscale"),
    [
        (None, 2.5, -1163.6362, 206.25, 17.171),
        (None, 1.5, -1164.0116, 214.52, 19.623),
        ("spruces.rda", 2.5, -481.3613, 450.85, 2.9723),
    ],
)
def test_matern(name, nu, log_likelihood, mass, lengthscale):
    (entry,) = fits("kernel=matern", f"kernel.nu={nu}", *([f"data.path={shared_file(name)}"] if name else []))
    assert_reaches(entry, log_likelihood, {"mass": mass, "lengthscale": lengthscale})


@pytest.mark.slow
def test_the_vesicles_repel():
    (entry,) = fits(f"data.path={shared_file('vesicles.rda')}")
    assert_reaches(entry, -364.66779, {"mass": 44.674, "lengthscale": 21.705})
    (trend,) = fits(f"data.path={shared_file('vesicles.rda')}", "measure=trend", folder="trend")
    assert_reaches(trend, -353.09287, {"mass": 56.49, "lengthscale": 25.601, "trend.x": 0.008949, "trend.y": -0.000857})
    assert entry["repulsion"] is trend["repulsion"] is True


@pytest.mark.slow
def test_a_fit_with_nothing_to_learn_says_why_it_has_no_errors(capsys):
    (entry,) = fits("data.path=square.csv", UNIT, "inducing=fourier", "kernel.lengthscale=0.1", "measure.mass=40")
    assert entry["standard_errors"] is None and "Fourier features" in entry["message"]
    assert f"standard errors    none: {entry['standard_errors_message']}" in capsys.readouterr().out


@pytest.mark.slow
def test_the_messor_nests_in_map_coordinates():
    (ants,) = td.data.read_patterns(shared_file("ants.rda"))
    shift = np.array([500_000.0, 4_500_000.0])
    write("nests.csv", "x,y", ants.realizations[0][:68].numpy() + shift)
    Path("edge.geojson").write_text(shapely.to_geojson(shapely.transform(ants.window.geometry, lambda x: x + shift)))
    (entry,) = fits("data.path=nests.csv", "data.window=edge.geojson")
    assert_reaches(entry, -657.75126, {"mass": 101.43, "lengthscale": 28.204}, {"mass": 23.2, "lengthscale": 6.11})
    assert entry["poisson_log_likelihood"] == pytest.approx(-662.96746, abs=1e-4)


@pytest.mark.slow
def test_the_bronze_filter():
    (entry,) = fits(f"data.path={shared_file('bronzefilter.rda')}", "measure=trend", "measure.covariates=[x]")
    errors = {"mass": 3036, "lengthscale": 0.01141, "trend.x": 0.02217}
    assert_reaches(entry, 810.11371, {"mass": 11017, "lengthscale": 0.30137, "trend.x": -0.31826}, errors)


@pytest.mark.slow
def test_a_config_without_the_key_still_splits_by_window():
    (together,) = fits(f"data.path={shared_file('waterstriders.rda')}")
    assert together["converged"] and [pairs[0][1] for pairs in together["windows"].values()] == [48.1, 48.8, 46.4]
    config = OmegaConf.load("out/config.yaml")
    del config.data.split_windows, config.data.window_format
    OmegaConf.save(config, "old.yaml")
    assert [entry["group"] for entry in fits("--config-dir", ".", "--config-name", "old", folder="old")] == [
        "1",
        "2",
        "3",
    ]
