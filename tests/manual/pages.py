"""Runs the examples of a page of the manual, for the tests and for tools/refresh_pages.py."""

import contextlib
import io
import re
import shlex
import tempfile
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from hydra.core.override_parser.overrides_parser import OverridesParser
from oracles import hard_core

from torchdpp.cli.main import main

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^ *```(\w*)([^\n]*)\n(.*?)^ *```", re.DOTALL | re.MULTILINE)
OUTPUT = ' title="Output"'
PICTURE = re.compile(r"!\[[^\]]*\]\(([^)]*)\)")
NUMBER = re.compile(r"[-+−]?\d[\d,]*\.?\d*(?:e[-+]?\d+)?")
WORDS = ("tea", "coffee", "milk", "sugar")


class Run(NamedTuple):
    names: dict  # what the page's code leaves defined
    text: str  # the page, with what was printed in its output blocks
    pictures: dict  # the bytes of each picture that the page both draws and shows, by its path


def read(page):
    return page.read_text(encoding="utf-8")


def write_inputs():
    """Small versions of the files that the reference pages name."""
    rng = np.random.default_rng(0)
    pd.DataFrame(np.array(hard_core(14, 0.17, 0)) * [56, 38], columns=["x", "y"]).to_csv("trees.csv", index=False)
    cells = [
        (diagnosis, subject, *point)
        for subject, diagnosis in enumerate(["control", "control", "treated"])
        for point in np.array(hard_core(10, 0.18, subject))
    ]
    pd.DataFrame(cells, columns=["diagnosis", "subject", "x", "y"]).to_csv("cells.csv", index=False)
    orders = (
        "tea milk\ncoffee milk sugar\ntea\ncoffee\ntea sugar\ncoffee milk\nmilk\ntea milk sugar\nsugar\ncoffee tea\n"
    )
    Path("orders.txt").write_text(orders, encoding="utf-8")
    items = {"item": WORDS, "caffeine": [40, 95, 0, 0], "sweetness": [0, 0, 30, 100]}
    pd.DataFrame(items).to_csv("items.csv", index=False)
    embeddings = rng.normal(size=(40, 16))
    np.save("embeddings.npy", embeddings)
    pd.DataFrame(embeddings).add_prefix("emb_").assign(relevance=rng.random(40)).to_csv("results.csv", index=False)


def commands_in(block):
    """The arguments of each call of torchdpp, without any variables or launcher before it."""
    lines = [shlex.split(line, comments=True) for line in block.replace("\\\n", " ").splitlines()]
    return [words[words.index("torchdpp") + 1 :] for words in lines if "torchdpp" in words and "pip" not in words]


def is_cheap(arguments):
    """Fits and chains are cheap only on the small files, in one process."""
    settings = dict(argument.split("=", 1) for argument in arguments if "=" in argument)
    small = Path(settings.get("data.path", "")).is_file()
    return arguments[0] in ("sample", "select") or (small and "trainer.devices" not in settings)


def compose(arguments):
    """Have Hydra build the config, which it does for one job only: a sweep's first and last stand for it."""
    ends = [[arguments[0]], [arguments[0]]]
    for argument in arguments[1:]:
        if argument != "--multirun":
            override = OverridesParser.create().parse_override(argument)
            swept = "--multirun" in arguments and override.is_sweep_override()
            choices = [f"{override.get_key_element()}={v}" for v in override.sweep_string_iterator()] if swept else []
            for end, choice in zip(ends, choices[:1] + choices[-1:] or [argument, argument], strict=True):
                end.append(choice)
    return max(main([*end, "--cfg", "job"]) for end in dict.fromkeys(map(tuple, ends)))


def run_command(arguments):
    if not is_cheap(arguments):
        return compose(arguments)
    return main([*arguments, *(["steps=20", "warmup=20", "chains=1"] if arguments[0] == "posterior" else [])])


def run_page(page):
    """Run a page's blocks in order, seeded, in the current folder."""
    names, text, parts, done, printed = {"__name__": "example"}, read(page), [], 0, io.StringIO()
    if page.parent.name != "tutorials":
        write_inputs()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for block in BLOCK.finditer(text):
            language, title, code = block.groups()
            assert language in ("python", "sh", "text"), f"a block marked {language!r} would not be run"
            if title == OUTPUT:
                lines = printed.getvalue().replace(f"{Path.cwd()}/", "").rstrip().splitlines()
                parts += [text[done : block.start(3)], *(f"{line.rstrip()}\n" for line in lines)]
                done = block.end(3)
            with contextlib.redirect_stdout(printed := io.StringIO()):
                if language == "python":
                    # Blank lines in front make a traceback point into the page.
                    exec(compile("\n" * text.count("\n", 0, block.start(3)) + code, page, "exec"), names)
                for arguments in commands_in(code) if language == "sh" else []:
                    assert run_command(arguments) == 0, shlex.join(arguments)
    plt.close("all")
    saved = re.findall(r'savefig\(\s*"(.*?)"', text)
    shown = [(page.parent / link).resolve() for link in PICTURE.findall(text)]
    pictures = {path: Path(path.name).read_bytes() for path in shown if path.name in saved}
    return Run(names, "".join(parts) + text[done:], pictures)


def run_apart(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return run_page(page)


def outputs(text):
    """The output blocks, but for their numbers and spacing, which another machine may round differently."""
    blocks = [block[3] for block in BLOCK.finditer(text) if block[2] == OUTPUT]
    return ["".join(NUMBER.sub("#", block).split()) for block in blocks]


def run_examples(page):
    """Run a page in the current folder, check that it shows what it prints and draws, and return its names."""
    run = run_page(page)
    assert outputs(run.text) == outputs(read(page)), f"run tools/refresh_pages.py on {page.name}"
    if page.parent.name == "tutorials":
        assert 0 < len(run.pictures) == len(PICTURE.findall(run.text)), "a tutorial draws each picture that it shows"
    return run.names
