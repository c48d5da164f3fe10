"""Reads spoke angles from a text file, as programs, editors and spreadsheets save one."""

import csv
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.raw.angle_unit import MIN_ANGLES, OTHER_ANGLE, has_even_steps, is_unit, to_angles, without_unit
from tmussels.io.raw.digit_groups import whole_thousands, without_grouping
from tmussels.io.raw.trajectories import SpokeAngles
from tmussels.mrd.markup import decode
from tmussels.settings import quoted, read_number

_ANGLE_TITLE = re.compile("angle|theta|phi|azimuth|winkel")
_COMMENT = re.compile(r"(#(?!n/a|[a-z/0]+[!?])|%|//).*")  # A spreadsheet's #N/A or #REF! is no comment.
_CONTINUATION = re.compile(r"(\.\.\.|\\|&)\s*$|^\s*\[\d+\](?=\s)")  # Line breaks in a program, and R's indices.
_MISSING_VALUE = re.compile(r"[-+]?(nan|inf(inity)?)|#?n/?a|#\S+[!?]")
_TOTAL = re.compile(r"(total|sum|summe|mean|average|count|min|max)\b")
_BRACKETED_LIST = re.compile(r"[\[{](\s*[-+.\d][^][{}]*[\s,;][^][{}]*)[]}]")  # As in Python, MATLAB and C.
# With up to so many columns, a short last row may just lack a cell. With more, the rows are one wrapped list.
_MAX_TABLE_COLUMNS = 3
_MAX_QUOTED_LINE = 100_000  # characters, which stays under the csv module's limit for a field


@dataclass(frozen=True)
class _Row:
    line: int  # The line's number in the file, from 1.
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


def read_angles(content: bytes, name: str) -> SpokeAngles:
    """Read one angle to a line, a list over one line or many, or a table's column. Words may stand above and below."""
    text = _normalised(content)
    rows = _split_rows(text)
    data_rows = _find_data_rows([row.cells for row in rows])
    if not data_rows:
        raise InputError(f"{name} is not a Pulseq, BART or NumPy file, and holds no angles")
    first = data_rows[0]
    titles = rows[first - 1].cells if first else []
    body = [row for row in rows[first : data_rows[-1] + 1] if row.cells != titles]
    title, cells = _angle_cells(body, titles, name)
    values = []
    for line, cell in whole_thousands(cells, name):
        value = _number(cell)
        if value is None:
            raise InputError(f"{name}, line {line}: {quoted(cell)} is not an angle")
        values.append(value)
    _, first_cell = cells[0]
    return to_angles(np.array(values), name, label=f"{title} {first_cell}", text=text)


def _normalised(content: bytes) -> str:
    """Return lower-case text with the usual degree and minus signs, and with no thousands separators."""
    text = without_grouping(decode(content)).replace("º", "°")
    text = unicodedata.normalize("NFKC", text)
    return text.replace("\u2212", "-").lower()


def _angle_cells(body: list[_Row], titles: list[str], name: str) -> tuple[str, list[tuple[int, str]]]:
    """Return the title of the angles, and each angle's line number and cell."""
    if len(body) == 1:
        row = body[0]
        filled = row.filled
        return "", [(row.line, cell) for cell in filled[_n_leading_words(filled) :]]
    if _is_wrapped_list(body):
        return "", [(row.line, cell) for row in body for cell in row.filled]
    column = _choose_column(body, titles, name)
    return _cell(titles, column), [(row.line, _cell(row.cells, column)) for row in body]


def _split_rows(text: str) -> list[_Row]:
    """Split the text into cells, leaving out comments and empty lines."""
    lines = [_CONTINUATION.sub("", _COMMENT.sub("", line)) for line in text.splitlines()]
    lists = _BRACKETED_LIST.findall("\n".join(lines))
    if len(lists) == 1:
        lines = [re.sub(r"[\s,;]+", " ", lists[0])]
    rough_cells = [re.split(r"[\s,;|=]+", line.strip()) for line in lines]
    separator = _find_separator([lines[n] for n in _find_data_rows(rough_cells)])
    rows = []
    for number, line in enumerate(lines, 1):
        cells = [cell.strip() for cell in _split_line(line, separator)]
        if any(cells):
            rows.append(_Row(number, cells))
    return rows


