import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch

import torchdpp as td
from torchdpp.data import caveolae, read_patterns
from torchdpp.errors import InputError, MemoryLimitError
from torchdpp.numerics.memory import memory_limit
from torchdpp.windows import BoxWindow, Window

PLOTS = "site,plot,x,y\nNA,007,1,2\nb,7,3,4\nNA,7,1,2\nb,7,5,7\nNA,007,0,1\nNA,1.0,2,0\n"


def test_caveolae():
    group = caveolae()
    assert group.realizations[0].shape == (138, 2)
    assert group.realizations[0].dtype == torch.float64
    assert group.realizations[0][0].tolist() == [498, 475]
    assert (group.window, group.window_source) == (BoxWindow([(0, 500), (0, 500)]), "file")
    assert (group.name, group.labels, group.columns, group.notes) == (None, ["1"], ("x", "y"), ())


@pytest.mark.slow
def test_import_leaves_the_parsers_for_later():
    code = "import sys, torchdpp.data; assert not {'pandas', 'openpyxl', 'pyarrow', 'rdata'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_labels_stay_as_typed_and_in_order(write):
    first, second = read_patterns(write(PLOTS), realization="PLOT ", group="site")
    assert (first.name, first.labels, second.name, second.labels) == ("NA", ["007", "7", "1.0"], "b", ["7"])
    assert [pattern.tolist() for pattern in first.realizations] == [[[1, 2], [0, 1]], [[1, 2]], [[2, 0]]]
    assert (second.window, second.window_source) == (BoxWindow([(1, 7), (1, 10)]), "estimated")


def test_labels_that_look_alike_are_one(read):
    assert read("p,x\né b,1\ne\u0301\u00a0b ,2\n", realization="p").labels == ["é b"]


def test_null_is_a_name_only_if_the_file_has_it(read):
    assert read("p,x\na,1\nb,2\n", realization="null", group="null").labels == ["1"]
    assert read("null,x\na,1\nb,2\n", realization="null").labels == ["a", "b"]


@pytest.mark.parametrize(
    ("header", "options", "columns", "noted"),
    [
        ("z,y,x", {}, ("x", "y", "z"), False),
        ("X,x,y", {}, ("x", "y"), False),
        ("pos_x,pos_y,max", {}, ("pos_x", "pos_y"), True),
        ("lat,lon,dbh", {}, ("lon", "lat"), True),
        ("tree_id,a,b", {}, ("a", "b"), True),
        ("plot,a,b", {"realization": "plot"}, ("a", "b"), True),
        ("a,A,b", {"columns": "A"}, ("A",), False),
        ("x,y,2020", {"columns": [2020, "X"]}, ("2020", "x"), False),
    ],
)
def test_choice_of_columns(read, header, options, columns, noted):
    group = read(f"{header}\n5,1.5,2.5\n9,3.5,0.5\n", **options)
    assert (group.columns, bool(group.notes)) == (columns, noted)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (
            PLOTS,
            {"columns": ["x", "w"]},
            "no column 'w' for data.columns; the columns are 'site', 'plot', 'x', 'y'",
        ),
        (PLOTS, {"group": "region"}, "no column 'region' for data.group"),
        (PLOTS, {"columns": ["x", "X"]}, "different columns"),
        (PLOTS, {"columns": ["x", "plot"], "realization": "plot"}, "different columns"),
        (PLOTS, {"window": [0, 9]}, "the window is 1-dimensional"),
        (PLOTS, {"sheet": "a"}, "only .xlsx files"),
        (PLOTS + "b,,8,8\n", {"realization": "plot"}, "line 8: column 'plot' is empty"),
        ("x,x,y\n1,2,3\n4,5,6\n", {}, "could be x"),
        ("a,a\n1,2\n4,5\n", {"columns": "a"}, "both named 'a'"),
        ("a,b,c,d\n1,2,3,4\n5,6,7,8\n", {}, "4 columns hold numbers"),
        ("a,b\nc,d\ne,f\n", {}, "0 columns hold numbers"),
        ("s,a,b\n1,0.5,2.5\n1,1.5,0.5\n2,3.5,1.5\n2,0.1,0.2\n", {}, "column 's' may hold labels"),
        ("x,y\n1,2\n3,2\n", {}, "set data.window"),
        ("x,y\n1,2\n\n3,9.5\n", {"window": [[0, 3], [2, 9]]}, "line 4: the point (3, 9.5) lies outside"),
    ],
)
def test_faults(refusal, text, options, cause):
    assert cause in refusal(text, **options)


