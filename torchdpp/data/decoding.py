"""From the bytes of a text file to its text."""

import codecs
import re

from torchdpp.errors import InputError

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ESCAPED = re.compile("[\udc80-\udcff]")
_WESTERN = {chr(0xDC00 + byte): bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
_CONTROLS = [chr(code) for code in (*range(9), *range(14, 27))]


def decode(data: bytes, source: str, encoding: str | None) -> tuple[str, list[str]]:
    """The text with every line ending as "\\n", and a note if its encoding was a guess."""
    notes = []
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
            remedy = "set data.encoding to the right one" if known == encoding else "the file is binary or damaged"
            raise InputError(f"{source}, line {line}: the text is not valid {known}; {remedy}") from None
        # Byte by byte, so that a UTF-8 file with a few rows from another program keeps its labels alike.
        text = _ESCAPED.sub(lambda match: _WESTERN[match[0]], data.decode("utf-8", "surrogateescape"))
        notes.append(f"Line {line} is not UTF-8, so Windows-1252 was assumed; set data.encoding if names look wrong.")
    # DOS ends a file with Ctrl-Z, and joining files leaves byte-order marks inside.
    text = _unix_lines(text).rstrip("\x1a").replace("\ufeff", "").replace("\u200b", "")
    if found := [position for position in map(text.find, _CONTROLS) if position >= 0]:
        line = text.count("\n", 0, min(found)) + 1
        raise InputError(
            f"{source}, line {line}: the file is binary or damaged (byte {ord(text[min(found)]):#04x}); "
            "the formats read are CSV and other text, .npy, .xlsx, .parquet, .rda and .rds"
        )
    return text, notes


def _unix_lines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark, known by where digits and separators leave zero bytes."""
    head = data[:4096]
    shares = [head[start::4].count(0) / max(1, len(head[start::4])) for start in range(4)]
    zeros = "".join("0" if share > 0.4 else "x" for share in shares)
    return {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}.get(zeros)
