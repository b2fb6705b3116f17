"""Text files, in the encodings that editors and spreadsheets save them in."""

import codecs
import re
import unicodedata
from pathlib import Path

# UTF-32's marks begin with UTF-16's, so they come first.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


class BadFile(ValueError):
    """The message names the cause and the fix."""


def read(path: Path, encoding: str = "utf-8", kind: str = "text") -> str:
    """Return the content, with plain line ends. Messages ask for a file of this ``kind``."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise BadFile(f"{path} cannot be read: {error.strerror}. Give a {kind} file.") from error
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1")):
        raise BadFile(f"{path} is a workbook, an archive or Parquet. Save it as plain {kind}.")
    encoding = next((name for mark, name in MARKS.items() if raw.startswith(mark)), encoding)
    try:
        content = raw.decode(encoding)
    except LookupError as error:
        raise BadFile(f"{encoding} is no known encoding. Try --encoding cp1252.") from error
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise BadFile(
            f"{path}, line {line}: byte {raw[error.start]:#x} is not {encoding}. Save the file as "
            "UTF-8, or name its encoding, as in --encoding cp1252."
        ) from error
    if "\0" in content:
        raise BadFile(f"{path} is binary, or UTF-16 with no mark. Try --encoding utf-16-le.")
    if not content.strip():
        raise BadFile(f"{path} is empty. Give a {kind} file with some content.")
    content = re.sub(r"\r\n?", "\n", content)
    return unicodedata.normalize("NFC", content).rstrip("\x1a")
