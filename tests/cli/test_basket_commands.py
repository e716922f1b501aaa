"""The nonsymmetric model and mixtures on the command line, and how every model of baskets is judged there."""

from pathlib import Path

import numpy as np
import pytest
from cli.running import fit, sample
from laws import all_masks, draws_p_value, given
from oracles import shared_file

import torchdpp as td
from torchdpp.cli.main import main

IDS = ["tea", "milk", "007", "jam", "bread"]
MASKS = np.asarray(all_masks(5)).astype(bool)
L = 0.1 * np.eye(5)
L[0, 1], L[1, 0], L[3, 4], L[4, 3] = 0.8, -0.8, 0.6, -0.6
LAW = np.array([np.linalg.det(L[np.ix_(mask, mask)]) * mask.any() for mask in MASKS])
BASKETS = [
    [IDS[at] for at in np.flatnonzero(mask)] for mask in np.random.default_rng(0).choice(MASKS, 300, p=LAW / LAW.sum())
]
TRAIN, HELD_OUT = td.evaluation.holdout(BASKETS)
DATA = ["data=subsets", "data.path=orders.txt", "data.layout=lines"]
SMALL = ["kernel=nonsymmetric", "kernel.rank=1", "kernel.skew_rank=2"]


@pytest.fixture(autouse=True)
def inputs(elsewhere):
    Path("orders.txt").write_text("".join(" ".join(basket) + "\n" for basket in BASKETS))


@pytest.fixture
def mixture():
    parts = [td.NonsymmetricDPP(IDS, 1, 1, never_empty=True, seed=seed) for seed in range(2)]
    for part in parts:
        part.skew_embeddings.data.mul_(6)
    td.save(model := td.MixtureDPP(parts, [1, 2]), "model.pt")
    return model


def law_of(model):
    return model.log_prob([np.flatnonzero(mask).tolist() for mask in MASKS[1:]]).lower.detach().exp().numpy()


def held_out_score(entry):
    return entry["mean_validation_log_likelihood"]["lower"]