def _split_line(line: str, separator: str) -> list[str]:
    if separator and '"' in line:
        return next(csv.reader([line[:_MAX_QUOTED_LINE]], delimiter=separator))
    if separator:
        return line.split(separator)
    cells = line.replace("=", " ").split()
    if len(cells) > 1 and _number(cells[-2]) is not None and is_unit(cells[-1]):
        cells[-2:] = [" ".join(cells[-2:])]  # A unit stays with its number.
    return cells


def _find_data_rows(rows: list[list[str]]) -> list[int]:
    """Return the indices of the rows that hold data.

    Titles and totals start with a word. The data may start with words too, if hardly a row starts with a number.
    """
    rows = [[cell for cell in row if cell] for row in rows]
    n_words = {}  # For each row that holds a value: the number of words before the value.
    for index, row in enumerate(rows):
        count = _n_leading_words(row)
        if count < len(row):
            n_words[index] = count
    if not n_words:
        return []
    n_unlabelled_cells = sum(len(rows[index]) for index, count in n_words.items() if count == 0)
    most_common = Counter(n_words.values()).most_common(1)[0][0]
    usual = 0 if n_unlabelled_cells >= MIN_ANGLES else most_common
    return [index for index, count in n_words.items() if count == usual and not _TOTAL.match(rows[index][0])]


def _n_leading_words(cells: list[str]) -> int:
    for index, cell in enumerate(cells):
        if _number(cell) is not None or _MISSING_VALUE.fullmatch(cell):
            return index
    return len(cells)


def _is_wrapped_list(body: list[_Row]) -> bool:
    """Tell whether the rows are one list and no table: the list advances in even steps, or its last line is short."""
    rows = [row.filled for row in body]
    values = [_number(cell) for cells in rows for cell in cells]
    if None in values or len(rows[0]) < 2 or _is_index([cells[0] for cells in rows]):
        return False
    width = min(len(cells) for cells in rows[:-1])
    ends_short = len(body[-1].cells) < len(body[0].cells) or len(rows[-1]) < width
    return has_even_steps(np.array(values)) or (ends_short and width > _MAX_TABLE_COLUMNS)


def _find_separator(lines: list[str]) -> str:
    """Return the character between the cells of the data's lines, or an empty string for spaces."""
    unquoted = [re.sub(r'"[^"]*"', "", line).strip(" ") for line in lines]
    for mark in ";\t|":
        if 2 * sum(mark in line for line in unquoted) > len(unquoted):
            return mark
    joined = "\n".join(unquoted)
    if "," not in joined:
        return ""
    # A comma is a decimal sign, unless the text shows otherwise.
    has_quotes = any('"' in line for line in lines)
    if "." in joined or has_quotes or re.search(r",\d*,|,(?!\d)|(?<!\d),", joined):
        return ","
    return "," if _is_index([line.partition(",")[0] for line in unquoted]) else ""


def _choose_column(body: list[_Row], titles: list[str], name: str) -> int:
    """Choose the only column titled as an angle, else the only one that varies, else the only one of numbers."""
    n_columns = max(len(row.cells) for row in body)
    columns = [[_cell(row.cells, n) for row in body] for n in range(n_columns)]
    numeric = [n for n, cells in enumerate(columns) if _is_mostly_numbers(cells)]
    if len(titles) == n_columns:
        titled = [n for n, title in enumerate(titles) if _ANGLE_TITLE.search(title) and not OTHER_ANGLE.search(title)]
        if len(titled) == 1:
            return titled[0]
    varying = [n for n in numeric if len(set(columns[n])) > 1 and not _is_index(columns[n])]
    if len(varying) == 1:
        return varying[0]
    if numeric == [n_columns - 1]:  # Any other columns are labels before the numbers.
        return numeric[0]
    raise InputError(f"{name} has {len(numeric)} columns of numbers; give one angle a line, or title its column angle")


def _is_mostly_numbers(cells: list[str]) -> bool:
    return 2 * sum(_number(cell) is not None for cell in cells) > len(cells)


def _is_index(cells: list[str]) -> bool:
    """Tell whether the cells just count up from 0 or from 1."""
    numbers = [_number(cell) for cell in cells]
    return any(numbers == list(range(first, first + len(cells))) for first in (0, 1))


def _cell(cells: list[str], index: int) -> str:
    return cells[index] if index < len(cells) else ""


def _number(cell: str) -> float | None:
    return read_number(without_unit(cell).strip("\"'= "))
