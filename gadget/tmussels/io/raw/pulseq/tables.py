"""Parses the sections of a .seq file into tables, whatever the file's version."""

import io
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from tmussels.exceptions import InputError
from tmussels.mrd.markup import decode
from tmussels.mrd.messages import Array
from tmussels.settings import quoted, read_number

_MAX_SHAPE_SAMPLES = 1 << 27  # The limit for all shapes together, which is 1 GiB once they are decompressed.

_HEADING = re.compile(rb"\n[ \t]*(?:\[(\w+)\]|extension[ \t]+(\w+)[ \t]+(\d+))")
_COMMENT = re.compile(rb"#[^\n]*")
_SHAPE_HEADING = re.compile(rb"\s+(\d+)\s+num_samples\s+(\d{1,18})\b")
# Each section's columns after the ID, by the minor version that introduced them.
_COLUMNS = {
    "BLOCKS": {2: "delay rf gx gy gz adc", 3: "delay rf gx gy gz adc ext", 4: "duration rf gx gy gz adc ext"},
    "RF": {
        2: "amplitude magnitude phase_shape delay hertz phase",
        4: "amplitude magnitude phase_shape times delay hertz phase",
        5: "amplitude magnitude phase_shape times centre delay ppm phase_ppm hertz phase use",
    },
    "GRADIENTS": {
        2: "amplitude shape delay",
        4: "amplitude shape times delay",
        5: "amplitude first last shape times delay",
    },
    "TRAP": {2: "amplitude rise flat fall delay"},
    "ADC": {2: "samples dwell delay hertz phase", 5: "samples dwell delay ppm phase_ppm hertz phase phase_shape"},
    "DELAYS": {2: "delay"},
    "EXTENSIONS": {2: "type ref next"},
}
_OLDEST_MINOR = 2
_NEWEST_MINOR = 5


@dataclass(frozen=True)
class Table:
    """One section's rows. Times are in the file's units: microseconds, and nanoseconds for a dwell time."""

    name: str
    columns: dict[str, Array]  # [row]

    def __len__(self) -> int:
        return len(self["id"])

    def __getitem__(self, column: str) -> Array:
        """A column that this version lacks reads as zeros, which the format itself uses for none."""
        return self.columns[column] if column in self.columns else np.zeros(len(self))

    def rows(self, ids: Array) -> Array:
        """Return the row of each ID, in the shape of `ids`."""
        order = np.argsort(self["id"])
        sorted_ids = np.append(self["id"][order], np.inf)
        positions = np.searchsorted(sorted_ids, ids)
        is_missing = sorted_ids[positions] != ids
        if is_missing.any():
            raise _missing_error(f"entry {ids[is_missing].flat[0]:g} of {self.name}")
        return order[positions]


