import collections
import csv
import datetime
import decimal
from pathlib import Path

import brute_force
import numpy as np
import pytest
import torch
from oracles import gram
from scipy.stats import chisquare

import torchdpp as td
from torchdpp.cli.main import main
from torchdpp.cli.select import _sampled
from torchdpp.data.features import read_candidates

RNG = np.random.default_rng(0)
FEATURES, SCORES = RNG.normal(size=(20, 6)), 100 + 30 * RNG.random(20)
STANDARD = (SCORES - SCORES.mean()) / SCORES.std()


@pytest.fixture(autouse=True)
def inputs(elsewhere):
    np.save("items.npy", FEATURES.astype(np.float32))
    rows = [[f"{3 * n:03}", *FEATURES[n].tolist(), SCORES[n]] for n in range(20)]
    write([["item", *(f"e{axis}" for axis in range(6)), "stars"], *rows], "items.csv")


def write(rows, path="table.csv", encoding="utf-8", **options):
    with Path(path).open("w", encoding=encoding, newline="") as file:
        csv.writer(file, **options).writerows(rows)


def read(path, encoding="utf-8", **options):
    with Path(path).open(encoding=encoding, newline="") as file:
        return list(csv.reader(file, **options))


def select(*overrides, folder="out", **options):
    assert main(["select", f"output_dir={folder}", *overrides]) == 0
    return read(f"{folder}/selected.csv", **options)


def everything(path, size, *overrides, **options):
    """The header and all rows, in the file's order and without their index."""
    header, *rows = select(f"data.path={path}", f"size={size}", *overrides, **options)
    return [row[1:] for row in (header, *sorted(rows, key=lambda row: int(row[0])))]


@pytest.mark.parametrize(
    ("overrides", "similarity", "log_quality", "window"),
    [
        ("", brute_force.cosine_kernel(FEATURES), STANDARD / 2, None),
        ("score_weight=-0.1 window=2", brute_force.cosine_kernel(FEATURES), -STANDARD / 10, 2),
        ("kernel=linear standardize_score=false score_weight=0.01", FEATURES @ FEATURES.T, SCORES / 100, None),
        ("kernel=matern kernel.lengthscale=9", gram(FEATURES, FEATURES, 9, 2.5), STANDARD / 2, None),
        (
            "+kernel._target_=gpytorch.kernels.RBFKernel +kernel.lengthscale=9",
            gram(FEATURES, FEATURES, 9),
            STANDARD / 2,
            None,
        ),
    ],
)
def test_greedy_rows(overrides, similarity, log_quality, window):
    header, *rows = select("data.path=items.csv", "data.score=stars", "size=6", *overrides.split())
    picks, _ = brute_force.greedy(similarity * np.exp(log_quality[:, None] + log_quality), 6, window=window)
    source = read("items.csv")
    assert header == ["index", *source[0]] and rows == [[str(pick), *source[pick + 1]] for pick in picks]


def test_an_array_and_the_recorded_config(capsys):
    header, *rows = select("data.path=items.npy")
    picks = brute_force.greedy(brute_force.cosine_kernel(FEATURES), 10, rank=6)[0]
    assert header[:2] == ["index", "column_1"] and [int(row[0]) for row in rows] == picks
    assert np.array_equal(np.array(rows)[:, 1:].astype(np.float32), np.load("items.npy")[picks])
    assert "4 of the picks lie past the kernel's rank" in capsys.readouterr().out
    assert select("--config-dir", "out", "--config-name", "config", folder="again") == [header, *rows]


@pytest.mark.parametrize("kernel", [{"name": "cosine"}, {"_target_": "gpytorch.kernels.RBFKernel", "lengthscale": 3}])
def test_sampled_rows_follow_the_k_dpp_with_scores(kernel):
    features, quality = FEATURES[:3], np.array([0.6, 0, -0.3])
    similarity = brute_force.cosine_kernel(features) if "name" in kernel else gram(features, features, 3)
    L, pairs = similarity * np.exp(quality[:, None] + quality), [(0, 1), (0, 2), (1, 2)]
    weights = np.array([np.linalg.det(L[np.ix_(pair, pair)]) for pair in pairs])
    arguments = torch.tensor(features), torch.tensor(quality + 1000)
    draws = (_sampled({"kernel": kernel, "size": 2, "seed": seed}, *arguments) for seed in range(100))
    counts = collections.Counter(tuple(draw.tolist()) for draw in draws)
    assert chisquare([counts[pair] for pair in pairs], 100 * weights / weights.sum()).pvalue > 1e-3


