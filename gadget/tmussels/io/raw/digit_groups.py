"""Takes the thousands separators out of the numbers in a text, as a spreadsheet leaves them in what it saves."""

import re

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.raw.angle_unit import MIN_ANGLES, has_even_steps

# No list parts its numbers by an apostrophe or by a space that may not break.
_ALWAYS_GROUPING = re.compile(r"(?<=\d)['\u2019\u00a0\u202f\u2009](?=\d{3}(?!\d))")
# With a decimal sign of another kind, or with two separators, a number can be read in one way only.
_GROUPED = re.compile(
    r"[-+\u2212]?[1-9]\d{0,2}(?P<mark>[,. ])\d{3}"
    r"(?:(?:(?P=mark)\d{3})*(?!(?P=mark))[.,]\d+|(?:(?P=mark)\d{3})+|(?<= \d{3}))"
)
# A cell holds no digit before its number or after it. A unit may follow.
_CELL = re.compile(rf"(?P<before>\s*)(?P<number>{_GROUPED.pattern})(?P<after>\s*(?:[°º]|deg\w*|rad\w*)?\s*)", re.I)
_CELL_BORDER = re.compile(r'([";\t|])')
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_WHOLE = re.compile(r"[-+]?\d+")


def without_grouping(text: str) -> str:
    """Rewrite numbers such as 1,001.22, 1.001,22 or 1 001,22, wherever a comma or a space cannot part two cells."""
    lines = _ALWAYS_GROUPING.sub("", text).splitlines()
    is_one_column = _is_one_column(lines)
    for index, line in enumerate(lines):
        if is_one_column or _CELL_BORDER.search(line):
            lines[index] = "".join(map(_plain_cell, _CELL_BORDER.split(line)))
    return "\n".join(lines)


def whole_thousands(cells: list[tuple[int, str]], name: str) -> list[tuple[int, str]]:
    """Settle whether cells such as 1,001 or 1.001 hold thousands. Each cell comes with its line number.

    They can only if no other cell has decimals. Raises InputError if the values do not tell.
    """
    cells = [(line, cell.strip('"')) for line, cell in cells]
    marked = [(line, cell) for line, cell in cells if not _WHOLE.fullmatch(cell)]
    if not marked or len(cells) - len(marked) < MIN_ANGLES or not all(_AMBIGUOUS.fullmatch(cell) for _, cell in marked):
        return cells
    as_thousands = [(line, re.sub("[.,]", "", cell)) for line, cell in cells]
    decimals = np.array([float(cell.replace(",", ".")) for _, cell in cells])
    if has_even_steps(decimals):
        return cells
    if has_even_steps(np.array([float(cell) for _, cell in as_thousands])):
        return as_thousands
    is_whole = np.array([bool(_WHOLE.fullmatch(cell)) for _, cell in cells])
    if abs(decimals[is_whole]).max() > 2 * abs(decimals[~is_whole]).max():
        line, cell = marked[0]
        raise InputError(f"{name}, line {line}: {cell} may hold decimals or thousands; save it with no thousands marks")
    return cells


def _plain_cell(cell: str) -> str:
    match = _CELL.fullmatch(cell)
    if not match:
        return cell
    return match["before"] + match["number"].replace(match["mark"], "") + match["after"]


def _is_one_column(lines: list[str]) -> bool:
    """Tell whether each line of numbers holds one number. In a table, 1,111.25 is an index and an angle."""
    numeric = [line.strip() for line in lines if re.match(r"\s*[-+\u2212]?\d", line)]
    grouped = [match for match in map(_CELL.fullmatch, numeric) if match]
    if not grouped:
        return False
    mark = grouped[0]["mark"]
    n_with_mark = sum(bool(re.search(rf"\d{re.escape(mark)}\d", line)) for line in numeric)
    leads = [line.partition(mark)[0] for line in numeric]
    is_indexed = leads == [str(number + 1) for number in range(len(leads))]
    # The few others may be titles, such as a date.
    return n_with_mark - len(grouped) < min(MIN_ANGLES, len(grouped)) and not is_indexed
