"""Points from maps, and their projection. Distances and areas are checked against geodesics on the ellipsoid."""

import gzip
import json
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyproj
import pytest
import shapely
import torch

from torchdpp.data import read_patterns
from torchdpp.errors import InputError
from torchdpp.windows import BoxWindow

pytestmark = pytest.mark.filterwarnings("error", "ignore:Distances may be distorted")

EARTH, UTM = pyproj.Geod(ellps="WGS84"), "EPSG:32633"
PLACES = [[500010.5, 6650020.25], [500070.0, 6650005.0], [500030.0, 6650060.0], [500005.0, 6650040.0]]
PLOT = shapely.Polygon([(500000, 6650000), (500100, 6650000), (500000, 6650100)])


def trees(shapes=None, crs=UTM):
    """Its attributes would pass for coordinates."""
    columns = {"x": [1.0, 2.5, 3.0, 4.0], "dbh": [31.5, 20.0, np.nan, 8.0], "species": ["oak", "ash", "oak", "ash"]}
    return gpd.GeoDataFrame(columns, geometry=list(shapely.points(PLACES) if shapes is None else shapes), crs=crs)


def plot(crs=UTM):
    return gpd.GeoDataFrame(geometry=[PLOT], crs=UTM).to_crs(crs)


def saved(frame, folder, name):
    path = folder / name
    if name.endswith(".zip"):
        saved(frame, folder, "inner.shp")
        with zipfile.ZipFile(path, "w") as archive:
            for part in folder.glob("inner.*"):
                archive.write(part, f"site/{part.name}")
                archive.writestr(f"__MACOSX/site/._{part.name}", "twin")
    elif name.endswith(".gz"):
        path.write_bytes(gzip.compress(saved(frame, folder, name[:-3]).read_bytes()))
        (folder / name[:-3]).unlink()
    elif name.endswith(".parquet"):
        frame.to_parquet(path, geometry_encoding="geoarrow" if "arrow" in name else "WKB", write_covering_bbox=True)
    else:
        frame.to_file(path)
    return path


def geodesics(degrees):
    first, second = np.triu_indices(len(degrees), 1)
    return EARTH.inv(*degrees[first].T, *degrees[second].T)[2]


@pytest.mark.parametrize("name", ["a.geojson", "a.shp", "a.zip", "a.gpkg", "a.parquet", "arrow.parquet"])
def test_the_geometry_gives_the_coordinates(name, tmp_path):
    (tmp_path / "edge").mkdir()
    path, window = saved(trees(), tmp_path, name), saved(plot(), tmp_path / "edge", name)
    (group,) = read_patterns(path, window=window)
    assert (group.realizations[0].tolist(), group.window.volume, group.crs) == (PLACES, 5000, UTM)
    assert list(group.marks) == ["x", "dbh", "species"]
    np.testing.assert_array_equal(group.marks["dbh"][0], [31.5, 20, np.nan, 8])
    assert all(f"'{mark}'" in " ".join(group.notes) for mark in group.marks)
    groups = read_patterns(path, window=window, group="species")
    assert {own.name: own.realizations[0].tolist() for own in groups} == {"oak": PLACES[::2], "ash": PLACES[1::2]}
    assert groups[1].marks["dbh"][0].tolist() == [20, 8]


def test_other_forms(tmp_path, write, points, read):
    features = json.loads(trees().to_json())["features"]
    assert points(saved(trees(), tmp_path, "a.gpkg.gz")) == PLACES
    assert points("\n".join(map(json.dumps, features))) == points(json.dumps(features)) == PLACES
    assert points(json.dumps(shapely.multipoints(PLACES).__geo_interface__)) == PLACES
    # Records that are no features stay a table, and GeoJSON keeps the names that it has as one.
    assert points(json.dumps([{"at": feature["geometry"]} for feature in features])) == PLACES
    path = write(trees().to_json())
    assert len(read_patterns(path, columns="geometry.coordinates", group="properties.species")) == 2
    group = read(path, columns="properties.x")
    assert group.realizations[0].tolist() == [[1], [2.5], [3], [4]] and "not the geometry" in group.notes[0]


def test_parquets_own_type_for_geometry(tmp_path, read):
    class Geometry(pa.ExtensionType):
        def __arrow_ext_serialize__(self):
            return json.dumps({"crs": UTM}).encode()

        @classmethod
        def __arrow_ext_deserialize__(cls, storage, serialized):
            return cls(storage, "geoarrow.wkb")

    cells = Geometry(pa.binary(), "geoarrow.wkb").wrap_array(pa.array(shapely.to_wkb(shapely.points(PLACES))))
    pq.write_table(pa.table({"a": [1.5, 2, 7, 4], "b": [2.5, 9, 4, 5], "at": cells}), tmp_path / "a.parquet")
    group = read(tmp_path / "a.parquet")
    assert (group.realizations[0].tolist(), group.crs) == (PLACES, UTM)


