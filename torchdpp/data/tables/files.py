"""Opening a file under the options that say how: unpacking it, telling its format, and decoding its text."""

import bz2
import codecs
import gzip
import io
import lzma
import numbers
import os
import re
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Union

from typing_extensions import TypeAliasType

from torchdpp.aliases import FilePath
from torchdpp.errors import InputError
from torchdpp.numerics.frames import frame_geometry, is_frame
from torchdpp.numerics.inputs import one_of
from torchdpp.numerics.memory import require_memory

if TYPE_CHECKING:
    import pandas as pd

DataSource = TypeAliasType("DataSource", Union[FilePath, "pd.DataFrame", "pd.Series"])
"""Data to read: the path of a file, or a DataFrame or a Series of pandas or GeoPandas."""

Separator = Literal["comma", "semicolon", "tab", "space", "pipe", ",", ";", "\t", " ", "|"]
DecimalMark = Literal["point", "comma", ".", ","]
Format = Literal["text", "npy", "xlsx", "parquet", "rda", "map", "frame"]

_SUFFIXES: dict[Format, str] = {"npy": "npy", "xlsx": "xlsx xlsm", "parquet": "parquet pq", "rda": "rda rdata rds"}
_FORMATS = "CSV and other text, JSON, .npy, .xlsx, .parquet, .rda and .rds"
_COMPRESSIONS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
_BYTES_PER_BYTE = 7
_BYTES_PER_CELL = 100
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {"\ufeff".encode(f"{name}-{order}"): name for name in ("utf-32", "utf-16") for order in ("le", "be")}
_DECLARATION = re.compile(r'"?sep=([^\w\n"])"?[,;\t ]*\n', re.IGNORECASE)
_ESCAPED = re.compile("[\udc80-\udcff]")
_WESTERN = {chr(0xDC00 + byte): bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
_CONTROLS = [chr(code) for code in (*range(9), *range(14, 27))]


SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "space": " ", "pipe": "|"}
SEPARATOR_NAMES = {mark: word for word, mark in SEPARATORS.items()}
FORMAT_KEYS = ("encoding", "separator", "header", "sheet", "name")
DECIMALS = {"point": ".", "comma": ","}


@dataclass(frozen=True)
class Options:
    """How to read a file. ``None`` leaves a choice to the file's content.

    Attributes:
        wanted: The columns that the caller will ask for. They give away a header whose names are numbers.
        key: What messages put before the name of an option of the format.
    """

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: bool | int | None = None
    sheet: str | None = None
    name: str | None = None
    wanted: tuple[str, ...] = ()
    key: str = "data"

    @classmethod
    def checked(cls, wanted: Iterable[str | None], key: str = "data", **given: Any) -> "Options":
        """Options from values as a user gave them."""
        checks: dict[str, Any] = {"encoding": _encoding, "separator": _mark, "decimal": _mark, "header": _header}
        values = {option: value for option, value in given.items() if value is not None}
        for option, value in values.items():
            values[option] = checks.get(option, as_name)(value, option, "data" if option == "decimal" else key)
        # A cell that says "null" is usually a gap, so it must not mark its row as the header.
        return cls(**values, wanted=tuple(name for name in wanted if name is not None and name != "null"), key=key)