class SeqFile:
    """The text of a .seq file, split into sections. Tables and shapes are parsed on request."""

    def __init__(self, content: bytes) -> None:
        self._sections: dict[str, bytes] = {}
        self.extensions: dict[str, int] = {}  # The type number under which the file lists each extension.
        self._split_sections(content)
        self.minor = self._minor_version()
        self._definitions = {words[0].lower(): words[1:] for words in self.lines("DEFINITIONS")}
        self._shape_texts = self._split_shapes()
        self._shapes: dict[float, Array] = {}

    def words(self, definition: str) -> list[str]:
        """Return the words of an entry in [DEFINITIONS]."""
        return self._definitions.get(definition.lower(), [])

    def numbers(self, definition: str) -> list[float]:
        """Return the numbers of an entry in [DEFINITIONS]. Zero stands for a word that is no number."""
        return [read_number(word.strip("[](),")) or 0.0 for word in self.words(definition)]

    def raster(self, name: str, default: float) -> float:
        """Return a raster time in microseconds. Before format 1.4 no file stated one, and all had the `default`."""
        seconds = self.numbers(name)
        if not seconds:
            return default
        if seconds[0] <= 0:
            raise InputError(f"its definition {name} is no time")
        return 1e6 * seconds[0]

    def lines(self, section: str) -> list[list[str]]:
        """Return the words of each line that is not empty."""
        text = self._sections.get(section, b"").decode()
        return [line.split() for line in text.splitlines() if line.strip()]

    def table(self, section: str, columns: str = "") -> Table:
        """Parse a section of numbers. An extension's `columns` must be named by the caller."""
        if not columns:
            versions = _COLUMNS[section]
            columns = versions[max(minor for minor in versions if minor <= self.minor)]
        names = ["id", *columns.split()]
        shown = section if section.startswith("extension") else f"[{section}]"
        values = _parse_rows(self._sections.get(section, b""), names)
        if values is None:
            bad_line = next((words for words in self.lines(section) if not _is_row(words, names)), [])
            raise InputError(
                f"{shown} has the line {quoted(' '.join(bad_line))}, "
                f"where format 1.{self.minor} has {len(names)} values"
            )
        return Table(shown, dict(zip(names, values.T, strict=True)))

    def shape(self, number: float) -> Array:
        """Return the decompressed shape [sample] with this ID."""
        if number not in self._shapes:
            self._shapes[number] = self._parse_shape(number)
        return self._shapes[number]

    def _parse_shape(self, number: float) -> Array:
        if number not in self._shape_texts:
            raise _missing_error(f"shape {number:g}")
        n_samples, text = self._shape_texts.pop(number)
        try:
            stored = np.array(text.split(), float)
        except ValueError:
            stored = np.array([np.nan])
        if not np.isfinite(stored).all():
            raise InputError(f"shape {number:g} holds a value that is no number")
        is_full_length = len(stored) == n_samples
        # Since format 1.4, a shape that has all its samples is not compressed.
        decompressed = None if is_full_length and self.minor >= 4 else _decompress(stored, n_samples)
        if not n_samples or (decompressed is None and not is_full_length):
            raise InputError(f"shape {number:g} does not hold the {n_samples} samples that it announces; is it cut?")
        return stored if decompressed is None else decompressed

    def _split_sections(self, content: bytes) -> None:
        text = decode(content).encode("ascii", "replace").replace(b"\r", b"\n")
        text = _COMMENT.sub(b"", b"\n" + text)
        parts = _HEADING.split(text)
        for start in range(1, len(parts), 4):  # Each heading gives its three groups, and then the section's body.
            section, extension, extension_type, body = parts[start : start + 4]
            if extension:
                self.extensions[extension.decode()] = int(extension_type[:9])
                name = f"extension {extension.decode()}"
            else:
                name = section.decode().upper()
            self._sections[name] = self._sections.get(name, b"") + body

    def _minor_version(self) -> int:
        stated = {words[0].lower(): read_number(words[-1]) for words in self.lines("VERSION")}
        major = stated.get("major")
        minor = stated.get("minor")
        if major is None or minor is None:
            raise InputError("it has no [VERSION] with a major and a minor number")
        if major != 1 or not _OLDEST_MINOR <= minor <= _NEWEST_MINOR:
            raise InputError(
                f"it is in format {major:g}.{minor:g}, and formats 1.{_OLDEST_MINOR} to 1.{_NEWEST_MINOR} are read"
            )
        return int(minor)

    def _split_shapes(self) -> dict[float, tuple[int, bytes]]:
        """Return each shape's announced number of samples and its text, by ID."""
        shapes = {}
        for part in self._sections.pop("SHAPES", b"").split(b"shape_id"):
            heading = _SHAPE_HEADING.match(part)
            if heading:
                shapes[float(heading[1])] = (int(heading[2]), part[heading.end() :])
        total = sum(n_samples for n_samples, _ in shapes.values())
        if total > _MAX_SHAPE_SAMPLES:
            raise InputError(f"its shapes hold {total} samples, over the limit of {_MAX_SHAPE_SAMPLES}")
        return shapes


def unique_rows(*columns: Array) -> tuple[Array, Array]:
    """Group the rows that agree in all `columns` [row]. This is far quicker than np.unique along an axis.

    Returns the first row [group] of each group, and the group [row] of each row.
    """
    groups = np.zeros(len(columns[0]), int)
    for column in columns:
        values, ranks = np.unique(column, return_inverse=True)
        _, first_rows, groups = np.unique(groups * len(values) + ranks, return_index=True, return_inverse=True)
    return first_rows, groups


def _parse_rows(body: bytes, names: list[str]) -> Array | None:
    """Return values [row, column], or None if a row is malformed. An RF pulse's use becomes its letter's code."""
    if not body.strip():
        return np.empty((0, len(names)))
    converters: Any = {names.index("use"): ord} if "use" in names else None
    try:
        values = np.loadtxt(io.BytesIO(body), converters=converters, ndmin=2, encoding="ascii")
    except (ValueError, IndexError):
        return None
    return values if values.shape[1] == len(names) and np.isfinite(values).all() else None


def _decompress(stored: Array, n_samples: int) -> Array | None:
    """Undo Pulseq's run-length coding, or return None if that does not give `n_samples`.

    The steps between samples are stored, and two equal steps are followed by the number of further ones.
    """
    repeats = np.ones(len(stored))
    next_free = 0
    for start in np.flatnonzero(stored[1:-1] == stored[:-2]).tolist():
        if start >= next_free:
            repeats[start + 1] = stored[start + 2] + 1
            repeats[start + 2] = 0
            next_free = start + 3
    if repeats.sum() != n_samples or (repeats < 0).any() or (repeats % 1).any():
        return None
    return np.cumsum(np.repeat(stored, repeats.astype(int)))


def _is_row(words: list[str], names: list[str]) -> bool:
    if len(words) != len(names):
        return False
    return all(_is_value(word, name) for word, name in zip(words, names, strict=True))


def _is_value(word: str, column: str) -> bool:
    if column == "use":
        return len(word) == 1
    return "," not in word and read_number(word) is not None


def _missing_error(what: str) -> InputError:
    return InputError(f"it uses {what}, which it does not hold; is it cut?")