@pytest.mark.parametrize("name", ["a.geojson", "a.gpkg"])
def test_multipoints_and_heights(name, tmp_path, read, refusal):
    high = np.column_stack([PLACES, [1.0, 2, 3, 5]])
    frame = gpd.GeoDataFrame({"plot": ["a", "b"]}, geometry=[shapely.multipoints(high[:3]), shapely.Point(high[3])])
    path = saved(frame.set_crs(UTM), tmp_path, name)
    group = read(path, realization="plot")
    assert [own.tolist() for own in group.realizations] == [PLACES[:3], PLACES[3:]]
    assert group.marks["z"][0].tolist() == [1, 2, 3] and "data.columns=[x,y,z]" in group.notes[0]
    for options in ({"columns": ["x", "y", "z"]}, {"window": [(5e5, 6e5), (6e6, 7e6), (0, 9)]}):
        assert read(path, **options).realizations[0].tolist() == high.tolist()
    assert "feature 1: the point has no z" in refusal(saved(trees(), tmp_path, f"flat{name}"), columns=list("xyz"))


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (None, "3: the geometry is missing or empty"),
        (shapely.Point(), "3: the geometry is missing or empty"),
        (shapely.LineString(PLACES), "3: the geometry is a LineString, not a point"),
        (PLOT, "3: there are polygons among the points"),
        (shapely.Point(PLACES[0]), "3: the point (500010.5, 6650020.25) is a duplicate of"),
    ],
)
def test_faults_name_their_feature(shape, message, tmp_path, refusal):
    shapes = shapely.points(PLACES)
    shapes[2] = shape
    for name in ("a.geojson", "a.parquet"):
        assert message in refusal(saved(trees(shapes), tmp_path, name))


def test_one_file_holds_the_points_and_their_window(tmp_path, read, refusal):
    path = saved(pd.concat([trees(), plot()]), tmp_path, "site.geojson")
    assert [group.window.volume for group in read_patterns(path, window=path, group="species")] == [5000, 5000]
    assert "take their centroids" in refusal(saved(plot(), tmp_path, "plot.geojson"))
    package = tmp_path / "site.gpkg"
    trees().to_file(package, layer="trees")
    plot().to_file(package, layer="plot")
    assert "also has polygons, in 'plot'" in read(package).notes[-1]
    trees()[:2].to_file(package, layer="stumps")
    assert "set data.name to one of its layers of points: 'trees', 'stumps'" in refusal(package)
    group = read(package, name="stumps", window=package)
    assert (group.realizations[0].tolist(), group.window.volume) == (PLACES[:2], 5000)


@pytest.mark.parametrize("name", ["a.geojson", "a.gpkg", "a.parquet"])
def test_a_window_in_another_system_is_converted(name, tmp_path, read):
    group = read(saved(trees(), tmp_path, "trees.gpkg"), window=saved(plot(4326), tmp_path, name))
    assert group.realizations[0].tolist() == PLACES and "Converted the window from longitude" in group.notes[-1]
    assert group.window.geometry.hausdorff_distance(PLOT) < 1e-3


def test_degrees_follow_a_projected_window(read):
    (group,) = read_patterns(trees().to_crs(4326), window=plot())
    np.testing.assert_allclose(group.realizations[0], PLACES, rtol=0, atol=1e-6)
    assert "UTM zone 33N (EPSG:32633), the window's" in group.notes[-1]
    # Web Mercator would make this plot four times as large.
    assert read_patterns(trees().to_crs(4326), window=plot(3857))[0].window.volume == pytest.approx(5000, rel=1e-3)
    (group,) = read_patterns(trees().to_crs(4326).get_coordinates(), window=plot(), project=UTM)
    np.testing.assert_allclose(group.realizations[0], PLACES, rtol=0, atol=1e-6)
    with pytest.raises(InputError, match=r"no longitude and latitude, as the window's are; .* data\.crs"):
        read_patterns(trees(crs=None), window=plot(4326))


@pytest.mark.parametrize("center", [(15, 60), (180, -17)])
def test_projection_keeps_areas_and_states_its_error(center, read):
    box = [(center[0] - 2, center[0] + 2), (center[1] - 1, center[1] + 1)]
    # Two points lie on edges, which become curves.
    degrees = np.vstack([np.random.default_rng(0).uniform(-1, 1, (30, 2)), [(0.37, 1), (0.11, -1)]]) * (2, 1) + center
    group = read(pd.DataFrame(degrees, columns=["lon", "lat"]).to_csv(index=False), window=box, project=True)
    note = group.notes[-1]
    assert note.startswith("Projected the points and the window from longitude and latitude (WGS 84) to Lambert's")
    stated = float(note.rpartition(" ")[2].removesuffix("%.")) / 100
    assert np.abs(torch.pdist(group.realizations[0]).numpy() / geodesics(degrees) - 1).max() < stated < 4e-4
    edge = shapely.box(*np.transpose(box).ravel()).segmentize(0.01)
    assert group.window.volume == pytest.approx(EARTH.geometry_area_perimeter(edge)[0], rel=2e-5)
    assert group.crs in note and group.columns == ("x", "y")
    forward = pyproj.Transformer.from_crs(4326, group.crs, always_xy=True).transform(*degrees.T)
    np.testing.assert_allclose(np.transpose(forward), group.realizations[0], atol=1e-6)


