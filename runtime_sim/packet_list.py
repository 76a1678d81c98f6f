"""Reading a list of packets from a CSV file, as people and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from pathlib import Path

from grammars.errors import InputError, printable
from grammars.target.machine import Target
from grammars.tooling.files import read_text

COLUMNS = ("created", "src_x", "src_y", "dst_x", "dst_y", "flits")
MAX_CREATED = 10**15
MAX_FLITS = 1 << 20

_DELIMITERS = ",;\t|"
_HEADER_LINES = 50  # titles and notes may come before the header
_NUMBER = re.compile(r"[+-]?[0-9]{1,30}([.,][0-9]{0,30})?([eE][+-]?[0-9]{1,2})?")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([ ',.\u2019\u00a0\u202f])[0-9]{3}(\1[0-9]{3}){0,8}")


def _name(cell: str) -> str:
    return re.sub(r"[\s_-]+", "_", cell.strip().lower())


def _find_header(lines: Sequence[str], path: Path) -> tuple[int, str, list[str]]:
    """The number of lines before the header, its delimiter, and its names."""
    candidates = [
        (number, delimiter, [_name(cell.strip().strip('"')) for cell in _split(line, delimiter)])
        for number, line in enumerate(lines[:_HEADER_LINES])
        for delimiter in _DELIMITERS
    ]
    best = max(candidates, key=lambda candidate: len(set(COLUMNS) & set(candidate[2])))
    for column in COLUMNS:
        if (count := best[2].count(column)) != 1:
            cause = "more than one column" if count else "no column"
            hint = f"its header needs each of {','.join(COLUMNS)} once"
            raise InputError(f"{path} has {cause} named {column!r}", hint)
    return best


def _split(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line[: csv.field_size_limit()]], delimiter=delimiter), [])


def _whole_number(text: str, delimiter: str) -> int:
    """`1,000` is a thousand only between commas, where a comma is no decimal mark."""
    if grouped := _GROUPED.fullmatch(text):
        if grouped[2] or grouped[1] not in ",." or grouped[1] == delimiter:
            return int(text.replace(grouped[1], ""))
        raise ValueError("may have decimals or thousands; save it with no separator")
    if _NUMBER.fullmatch(text) and (value := Decimal(text.replace(",", "."))) == int(value):
        return int(value)
    raise ValueError("is not a whole number")


def _packet(cells: Sequence[str], limits: Sequence[range], delimiter: str) -> Iterator[int]:
    for column, text, allowed in zip(COLUMNS, cells, limits, strict=True):
        if not text:
            raise ValueError(f"{column} is empty")
        try:
            is_plain = text.isascii() and text.isdigit() and len(text) < 20
            value = int(text) if is_plain else _whole_number(text, delimiter)
        except ValueError as cause:
            raise ValueError(f"{column} '{printable(text[:40])}' {cause}") from None
        if value not in allowed:
            raise ValueError(f"{column} is {value}, but must be from {allowed[0]} to {allowed[-1]}")
        yield value


def read_packets(path: Path, target: Target) -> list[tuple[int, ...]]:
    """The `COLUMNS` of each row. Empty rows, comments and other columns are passed over."""
    lines = read_text(path).split("\n")
    skipped, delimiter, names = _find_header(lines, path)
    places = [names.index(column) for column in COLUMNS]
    mesh = (range(target.mesh.width), range(target.mesh.height))
    limits = (range(MAX_CREATED + 1), *mesh, *mesh, range(1, MAX_FLITS + 1))
    body = io.StringIO("\n".join(lines[skipped + 1 :]))
    packets, number = [], skipped + 2
    try:
        for row in csv.reader(body, delimiter=delimiter, skipinitialspace=True, strict=True):
            cells = [row[place].strip() if place < len(row) else "" for place in places]
            if any(cell.strip() for cell in row[len(names) :]):
                raise ValueError(f"it has {len(row)} cells, and the header has {len(names)}")
            is_comment = bool(row) and row[0].startswith("# " if len(row) > 1 else "#")
            if any(cells) and not is_comment:
                packets.append(tuple(_packet(cells, limits, delimiter)))
            number += 1
    except (ValueError, csv.Error) as cause:
        raise InputError(f"{path}, row {number}: {cause}", "correct or delete that row") from None
    return packets
