"""The README and docs/: their examples run, their links lead somewhere, and no config key is left out."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from manual.pages import BLOCK, ROOT, WORDS, commands_in, read, run_command, run_examples, write_inputs
from omegaconf import OmegaConf
from oracles import assert_holds, disc_rule, gram

import torchdpp as td

REFERENCE = sorted(ROOT.glob("docs/*.md"))
TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))
PAGES = [ROOT / "README.md", *REFERENCE, *TUTORIALS]


def check_caveolae(names):
    assert names["result"].model.parameter_values() == pytest.approx({"mass": 193.68, "lengthscale": 13.8613}, rel=1e-4)


def check_readme(names):
    check_caveolae(names)
    assert names["result"].repulsion and len(names["data"].realizations[0]) == 138
    assert names["items"][names["shop"].next_item_log_prob(["bread"]).argmax()] == "butter"


def check_concepts(names):
    def spacing(picks):
        return torch.cdist(*2 * [names["places"][picks]]).topk(2, largest=False).values[:, 1].mean()

    assert spacing(names["diverse"]) > 1.25 * spacing(names["at_random"])
    # det(L + I) = 2 · (4 − 0.81)
    assert names["dpp"].log_prob(torch.tensor([1, 1, 0])).exp() == pytest.approx(0.19 / 6.38, rel=1e-5)
    assert names["bounds"].gap < 1e-3


def check_fitting(names):
    check_caveolae(names)
    assert names["shop"].measure.ids[names["scores"].argmax()] == "milk"


def check_sampling(names):
    assert names["features"].grad.isfinite().all()
    assert all(len(draw) == 8 and 0 in draw and 3 not in draw for draw in names["draws"])


def check_spatial(names):
    fit = names["fit"]
    values = [fit.model.alpha.item(), fit.log_likelihood, names["periodic"].item(), names["convolution"].item()]
    assert values == pytest.approx([18.589, -1162.564, -1168.9542, -1168.8992], abs=1e-3)


def check_commands(names):
    assert len(pd.read_csv("top.csv")) == 10 and pd.read_csv("draws/samples.csv")["realization"].max() == 20
    assert td.load("shop/model.pt").measure.count == len(WORDS)


def check_architecture(names):
    fitted, disc, first = names["sloped"].model, names["disc"], names["first"]
    values = fitted.parameter_values()
    assert names["sloped"].converged and values["slope"] > 0.3
    assert td.load("slope.pt").parameter_values() == values and Path("slope.png").exists()
    assert names["posterior"].samples["slope"].std() > 0
    # Nyström's method, on the line and in the disc.
    nodes, weights = np.polynomial.legendre.leggauss(80)
    line = 2 * (nodes[:, None] + 1)
    matrix = gram(line, line, values["lengthscale"]) * values["mass"] * weights / 2 * np.exp(values["slope"] * line.T)
    assert_holds(fitted.log_normalizer(), np.linalg.slogdet(np.eye(80) + matrix)[1], 1e-9)
    places, shares = disc_rule(1.5)
    matrix = gram(places, places, np.log(2)) * 12 * shares
    assert_holds(disc.refined(0.01).log_normalizer(), np.linalg.slogdet(np.eye(len(matrix)) + matrix)[1], 1e-6)
    exact = td.VariationalDPP(first.kernel, first.measure, "exact")
    assert first.inducing.count == 8 and first.log_normalizer().gap <= 1e-4
    assert_holds(first.log_normalizer(), exact.log_normalizer().lower.item())
    assert_holds(first.expected_size(), exact.expected_size().lower.item())


CHECKS = {
    "README.md": check_readme,
    "architecture.md": check_architecture,
    "commands.md": check_commands,
    "concepts.md": check_concepts,
    "fitting.md": check_fitting,
    "sampling.md": check_sampling,
    "spatial.md": check_spatial,
}


@pytest.mark.filterwarnings("ignore:::.*lightning")
@pytest.mark.filterwarnings("error::torchdpp.ConvergenceWarning")
@pytest.mark.parametrize(
    "page", [PAGES[0], *(pytest.param(page, marks=pytest.mark.slow) for page in REFERENCE)], ids=lambda page: page.name
)
def test_the_examples_run(page):
    names = run_examples(page)
    if page.name in CHECKS:
        CHECKS[page.name](names)


@pytest.mark.parametrize(
    "line",
    [
        "NODE_RANK=0 torchdpp fit trainer.nodes=2",
        "torchdpp fit --multirun \\\n kernel=gaussian,laplace",
        "torchdpp select data.path=results.csv count=3  # a key of another command",
    ],
)
def test_a_wrong_example_would_fail(line):
    write_inputs()
    assert [run_command(arguments) for arguments in commands_in(line)] == [2]


def test_output_that_a_page_does_not_print_would_fail(tmp_path):
    page = tmp_path / "page.md"
    page.write_text('```python\nprint("gap", 0.12)\n```\n\n```text title="Output"\ngap 0.13\n```\n')
    run_examples(page)
    page.write_text(read(page).replace("gap 0.13", "converged"))
    with pytest.raises(AssertionError, match="refresh_pages"):
        run_examples(page)


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.name)
def test_every_tutorial_has_a_test_of_its_own(page):
    assert page.name in read(Path(__file__).with_name(f"test_{page.stem.replace('-', '_')}_tutorial.py"))


def test_the_readme_and_the_site_list_every_page_and_the_readme_every_extra():
    readme = read(ROOT / "README.md")
    assert set(CHECKS) <= {page.name for page in PAGES}
    pages = {page.relative_to(ROOT / "docs").as_posix() for page in PAGES[1:]}
    assert set(re.findall(r"\]\(docs/([\w/-]+\.md)\)", readme.partition("## Manual")[2])) == pages
    assert set(re.findall(r"[\w/-]+\.md", read(ROOT / "tools/site/site.yml"))) == pages | {"index.md"}
    extras = tomllib.loads(read(ROOT / "pyproject.toml"))["project"]["optional-dependencies"]
    assert [extra for extra in extras if f"`{extra}`" not in readme] == []


def test_links_lead_somewhere():
    def anchors(path):
        titles = re.findall(r"^#+ (.*)", BLOCK.sub("", read(path)), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}

    broken = []
    for page in PAGES:
        for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", read(page)):
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {name}#{anchor}")
    assert not broken


def leaves(config, prefix):
    for key, value in config.items():
        if key not in ("defaults", "hydra"):
            yield from leaves(value, f"{prefix}{key}.") if isinstance(value, dict) else [prefix + key]


def is_documented(key, text):
    """A key `a.b`, or an option `a=b`, stands there whole; or one line has both `a` and `b`."""
    parts = set(re.fullmatch(r"(?:(.*)[.=])?(.*)", key).groups())
    return f"`{key}`" in text or any(parts <= set(re.findall("`(.*?)`", line)) for line in text.splitlines())


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("conf/**/*.yaml")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_every_config_key_is_documented(path):
    text = BLOCK.sub("", read(ROOT / "docs/commands.md"))
    config, group = OmegaConf.to_container(OmegaConf.load(path)), path.parent.name
    if group == "conf":
        sections = {section.partition("\n")[0]: section for section in text.split("\n## ")}
        text, keys = sections["Every command"] + sections[path.stem], list(leaves(config, ""))
    else:
        keys = [f"{group}={path.stem}", *leaves(config, "" if "@package _global_" in read(path) else f"{group}.")]
    assert [key for key in keys if not is_documented(key, text)] == []
