import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

POINTS = [[1.234, 2.0], [3.5, -4.0], [0.1, 7.0]]


@pytest.fixture
def npy(tmp_path):
    def npy(array):
        np.save(tmp_path / "points.npy", array)
        return tmp_path / "points.npy"

    return npy


@pytest.fixture
def xlsx(tmp_path):
    def xlsx(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "points.xlsx")
        return tmp_path / "points.xlsx"

    return xlsx


def test_npy_shapes(npy, read, points):
    assert points(npy(np.array([3, 1, 2], dtype=">i2"))) == [[3], [1], [2]]
    assert points(npy(np.asfortranarray(POINTS))) == POINTS
    assert points(npy([[1, 5], [2, 3], [3, 9]])) == [[1, 5], [2, 3], [3, 9]]
    stack = np.random.default_rng(0).random((4, 5, 3), dtype=np.float32)
    group = read(npy(stack))
    assert [pattern.tolist() for pattern in group.realizations] == stack.tolist()
    assert (group.labels, group.columns, group.notes) == (["1", "2", "3", "4"], ("1", "2", "3"), ())


def test_npy_fields(npy, read):
    array = np.array([("007", 2, 1.5), ("NA", 4, 3.5)], dtype=[("plot", "S3"), ("y", ">i4"), ("x", "f8")])
    group = read(npy(array), realization="plot")
    assert group.labels == ["007", "NA"]
    assert [pattern.tolist() for pattern in group.realizations] == [[[1.5, 2]], [[3.5, 4]]]


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([{}, 1], dtype=object), "never loaded"),
        (np.ones((2, 2, 2, 2)), "shape (2, 2, 2, 2)"),
        (np.ones((0, 2)), "shape (0, 2)"),
        (np.ones((2, 50)), "50 columns hold numbers"),
        (np.ones((3, 2), dtype=complex), "complex128"),
        (np.array([[1, 2], [3, np.nan]]), "row 2: column '2' has no value"),
        (np.array([[[1], [2]], [[np.inf], [2]]]), "row 1 of pattern 2: column '1' has 'inf'"),
    ],
)
def test_npy_faults(npy, refusal, array, cause):
    assert cause in refusal(npy(array))


def test_xlsx(xlsx, read, points):
    rows = [["Trees"], [], [None, "plot", "X", "Y"], [None, "007", 1.234, "2,5"], [None, 7, 3, " −4"]]
    group = read(xlsx(notes=[["Measured in", 2020]], trees=rows), realization="plot")
    assert group.labels == ["007", "7"]
    assert [pattern.tolist() for pattern in group.realizations] == [[[1.234, 2.5]], [[3, -4]]]
    assert "sheet 'trees'" in group.notes[0]
    assert points(xlsx(a=[[2020, 2021], *POINTS]), columns=["2020", "2021"]) == POINTS


def test_xlsx_sheets(xlsx, points, refusal):
    path = xlsx(a=[[5, 6], [7, 9]], b=POINTS)
    assert "set data.sheet to one of 'a', 'b'" in refusal(path)
    assert "no sheet 'c'" in refusal(path, sheet="c")
    assert points(path, sheet="B") == POINTS


@pytest.mark.parametrize("row", [["=A2+1", "=B2+1"], [True, 1], [pd.Timestamp("2024-01-31"), 1], [1]])
def test_xlsx_cells_that_are_no_numbers(xlsx, refusal, row):
    assert "row 5: column" in refusal(xlsx(a=[["x", "y"], *POINTS, row]))


def test_parquet(tmp_path, read, points, refusal):
    path = tmp_path / "points.parquet"
    frame = pd.DataFrame(POINTS, columns=["a", "b"], index=[7, 3, 4]).assign(plot=pd.Categorical(["p1", "NA", "p1"]))
    frame.to_parquet(path)
    assert points(path) == POINTS
    assert read(path, realization="plot").labels == ["p1", "NA"]
    frame.assign(plot=pd.array([1, None, 2])).to_parquet(path)
    assert "row 2: column 'plot' is empty" in refusal(path, realization="plot")


def test_the_content_shows_the_format(npy, xlsx, write, points):
    assert points(write(npy(POINTS).read_bytes())) == points(write(xlsx(a=POINTS).read_bytes())) == POINTS


@pytest.mark.parametrize("suffix", ["npy", "xlsx", "parquet", "rda"])
def test_damaged_files(write, refusal, suffix):
    assert "damaged" in refusal(write("x,y\n1,2\n", f"points.{suffix}"))


def test_truncated_files(npy, xlsx, write, refusal):
    for path in (npy(POINTS), xlsx(a=POINTS)):
        assert "damaged" in refusal(write(path.read_bytes()[:-30], path.name))


@pytest.mark.parametrize(("extra", "module"), [("xlsx", "openpyxl"), ("parquet", "pyarrow.parquet"), ("rda", "rdata")])
def test_a_missing_extra_is_named(monkeypatch, write, refusal, extra, module):
    monkeypatch.setitem(sys.modules, module, None)
    package = module.partition(".")[0]
    assert f'{extra} extra; run pip install "{package}>=' in refusal(write("content", f"points.{extra}"))


def test_xlsx_text_can_be_ambiguous(xlsx, refusal):
    assert "row 2: '2.316' is ambiguous" in refusal(xlsx(a=[["x", "y"], ["2.316", 420], ["5.538", 344]]))
