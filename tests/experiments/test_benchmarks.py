import sys
from importlib import import_module
from pathlib import Path

import pytest
import torch

pytest.importorskip("threadpoolctl")

ROOT = Path(__file__).parents[2]


@pytest.fixture
def module(monkeypatch):
    """Imports a module of the benchmarks, whose package shares its name with this folder."""
    monkeypatch.syspath_prepend(ROOT / "experiments")
    return lambda name="": import_module(f"benchmarks.{name}".rstrip("."))


def test_operations_are_counted_forward_and_backward(module):
    left, right = torch.ones(7, 3, 4, requires_grad=True), torch.ones(4, 5)
    with module("operations").Counter() as counter:
        (left @ right).sum().backward()
        factor = torch.linalg.cholesky(torch.eye(6))
        torch.linalg.solve_triangular(factor, torch.ones(6, 2), upper=False)
    assert counter.total == pytest.approx(2 * (2 * 7 * 3 * 4 * 5) + 6**3 / 3 + 6**2 * 2)


def test_the_peak_is_that_of_the_call_alone(module):
    peak = module("measuring").peak
    if not peak(lambda: torch.ones(25_000_000)) > 0:
        pytest.skip("this system does not reset a process's peak")
    assert peak(lambda: torch.ones(10_000_000)) == pytest.approx(40e6, rel=0.2)


def test_losses_and_misses_stand_in_the_tables(module):
    records = module("records")
    found = [
        records.Comparison("Won", "a", 2e-6, 5e5, 0.5, "product", "peer", 0.03, 10),
        records.Comparison("Lost", "b", 2.0, 3e9, 0.001, "Cholesky", "peer", 0.5, 1),
        records.Comparison("Alone", "c", 1.0, 2e7, 0.1, "product", "peer", None, 1),
        records.Growth("Quadratic", (1, 100), (5e6, 5e7), 10, 10),
        records.Growth("Hungry", (1, 10), (5e6, 5e8), 10, 10),
        records.Figure("Over", 3.0, 2),
        records.Figure("Undefined", float("nan"), 2),
    ]
    assert [record.met for record in found] == [True, False, True, False, False, False, False]
    text = records.tables(found)
    assert "| Won | a | 1 | 2 µs | peer: 30 ms | 15,000 | 10 | < 1 MB | 50% product |" in text
    assert "| Lost | b | 1 | 2 s | peer: 500 ms | 0.25 (a loss) | **1: missed** | 3 GB | 0.1% Cholesky |" in text
    assert "peer: not run" in text and text.count("missed") == 5


def test_a_spread_misses_if_any_of_its_cases_does(module):
    records = module("records")
    fast, slow = (
        records.Comparison(name, "", took, 0, 0, "", "peer", 0.01, 1) for name, took in (("L", 1e-3), ("K", 0.02))
    )
    assert records.Spread("Both fast", (fast, fast)).met and not records.Spread("One slow", (fast, slow)).met
    line = "| One slow | 1 | 1 ms to 20 ms | 0.5 (a loss) to 10 | **1: missed** | K |"
    assert line in records.tables([records.Spread("One slow", (fast, slow))])


def test_every_headline_finds_its_row_and_losses_are_among_them(module):
    summary = module("summary")
    bars = summary.bars(module().PAGE.read_text(encoding="utf-8"))
    assert {label for label, *_ in bars} == {label for label, *_ in summary.HEADLINES}
    assert all("thread" in peer for _, peer, _ in bars) and min(ratio for *_, ratio in bars) < 1


def test_a_run_rewrites_its_own_parts_and_fails_on_a_miss_or_a_crash(module, monkeypatch, tmp_path, capsys):
    main, page = module("__main__"), tmp_path / "page.md"
    parts = [f"Prose.\n<!-- benchmark: {name} -->\nold\n<!-- end -->\n" for name in ("machine", *module().GROUPS)]
    page.write_text("".join(parts))
    figure = module("records").Figure
    results = {"small": [figure("Fine \\1", 1, 2)], "chains": [figure("Over", 3, 2)]}
    monkeypatch.setattr(main, "in_new_process", lambda _, group: results[group])
    monkeypatch.setattr(module("machine"), "describe", lambda: "A machine")
    for groups, status in ((["small"], 0), (["chains"], 1), (["fits", "small"], 1)):
        monkeypatch.setattr(sys, "argv", ["benchmarks", *groups, "--page", str(page)])
        assert main.main() == status
    text = page.read_text()
    assert text.count("Prose.") == len(parts) and text.count("old") == len(parts) - 2
    assert "| Fine \\1 | 1 | 2 |" in text and "fits failed" in capsys.readouterr().out
    assert text.startswith(parts[0]) and text.count("A machine") == 2

    monkeypatch.setattr(main, "in_new_process", lambda *_: results["small"])
    monkeypatch.setattr(sys, "argv", ["benchmarks", "--page", str(page)])
    assert main.main() == 0
    text = page.read_text()
    assert text.startswith(parts[0].replace("old", "A machine")) and text.count("A machine") == 1


def test_the_manual_has_a_part_for_every_group(module):
    text = module().PAGE.read_text(encoding="utf-8")
    assert all(text.count(f"<!-- benchmark: {name} -->") == 1 for name in ("machine", *module().GROUPS))