def test_degrees_are_never_taken_in_silence(tmp_path, read):
    frame = trees().to_crs(4326)[["geometry"]]
    table = frame.get_coordinates()
    for group in (
        read(saved(frame, tmp_path, "a.shp")),
        read(table.set_axis(["lon", "lat"], axis=1).to_csv(index=False)),
        read(table.to_csv(index=False), window=saved(plot(4326), tmp_path, "plot.gpkg")),
    ):
        assert "a degree east is 50% of a degree north here; data.project=true" in group.notes[-1]
    many = pd.concat([table + step * 1e-5 for step in range(3)])
    for group in (read(frame.to_json()), read(many.to_csv(index=False))):
        assert "look like longitude and latitude" in group.notes[-1]
    # Numbers that cannot be degrees are meters, whatever the file says.
    assert read(saved(trees(crs=4326)[["geometry"]], tmp_path, "b.gpkg")).notes == ()


def test_a_projection_that_stretches(read):
    degrees, web = trees().to_crs(4326).get_coordinates().to_numpy(), trees()[["geometry"]].to_crs(3857)
    assert "distorts distances here by 100%" in read_patterns(web)[0].notes[0]
    feet = web.to_crs("+proj=utm +zone=33 +units=ft")
    assert read_patterns(feet)[0].notes == ()
    for frame in (web, feet):
        (group,) = read_patterns(frame, project=True)
        np.testing.assert_allclose(torch.pdist(group.realizations[0]), geodesics(degrees), rtol=1e-6)
    group = read(web.get_coordinates().to_csv(index=False), crs=3857, project=UTM)
    np.testing.assert_allclose(group.realizations[0], PLACES, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("x,y\n1,2\n500,3\n", {}, "line 3: the point (500, 3) is no longitude and latitude"),
        ("lat,lon\n1,2\n5,3\n", {"columns": ["lat", "lon"]}, "must name the longitude first"),
        ("x\n1\n2\n", {}, "needs points with two coordinates"),
        ("x,y\n1,2\n5,3\n", {"project": "EPSG:4326"}, "data.project must be true, false or a projection"),
        ("x,y\n1,2\n5,3\n", {"crs": "Berlin"}, "data.crs must be a coordinate reference system"),
        ("x,y\n1,2\n5,3\n", {"window": BoxWindow([(0, 500), (0, 500)])}, "is it in the points' system?"),
    ],
)
def test_what_cannot_be_projected(text, options, message, write):
    with pytest.raises(InputError) as caught:
        read_patterns(write(text), **{"project": True} | options)
    assert message in str(caught.value)


def test_jitter_undoes_rounding(write, read, refusal):
    """Uniform points have n(n − 1)/2 · πr² pairs within r, less a little for the edge. Rounded ones have none."""
    rounded = np.random.default_rng(1).uniform(0, 100, (2000, 2)).round()
    path, options = write(pd.DataFrame(rounded, columns=["x", "y"]).to_csv(index=False)), {"window": [(0, 100)] * 2}
    assert "data.jitter" in refusal(path, **options)
    group = read(path, jitter=1, **options)
    (moved,) = group.realizations
    assert np.abs(moved.numpy() - rounded).max() <= 0.5 and group.window.contains(moved).all()
    assert (torch.pdist(moved) < 0.9).sum() == pytest.approx(1999 * 1000 * np.pi * 0.81 / 1e4, rel=0.15)
    assert torch.equal(moved, read(path, jitter=[1, 1], **options).realizations[0]) and "1 x 1" in group.notes[0]
    assert "one for each of 'x', 'y'" in refusal(path, jitter=[1, 1, 1])
    assert "lies outside the window" in refusal(path, jitter=1, window=[(0, 99), (0, 100)])


def test_geojson_that_was_edited_by_hand(points):
    features = json.loads(trees().to_json())["features"]
    features[1]["type"] = "feature"
    assert points("// trees\n" + "\n".join(map(json.dumps, features))) == PLACES
    assert points('[{"type": "Point", "x": 1, "y": 2}, {"type": "Point", "x": 3, "y": 5}]') == [[1, 2], [3, 5]]
