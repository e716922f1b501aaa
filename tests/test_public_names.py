"""What has been released stays callable in the same way. Run this file to add new names to the list."""

import inspect
import re
from pathlib import Path

import torchdpp as td

ROOT = Path(__file__).parents[1]
PINNED = Path(__file__).with_name("public_names.txt")


def describe(name, value):
    """A line for the name, and one for each parameter, with its place if it has one, and its default."""
    yield name
    if not callable(value) or (inspect.isclass(value) and issubclass(value, BaseException)):
        return
    parameters = [item for item in inspect.signature(value).parameters.values() if item.name != "self"]
    for place, item in enumerate(parameters):
        where = place if item.kind is item.POSITIONAL_OR_KEYWORD else item.kind.description
        yield f"{name}: {item.name}{'' if item.default is item.empty else f'={item.default!r}'} ({where})"


def surface(members, module=td, prefix="td"):
    """Every exported name, and those of our classes' members that are among ``members``."""
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from surface(members, value, f"{prefix}.{name}")
            continue
        yield from describe(f"{prefix}.{name}", value)
        homes = {cls: cls.__module__ for cls in getattr(value, "__mro__", ())}
        ours = [cls for cls, home in homes.items() if home.startswith("torchdpp") and "lightning" not in home]
        for member in members & {key for cls in ours for key in vars(cls)}:
            yield from describe(f"{prefix}.{name}.{member}", getattr(value, member))


def test_no_released_name_or_parameter_has_changed():
    pinned = PINNED.read_text(encoding="utf-8")
    assert not set(pinned.splitlines()) - set(surface(set(re.findall(r"\.(\w+)", pinned))))


def test_nothing_is_exported_without_being_pinned():
    assert not set(surface(set())) - set(PINNED.read_text(encoding="utf-8").splitlines())


if __name__ == "__main__":
    # The members that the manual names. A class's others serve the package itself.
    pages = {ROOT / "README.md", *ROOT.glob("docs/**/*.md")} - {ROOT / "docs" / "architecture.md"}
    manual = "".join(page.read_text(encoding="utf-8") for page in pages)
    by_chance = {"backward", "description", "forward", "locations", "mixed", "nodes", "sampler", "start"}
    by_chance |= {"block_size", "estimate", "fit_poisson", "outline", "second_order", "settings", "shape"}
    members = set(re.findall(r"[.`]([a-z]\w*)", manual)) - by_chance
    lines = {*PINNED.read_text(encoding="utf-8").splitlines(), *surface(members)}
    PINNED.write_text("".join(f"{line}\n" for line in sorted(lines)), encoding="utf-8")
