"""Texts and their labels, from a CSV file as people and spreadsheets write them."""

import csv
import io
import re
import warnings
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import text_files
from text_files import BadFile

TEXT_NAMES = ("text", "sentence", "query", "review", "content", "message", "document")
LABEL_NAMES = ("label", "labels", "category", "class", "intent", "sentiment", "target")
# What R, pandas, spreadsheets and databases write for a missing value.
MISSING = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N")
# A title and the like may stand above the header, in up to this many lines.
MOST_PREAMBLE = 20


class Example(NamedTuple):
    text: str
    label: str


class _Header(NamedTuple):
    line: int
    delimiter: str
    #: The names of all columns, in lower case, and the places of the text and the label.
    names: list[str]
    columns: tuple[int, int]

    @property
    def width(self) -> int:
        return len(self.names)


def read(
    path: Path, text: str | None = None, label: str | None = None, encoding: str = "utf-8"
) -> list[Example]:
    """``text`` and ``label`` name the columns, if the header calls them something unusual."""
    lines = io.StringIO(text_files.read(path, encoding, "CSV")).readlines()
    header = _header(path, lines, [text] if text else TEXT_NAMES, [label] if label else LABEL_NAMES)
    csv.field_size_limit(2**30)
    body = lines[header.line :]
    is_quoted = header.delimiter != "\t" or _uses_quoting(body, header)
    quoting = csv.QUOTE_MINIMAL if is_quoted else csv.QUOTE_NONE
    rows = csv.reader(
        body, delimiter=header.delimiter, skipinitialspace=True, strict=True, quoting=quoting
    )
    examples, first_lines, line = [], {}, header.line + 1
    try:
        for row in rows:
            if any(cells := [cell.strip() for cell in row]) and not _is_header(
                cells, header, path, line
            ):
                examples.append(_example(cells, header, f"{path}, line {line}"))
                first_lines.setdefault(examples[-1].label, line)
            line = header.line + rows.line_num + 1
    except csv.Error as error:
        raise BadFile(
            f"{path}, line {line}: the quotes do not match ({error}). Close each quoted text, "
            "and write a quote inside it twice."
        ) from error
    _check_labels(path, first_lines)
    if not examples:
        raise BadFile(f"{path} has no rows below its header. Add a row for each text.")
    return examples


def _header(path: Path, lines: list[str], *wanted: list[str] | tuple[str, ...]) -> _Header:
    for number, line in enumerate(lines[:MOST_PREAMBLE], 1):
        for delimiter in ",;\t|":
            (cells,) = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
            names = [cell.strip().casefold() for cell in cells]
            found = [
                [i for i, name in enumerate(names) if name in map(str.casefold, w)] for w in wanted
            ]
            if not all(found):
                continue
            if len(places := {place for own in found for place in own}) != 2:
                shown = ", ".join(cells[place] for place in sorted(places))
                raise BadFile(
                    f"{path}, line {number}: it is unclear which of the columns {shown} to use. "
                    "Name two different ones with --text-column and --label-column."
                )
            return _Header(number, delimiter, _names(cells), (found[0][0], found[1][0]))
    first = re.sub(r"\s+", " ", next(filter(str.strip, lines))).strip()[:80]
    raise BadFile(
        f"{path} has no header with the columns {wanted[0][0]} and {wanted[1][0]}: it begins with "
        f"{first!r}. Add such a line, or name the columns with --text-column and --label-column."
    )


def _names(cells: list[str]) -> list[str]:
    """A joined file can have a byte order mark in the middle, and a spreadsheet empty columns."""
    names = [cell.lstrip("\ufeff").strip(' "\n').casefold() for cell in cells]
    return names[: max((place for place, name in enumerate(names, 1) if name), default=0)]


def _is_header(cells: list[str], header: _Header, path: Path, line: int) -> bool:
    """Files that were joined repeat their header, and a title above it may list the columns."""
    names, wanted = _names(cells), [header.names[place] for place in header.columns]
    if not set(wanted) <= set(names):
        return False
    if list(map(names.index, wanted)) != list(header.columns):
        raise BadFile(
            f"{path}, line {line} is a second header, with its columns in other places than line "
            f"{header.line} has. Keep one header, and put all rows in its order."
        )
    return True


def _uses_quoting(lines: list[str], header: _Header) -> bool:
    """Whether a tab-separated file's quotes are a spreadsheet's, and not ordinary characters.

    They are ordinary if every line is a whole row, and some cell opens a quote that it does not
    close as a spreadsheet would.
    """
    rows = [line.rstrip("\n").split("\t") for line in lines if line.strip()]
    if any(len(row) <= max(header.columns) or any(row[header.width :]) for row in rows):
        return True
    opened = (cell.strip() for row in rows for cell in row if cell.lstrip().startswith('"'))
    return all(re.fullmatch(r'"([^"]|"")*"', cell) for cell in opened)


def _check_labels(path: Path, first_lines: dict[str, int]) -> None:
    """Warn of labels that are probably a missing value, or two spellings of one class."""
    spellings: dict[str | Decimal, str] = {}
    for label, line in first_lines.items():
        if label in MISSING:
            warnings.warn(
                f"{path}, line {line} has the label {label!r}, which is read as a class. If it "
                "stands for a missing value, remove such rows.",
                stacklevel=2,
            )
        is_number = re.fullmatch(r"[+-]?\d+(\.0*)?", label)
        other = spellings.setdefault(Decimal(label) if is_number else label.casefold(), label)
        if other != label:
            warnings.warn(
                f"{path} has the label {other!r} in line {first_lines[other]}, and {label!r} in "
                f"line {line}. They are read as two classes. If they are one, spell them alike.",
                stacklevel=2,
            )


def _example(cells: list[str], header: _Header, place: str) -> Example:
    if any(cells[header.width :]):
        raise BadFile(
            f"{place} has more cells than the header's {header.width}. Put a text that contains "
            f"{header.delimiter!r} in double quotes."
        )
    example = Example(*(cells[column] if column < len(cells) else "" for column in header.columns))
    for name, value in example._asdict().items():
        if not value:
            raise BadFile(f"{place} has no {name}. Fill it in, or remove the row.")
    return example