def as_name(value: Any, option: str, key: str = "data") -> str | None:
    """A name as text. A whole number passes, since YAML makes one of a name like 2020."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return str(value)
    raise InputError(f"{key}.{option} must be a name, as text, not {_brief(value)}")


def as_names(value: Any, option: str) -> list[str] | None:
    """A list of names, from several or from one."""
    if value is None:
        return None
    several = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping | set | frozenset)
    names = [as_name(item, option) for item in (value if several else [value])]
    if not names or None in names:
        raise InputError(f"data.{option} must be a list of names, like [x,y], not {_brief(value)}")
    return [name for name in names if name is not None]


def as_format(value: Any, key: str, known: Sequence[str]) -> dict[str, Any]:
    """The options that are set in a mapping which says how to read a second file."""
    if value is not None and not (isinstance(value, Mapping) and set(value) <= set(known)):
        raise InputError(f"{key} must be a mapping with keys among {', '.join(known)}")
    return {option: item for option, item in (value or {}).items() if item is not None}


def _encoding(value: Any, option: str, key: str) -> str:
    try:
        "a".encode(value)
    except (LookupError, TypeError, ValueError):
        cause = f"must name a text encoding, like utf-8, cp1252 or gbk, not {_brief(value)}"
        raise InputError(f"{key}.{option} {cause}") from None
    return str(value)


def _mark(value: Any, option: str, key: str) -> str:
    marks = DECIMALS if option == "decimal" else SEPARATORS
    if isinstance(value, str):
        value = next((word for word, mark in marks.items() if value.lower() in (word, mark)), value)
    return marks[one_of(value, f"{key}.{option}", list(marks))]


def _header(value: Any, option: str, key: str) -> bool | int:
    # Either a flag or a whole number, and the message must offer both.
    if isinstance(value, bool):
        return value
    if isinstance(value, numbers.Integral) and int(value) >= 1:
        return int(value)
    raise InputError(f"{key}.{option} must be true, false or the header's line, from 1, not {_brief(value)}")


def _brief(value: Any) -> str:
    return " ".join(repr(value).split())[:80]


@dataclass
class File:
    """A file's content, and how to read it.

    Attributes:
        source: Its name as messages give it.
        path: Its path, without the suffix of a compression.
        text: Its text, if that is its format.
        notes: What was assumed in opening it.
        frame: The DataFrame or Series, if one stands in for a file.
    """

    source: str
    path: Path
    format: Format
    data: bytes
    options: Options
    text: str = ""
    notes: list[str] = field(default_factory=list)
    frame: Any = None

    @property
    def declaration(self) -> re.Match[str] | None:
        """Excel's first line, whose group is the separator."""
        return _DECLARATION.match(self.text)

    @property
    def separator(self) -> str | None:
        """The separator, if the user or the file names it."""
        return self.options.separator or (self.declaration and self.declaration[1])

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(f"{self.source}{f', line {line}' if line else ''}: {cause}")

    def require_memory(self, cells: float, part: str = "") -> None:
        """Refuse to hold so many cells as Python's objects, if the limit does not allow it."""
        require_memory((cells * _BYTES_PER_CELL + 6 * len(self.text)) / 8, f"reading {self.source}{part}")


def open_file(path: Any, options: Options, option: str = "data.path", *, maps: bool = False) -> File:
    """Read the file that an option names, or take a DataFrame. With ``maps`` it may be a shapefile or a GeoPackage."""
    if is_frame(path):
        kind = "Geo" * (frame_geometry(path) is not None) + ("DataFrame" if path.ndim == 2 else "Series")
        role = "" if option == "data.path" else f" of {option}"
        file = File(f"the {kind}{role}", Path(), "frame", b"", options, frame=path)
    else:
        file = _opened(path, options, option)
    if file.format == "map" and not maps:
        raise file.error("a shapefile or GeoPackage is read only for points, or for their window")
    # An option that picks a part is never ignored, since the user expects only that part.
    if options.sheet is not None and file.format != "xlsx":
        raise file.error(f"{options.key}.sheet is set, but only .xlsx files have sheets")
    if options.name is not None and file.format not in ("rda", "map"):
        raise file.error(f"{options.key}.name is set, but only .rda files have named objects, and maps layers")
    if file.format == "text":
        file.text = _decode(file)
    return file


def _opened(path: Any, options: Options, option: str) -> File:
    if not isinstance(path, str | os.PathLike) or path == "":
        raise InputError(f"{option} must be the path of a file, or in Python a pandas DataFrame, not {_brief(path)}")
    name = os.fsdecode(path)
    source = name if name.isprintable() else repr(name)
    try:
        location = Path(name).expanduser() if name.startswith("~/") else Path(name)
        if location.is_dir():
            raise InputError(f"{source}: this is a folder, not a file")
        require_memory(2 * location.stat().st_size / 8, f"reading {source}")
        data = location.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{source}: there is no such file") from None
    except OSError as error:
        raise InputError(f"{source}: the file cannot be read ({error.strerror})") from None
    if packer := next((module for magic, module in _COMPRESSIONS.items() if re.match(magic, data)), None):
        data = _unpacked(packer, data, source)
        location = location.with_suffix("") if location.suffix.lower() in (".gz", ".bz2", ".xz") else location
    if not data:
        raise InputError(f"{source}: the file is empty")
    return File(source, location, _format(source, location.suffix.lower(), data), data, options)