def test_duplicates(read, refusal):
    text = "x,y\n0,2\n3,4\n-0.0,2.0\n3,4\n"
    message = refusal(text)
    assert "line 4" in message
    assert "duplicate of line 2" in message
    assert "data.drop_duplicates=true" in message
    assert "data.realization" not in message
    group = read(text, drop_duplicates=True, window=[[0, 5], [0, 5]])
    assert group.realizations[0].tolist() == [[0, 2], [3, 4]]
    assert (group.notes, group.window_source) == (
        ("Dropped 2 duplicate points, the first at line 4.",),
        "given",
    )
    assert "data.realization='plot'" in refusal(PLOTS)


def test_any_window_decides_what_is_inside(read, refusal):
    class Corner(Window):
        bounds, rule, outline = ((0, 1), (0, 1)), None, None

        def contains(self, points):
            return points.sum(-1) <= 1

    window = Corner()
    assert read("x,y\n0.1,0.5\n0.7,0.2\n", window=window).window is window
    assert "line 3: the point (0.7, 0.6) lies outside" in refusal("x,y\n0.1,0.5\n0.7,0.6\n", window=window)


def test_paths(refusal, tmp_path, write, points):
    assert "no such file" in refusal(tmp_path / "absent.csv")
    assert "folder" in refusal(tmp_path)
    assert points(write("x\n1\n2\n", "épicéa (1).TXT")) == [[1], [2]]
    with pytest.raises(InputError, match=r"data\.path"):
        read_patterns(None)


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("columns", []),
        ("columns", {"x": 1}),
        ("columns", [["x"]]),
        ("realization", ["a"]),
        ("group", True),
        ("drop_duplicates", "no"),
        ("encoding", "klingon"),
        ("encoding", "hex"),
        ("encoding", 1252),
        ("separator", ";;"),
        ("decimal", ["comma"]),
        ("header", 0),
        ("header", "yes"),
        ("sheet", 1.5),
        ("name", {}),
    ],
)
def test_options_are_checked(write, option, value):
    with pytest.raises(InputError, match=f"data.{option} must"):
        read_patterns(write(PLOTS), **{option: value})


@pytest.mark.slow
def test_a_long_file(write, read, refusal):
    values = np.random.default_rng(0).random((30_000, 2))
    text = "plot,x,y\n" + "".join(f"p{row % 100},{x!r},{y!r}\n" for row, (x, y) in enumerate(values.tolist()))
    group = read(text, realization="plot")
    assert np.array_equal(group.realizations[7].numpy(), values[7::100])
    assert "line 30002: column 'y'" in refusal(text + "p1,0.5,oops\n")
    with memory_limit(0.005), pytest.raises(MemoryLimitError):
        read_patterns(write(text))


def test_a_group_prints_as_one_line_that_says_if_its_window_is_a_guess(read):
    assert repr(caveolae()) == "PatternGroup(138 points in 1 pattern, in the window [0, 500] x [0, 500])"
    assert "an estimated window" in repr(read("x,y\n1,1\n2,3\n4,2\n"))


def test_a_whole_group_in_place_of_its_patterns_is_named():
    data, orders = caveolae(), td.data.read_subsets(pd.Series([["tea", "milk"], ["milk"]]))
    with pytest.raises(td.InputError, match=r"pass the \.realizations of this PatternGroup"):
        td.spatial.GaussianDPP.fit(data, data.window)
    with pytest.raises(td.InputError, match=r"pass the \.realizations of this Subsets"):
        td.fit(td.NonsymmetricDPP(orders.ids), orders)


def test_degrees_that_stay_degrees_give_a_warning(read):
    with pytest.warns(UserWarning, match="Longitude and latitude .* project=True gives meters"):
        read("lon,lat\n10.1,60.1\n10.2,60.3\n10.4,60.2\n")