def test_dates_as_whole_numbers_are_not_features():
    rows = [[1_700_000_000 + 977 * row**2, 45_000 + row**2, row % 3 + 0.5, row % 2 - 0.25] for row in range(5)]
    write([["createdAt", "published", "x", "y"], *rows])
    assert read_candidates("table.csv").features.tolist() == [row[2:] for row in rows]


def test_other_columns_are_kept_as_typed():
    table = [
        ["zip", "userId", "serial", "day", " Cafe\u0301 ", "price", "", "x1", "x2", "index"],
        ["00501", "17", "12345678901234567890", "01/02/2024", "北京 😀", "1.50", "", "-1.0", "2e0", "7"],
        ["10001", "4", "9007199254740993", "2024-01-05", ' a, "b"\n- c;-2 ', "", "", "+.5", "-3.10", "8"],
        ["", "23", "5", "NA", "e\u0301\u00a0, @bob", "-1,200.00", "", "0", "1", "TRUE"],
    ]
    write(table)
    assert everything("table.csv", 3, "data.columns=[x?]") == table
    assert read("out/selected.csv")[0][0] == "index_"


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-8-sig"])
def test_a_european_export_stays_one(encoding):
    table = [["Größe", "a", "b"], ["Müller", "-1,50", "2"], ["Zoë", "0,25", "-1.234,5"]]
    write([["Bericht"], [], *table], encoding=encoding, delimiter=";")
    assert everything("table.csv", 2, encoding="utf-8-sig", delimiter=";") == table
    assert Path("out/selected.csv").read_bytes().startswith(b"\xef\xbb\xbfindex;")


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('"a" "b"\n"p q" 1.5  2\n"r" 3 4.0\n', [["", "a", "b"], ["p q", "1.5", "2"], ["r", "3", "4.0"]]),
        ("# a b\n1.5 2\n\n3 4.0", [["a", "b"], ["1.5", "2"], ["3", "4.0"]]),
        ("1.5,2,\n3,4.0,\n", [["column_1", "column_2"], ["1.5", "2"], ["3", "4.0"]]),
        ('n, a\n"p", 1.5\n "q,r", 2\n', [["n", " a"], ["p", " 1.5"], ["q,r", "2"]]),
    ],
)
def test_layouts(text, expected):
    Path("table.csv").write_text(text)
    assert everything("table.csv", 2) == expected


def test_no_cell_or_name_becomes_a_formula(capsys):
    guarded = ["=1+1", "+49 30 1", "-A1", "@SUM(1)", " =1", "＝1", '"=1', "-1+2", "-inf"]
    numbers, inner = ["-3", "-1.5e-3", "-2,5", "+7", "-5%"], {"x;=1": "x;'=1", "x\n@SUM(1)": "x\n'@SUM(1)"}
    cells = [*guarded, *numbers, *inner]
    write([["=name", "-a"], *([cell, f"-{n}.5"] for n, cell in enumerate(cells))])
    header, *rows = everything("table.csv", len(cells), "data.columns=-a")
    assert header == ["'=name", "'-a"] and [row[1] for row in rows] == [f"-{n}.5" for n in range(len(cells))]
    assert [row[0] for row in rows] == [*(f"'{cell}" for cell in guarded), *numbers, *inner.values()]
    assert "apostrophe in 13 cells" in capsys.readouterr().out


def test_a_workbook():
    book = pytest.importorskip("openpyxl").Workbook()
    for row in (
        ["zip", "day", "ok", "note", "a", "b"],
        [501, datetime.date(2024, 1, 5), True, " 007", 1.5, -2],
        [10001, datetime.datetime(2024, 1, 5, 9, 30), None, "=A2", 0.125, 3],
    ):
        book.active.append(row)
    book.active["A2"].number_format, book.active["E2"].number_format = "00000", "0.00"
    book.active["E3"].number_format = "0.00"
    book.save("book.xlsx")
    assert everything("book.xlsx", 2)[1:] == [
        ["00501", "2024-01-05", "TRUE", " 007", "1.50", "-2"],
        ["10001", "2024-01-05 09:30:00", "", "'=A2", "0.125", "3"],
    ]


