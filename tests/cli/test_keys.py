"""Help with the keys, before a mistake and after one."""

import re
from pathlib import Path

import pytest

from torchdpp.cli.config.keys import options_of
from torchdpp.cli.main import main


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("fit data.realisation=plot", "no key data.realisation; did you mean data.realization?"),
        ("fit --multirun dta.path=a,b", "did you mean data.path?"),
        ("fit kernel=gaussian,matern", "kernel has several values; add --multirun"),
        ("fit kernel.lengthscale=1,2", "a list as 'kernel.lengthscale=[1,2]'"),
        ("fit kernal=matern", "did you mean kernel?"),
        ("fit kernel=matren", "did you mean kernel=matern?"),
        ("fit max_epochs=3", "did you mean trainer.max_epochs?"),
        ("fit data.colour=red", "no key data.colour; torchdpp fit --help"),
        ("fit kernel.nu=1.5", "kernel.nu needs kernel=matern"),
        ("fit data.basket=order", "data.basket needs data=subsets"),
        ("fit trainer.precision=64", "+trainer.precision="),
        ("posterior model=model.pt", "belongs to sample; posterior starts from data, given as data.path="),
        ("select optimizer=adam", "no key optimizer, which belongs to fit"),
        ("sample cout=3", "did you mean count?"),
    ],
)
def test_a_wrong_name_gets_plain_words(command, words, tmp_path, capsys):
    assert main([*command.split(), f"output_dir={tmp_path}"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line and not re.search("struct|override|defaults list", line)


@pytest.mark.slow
def test_a_mistyped_sweep_does_not_block_the_corrected_one():
    Path("items.csv").write_text("a,b\n1.5,0.5\n0.5,2.5\n")
    sweep = ["select", "--multirun", "data.path=items.csv", "output_dir=out"]
    assert [main([*sweep, sizes]) for sizes in ("sise=1,2", "size=1,2", "size=1,2")] == [2, 0, 2]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("command", ["fit", "sample", "select", "posterior"])
def test_the_help_has_the_commands_own_keys_and_groups(command, capsys):
    assert main([command, "--help"]) == 0
    keys, groups, config = re.split("^(?:Main keys|Groups|All keys).*", capsys.readouterr().out, flags=re.M)[1:]
    assert {group: text.split(", ") for group, text in re.findall(r"(\w+): (.*)", groups)} == options_of(command)
    assert ("optimizer" in groups) == (command == "fit")
    explained = [key for names in re.findall(r"^  (\S.*?)  +\S", keys, re.M) for key in names.split(", ")]
    assert "data.path" in explained
    for key in explained:
        assert f"{key.removesuffix('.NAME').rpartition('.')[2]}:" in config + groups
