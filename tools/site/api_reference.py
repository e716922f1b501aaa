"""The pages of the API reference: which docstrings each one shows."""

import ast
import functools
import inspect
import json
from pathlib import Path

import torchdpp as td

ROOT = Path(__file__).parents[2]
# Each page of the reference, and the modules whose public names it shows. The longest match wins.
TOPICS = {
    "DPPs on items": ["finite"],
    "Re-ranking and coresets": ["selection"],
    "Minibatches": ["batching"],
    "Layers": ["nn"],
    "Fitting": ["training", "plots", "storage"],
    "Models with a kernel": ["variational", "kernels", "point_process"],
    "Measures": ["measures"],
    "Windows": ["windows"],
    "Stationary families": ["spatial"],
    "Summaries and tests": ["spatial.summaries", "spatial.envelopes", "spatial.goodness", "spatial.groups"],
    "Baskets": ["baskets", "evaluation"],
    "Posteriors": ["mcmc"],
    "Reading data": ["data"],
    "Bounds and errors": ["numerics", "errors"],
}
FIRST = (
    *("LEnsemble", "select", "fit", "VariationalDPP", "UniformMeasure", "TrendMeasure", "BoxWindow", "GaussianDPP"),
    *("StationaryDPP", "goodness_of_fit", "NonsymmetricDPP", "sample", "read_patterns", "read_subsets", "Bounds"),
)
OPENING = """# API reference

Every public name of torchdpp, by topic. These pages hold the same text as `help()`. The examples assume:

```python
import numpy as np
import torch
import torchdpp as td
```

A shape such as (..., N, D) means any number of batch dimensions, then N rows of D numbers. [Types](types.md)
explains the names in signatures, such as `ArrayLike`. A name that is not listed here is private, and may change.

| Topic | Names |
|---|---|
"""
TYPES = """# Types

These names stand in signatures for the kinds of value that a call accepts or returns. You never need to import them.
"""


@functools.cache
def public_names() -> dict[str, list[str]]:
    """Each exported name, with its members that are pinned as public."""
    lines = (ROOT / "tests/public_names.txt").read_text(encoding="utf-8").splitlines()
    names: dict[str, list[str]] = {}
    for name in sorted(line for line in lines if ":" not in line):
        owner, _, last = name.rpartition(".")
        if owner in names:
            names[owner].append(last)
        else:
            names[name] = []
    return names


def value_of(name: str) -> type:
    return functools.reduce(getattr, name.split(".")[1:], td)


def topic_of(name: str) -> str:
    module = value_of(name).__module__.removeprefix("torchdpp.")
    return max((len(home), topic) for topic, homes in TOPICS.items() for home in homes if module.startswith(home))[1]


def entry(name: str) -> str:
    """A class leaves a member to its public base, unless it has more to say about it."""
    value = value_of(name)
    bases = [base for base in public_names() if value_of(base) in getattr(value, "__mro__", ())[1:]]

    def is_new(member: str) -> bool:
        text = inspect.getdoc(getattr(value, member))
        return all(
            member not in public_names()[b] or inspect.getdoc(getattr(value_of(b), member)) != text for b in bases
        )

    # A plain attribute has no docstring of its own, and is described in its class's.
    members = [member for member in public_names()[name] if has_docstring(value, member) and is_new(member)]
    members += ["forward"] * name.startswith("td.nn.")
    options = {"heading": name, "toc_label": name.rpartition(".")[2], "members": members or False}
    options["inherited_members"] = members
    text = f"::: {value.__module__}.{value.__qualname__}\n    options: {json.dumps(options)}\n"
    return text + (f"\n`{name}` also has the members of {' and '.join(map(link, bases))}.\n" if bases else "")


def has_docstring(owner: type, member: str) -> bool:
    value = getattr(owner, member)
    return inspect.isroutine(value) or isinstance(value, property | functools.cached_property)


def link(name: str) -> str:
    value = value_of(name)
    return f"[`{name.removeprefix('td.')}`][{value.__module__}.{value.__qualname__}]"


def named_types() -> list[str]:
    """The path of each alias that the package makes with `TypeAliasType`."""
    found = []
    for path in ROOT.glob("torchdpp/**/*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.Assign) and ast.unparse(node.value).startswith("TypeAliasType("):
                found.append(f"{module}.{ast.unparse(node.targets[0])}")
    return sorted(found, key=lambda name: name.rpartition(".")[2])


def address(topic: str) -> str:
    return f"{topic.lower().replace(' ', '-')}.md"


def api_pages() -> dict[str, str]:
    """The text of each page by its file's name, in the order of the menu."""
    pages = {"index.md": OPENING}
    for topic in TOPICS:
        names = sorted((name for name in public_names() if topic_of(name) == topic), key=place)
        pages[address(topic)] = "\n".join([f"# {topic}\n", *map(entry, names)])
        pages["index.md"] += f"| [{topic}]({address(topic)}) | {', '.join(map(link, names))} |\n"
    return pages | {
        "types.md": TYPES + "".join(f"\n::: {path}\n    options: {{show_labels: false}}\n" for path in named_types())
    }


def place(name: str) -> tuple[int, bool]:
    """The main calls come first, and the records that calls return come last."""
    last = name.rpartition(".")[2]
    is_record = any(hasattr(value_of(name), mark) for mark in ("_fields", "__dataclass_fields__"))
    return FIRST.index(last) if last in FIRST else len(FIRST), is_record
