import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from cli.running import fit, sample
from hydra import compose, initialize_config_module
from laws import all_masks, draws_p_value, ensemble_law, given
from oracles import gram, rbf, shared_file

import torchdpp as td
from torchdpp.cli.config.arguments import prepare_arguments
from torchdpp.cli.main import main

IDS = ["007", "7", "null", "=1+1", "thé vert", "1e3"]
PLACES = np.array([[0.0, 0.0], [0.3, 0.1], [1.0, 1.2], [1.2, 1.0], [2.5, 0.2], [0.2, 2.4]])
QUALITY = np.array([1.2, 1.0, 0.8, 1.1, 0.5, 0.9])
L = gram(PLACES, PLACES, 1.0) * QUALITY * QUALITY[:, None]
MASKS = np.asarray(all_masks(6)).astype(bool)
DRAWN = MASKS[np.random.default_rng(0).choice(64, 400, p=np.asarray(ensemble_law(L)))]
HELD_OUT = np.arange(400) % 5 == 4
LONG = ["data=subsets", "data.path=long.csv", "data.keep_empty=true"]


@pytest.fixture(autouse=True)
def inputs(elsewhere):
    rows = [
        (f"B{n}", IDS[i] if i >= 0 else "") for n, mask in enumerate(DRAWN) for i in mask.nonzero()[0].tolist() or [-1]
    ]
    write("long.csv", [("basket", "item"), *rows])
    # Far from zero and from unit scale, as real features are.
    write("items.csv", [("item", "x", "y"), *((name, *(5000 + 100 * x)) for name, x in zip(IDS, PLACES, strict=True))])
    measure = td.CountingMeasure(PLACES, log_quality=np.log(QUALITY), ids=IDS)
    td.save(td.VariationalDPP(rbf(1.0), measure, "exact"), "model.pt")


def write(name, rows):
    with Path(name).open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(rows)


def mean_log_likelihood(matrix, masks):
    log_dets = [np.linalg.slogdet(matrix[np.ix_(mask, mask)])[1] for mask in masks]
    return np.mean(log_dets) - np.linalg.slogdet(np.eye(len(matrix)) + matrix)[1]


def saved_matrix():
    model = td.load("out/model.pt")
    order = [list(model.measure.ids).index(name) for name in IDS]
    return model.ensemble().likelihood_kernel().numpy()[np.ix_(order, order)]


def test_low_rank_is_the_default_and_is_scored_beside_independent_items(capsys):
    entry = fit(*LONG, "data.holdout_every=5", "trainer.max_epochs=25")
    assert (entry["rank"], entry["baskets"], entry["validation_baskets"], entry["parameters"]) == (6, 320, 80, {})
    score = mean_log_likelihood(saved_matrix(), DRAWN[HELD_OUT])
    assert entry["mean_validation_log_likelihood"] == pytest.approx({"lower": score, "upper": score}, abs=1e-8)
    assert entry["mean_log_likelihood"]["lower"] > mean_log_likelihood(L, DRAWN[~HELD_OUT])
    chances = DRAWN[~HELD_OUT].mean(axis=0)
    baseline = np.log(np.where(DRAWN[HELD_OUT], chances, 1 - chances)).sum(axis=1).mean()
    assert entry["independent_items"]["mean_validation_log_likelihood"] == pytest.approx(baseline)
    printed = capsys.readouterr().out
    assert f"{score:.3f} a basket; independent items {baseline:.3f}" in printed and "DPP beats" in printed
    assert Path("out/report.png").read_bytes().startswith(b"\x89PNG")
    assert "name: low_rank" in Path("out/config.yaml").read_text()
    rows = sample("model=out/model.pt", "include=007,thé vert,=1+1", "size=3")
    assert sorted(row["item"] for row in rows) == ["'=1+1", "007", "thé vert"]


@pytest.mark.slow
def test_the_registries_reach_their_reference_values():
    # The score is met long before the optimizer settles.
    overrides = ["data.holdout_every=5", "kernel=low_rank", "kernel.rank=30", "trainer.max_epochs=60"]
    entry = fit("data=subsets", f"data.path={shared_file('apparel.csv')}", *overrides)
    assert entry["validation_baskets"] == 2994 and entry["mean_validation_log_likelihood"]["lower"] >= -10.06
    assert entry["independent_items"]["mean_validation_log_likelihood"] == pytest.approx(-10.172, abs=5e-4)
    assert entry["independent_items"]["never_empty_mean_validation_log_likelihood"] == pytest.approx(-10.06, abs=5e-4)