def test_parquet_with_a_column_of_vectors(capsys):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    columns = {
        "id": [2**62 + 1, None, 3],
        "price": [decimal.Decimal("1.50"), decimal.Decimal("-2.00"), None],
        "at": arrow.array([1, None, 0], arrow.timestamp("ns")),
        "weight": arrow.array([0.1, 1, 2], arrow.float32()),
        "embedding": [[1.0, 0], [1, 0.1], [0, 1]],
    }
    parquet.write_table(arrow.table(columns), "items.parquet")
    assert select("data.path=items.parquet", "size=2")[1:] == [
        ["0", str(2**62 + 1), "1.50", "1970-01-01 00:00:00.000000001", "0.1", "[1.0, 0.0]"],
        ["2", "3", "", "1970-01-01 00:00:00.000000000", "2", "[0.0, 1.0]"],
    ]
    parquet.write_table(arrow.table({**columns, "embedding": [[1.0, 0], None, [0, 1]]}), "items.parquet")
    assert main(["select", "data.path=items.parquet", "size=2"]) == 2
    assert "row 2: column 'embedding' must hold 2 finite numbers" in capsys.readouterr().err


def test_ids_and_scores_are_not_features():
    names = ["n", "docId", "SKU", "postal", "tweet", "created_date", "bm25_score", "stars", "count", "fluid", "a"]
    write([names, *([n, 7 * n, 9 - n, f"0{n}1", 10**17 + n, 20240101, n / 2, n % 3, n * n, 3, 0.5] for n in range(5))])
    candidates = read_candidates("table.csv", score="stars")
    assert candidates.features.tolist() == [[n * n, 3, 0.5] for n in range(5)]
    assert candidates.scores.tolist() == [0, 1, 2, 0, 1]
    assert "data.score=bm25_score would favor" in read_candidates("table.csv").table.notes[-1]


@pytest.mark.slow
def test_neither_the_input_nor_earlier_results_are_overwritten(capsys):
    source, first = Path("items.csv").read_bytes(), select("data.path=items.csv", "size=3")
    Path("link.csv").symlink_to("items.csv")
    for overrides, message in (
        ("data.path=items.csv output_dir=out", "add overwrite=true"),
        ("data.path=items.csv output=out/selected.csv", "exists"),
        ("data.path=items.csv output=./items.csv overwrite=true", "is the input"),
        ("data.path=items.csv output=link.csv overwrite=true", "is the input"),
        ("data.path=out/selected.csv output_dir=out overwrite=true", "is the input"),
        ("data.path=items.csv output_dir=out overwrite=true size=99", "only 20 rows"),
    ):
        assert main(["select", *overrides.split()]) == 2 and message in capsys.readouterr().err
    assert Path("items.csv").read_bytes() == source and read("out/selected.csv") == first
    assert select("data.path=items.csv", "size=2", "overwrite=true") == first[:3]
    assert read("out/previous-1/selected.csv") == first
    for size in (3, 2):
        assert main(["select", "data.path=items.csv", f"size={size}", "output=a,b (1)/007.tsv", "overwrite=true"]) == 0
    assert [read(f"a,b (1)/007{part}.tsv", delimiter="\t") for part in ("", ".previous-1")] == [first[:3], first]


@pytest.mark.slow
def test_sweeps_and_seeds():
    common = ["data.path=items.csv", "method=sample", "size=4"]
    sweep = ["select", "--multirun", *common, "seed=0,1", "output=top.csv", "output_dir=sweep"]
    assert main(sweep) == 0 and main(sweep) == 2
    assert read("sweep/0/top.csv") == select(*common) != read("sweep/1/top.csv")