def test_a_nonsymmetric_fit_is_saved_as_it_was_scored_and_ranked(capsys):
    entry = fit(*DATA, *SMALL, "data.holdout_every=5")
    model, printed = td.load("out/model.pt"), capsys.readouterr().out
    assert entry["converged"] and entry["never_empty"] and "Took kernel.never_empty=true" in printed
    assert held_out_score(entry) == pytest.approx(model.log_prob(HELD_OUT).lower.mean().item())
    assert "DPP beats never-empty independent items" in printed and "mostly attract" not in printed
    ranking = td.evaluation.next_item_ranking(model, TRAIN, HELD_OUT, top=len(IDS) // 3)
    for rule in ("model", "popularity", "co_occurrence"):
        scores = getattr(ranking, rule)
        assert entry["ranking"][rule] == pytest.approx(scores._asdict())
        assert f"{scores.mean_percentile_rank:.1f} ± {scores.mean_percentile_rank_error:.1f}" in printed
    assert {frozenset(pair["items"]) for pair in entry["pairs"]["attract"][:2]} == {
        frozenset(IDS[:2]),
        frozenset(IDS[3:]),
    }


@pytest.mark.slow
@pytest.mark.parametrize("model", ["kernel=low_rank kernel.components=2", " ".join(SMALL)])
def test_held_out_baskets_choose_nothing(model, capsys):
    overrides = [*DATA, *model.split(), "data.holdout_every=5", "early_stopping=true", "penalty=[0.1,3]", "patience=3"]
    first = fit(*overrides, "ranking_cases=20")
    printed = capsys.readouterr().out
    assert (first["baskets"], first["tuning_baskets"], first["validation_baskets"]) == (216, 24, 60)
    assert f"24 of the 240 training baskets chose the penalty and epoch {first['best_epoch']}" in printed
    assert "a fixed random 20 of" in printed and [row["penalty"] for row in first["penalty_scores"]] == [0.1, 3]
    # The first baskets stay, since the ids go by their first appearance.
    lines = ["tea jam" if at % 5 == 4 and at > 50 else " ".join(basket) for at, basket in enumerate(BASKETS)]
    Path("orders.txt").write_text("\n".join(lines))
    second = fit(*overrides, folder="again")
    assert all(first[key] == second[key] for key in ("best_epoch", "penalty_scores", "log_likelihood"))
    assert held_out_score(second) != held_out_score(first)


def test_the_report_has_the_models_own_lifts_and_the_note_on_attraction():
    model = td.LowRankDPP(IDS, 5)
    result = td.fit(model, [*TRAIN, *200 * [[]]], early_stopping=True, patience=1)
    figure = td.plot_fit(result)
    (axes,) = (axes for axes in figure.axes if "attract most" in axes.get_title())
    pair = axes.get_yticklabels()[0].get_text().split()[:3:2]
    both = result.model.pair_probabilities(pair).detach()
    assert axes.lines[0].get_xdata()[0] == pytest.approx(float(both[0, 1] / both.diagonal().prod()))
    assert set(pair) in ({"tea", "milk"}, {"jam", "bread"}) and "kernel=nonsymmetric" in figure.get_supxlabel()


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (
            "fit data.path=gaps.txt data.keep_empty=true kernel=nonsymmetric kernel.never_empty=true",
            "gaps.txt, line 3: this basket is empty",
        ),
        ("fit data.path=twice.txt kernel=nonsymmetric", "twice.txt, line 2: this basket holds item 'b' twice"),
        ("fit data.path=gaps.txt data.features=items.csv kernel=nonsymmetric", "line 4: this basket holds item 'c'"),
        ("fit kernel=nonsymmetric kernel.components=0", "kernel.components must be"),
        ("fit kernel=nonsymmetric kernel.skew_rank=-1", "kernel.skew_rank must be"),
        ("posterior kernel=nonsymmetric", "kernel=nonsymmetric has too many parameters to sample"),
        ("posterior kernel=low_rank kernel.components=2", "too many to sample"),
        ("fit kernel.components=2", "needs kernel=low_rank or kernel=nonsymmetric"),
        ("fit kernel=nonsymmetric penalty=-1", "penalty must be"),
        ("fit patience=3", "patience applies to early_stopping=true"),
        ("fit ranking_cases=3", "ranking_cases applies to held-out baskets"),
    ],
)
def test_bad_fits_are_one_line_and_leave_nothing(overrides, message, capsys):
    Path("gaps.txt").write_text("a b\na\n\nc b\n")
    Path("twice.txt").write_text("a\nb a b\n")
    Path("items.csv").write_text("item,x\na,0\nb,1\n")
    command, *rest = overrides.split()
    assert main([command, *DATA, "output_dir=out", *rest]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not Path("out").exists()


@pytest.mark.slow
@pytest.mark.parametrize("override", ["kernel=nonsymmetric", "penalty=1", "early_stopping=true"])
def test_point_patterns_refuse_the_keys_of_baskets(override, capsys):
    assert main(["fit", "output_dir=out", override]) == 2
    assert "needs data=subsets" in capsys.readouterr().err


def test_the_law_of_a_saved_mixtures_conditioned_draws(mixture):
    masks = np.zeros((2000, 5), dtype=bool)
    for row in sample("model=model.pt", "include=007", "exclude=jam", "count=2000"):
        masks[int(row["realization"]) - 1, IDS.index(row["item"])] = True
    assert draws_p_value(masks, given(np.r_[0, law_of(mixture)], MASKS[:, 2] & ~MASKS[:, 3])) > 1e-3


def test_a_saved_mixture_ranks_the_next_item(mixture):
    rows = sample("model=model.pt", "basket=tea", "exclude=jam", file="next_items.csv")
    chances = mixture.log_prob([["tea", row["item"]] for row in rows]).lower.softmax(dim=0).tolist()
    assert [float(row["probability"]) for row in rows] == pytest.approx(chances)
    assert len(rows) == 3 and chances == sorted(chances, reverse=True)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("expected_size=2", "expected_size"),
        ("method=spectral", "method"),
        ("include=7", "include holds '7', which the model lacks"),
        (f"exclude={','.join(IDS)}", "no basket of this model"),
        ("kernel=cosine", "kernel applies to a file of features"),
        (f"basket={','.join(IDS)}", "no item can follow"),
    ],
)
def test_bad_queries_are_one_line_and_leave_nothing(overrides, message, mixture, capsys):
    assert main(["sample", "model=model.pt", "output_dir=out", overrides]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not Path("out").exists()


def registries(*overrides, path=None):
    return fit("data=subsets", f"data.path={path or shared_file('apparel.csv')}", "data.holdout_every=5", *overrides)


@pytest.mark.slow
def test_one_model_of_the_registries_reaches_its_reference_values():
    entry = registries("kernel=nonsymmetric")
    scores = entry["ranking"]["model"]
    assert held_out_score(entry) >= -9.50 and entry["validation_baskets"] == 2994
    assert scores["mean_percentile_rank"] >= 78 and scores["recall"] >= 45


@pytest.mark.slow
def test_a_mixture_of_the_registries_reaches_its_reference_value():
    assert held_out_score(registries("kernel=nonsymmetric", "kernel.components=8")) >= -9.30


@pytest.mark.slow
def test_on_few_registries_it_is_no_worse_than_independent_items():
    Path("few.csv").write_text("".join(Path(shared_file("apparel.csv")).read_text().splitlines(keepends=True)[:1000]))
    entry = registries("kernel=nonsymmetric", path="few.csv")
    baseline = entry["independent_items"]
    assert held_out_score(entry) >= baseline["never_empty_mean_validation_log_likelihood"]
    assert held_out_score(entry) >= baseline["mean_validation_log_likelihood"]
