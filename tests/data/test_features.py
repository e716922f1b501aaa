import numpy as np
import pytest

from torchdpp.data.features import read_features


def read(tmp_path, text, **options):
    (tmp_path / "items.csv").write_text(text, encoding="utf-8")
    return read_features(tmp_path / "items.csv", **options)


def test_ids_and_text_are_not_features(tmp_path):
    items = read(tmp_path, "id;colour;body mass index;age\n007;red;21,5;30\n12;;30,25;41\n")
    assert items.values.tolist() == [[21.5, 30], [30.25, 41]] and items.columns == ("body mass index", "age")
    assert (items.label, items.labels) == ("id", ["007", "12"]) and "leaving out 'id', 'colour'" in items.notes[0]


def test_row_numbers_are_left_out_but_not_flags(tmp_path):
    assert read(tmp_path, "n,a\n1,5\n2,3\n3,9\n4,1\n").columns == ("a",)
    assert read(tmp_path, ",a\n7,5\n2,3\n").columns == ("a",)
    assert read(tmp_path, "flag,a\n0,5\n1,3\n0,9\n1,1\n").columns == ("flag", "a")


def test_named_columns_and_label(tmp_path):
    items = read(tmp_path, "a,b,c\n1,2,3\n4,5,6\n", columns=["c", "a"], label="b")
    assert items.values.tolist() == [[3, 1], [6, 4]] and items.labels == ["2", "5"]


def test_arrays(tmp_path):
    values = np.arange(40, dtype=">f4").reshape(8, 5).T
    np.save(tmp_path / "a.npy", values)
    assert (read_features(tmp_path / "a.npy").values.numpy() == values).all()
    np.save(tmp_path / "a.npy", np.ones((2, 3, 4)))
    with pytest.raises(ValueError, match="an axis too many"):
        read_features(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("a,b\n1.5,2\n2.5,\n", {}, "line 3: column 'b' has no value"),
        ("a,b\n1.5,2\n2.5,oops\n3.5,4\n", {}, "line 3: column 'b' has 'oops'"),
        ("a,b\np,q\n", {}, "no features"),
        ("a,b\n1.5,2\n", {"columns": ["a", "a"]}, "different columns"),
        ("a,b\n1.5,2\n", {"label": "c"}, "no column 'c' for data.label"),
        ("name,a\np,1.5\nq,2\nTotal,3.5\n", {}, "row of totals"),
    ],
)
def test_faults(tmp_path, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text, **options)
