"""The spokes' angles from a text file, as programs, editors and spreadsheets save one."""

import csv
import re
import unicodedata
from collections import Counter

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.raw.angle_unit import (
    FEWEST_ANGLES,
    OTHER_ANGLE,
    has_even_steps,
    names_unit,
    to_angles,
    without_unit,
)
from tmussels.io.raw.given_paths import Angles
from tmussels.mrd.markup import decode
from tmussels.settings import quoted, read_number

_ANGLE = re.compile("angle|theta|phi|azimuth|winkel")
_COMMENT = re.compile(r"(#(?!n/a|[a-z/0]+[!?])|%|//).*")  # but not a spreadsheet's #N/A or #REF!
_CONTINUED = re.compile(r"(\.\.\.|\\|&)\s*$|^\s*\[\d+\](?=\s)")  # line breaks in a program, and R's counts
_MISSING = re.compile(r"[-+]?(nan|inf(inity)?)|#?n/?a|#\S+[!?]")
_TOTAL = re.compile(r"(total|sum|summe|mean|average|count|min|max)\b")
_LIST = re.compile(r"[\[{](\s*[-+.\d][^][{}]*[\s,;][^][{}]*)[]}]")
_MOST_COLUMNS = 3  # of a table with no titles and no count, whose last row may just lack a cell

Row = tuple[int, list[str]]  # a line's number, and its cells


def read_angles(content: bytes, name: str) -> Angles:
    """One angle a line, a list over one line or many, or a column of a table. Words may stand above and below."""
    text = unicodedata.normalize("NFKC", decode(content).replace("º", "°")).replace("\u2212", "-").lower()
    rows = _rows(text)
    numeric = _data_rows([cells for _, cells in rows])
    if not numeric:
        raise InputError(f"{name} is not a Pulseq, BART or NumPy file, and holds no angles")
    titles = rows[numeric[0] - 1][1] if numeric[0] else []
    body = [row for row in rows[numeric[0] : numeric[-1] + 1] if row[1] != titles]
    column, title = [(line, cell) for line, cells in body for cell in cells if cell], ""
    if len(body) == 1:
        column = column[_leading_words([cell for _, cell in column]) :]
    elif not _is_wrapped(body):
        chosen = _choose_column(body, titles, name)
        column, title = [(line, _cell(cells, chosen)) for line, cells in body], _cell(titles, chosen)
    for line, cell in column:
        if _number(cell) is None:
            raise InputError(f"{name}, line {line}: {quoted(cell)} is not an angle")
    return to_angles(np.array([_number(cell) for _, cell in column]), name, f"{title} {column[0][1]}", text)


def _rows(text: str) -> list[Row]:
    lines = [_CONTINUED.sub("", _COMMENT.sub("", line)) for line in text.splitlines()]
    if len(lists := _LIST.findall("\n".join(lines))) == 1:  # as Python, MATLAB and C write one
        lines = [" ".join(re.split(r"[\s,;]+", lists[0]))]
    separator = _separator([lines[n] for n in _data_rows([re.split(r"[\s,;|=]+", line.strip()) for line in lines])])
    rows = []
    for number, line in enumerate(lines, 1):
        cells = line.replace("=", " ").split()
        if separator:
            cells = next(csv.reader([line[:100_000] if '"' in line else ""], delimiter=separator)) or line.split(
                separator
            )
        elif len(cells) > 1 and _number(cells[-2]) is not None and names_unit(cells[-1]):
            cells[-2:] = [" ".join(cells[-2:])]
        if any(cells := [cell.strip() for cell in cells]):
            rows.append((number, cells))
    return rows


def _data_rows(rows: list[list[str]]) -> list[int]:
    """Titles and totals start with a word. So may the data, if hardly a row starts with a number."""
    rows = [[cell for cell in row if cell] for row in rows]
    leads = [lead if (lead := _leading_words(row)) < len(row) else None for row in rows]
    counts = Counter(lead for lead in leads if lead is not None)
    if not counts:
        return []
    plain = sum(len(row) for row, lead in zip(rows, leads, strict=True) if lead == 0)
    usual = 0 if plain >= FEWEST_ANGLES else counts.most_common(1)[0][0]
    return [n for n, lead in enumerate(leads) if lead == usual and not _TOTAL.match(rows[n][0])]


def _leading_words(cells: list[str]) -> int:
    is_value = (_number(cell) is not None or _MISSING.fullmatch(cell) for cell in cells)
    return next((n for n, found in enumerate(is_value) if found), len(cells))


def _is_wrapped(body: list[Row]) -> bool:
    """Whether the lines are those of one list: it goes on in even steps, or its last line is short."""
    rows = [[cell for cell in cells if cell] for _, cells in body]
    values = [_number(cell) for cells in rows for cell in cells]
    if None in values or len(rows[0]) < 2 or _is_count([cells[0] for cells in rows]):
        return False
    is_ragged = len(body[-1][1]) < len(body[0][1]) or len(rows[-1]) < min(map(len, rows[:-1]))
    return has_even_steps(np.array(values)) or (is_ragged and min(map(len, rows[:-1])) > _MOST_COLUMNS)


def _separator(lines: list[str]) -> str:
    """Empty for spaces. A comma may be a decimal sign."""
    bare = [re.sub(r'"[^"]*"', "", line).strip(" ") for line in lines]
    for mark in ";\t|":
        if 2 * sum(mark in line for line in bare) > len(bare):
            return mark
    joined = "\n".join(bare)
    if "," not in joined:
        return ""
    if "." in joined or '"' in "".join(lines) or re.search(r",\d*,|,(?!\d)|(?<!\d),", joined):
        return ","
    return "," if _is_count([line.partition(",")[0] for line in bare]) else ""


def _choose_column(body: list[Row], titles: list[str], name: str) -> int:
    columns = [[_cell(cells, n) for _, cells in body] for n in range(max(len(cells) for _, cells in body))]
    numeric = [
        n for n, cells in enumerate(columns) if 2 * sum(_number(cell) is not None for cell in cells) > len(cells)
    ]
    named = [
        n
        for n in range(len(columns))
        if len(titles) == len(columns) and _ANGLE.search(titles[n]) and not OTHER_ANGLE.search(titles[n])
    ]
    varying = [n for n in numeric if len(set(columns[n])) > 1 and not _is_count(columns[n])]
    for candidates in (
        named,
        varying,
        numeric * all(n in numeric or n < min(numeric, default=0) for n in range(len(columns))),
    ):
        if len(candidates) == 1:
            return candidates[0]
    raise InputError(f"{name} has {len(numeric)} columns of numbers; give one angle a line, or title its column angle")


def _is_count(cells: list[str]) -> bool:
    numbers = [_number(cell) for cell in cells]
    return any(numbers == list(range(first, first + len(cells))) for first in (0, 1))


def _cell(cells: list[str], index: int) -> str:
    return cells[index] if index < len(cells) else ""


def _number(cell: str) -> float | None:
    return read_number(without_unit(cell).strip("\"'= "))