def test_a_kernel_on_features_recovers_its_lengthscale():
    entry = fit(*LONG, "data.features=items.csv", "measure.quality=item")
    assert entry["parameters"] == pytest.approx({"lengthscale": 100}, rel=0.2)
    assert entry["converged"] and entry["inducing_points"] == 0 and entry["mean_validation_log_likelihood"] is None
    assert entry["mean_log_likelihood"]["lower"] > mean_log_likelihood(L, DRAWN)


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        "kernel=embedding kernel.hidden=[4] measure.quality=features",
        "kernel=matern measure=counting measure.quality=item inducing=free inducing.points=6 inducing.block_size=2",
    ],
)
def test_other_models_are_saved_as_they_were_scored(overrides):
    entry = fit(*LONG, "data.features=items.csv", "trainer.max_epochs=4", *overrides.split())
    bounds, score = entry["mean_log_likelihood"], mean_log_likelihood(saved_matrix(), DRAWN)
    assert bounds["lower"] - 1e-9 <= score <= bounds["upper"] + 1e-9
    assert score > entry["independent_items"]["mean_log_likelihood"]


def test_items_seen_only_in_held_out_baskets(capsys):
    Path("lines.txt").write_text("a b\nb\nb c\nnew a\nc\na c\na\nb\n")
    entry = fit("data=subsets", "data.path=lines.txt", "data.holdout_every=2", "kernel.rank=2", "trainer.max_epochs=3")
    assert (entry["validation_baskets"], entry["unscored_baskets"], entry["items"]) == (3, 1, 4)
    assert entry["independent_items"]["mean_validation_log_likelihood"] == pytest.approx(3 * np.log(0.5))
    assert "1 of the 4 held-out baskets are not scored" in capsys.readouterr().out


