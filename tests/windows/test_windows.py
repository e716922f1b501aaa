"""Polygons and masks, against quadrature of their own and plain geometry."""

import copy
import json
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import shapely
import torch
from oracles import matern, rbf
from shapes import MAP, Shape, islands, pixels, ring, transform

import torchdpp as td
from torchdpp.windows import as_window, plain_window, union

SQUARE, HOLE = [(0, 0), (4, 0), (4, 4), (0, 4)], [(1, 1), (2, 1), (2, 2), (1, 2)]
# Zero and nearly zero, where the closed forms divide by nothing.
FREQUENCIES = [np.array([-61.0, -7.3, 0, 1e-9, 0.3, 44]), np.array([-50.0, -1e-7, 0, 2.5, 61])]
LINES = [torch.from_numpy(line) for line in FREQUENCIES]


@pytest.fixture(params=[(ring, 0), (ring, 1), (islands, 1), (pixels, 0), (pixels, 1)], ids=lambda x: x[0].__name__)
def shape(request):
    make, far = request.param
    return make(np.random.default_rng(3 + far), origin=far * MAP)


def geometry(shape):
    return shapely.union_all(shapely.polygons(shape.tiles))


def slack(shape):
    return 1e-12 + 32 * np.spacing(shape.tiles.max())


def test_integrals(shape):
    window, (points, weights) = shape.window, shape.rule(48)
    truth = transform(points, weights, window.center, FREQUENCIES)
    values, error = window.fourier_transform(LINES)
    assert np.abs(values.numpy() - truth).max() < slack(shape) and error < 1e-12
    assert window.volume == pytest.approx(weights.sum(), abs=slack(shape))
    nodes, own = window.rule([48, 48])
    assert window.contains(nodes).all() and (own > 0).all() and len(own) < 4 * 48**2
    assert np.abs(transform(nodes.numpy(), own.numpy(), window.center, FREQUENCIES) - truth).max() < 1e-7


