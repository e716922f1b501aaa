"""A run among other runs, schedulers and full disks."""

import argparse
import errno
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from cli.running import files
from oracles import hard_core

import torchdpp as td
from torchdpp.cli.main import main

POINTS = ["data.path=points.csv", "data.window=[[0,1],[0,1]]"]
COMMANDS = {
    "fit": ["fit", *POINTS, "trainer.max_epochs=1"],
    "stationary": ["fit", *POINTS, "process=gaussian", "estimator.method=contrast"],
    "sample": ["sample", "data.path=points.csv", "size=2"],
    "select": ["select", "data.path=points.csv", "size=2"],
    "posterior": ["posterior", *POINTS, "steps=20", "warmup=0", "chains=1"],
}
ENDLESS = {
    "fit": ["fit", *POINTS, "optimizer=adam", "optimizer.learning_rate=1e-5", "trainer.max_epochs=1000000"],
    "posterior": [*COMMANDS["posterior"], "steps=1000000"],
}


@pytest.fixture(autouse=True)
def inputs(elsewhere):
    np.savetxt("points.csv", hard_core(12, 0.17, 0), delimiter=",", header="x,y", comments="")


@pytest.fixture(autouse=True)
def quick_pictures(monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda self, file, **_: file.write(bytes(40_000)))
    monkeypatch.setattr("torchdpp.cli.fit.points.PointsJob.figure", blank)
    monkeypatch.setattr("torchdpp.cli.fit.stationary.StationaryJob.figure", blank)


def blank(*_):
    from matplotlib.figure import Figure

    return Figure()


def one_line(capsys):
    (line,) = capsys.readouterr().err.splitlines()
    return line


@contextmanager
def running(arguments, until):
    """The command in another process, from when it has written a file."""
    command = [sys.executable, "-m", "torchdpp", *arguments, "output_dir=out"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True) as process:
        try:
            while not Path(until).exists():
                assert process.poll() is None
                time.sleep(0.02)
            yield process
        finally:
            process.kill()


def during_the_run(monkeypatch, action):
    """Call ``action`` once, as the next run puts its first file after config.yaml in place."""
    replace, pending = Path.replace, [action]

    def acting(source, target):
        if pending and target.name != "config.yaml":
            pending.pop()()
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", acting)


@pytest.mark.slow
def test_a_folder_in_use_is_refused_by_every_command_and_free_after_a_kill(capsys):
    with running(ENDLESS["fit"], "out/log.csv") as first:
        first.send_signal(signal.SIGSTOP)
        os.waitpid(first.pid, os.WUNTRACED)
        before = files()
        for name, command in COMMANDS.items():
            resume = [["resume=true"]] * (name in ("fit", "posterior"))
            for extra in ([], ["overwrite=true"], ["overwrite=true", "--multirun"], *resume):
                assert main([*command, "output_dir=out", *extra]) == 2
                assert "out is in use by another run" in one_line(capsys)
        assert files() == before
    assert main([*ENDLESS["fit"], "trainer.max_time=00:00:00:00", "output_dir=out", "resume=true"]) == 0
    assert not list(Path("out").glob(".*lock"))


@pytest.mark.slow
def test_a_sweep_holds_its_folder_and_that_of_its_job(capsys):
    with running([*ENDLESS["fit"], "--multirun", "seed=0,1"], "out/0/log.csv"):
        for extra in (["output_dir=out", "--multirun"], ["output_dir=out"], ["output_dir=out/0"]):
            assert main([*COMMANDS["select"], "overwrite=true", *extra]) == 2
            assert "in use by another run" in one_line(capsys)
        assert not list(Path().rglob("previous-*"))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_holds_its_folder_and_ends_at_sigterm(name, monkeypatch, capsys):
    from torchdpp.cli.outputs import locked

    def second_run_then_signal():
        with pytest.raises(td.InputError, match="in use"), locked(Path("out")):
            pass
        signal.raise_signal(signal.SIGTERM)

    handler = signal.getsignal(signal.SIGTERM)
    during_the_run(monkeypatch, second_run_then_signal)
    assert main([*COMMANDS[name], "output_dir=out"]) == 143
    assert one_line(capsys).startswith("torchdpp: stopped by SIGTERM")
    assert signal.getsignal(signal.SIGTERM) == handler and not list(Path().rglob(".*"))


@pytest.mark.slow
def test_sigterm_ends_a_whole_sweep(monkeypatch, capsys):
    during_the_run(monkeypatch, lambda: signal.raise_signal(signal.SIGTERM))
    sweep = [*COMMANDS["select"], "--multirun", "size=2,3", "output_dir=out"]
    assert main(sweep) == 143 and not Path("out/1").exists()
    assert "SIGTERM" in one_line(capsys) and main(sweep) == 0


