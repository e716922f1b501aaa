"""The container: written atomically, versioned, checksummed, and read without running anything."""

import os
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import torch

from torchdpp.errors import InputError

# Version 2 added keys, each of which may be absent, so version 1 is read as it is.
FORMAT_VERSION = 2


def as_path(path: Any, name: str = "path") -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"{name} must be a path, not {path!r}")
    # Unlike Path's own, this leaves the name of an unknown user as it is.
    return Path(os.path.expanduser(path))  # noqa: PTH111


def check_resume(resume: bool, checkpoint: Path | None, log: Path | None = None) -> None:
    """Refuse to resume from nothing, and to start afresh over the files of an earlier run."""
    if resume and checkpoint is None:
        raise InputError("resume=True needs the checkpoint to resume from")
    for path in (log, checkpoint):
        if path is not None and path.exists() and not resume:
            raise InputError(f"{path} exists already; choose another path, or pass resume=True to continue")


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of ``path`` only once it is whole and on disk.

    If the write fails, as on a full disk, an ``InputError`` names the cause, and what was at ``path`` is untouched.
    """
    target = path.resolve()
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with temporary.open("xb") as file:
                try:
                    yield file
                except Exception as error:
                    _raise_failed_write(error, file)
                    raise
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error


def _raise_failed_write(error: BaseException | None, file: BinaryIO) -> None:
    """PyTorch hides what broke off a write behind an error of its own. NumPy drops the cause, which is met again."""
    while isinstance(error, RuntimeError):
        error = error.__context__
    if isinstance(error, OSError) and error.errno is None and not file.closed:
        file.write(bytes(2**20))
    if isinstance(error, OSError | KeyboardInterrupt | SystemExit):
        raise error from None


def write_archive(path: Path, contents: dict[str, Any]) -> None:
    with atomic_write(path) as file:
        torch.save({"format": "torchdpp", "format_version": FORMAT_VERSION, **contents}, file)


def read_archive(path: Path) -> dict[str, Any]:
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    with file, reading(path):
        # torch.load skips the checksums, and would take a flipped bit for a parameter's value.
        with zipfile.ZipFile(file) as archive:
            if any(member.CRC for member in archive.infolist()) and archive.testzip() is not None:
                raise InputError(f"{path} is damaged: its contents do not match their checksum")
            # It would also warn of TorchScript and of other pickle protocols, neither of which is ours.
            names = {name.partition("/")[2]: name for name in archive.namelist()}
            if "constants.pkl" in names or not archive.read(names["data.pkl"]).startswith(b"\x80\x02"):
                raise InputError(f"{path} is damaged, or is not a torchdpp model")
        file.seek(0)
        contents = torch.load(file, map_location="cpu", weights_only=True)
        if not isinstance(contents, dict) or contents.get("format") != "torchdpp":
            raise InputError(f"{path} was not written by torchdpp")
        if contents["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {contents['format_version']}, and this torchdpp reads up to "
                f"{FORMAT_VERSION}; upgrade torchdpp"
            )
        return contents


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Damage surfaces as almost any exception of zipfile, pickle or a constructor; report it as one."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path} is damaged, or is not a torchdpp model ({type(error).__name__})") from error
