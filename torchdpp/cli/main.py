"""The entry point: picks the command, runs it under Hydra, and turns bad input into one line."""

import argparse
import io
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

import torchdpp
from torchdpp.cli.config.arguments import prepare_arguments
from torchdpp.cli.config.keys import explained
from torchdpp.cli.sweep import SWEEP_LOCK, SweptJob, comparison
from torchdpp.errors import InputError
from torchdpp.signals import exit_on_sigterm

_COMMANDS = {
    "fit": "Fit a model to point patterns or baskets",
    "sample": "Draw random patterns or subsets, from a saved model or a table of features",
    "select": "Pick diverse rows from a table or array of features",
    "posterior": "Draw a model's parameters from their posterior, to see how certain they are",
}
_ADVICE = "torchdpp COMMAND --help shows examples and keys. To try it on example data, run: torchdpp fit"
# Hydra is to leave no folders or logs of its own. These are overrides so that they hold under any config.
_HYDRA = (
    "hydra.run.dir=.",
    "hydra.sweep.dir=${output_dir}",
    "hydra.output_subdir=null",
    "hydra/job_logging=none",
    "++hydra.callbacks.guard._target_=torchdpp.cli.sweep.SweepGuard",
)
# Under these keys, a command that lacks the group still takes the class that a model was fitted with.
_OWN = ("measure", "inducing")
_BAD_INPUT = (InputError, HydraException, OmegaConfBaseException, YAMLError, OSError)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run ``torchdpp COMMAND [overrides]`` and return the exit status."""
    command, *rest = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A label that the terminal cannot show must not cost the results.
        sys.stdout.reconfigure(errors="backslashreplace")
    if command in ("-h", "--help"):
        listing = "".join(f"  {name:11}{summary}\n" for name, summary in _COMMANDS.items())
        print(f"usage: torchdpp COMMAND [key=value ...]\n\n{listing}\n{_ADVICE}")
        return 0
    if command == "--version":
        print(f"torchdpp {torchdpp.__version__}")
        return 0
    statuses: list[int] = []
    jobs: list[SweptJob] = []
    process = os.getpid()

    def job(config: DictConfig) -> None:
        statuses.append(0)
        entries = None
        try:
            entries = _run(command, config)
        except _BAD_INPUT as error:
            # A launcher's worker has no other way to tell of its failure. Here Hydra would add lines of its own.
            if os.getpid() != process:
                raise
            _report(error, command)
            statuses.append(2)
        # As typed: an interpolation may be what failed.
        overrides: Any = OmegaConf.to_container(HydraConfig.get().overrides.task, resolve=False)
        # Now, since interpolations such as ${hydra:job.num} hold only within the job.
        data = OmegaConf.to_container(config.data, resolve=True) if entries else None
        jobs.append(SweptJob(overrides, data, entries or []))

    try:
        if command not in _COMMANDS:
            raise InputError(f"there is no command {command!r}; the commands are: {', '.join(_COMMANDS)}")
        with exit_on_sigterm(), SWEEP_LOCK, _for_hydra([f"torchdpp {command}", *_HYDRA, *prepare_arguments(rest)]):
            hydra.main("pkg://torchdpp.conf", command, version_base="1.3")(job)()
    except (*_BAD_INPUT, ValueError) as error:
        # Before any job has begun, a plain ValueError is Hydra's word on the config.
        if statuses and not isinstance(error, _BAD_INPUT):
            raise
        _report(error, command)
        return 2
    except SystemExit as stop:
        # From --help, a bad flag, a guard inside Hydra, or SIGTERM.
        return stop.code if isinstance(stop.code, int) else 1
    except KeyboardInterrupt as interrupt:
        print("; ".join(["torchdpp: interrupted", *getattr(interrupt, "__notes__", [])]), file=sys.stderr)
        return 130
    if len(jobs) > 1 and any(job.entries for job in jobs):
        print(comparison(jobs))
    return max(statuses, default=0)


@contextmanager
def _for_hydra(arguments: list[str]) -> Iterator[None]:
    """Hydra takes its arguments from ``sys.argv`` alone, and hands errors back only under a variable."""
    add_argument = argparse.ArgumentParser.add_argument

    def add_help_last(parser: argparse.ArgumentParser, *names: str, **options: Any) -> argparse.Action:
        # One of Hydra's help texts is a lazy object, which Python 3.14 refuses as an argument is added.
        text = options.pop("help", None)
        action = add_argument(parser, *names, **options)
        action.help = text or action.help
        return action

    with ExitStack() as undo:
        undo.callback(setattr, sys, "argv", sys.argv)
        undo.callback(setattr, argparse.ArgumentParser, "add_argument", add_argument)
        if (variable := os.environ.get("HYDRA_FULL_ERROR")) is None:
            undo.callback(os.environ.pop, "HYDRA_FULL_ERROR", None)
        else:
            undo.callback(os.environ.update, HYDRA_FULL_ERROR=variable)
        sys.argv, os.environ["HYDRA_FULL_ERROR"] = arguments, "1"
        argparse.ArgumentParser.add_argument = add_help_last  # type: ignore[assignment]
        yield


def _run(command: str, config: DictConfig) -> Any:
    """Check and apply the keys that the commands share, and run this one. Only ``fit`` returns something."""
    # These load PyTorch, for which the help need not wait.
    from torchdpp.cli.config.settings import names_class, settings_of, shipped
    from torchdpp.cli.outputs import print_notes
    from torchdpp.numerics.inputs import flag, positive_number

    settings, defaults = settings_of(config), shipped(command)
    for key, default in defaults.items():
        if key in ("resume", "overwrite"):
            flag(settings[key], key)
        # The priors and the starts have a message of their own, which lists the model's parameters.
        elif (
            isinstance(default, dict) and key not in ("prior", "start") and not isinstance(settings.get(key, {}), dict)
        ):
            raise InputError(f"{key} must be a section of keys, not {settings[key]!r}")
    # No error, since Hydra's users add keys to label a sweep's jobs, or for other keys to refer to.
    unread = [key for key in settings if key not in defaults and not (key in _OWN and names_class(settings[key]))]
    print_notes([f"torchdpp {command} does not read the key {key}." for key in unread])
    module = import_module("torchdpp.cli.select" if command == "select" else f"torchdpp.cli.{command}.command")
    limit = positive_number(settings["memory_limit_gb"], "memory_limit_gb")
    with torchdpp.memory_limit(limit):
        return module.run(settings)


def _report(error: Exception, command: str) -> None:
    text = str(error)
    if isinstance(error, HydraException) and (plain := explained(text, command)):
        text = plain
    elif isinstance(error, OSError) and error.strerror and error.filename is None:
        # As from Hydra's write of multirun.yaml, which does not name the file.
        text = error.strerror
    elif not isinstance(error, InputError):
        # Hydra and OmegaConf end with listings of their own internals.
        for ending in ("Config search path:", "full_key:", "See https://", "To append to your config"):
            text = text.partition(ending)[0]
        if isinstance(error.__cause__, OmegaConfBaseException):
            text += f" ({str(error.__cause__).splitlines()[0]})"
    text = "; ".join([text.strip(), *getattr(error, "__notes__", [])])
    print(f"torchdpp: error: {' '.join(part.strip() for part in text.splitlines())}", file=sys.stderr)
