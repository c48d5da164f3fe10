"""The spokes' angles from a text file, as programs, editors and spreadsheets save one."""

import csv
import math
import re
import unicodedata

import numpy as np

from tmussels.exceptions import InputError
from tmussels.formats.raw.given_paths import Angles
from tmussels.mrd.markup import decode
from tmussels.mrd.messages import Array
from tmussels.settings import quoted, read_number

_DEGREES = re.compile(r"°|º|(?<![a-z])(deg(rees?|s)?|grad)(?![a-z])")
_RADIANS = re.compile(r"(?<![a-z])rad(ians?|s)?(?![a-z])")
_ANGLE = re.compile("angle|theta|phi|azimuth|winkel")
_COMMENT = re.compile(r"(#(?!n/a|[a-z/0]+[!?])|%|//).*")  # but not a spreadsheet's #N/A or #REF!
_MISSING = re.compile(r"[-+]?(nan|inf(inity)?)|#?n/?a|#\S+[!?]")
_LIST = re.compile(r"\[(\s*[-+.\d][^][]*[\s,;][^][]*)\]")
_PHI = (1 + math.sqrt(5)) / 2
_GOLDEN_STEPS = np.outer([1, 2], math.pi / (_PHI + np.arange(99)))  # radians: full and half spokes, tiny ones too

Row = tuple[int, list[str]]  # a line's number, and its cells


def read_angles(content: bytes, name: str) -> Angles:
    """One angle a line, all in one line, or a column of a table. Lines of words may stand above and below."""
    text = unicodedata.normalize("NFKC", decode(content).replace("º", "°")).replace("\u2212", "-").lower()
    rows = _rows(text)
    numeric = [n for n, (_, cells) in enumerate(rows) if _is_data(cells)]
    if not numeric:
        raise InputError(f"{name} is not a Pulseq, BART or NumPy file, and holds no angles")
    titles = rows[numeric[0] - 1][1] if numeric[0] else []
    body = rows[numeric[0] : numeric[-1] + 1]
    if len(body) == 1:
        column, title = [(body[0][0], cell) for cell in body[0][1] if cell], ""
    else:
        body = [row for row in body if row[1] != titles]
        chosen = _choose_column(body, titles, name)
        column, title = [(line, _cell(cells, chosen)) for line, cells in body], _cell(titles, chosen)
    for line, cell in column:
        if _number(cell) is None:
            raise InputError(f"{name}, line {line}: {quoted(cell)} is not an angle")
    return to_angles(np.array([_number(cell) for _, cell in column]), name, title, text)


def to_angles(values: Array, name: str, *labels: str) -> Angles:
    """The first of the `labels` that names one unit settles it. Otherwise the values [readout] must."""
    if len(values) < 3 or not np.isfinite(values).all():
        raise InputError(f"{name} must hold 3 or more angles, all finite")
    for label in labels:
        if bool(degrees := _DEGREES.search(label)) != bool(_RADIANS.search(label)):
            return Angles(np.radians(values) if degrees else values)
    step, span = float(np.median(abs(np.diff(values)))), float(np.ptp(values))
    if span > 2 and (abs(values).max() < 2 * math.pi + 0.01 or abs(step / _GOLDEN_STEPS - 1).min() < 3e-4):
        return Angles(values)
    gap = float(np.diff(np.unique(values)).max(initial=0))
    if step > 2 * math.pi or any(abs(span + gap / 2 - turn) <= 0.6 * gap for turn in (180, 360)):
        return Angles(np.radians(values))
    raise InputError(f"the angles in {name} may be degrees or radians; say which in a first line of a text file")


def _rows(text: str) -> list[Row]:
    lines = [_COMMENT.sub("", line) for line in text.splitlines()]
    if len(lists := _LIST.findall("\n".join(lines))) == 1:  # as Python and MATLAB print one
        lines = [" ".join(re.split(r"[\s,;]+", lists[0]))]
    data = [line for line in lines if _is_data(re.split(r"[\s,;|]+", line))]
    separator = _separator(data)
    rows = []
    for number, line in enumerate(lines, 1):
        cells = line.split()
        if separator:
            cells = next(csv.reader([line[:100_000] if '"' in line else ""], delimiter=separator)) or line.split(
                separator
            )
        if any(cells := [cell.strip() for cell in cells]):
            rows.append((number, cells))
    return rows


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
    named = [n for n, title in enumerate(titles) if len(titles) == len(columns) and _ANGLE.search(title)]
    varying = [n for n in numeric if len(set(columns[n])) > 1 and not _is_count(columns[n])]
    for candidates in (named, varying, numeric * (len(columns) == 1)):
        if len(candidates) == 1:
            return candidates[0]
    raise InputError(f"{name} has {len(numeric)} columns of numbers; give one angle a line, or title its column angle")


def _is_data(cells: list[str]) -> bool:
    """Titles and totals start with a word."""
    first = next((cell for cell in cells if cell), "")
    return _number(first) is not None or _MISSING.fullmatch(first) is not None


def _is_count(cells: list[str]) -> bool:
    numbers = [_number(cell) for cell in cells]
    return any(numbers == list(range(first, first + len(cells))) for first in (0, 1))


def _cell(cells: list[str], index: int) -> str:
    return cells[index] if index < len(cells) else ""


def _number(cell: str) -> float | None:
    return read_number(_RADIANS.sub("", _DEGREES.sub("", cell)).strip("\"'= "))
