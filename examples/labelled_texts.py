"""Texts and their labels, from a CSV file as people and spreadsheets write them."""

import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

import text_files
from text_files import BadFile

TEXT_NAMES = ("text", "sentence", "query", "review", "content", "message", "document")
LABEL_NAMES = ("label", "labels", "category", "class", "intent", "sentiment", "target")
# A title and the like may stand above the header, in up to this many lines.
MOST_PREAMBLE = 20


class Example(NamedTuple):
    text: str
    label: str


class _Header(NamedTuple):
    line: int
    delimiter: str
    width: int
    columns: tuple[int, int]


def read(
    path: Path, text: str | None = None, label: str | None = None, encoding: str = "utf-8"
) -> list[Example]:
    """``text`` and ``label`` name the columns, if the header calls them something unusual."""
    lines = io.StringIO(text_files.read(path, encoding, "CSV")).readlines()
    header = _header(path, lines, [text] if text else TEXT_NAMES, [label] if label else LABEL_NAMES)
    csv.field_size_limit(2**30)
    body = lines[header.line :]
    rows = csv.reader(body, delimiter=header.delimiter, skipinitialspace=True, strict=True)
    examples, line = [], header.line + 1
    try:
        for row in rows:
            if any(cells := [cell.strip() for cell in row]):
                examples.append(_example(cells, header, f"{path}, line {line}"))
            line = header.line + rows.line_num + 1
    except csv.Error as error:
        raise BadFile(
            f"{path}, line {line}: the quotes do not match ({error}). Close each quoted text, "
            "and write a quote inside it twice."
        ) from error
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
            width = max(place for place, name in enumerate(names, 1) if name)
            return _Header(number, delimiter, width, (found[0][0], found[1][0]))
    first = re.sub(r"\s+", " ", next(filter(str.strip, lines))).strip()[:80]
    raise BadFile(
        f"{path} has no header with the columns {wanted[0][0]} and {wanted[1][0]}: it begins with "
        f"{first!r}. Add such a line, or name the columns with --text-column and --label-column."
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