@pytest.mark.slow
@pytest.mark.parametrize(("name", "end"), [("fit", "trainer.max_time=00:00:00:00"), ("posterior", None)])
def test_sigterm_leaves_a_checkpoint(name, end):
    with running(ENDLESS[name], "out/checkpoint.pt") as process:
        time.sleep(0.5)
        process.terminate()
        (line,) = process.communicate(timeout=120)[1].splitlines()
    assert process.returncode == 143 and "SIGTERM" in line and line.count("resume=") == 1 and "resume=true" in line
    if end is None:
        draws = td.mcmc.load("out/checkpoint.pt").accepted.numel()
        assert len(Path("out/draws.csv").read_text().splitlines()) == draws + 1 > 1
        end = f"steps={draws + 20}"
    assert main([*ENDLESS[name], end, "output_dir=out", "resume=true"]) == 0


def test_the_config_alone_of_a_killed_run_is_not_in_its_way(capsys):
    command = [*COMMANDS["select"], "output_dir=out"]
    assert main(command) == 0
    Path("out/selected.csv").rename("out/.torchdpp.lock")
    assert main([*command, "size=3"]) == 2 and "holds earlier results" in one_line(capsys)
    assert main(command) == 0


def test_a_file_system_without_locks_gets_a_note(monkeypatch, capsys):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", refuse)
    assert main([*COMMANDS["select"], "output_dir=out"]) == 0
    assert "out cannot be locked (No locks available)" in capsys.readouterr().out


@contextmanager
def full_disk(after, monkeypatch):
    """No file may grow past a few bytes, once this many have been put in place."""
    replace, limits, done = Path.replace, resource.getrlimit(resource.RLIMIT_FSIZE), set()

    def fill():
        if len(done) == after:
            resource.setrlimit(resource.RLIMIT_FSIZE, (16, limits[1]))

    def counting(source, target):
        done.add(target.name)
        fill()
        return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", counting)
        try:
            fill()
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", ["select", "sample", "stationary", "posterior", "fit", "sweep"])
def test_a_full_disk_at_any_file_gets_one_line_and_a_way_to_go_on(name, monkeypatch, capsys):
    command = [*COMMANDS.get(name, [*COMMANDS["select"], "--multirun"]), "output_dir=out"]
    assert main(command) == 0
    whole = {path for path in Path("out").rglob("*") if path.is_file()}
    for written in range(len(whole - {Path("out/multirun.yaml")})):
        shutil.rmtree("out")
        with full_disk(written, monkeypatch):
            status = main(command)
        line = one_line(capsys)
        assert status == 2 and line.startswith("torchdpp: error: ") and "File too large" in line
        # Only a finished result may stand in the way of the same command.
        remedy = [word for word in ("resume=true", "overwrite=true") if word in line]
        assert len(remedy) == (written > 1) and main([*command, *remedy]) == 0
        assert whole <= set(Path("out").rglob("*")) and not list(Path("out").rglob(".*"))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", COMMANDS)
def test_the_variables_of_slurm_change_nothing(name, monkeypatch, capsys):
    assert main([*COMMANDS[name], "output_dir=out"]) == 0
    plain = {path: text for path, text in files().items() if path.suffix in (".json", ".csv")}
    shutil.rmtree("out")
    Path("hpc_ckpt_1.ckpt").write_text("another job's")
    for key, value in {"NTASKS": 4, "JOB_ID": 7, "JOB_NAME": "job", "PROCID": 2, "LOCALID": 2, "NODEID": 0}.items():
        monkeypatch.setenv(f"SLURM_{key}", str(value))
    assert main([*COMMANDS[name], "output_dir=out"]) == 0 and not capsys.readouterr().err
    assert {path: Path(path).read_bytes() for path in plain} == plain


def test_a_sweep_of_fits_on_several_processes_is_refused_under_srun(monkeypatch, capsys):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
    assert main([*COMMANDS["fit"], "--multirun", "trainer.devices=2", "seed=0,1"]) == 2
    assert "must be started once" in one_line(capsys)


def test_hydras_flags_pass_the_check_of_python_3_14(monkeypatch, capsys):
    add_argument = argparse.ArgumentParser.add_argument

    def checking(parser, *names, **options):
        if not isinstance(options.get("help", ""), str):
            raise ValueError("badly formed help string")
        return add_argument(parser, *names, **options)

    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", checking)
    before = list(sys.argv), dict(os.environ)
    assert main(["select", "--hydra-help"]) == 0 and "Install or Uninstall shell completion" in capsys.readouterr().out
    assert argparse.ArgumentParser.add_argument is checking and (sys.argv, dict(os.environ)) == before