def test_help(capsys):
    assert main(["select", "--help"]) == 0
    text = capsys.readouterr().out
    assert "torchdpp select data.path=" in text and "score_weight" in text


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("size=21", "only 20 rows"),
        ("size=0", "size must be"),
        ("method=best", "method must be"),
        ("seed=1", "seed does not apply to method=greedy"),
        ("method=sample window=2", "window does not apply"),
        ("method=sample size=8 data.score=stars", "above the kernel's rank, 6"),
        ("score_weight=1", "needs data.score"),
        ("data.score=stars score_weight=high", "score_weight must be"),
        ("data.score=missing", "no column 'missing' for data.score"),
        ("data.columns=[z*]", "no column 'z*'"),
        ("data.path=table.csv data.score=s", "line 3: column 's' has no value"),
        ("data.path=table.csv", "if this column is not a feature"),
        ("output=top.xlsx", "output must end in .csv"),
        ("output=items.csv/top.csv", "cannot write"),
        ("query=[1,2]", "query must be one row of 7 numbers"),
        ("query=items.npy", "but has 20 × 6"),
        ("query=[1,2] data.score=stars", "give only one"),
        ("diversity=0.2", "diversity needs query, or data.score"),
        ("data.score=stars diversity=2", "from 0 to 1"),
        ("data.score=stars diversity=0.2 score_weight=1", "score_weight does not apply with query or diversity"),
        ("signed=true kernel=linear", "signed needs kernel=cosine"),
        ("data.classes=item", "data.classes does not apply to method=greedy"),
        ("method=coreset kernel=gaussian", "kernel does not apply to method=coreset"),
        ("method=coreset data.score=stars", "data.score does not apply to method=coreset"),
        ("method=coreset data.path=items.npy size=21", "only 20 rows"),
        ("method=coreset data.classes_path=items.npy", "must have a class for each of the 20 rows"),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing(overrides, message, capsys):
    write([["a", "s"], [1.5, 2], [2.5, ""]])
    assert main(["select", "data.path=items.csv", "output_dir=out", *overrides.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not Path("out").exists()


@pytest.mark.slow
def test_a_sweep_gives_a_key_to_kernels_that_lack_it_too(capsys):
    sweep = ["--multirun", "kernel=cosine,gaussian", "++kernel.lengthscale=2", "output_dir=sweep"]
    assert main(["select", "data.path=items.npy", *sweep]) == 0
    assert capsys.readouterr().out.count("Ignored kernel.lengthscale,") == 1
    assert read("sweep/0/selected.csv") == select("data.path=items.npy")


def test_an_r_data_frame_and_an_array_with_fields():
    rdata, pandas = pytest.importorskip("rdata"), pytest.importorskip("pandas")
    columns = {"name": pandas.Categorical(["007", "é"]), "a": pandas.array([15, -2], dtype="Int32")}
    rdata.write_rds("frame.rds", pandas.DataFrame({**columns, "n": pandas.array([None, 3], dtype="Int32")}))
    np.save(
        "fields.npy", np.array([("007", 15, ""), ("é", -2, "3")], dtype=[("name", "U3"), ("a", ">i4"), ("n", "S1")])
    )
    for path in ("frame.rds", "fields.npy"):
        rows = everything(path, 2, "data.columns=a", "overwrite=true")
        assert rows == [["name", "a", "n"], ["007", "15", ""], ["é", "-2", "3"]]


def picked(*overrides):
    return [int(row[0]) for row in select(*overrides, "overwrite=true")[1:]]


def test_a_query_or_scores_with_a_diversity():
    np.save("query.npy", FEATURES[3])
    by_query = td.select(FEATURES, 5, query=FEATURES[3], diversity=0.3, signed=True).indices.tolist()
    assert picked("data.path=items.npy", "size=5", "query=query.npy", "diversity=0.3", "signed=true") == by_query
    assert picked("data.path=items.csv", "data.score=stars", "diversity=0") == np.argsort(-SCORES)[:10].tolist()


@pytest.mark.slow
def test_a_query_as_a_list_or_a_table(capsys):
    write([[f"e{axis}" for axis in range(6)], FEATURES[3]], "named.csv")
    write([FEATURES[3]], "bare.csv")
    for query in ("named.csv", "bare.csv", str(FEATURES[3].tolist())):
        assert picked("data.path=items.npy", "size=15", f"query={query}", "kernel=linear", "diversity=0.01")[0] == 3
    assert "use method=coreset" in capsys.readouterr().out


def test_a_coreset_of_an_array_that_is_never_read_whole():
    features, classes = np.random.default_rng(1).standard_normal((3000, 40), "float32"), np.arange(3000) % 3 // 2
    np.save("large.npy", features)
    np.save("classes.npy", classes)
    Path("large.npy").chmod(0o444)
    options = "method=coreset", "size=60", "seed=2", "data.classes_path=classes.npy", "memory_limit_gb=0.0005"
    header, *rows = select("data.path=large.npy", *options)
    picks = td.coreset(features, 60, classes, generator=torch.Generator().manual_seed(2)).tolist()
    assert header[:2] == ["index", "column_1"] and [int(row[0]) for row in rows] == picks
    assert np.array_equal(np.array(rows)[:, 1:].astype(np.float32), features[picks])


@pytest.mark.slow
def test_a_coreset_with_classes_in_a_column_or_a_file():
    kinds = ["cat"] * 15 + ["dog"] * 5
    write([["kind", *"abcdef"], *([kind, *row] for kind, row in zip(kinds, FEATURES.tolist(), strict=True))])
    write([[kind] for kind in kinds], "bare.csv")
    write([["kind"], *([kind] for kind in kinds)], "named.csv")
    expected = td.coreset(FEATURES, 8, kinds, "greedy").tolist()
    for classes in ("data.classes=kind", "data.classes_path=bare.csv", "data.classes_path=named.csv"):
        assert picked("data.path=table.csv", "method=coreset", "coreset_method=greedy", "size=8", classes) == expected