@pytest.mark.parametrize("low_rank", [False, True])
def test_the_report_shows_the_models_own_marginals(low_rank):
    model = td.LowRankDPP(6, 3) if low_rank else td.load("model.pt")
    law = np.asarray(ensemble_law((model.embeddings @ model.embeddings.T).detach().numpy() if low_rank else L))
    pairs, sizes, _ = model.overview(torch.tensor([3, 0]))
    assert float(pairs[0, 0]) == pytest.approx(law[MASKS[:, 3]].sum())
    assert float(pairs[0, 1]) == pytest.approx(law[MASKS[:, 3] & MASKS[:, 0]].sum())
    assert sizes == pytest.approx(np.bincount(MASKS.sum(axis=1), law)[: len(sizes)])


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("data.path=twice.txt", "twice.txt, line 2: this basket holds item '007' twice"),
        ("data.path=lines.txt kernel.rank=2", "lines.txt, line 3: this basket holds 3 items, more than the rank of 2"),
        ("data.path=few.csv kernel=low_rank kernel.rank=1", "few.csv: basket '02' holds 2 items, more than the rank"),
        ("data.path=few.csv data.features=items.csv", "line 4: basket '02' holds item 'b', which is not in column"),
        ("data.path=few.csv data.features=twins.csv", "basket '02' holds items '7' and 'b', whose features are equal"),
        ("", "needs data.path"),
        ("data.path=few.csv data.holdout_every=2", "no basket to train on has two items"),
        ("data.path=lines.txt kernel=gaussian", "needs the items' features"),
        ("data.path=lines.txt kernel.lengthscale=2", "needs the items' features"),
        ("data.path=lines.txt +kernel.depth=2", "kernel.depth is for a kernel that"),
        ("data.path=lines.txt measure.quality=item", "measure.quality applies to a kernel on data.features"),
        ("data.path=lines.txt measure=gaussian", "subsets take measure=counting"),
        ("data.path=lines.txt data.features=items.csv kernel.rank=3", "kernel.rank applies to kernel=low_rank"),
        ("data.path=lines.txt data.features=items.csv kernel=embedding kernel.hidden=[0]", "a width in kernel.hidden"),
    ],
)
def test_bad_fits_are_one_line_and_leave_nothing(overrides, message, capsys):
    Path("twice.txt").write_text("7\n007 7 007\n")
    Path("lines.txt").write_text("7\n\n007 7 null\n")
    Path("few.csv").write_text("basket,item\n2,7\n02,7\n02,b\n")
    Path("twins.csv").write_text("item,x\n7,0.0\nb,-0.0\n")
    assert main(["fit", "data=subsets", "output_dir=out", *overrides.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not Path("out").exists()


@pytest.mark.parametrize(("size", "most_dense"), [(None, 2048), (None, 0), (3, 0)])
def test_the_law_of_conditioned_draws(size, most_dense, monkeypatch):
    monkeypatch.setattr("torchdpp.finite.matrix_free.items.MOST_EXACT", most_dense)
    rows = sample("model=model.pt", "include=null", "exclude=1e3", "count=3000", f"size={size or 'null'}")
    masks = np.zeros((3000, 6), dtype=bool)
    for row in rows:
        masks[int(row["realization"]) - 1, IDS.index(row["item"].removeprefix("'"))] = True
    event = MASKS[:, 2] & ~MASKS[:, 5] & (size is None or MASKS.sum(axis=1) == size)
    assert draws_p_value(masks, given(ensemble_law(L), event)) > 1e-3


def test_a_rare_condition_keeps_its_law_where_the_matrix_does_not_fit():
    # Two near twins are rare together, and a low rank that is good enough for plain draws never has both.
    places = np.linspace(0, 1, 600)
    td.save(td.VariationalDPP(rbf(0.3), td.CountingMeasure(np.r_[places, 9, 9.0001]), "exact"), "twins.pt")
    rows = sample("model=twins.pt", "include=600,601", "count=200", "memory_limit_gb=0.01", "tolerance=1e-3")
    values = np.linalg.eigvalsh(gram(places[:, None], places[:, None], 0.3))
    chances = values / (1 + values)
    assert sum(int(row["index"]) >= 600 for row in rows) == 400
    assert len(rows) / 200 - 2 == pytest.approx(chances.sum(), abs=4 * (chances @ (1 - chances) / 200) ** 0.5)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("model", "keys"),
    [
        ("kernel=low_rank", ["measure.scale", "kernel.lengthscale"]),
        ("kernel=embedding", ["kernel.depth", "kernel.base.nu"]),
    ],
)
def test_added_keys_that_nothing_reads_get_a_note(model, keys, capsys):
    fit(*LONG, "data.features=items.csv", model, "trainer.max_epochs=1", *(f"+{key}=2" for key in keys))
    printed = capsys.readouterr().out
    assert all(f"Note: Ignored {key}," in printed for key in keys)


@pytest.mark.parametrize(
    ("typed", "value"), [("007", "007"), (r"My\ sheet", "My sheet"), ("${data.sheet}", "all"), ("NULL", None)]
)
def test_hydras_syntax_holds_in_the_format_of_the_features(typed, value):
    overrides = prepare_arguments(["data=subsets", "data.sheet=all", f"data.features_format.sheet={typed}"])
    with initialize_config_module("torchdpp.conf", version_base="1.3"):
        assert compose("fit", overrides).data.features_format.sheet == value


@pytest.mark.slow
def test_the_format_of_the_features_is_taken_as_typed():
    Path("items.csv").write_text(Path("items.csv").read_text(encoding="utf-8").replace(",", ";"), encoding="utf-8")
    entry = fit(*LONG, "data.features=items.csv", "data.features_format.separator=;", "trainer.max_epochs=1")
    assert entry["columns"] == ["x", "y"]


def test_the_next_item_is_ranked_by_its_determinant(capsys):
    rows = sample("model=model.pt", "basket=007,null", "exclude=1e3", "top=2", file="next_items.csv")
    weights = {item: np.linalg.det(L[np.ix_([0, 2, item], [0, 2, item])]) for item in (1, 3, 4)}
    best = sorted(weights, key=weights.get, reverse=True)[:2]
    assert [(int(row["index"]), row["item"].removeprefix("'")) for row in rows] == [(at, IDS[at]) for at in best]
    chances = [weights[item] / sum(weights.values()) for item in best]
    assert [float(row["probability"]) for row in rows] == pytest.approx(chances)
    assert "after '007', 'null'" in capsys.readouterr().out
    first = sample("model=model.pt", "basket=[]", "top=null", file="next_items.csv")
    assert [row["item"] for row in first] == ["007", "'=1+1", "7", "1e3", "null", "thé vert"]


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("model=model.pt include=07", "include holds '07', which the model lacks (there is '007'"),
        ("model=model.pt basket=7,7", "basket holds '7' twice"),
        ("model=model.pt include=7 exclude=7", "'7' is in both"),
        ("model=model.pt basket=7 count=3", "count applies to draws"),
        ("model=model.pt top=3", "top applies to the ranking"),
        ("model=low.pt include=0,1,2", "more than the model's rank of 2"),
        ("model=low.pt basket=0,1", "none can follow"),
        ("model=low.pt basket=0,1,2", "has 3 items and the model has rank 2"),
        ("model=twins.pt basket=0,1", "has probability zero"),
        ("model=low.pt exclude=a", "by index from 0 to 3"),
        ("data.path=items.csv include=7", "include applies to a saved model of subsets"),
    ],
)
def test_bad_queries_are_one_line_and_leave_nothing(overrides, message, capsys):
    td.save(td.LowRankDPP(4, 2), "low.pt")
    td.save(td.VariationalDPP(rbf(1.0), td.CountingMeasure([0.0, 0.0, 1.0]), "exact"), "twins.pt")
    assert main(["sample", "output_dir=out", *overrides.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not Path("out").exists()


@pytest.mark.slow
def test_a_stochastic_fit_of_a_small_catalogue_takes_inducing_points():
    entry = fit(
        *LONG, "data.features=items.csv", "optimizer=stochastic", "optimizer.batch_size=32", "trainer.max_epochs=1"
    )
    assert entry["inducing_points"] > 0
    bounds = entry["mean_log_likelihood"]
    assert bounds["lower"] - 1e-9 <= mean_log_likelihood(saved_matrix(), DRAWN) <= bounds["upper"] + 1e-9
    assert bounds["lower"] > mean_log_likelihood(L, DRAWN) - 0.3