@pytest.mark.parametrize("is_defined_outside", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_transform_of_a_function(shape, is_defined_outside):
    window, (points, weights) = shape.window, shape.rule(48)

    def function(points):
        values = (3 * (points - points.new_tensor(window.center)).prod(dim=1)).sin().exp()
        return values if is_defined_outside else values.where(window.contains(points), torch.nan)

    truth = transform(points, weights * function(torch.from_numpy(points)).numpy(), window.center, FREQUENCIES)
    values, error = window.fourier_transform(LINES, function)
    assert np.abs(values.numpy() - truth).max() < error + slack(shape) and error < 1e-7


@pytest.mark.parametrize("power", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_the_error_allows_for_a_jump_or_a_kink(power):
    window = td.PolygonWindow([(0, 0), (1, 0), (0, 1)])

    for cut in np.random.default_rng(0).uniform(0.1, 0.9, 3):
        for axis, corners in enumerate([[(cut, 0), (1, 0), (cut, 1 - cut)], [(0, 0), (cut, 0), (0, cut / 2)]]):

            def rise(points, axis=axis, cut=cut):
                distance = cut - points[:, 0] - 2 * points[:, 1] if axis else points[:, 0] - cut
                return (distance > 0) * distance**power

            points, weights = Shape(None, np.array(corners)[None, [0, 1, 2, 2]]).rule(48)
            values, error = window.fourier_transform(LINES, rise)
            truth = transform(points, weights * rise(points), window.center, FREQUENCIES)
            assert np.abs(values.numpy() - truth).max() < error < (0.02, 1e-4)[power]


def test_geometry(shape):
    window, truth, rng = shape.window, geometry(shape), np.random.default_rng(0)
    tried = shape.tiles.min(axis=(0, 1)) + rng.uniform(-0.1, 1.1, (500, 2))
    assert (window.contains(tried).numpy() == shapely.intersects_xy(truth, tried)).all()
    shares = rng.random((len(shape.tiles), 4, 1))
    assert window.contains((shape.tiles + shares * (np.roll(shape.tiles, 1, 1) - shape.tiles)).reshape(-1, 2)).all()
    points = window.sample(4000, rng)
    distances = shapely.distance(truth.boundary, shapely.points(points.numpy()))
    assert np.abs(window.edge_distance(points).numpy() - distances).max() < slack(shape)
    thirds = shapely.polygons(np.concatenate([shape.tiles[:, :3], shape.tiles[:, [0, 2, 3]]]))
    thirds = thirds[shapely.area(thirds) > 0]
    counts = shapely.contains_xy(thirds[:, None], points.numpy()).sum(axis=1)
    assert scipy.stats.chisquare(counts, 4000 * shapely.area(thirds) / shapely.area(thirds).sum()).pvalue > 1e-3
    shifts = rng.uniform(-1.2, 1.2, (20, 2))
    shared = [truth.intersection(shapely.affinity.translate(truth, *shift)).area for shift in shifts]
    assert window.set_covariance(torch.from_numpy(shifts)).tolist() == pytest.approx(shared, abs=slack(shape))
    # Holes run clockwise, and so count against the area.
    curves = [curve.numpy() - window.center for curve in window.outline()]
    assert sum((x * np.roll(y, -1) - y * np.roll(x, -1)).sum() for x, y in (c.T for c in curves)) / 2 == pytest.approx(
        truth.area
    )
    assert sum(shapely.LinearRing(curve).length for curve in curves) == pytest.approx(truth.length)


def test_a_window_is_stored_and_compared_by_value(shape):
    window = shape.window
    for again in (as_window(json.loads(json.dumps(plain_window(window)))), pickle.loads(pickle.dumps(window))):
        assert again == window and hash(again) == hash(window) and again.covers(window) and str(again) == str(window)
    assert copy.deepcopy(window) == window != td.BoxWindow(window.bounds)
    assert td.BoxWindow(window.bounds).covers(window) and not window.covers(td.BoxWindow(window.bounds))


@pytest.mark.parametrize("dim", [1, 3])
def test_a_mask_on_a_line_and_in_space(dim):
    rng = np.random.default_rng(dim)
    mask = rng.random((9, 4, 3)[:dim]) < 0.6
    window = td.MaskWindow(mask, [(0, count) for count in mask.shape])
    corners, lines = np.argwhere(mask), [torch.tensor([0, 0.7, -2.0], dtype=torch.float64)] * dim
    waves = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    truth = np.exp(-1j * waves @ (corners + 0.5 - window.center).T).sum(-1) * np.sinc(waves / 2 / np.pi).prod(-1)
    np.testing.assert_allclose(window.fourier_transform(lines)[0], truth, atol=1e-12)
    np.testing.assert_allclose(window.fourier_transform(lines, lambda x: 1 + 0 * x[:, 0])[0], truth, atol=1e-11)
    np.testing.assert_allclose(window._integrated(lines, None, [24] * dim), truth, atol=1e-8)
    points, outside = window.sample(50, rng), np.argwhere(~np.pad(mask, 1)) - 0.5
    distances = np.linalg.norm((np.abs(points.numpy()[:, None] - outside) - 0.5).clip(0), axis=2).min(axis=1)
    np.testing.assert_allclose(window.edge_distance(points), distances, atol=1e-12)
    assert window.contains(points).all() and not window.contains(outside).any()
    assert {curve.shape[1] for curve in window.outline()} == {min(dim, 2)}


def test_detailed_windows_keep_small_rules_and_files():
    angles, line = np.arange(4000) * np.pi / 2000, np.linspace(-1, 1, 1001)[1:] - 1e-3
    polygon = td.PolygonWindow(np.stack([np.cos(angles), np.sin(angles)], axis=1))
    mask = td.MaskWindow(np.hypot(line[:, None], line) < 1, [(-1, 1), (-1, 1)])
    radii = np.hypot(FREQUENCIES[0][:, None], FREQUENCIES[1]) + 1e-30
    for window, error in ((polygon, 2e-6), (mask, 3e-4)):
        points, weights = window.rule([64, 64])
        assert len(points) < 50_000 and weights.sum() == pytest.approx(window.volume)
        assert (
            np.abs(window.fourier_transform(LINES)[0].numpy() - 2 * np.pi * scipy.special.j1(radii) / radii).max()
            < error
        )
    assert len(json.dumps(plain_window(mask))) < 10_000


@pytest.mark.slow
def test_the_set_covariance_of_many_shifts():
    window, shifts = (
        ring(np.random.default_rng(0), corners=70).window,
        torch.from_numpy(np.random.default_rng(1).normal(0, 0.2, (99, 2))),
    )
    shifts[0], shifts[1:20] = 0, shifts[1:20] / 200
    many = window.set_covariance(shifts.expand(1000, -1, -1))
    assert (many - window.set_covariance(shifts)).abs().max() < 2e-3 * window.volume


@pytest.mark.parametrize("kernel", [rbf(0.5), matern(0.5)], ids=["gaussian", "matern"])
def test_a_box_in_another_form_gives_the_answer_of_the_box(kernel):
    box, pattern = td.BoxWindow([(0, 4), (0, 4)]), [[(0, 0), (1, 3), (4, 2.5)]]
    forms = [td.PolygonWindow([*SQUARE, (0, 2)]), td.MaskWindow(np.pad(np.ones((2, 4)), 1), [(-2, 6), (-1, 5)])]
    first, *others = (td.VariationalDPP(kernel, td.UniformMeasure(own, 5.0)).log_prob(pattern) for own in (box, *forms))
    assert all(form == box == form for form in forms) and len({box, *forms}) == 1
    assert all(abs(other.lower - first.lower) + abs(other.upper - first.upper) < 1e-9 for other in others)


def test_the_ways_to_give_a_polygon():
    window, shape = td.PolygonWindow(SQUARE, holes=[HOLE]), shapely.Polygon(SQUARE, [HOLE])
    feature = {"type": "Feature", "geometry": shape.__geo_interface__}
    halves = [shape.intersection(shapely.box(*box)) for box in ((0, 0, 4, 1.5), (0, 1.5, 4, 4))]
    assert window.volume == 15 and str(window) == "polygon (8 vertices, 1 hole, area 15) in [0, 4] x [0, 4]"
    assert (
        window == td.PolygonWindow(pd.DataFrame(SQUARE[::-1]), HOLE) == td.PolygonWindow(torch.tensor(SQUARE), [HOLE])
    )
    for given in (shape, shapely.force_3d(shape), feature, {"type": "FeatureCollection", "features": [feature]}):
        assert td.UniformMeasure(given).window == window
    assert td.PolygonWindow(halves).geometry.equals(shape) and shapely.geometry.shape(window).equals(shape)
    island = [(1.25, 1.25), (1.75, 1.25), (1.25, 1.75)]
    assert td.PolygonWindow([SQUARE, island], [HOLE]).volume == 15.125
    assert td.PolygonWindow([(0, 0), (2, 0), (1, 1), (3, 1), (2, 0), (4, 0), (4, 4), (0, 4)]).volume == 15


def test_a_union():
    boxes, mask = [[(0, 2), (0, 2)], [(1, 3), (1, 3)]], td.MaskWindow([[1, 0], [1, 1]], [(4, 6), (0, 2)])
    joined = union([*boxes, mask])
    assert joined.volume == 10 and all(joined.covers(as_window(own)) for own in (*boxes, mask))
    assert union([td.PolygonWindow([(4, 0), (6, 0), (6, 2)]), mask]) is mask
    assert union([[(0, 1)], [(2, 3)]]) == td.BoxWindow([(0, 3)])
    assert not mask.covers(td.PolygonWindow([(4, 0), (6, 0), (4.99, 1.02)]))


def test_a_point_is_told_where_it_lies():
    mask = np.ones((4, 4), dtype=bool)
    mask[1, 1] = False
    for window in (td.PolygonWindow(SQUARE, [HOLE]), td.MaskWindow(mask, [(0, 4), (0, 4)])):
        for point, place in (((1.5, 1.5), "in a hole of"), ((4.5, 1.5), "outside")):
            with pytest.raises(ValueError, match=f"row 1 of realization 0, .*, is {place} the window"):
                td.UniformMeasure(window).check([[(1, 1), point]])
    on_the_edge = torch.tensor([[0.1, 0.9], [0.3, 0.7], [0.6, 0.4]], dtype=torch.float32)
    assert len(td.UniformMeasure(td.PolygonWindow([(0, 0), (1, 0), (0, 1)])).check([on_the_edge])[0]) == 3


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: td.PolygonWindow([(0, 0), (2, 2), (2, 0), (0, 2)]), r"crosses itself at \(1, 1\)"),
        (lambda: td.PolygonWindow([(0, 0), (1, 1), (3, 3), (3, 0), (1, 1), (0, 2)]), "crosses itself"),
        (lambda: td.PolygonWindow([(0, 0), (0.1, 0.3), (0.3, 0.9)]), "no area"),
        (lambda: td.PolygonWindow([(0, 56), (0, 38)]), "no area"),
        (lambda: td.PolygonWindow([]), "no area"),
        (lambda: as_window(shapely.Polygon()), "no area"),
        (lambda: as_window(shapely.LineString(SQUARE)), "LineString has no area"),
        (lambda: as_window({"type": "Polygon", "coordinates": 3}), "not valid GeoJSON"),
        (lambda: as_window(SQUARE), "use a PolygonWindow"),
        (lambda: td.PolygonWindow([(0, 0), (1, 0), (0, np.nan)]), "must be finite"),
        (lambda: td.PolygonWindow(np.eye(3)), r"shape \(k, 2\)"),
        (lambda: td.PolygonWindow(None), "must be numbers"),
        (lambda: td.PolygonWindow(HOLE, [SQUARE]), "hole 0 does not lie inside"),
        (lambda: as_window(shapely.Polygon(HOLE, [np.add(HOLE, 5)])), "hole lies outside"),
        (lambda: td.MaskWindow(np.zeros((3, 3)), [(0, 1), (0, 1)]), "mask is empty"),
        (lambda: td.MaskWindow([[1, np.nan]], [(0, 1), (0, 1)]), "not nan"),
        (lambda: td.MaskWindow([[True]], [(0, 1)]), "bounds are for 1 axes"),
        (lambda: union([[(0, 1)], [(0, 1), (0, 1)]]), "same number of dimensions"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    "build",
    [
        lambda: td.BoxWindow([(0, 2.5), (0, 4)]),
        lambda: td.PolygonWindow([(0, 0), (2.5, 0), (2.5, 4), (0, 4)]),
        lambda: td.MaskWindow(np.ones((2, 2)), [(0, 2.5), (0, 4)]),
    ],
    ids=["box", "polygon", "mask"],
)
def test_geometry_takes_whole_numbers_and_refuses_other_shapes(build):
    window = build()
    for given in (list, np.array, torch.tensor):
        assert window.edge_distance(given([[2, 2]])).item() == pytest.approx(0.5)
        assert window.set_covariance(given([[1, 1]])).item() == pytest.approx(4.5)
        assert window.sphere_share(given([[2, 2]]), given([1])).item() == pytest.approx(2 / 3)
    for call, message in [
        (lambda: window.edge_distance(torch.ones(3, 1)), r"points must have shape \(n, 2\)"),
        (lambda: window.edge_distance(torch.full((1, 2), torch.nan)), "points must be finite"),
        (lambda: window.set_covariance(torch.ones(2, 1)), r"shifts must have shape \(..., 2\)"),
        (lambda: window.sphere_share(torch.ones(1, 2), torch.ones(3)), "one for each center"),
        (lambda: window.sample(-1, np.random.default_rng(0)), "count must be a whole number"),
    ]:
        with pytest.raises(td.InputError, match=message):
            call()


def test_only_a_polygon_needs_shapely(monkeypatch):
    monkeypatch.setitem(sys.modules, "shapely", None)
    assert td.MaskWindow([[1, 0], [1, 1]], [(0, 2), (0, 2)]).fourier_transform(LINES)[0][2, 2] == pytest.approx(3)
    with pytest.raises(ValueError, match="needs the geo extra"):
        td.PolygonWindow(SQUARE)


def test_a_window_in_degrees_is_not_used_in_silence():
    import geopandas

    with pytest.warns(UserWarning, match="longitudes and latitudes are taken as plane coordinates"):
        assert td.PolygonWindow(geopandas.GeoSeries([shapely.Polygon(SQUARE)], crs=4326)).volume == 16