def _unpacked(packer: Any, data: bytes, source: str) -> bytes:
    """In pieces, since a small file can unpack to any size."""
    content, stream = io.BytesIO(), packer.open(io.BytesIO(data))
    try:
        while content.write(stream.read(2**20)):
            require_memory(content.tell() * _BYTES_PER_BYTE / 8, f"reading even the start of {source}")
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{source}: the file is damaged, and cannot be unpacked ({error})") from None
    return content.getvalue()


def _format(source: str, suffix: str, data: bytes) -> Format:
    """The format by the content where that shows it, since files get renamed, and else by the suffix."""
    if data.startswith(b"\x93NUMPY"):
        return "npy"
    if data.startswith(b"PAR1") and data.endswith(b"PAR1"):
        return "parquet"
    if data.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in data:
        return "xlsx"
    if re.match(rb"RD[XAB][23]\n|X\n\0\0\0", data):
        return "rda"
    is_zipped_map = data.startswith(b"PK\x03\x04") and re.search(rb"(?i)\.shx|\.gpkg", data[-(2**16) :])
    if data.startswith((b"\0\0\x27\x0a", b"SQLite format 3\0")) or is_zipped_map:
        return "map"
    if data.startswith(b"\xd0\xcf\x11\xe0") or suffix == ".ods":
        raise InputError(f"{source}: .xls, .ods and locked workbooks are not read; save it as .xlsx or CSV")
    if suffix in (".dbf", ".prj", ".cpg"):
        raise InputError(f"{source}: this is a part of a shapefile; give its .shp file")
    named: Format = next((name for name, suffixes in _SUFFIXES.items() if suffix[1:] in suffixes.split()), "text")
    if named == "text" and (data.startswith((b"PK\x03\x04", b"\x28\xb5\x2f\xfd")) or suffix in (".tar", ".tgz")):
        raise InputError(f"{source}: this is an archive; unpack it first")
    return named


def _decode(file: File) -> str:
    """The text with every line ending as "\\n". Adds a note if its encoding was a guess."""
    data, source, encoding, key = file.data, file.source, file.options.encoding, f"{file.options.key}.encoding"
    require_memory(len(data) * _BYTES_PER_BYTE / 8, f"reading {source}")
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if data.startswith(codecs.BOM_UTF8):
        data, encoding = data.removeprefix(codecs.BOM_UTF8), None
    known = marked or encoding or _wide_encoding(data)
    try:
        text = data.decode(known or "utf-8")
    except UnicodeError as error:
        before = data[: getattr(error, "start", 0)].decode(known or "utf-8", "replace")
        line = _unix_lines(before).count("\n") + 1
        if known:
            remedy = f"set {key} to the right one" if known == encoding else "the file is binary or damaged"
            raise file.error(f"the text is not valid {known}; {remedy}", line) from None
        # Byte by byte, so that a UTF-8 file with a few rows from another program keeps its labels alike.
        text = _ESCAPED.sub(lambda match: _WESTERN[match[0]], data.decode("utf-8", "surrogateescape"))
        file.notes.append(f"Line {line} is not UTF-8, so Windows-1252 was assumed; set {key} if names look wrong.")
    # DOS ends a file with Ctrl-Z, and joining files leaves byte-order marks inside.
    text = _unix_lines(text).rstrip("\x1a").replace("\ufeff", "").replace("\u200b", "")
    if found := [position for position in map(text.find, _CONTROLS) if position >= 0]:
        cause = f"the file is binary or damaged (byte {ord(text[min(found)]):#04x}); the formats read are {_FORMATS}"
        raise file.error(cause, text.count("\n", 0, min(found)) + 1)
    return text


def _unix_lines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark, known by where digits and separators leave zero bytes."""
    head = data[:4096]
    shares = [head[start::4].count(0) / max(1, len(head[start::4])) for start in range(4)]
    zeros = "".join("0" if share > 0.4 else "x" for share in shares)
    return {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}.get(zeros)
