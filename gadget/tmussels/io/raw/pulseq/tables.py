"""The sections of a .seq file as tables, whatever its version."""

import io
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from tmussels.exceptions import InputError
from tmussels.mrd.markup import decode
from tmussels.mrd.messages import Array
from tmussels.settings import quoted, read_number

MOST_SHAPE_SAMPLES = 1 << 27  # of all shapes together: 1 GiB once they are unpacked

_HEADING = re.compile(rb"\n[ \t]*(?:\[(\w+)\]|extension[ \t]+(\w+)[ \t]+(\d+))")
_COMMENT = re.compile(rb"#[^\n]*")
_SHAPE = re.compile(rb"\s+(\d+)\s+num_samples\s+(\d{1,18})\b")
# The columns after the ID, by the minor version that brought them.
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
_OLDEST, _NEWEST = 2, 5  # minor versions


@dataclass(frozen=True)
class Table:
    """One section's rows. Times are in the file's units: microseconds, and nanoseconds for a dwell time."""

    name: str
    columns: dict[str, Array]  # [row]

    def __len__(self) -> int:
        return len(self["id"])

    def __getitem__(self, column: str) -> Array:
        """Zeros for a column that this version lacks, which is the format's own word for none."""
        return self.columns[column] if column in self.columns else np.zeros(len(self))

    def rows(self, ids: Array) -> Array:
        order = np.argsort(self["id"])
        known = np.append(self["id"][order], np.inf)
        places = np.searchsorted(known, ids)
        if (missing := known[places] != ids).any():
            raise InputError(_missing(f"entry {ids[missing].flat[0]:g} of {self.name}"))
        return order[places]


class SeqFile:
    def __init__(self, content: bytes) -> None:
        text = _COMMENT.sub(b"", b"\n" + decode(content).encode("ascii", "replace").replace(b"\r", b"\n"))
        self._sections: dict[str, bytes] = {}
        self.extensions: dict[str, int] = {}  # by name, the type under which the file lists each
        parts = _HEADING.split(text)[1:]
        for section, extension, kind, body in zip(*(parts[n::4] for n in range(4)), strict=True):
            if extension:
                self.extensions[extension.decode()] = int(kind[:9])
            name = section.decode().upper() if section else f"extension {extension.decode()}"
            self._sections[name] = self._sections.get(name, b"") + body
        self.minor = self._minor_version()
        self._definitions = {words[0].lower(): words[1:] for words in self.lines("DEFINITIONS")}
        self._packed, self._shapes = self._packed_shapes(), dict[float, Array]()

    def words(self, definition: str) -> list[str]:
        return self._definitions.get(definition.lower(), [])

    def numbers(self, definition: str) -> list[float]:
        """Zero stands for a word that is no number."""
        return [read_number(word.strip("[](),")) or 0.0 for word in self.words(definition)]

    def raster(self, name: str, usual: float) -> float:
        """Microseconds. Before format 1.4 a file did not say, and all had the `usual` ones."""
        seconds = self.numbers(name)
        if seconds and seconds[0] <= 0:
            raise InputError(f"its definition {name} is no time")
        return 1e6 * seconds[0] if seconds else usual

    def lines(self, section: str) -> list[list[str]]:
        return [words for line in self._sections.get(section, b"").decode().splitlines() if (words := line.split())]

    def table(self, section: str, columns: str = "") -> Table:
        """`columns` names those of an extension."""
        if not columns:
            columns = _COLUMNS[section][max(minor for minor in _COLUMNS[section] if minor <= self.minor)]
        names, body = ["id", *columns.split()], self._sections.get(section, b"")
        shown = section if section.startswith("extension") else f"[{section}]"
        letters: Any = {names.index("use"): ord} if "use" in names else None
        values = np.empty((0, len(names)))
        if body and not body.isspace():
            try:
                values = np.loadtxt(io.BytesIO(body), converters=letters, ndmin=2, encoding="ascii")
            except (ValueError, IndexError):
                values = np.empty((0, 0))
        if values.shape[1] != len(names) or not np.isfinite(values).all():
            rows = (words for words in self.lines(section) if not _is_row(words, names))
            raise InputError(
                f"{shown} has the line {quoted(' '.join(next(rows, [])))}, "
                f"where format 1.{self.minor} has {len(names)} values"
            )
        return Table(shown, dict(zip(names, values.T, strict=True)))

    def shape(self, number: float) -> Array:
        """[sample]."""
        if number not in self._shapes:
            if number not in self._packed:
                raise InputError(_missing(f"shape {number:g}"))
            count, text = self._packed.pop(number)
            try:
                stored = np.array(text.split(), float)
            except ValueError:
                stored = np.array([np.nan])
            if not np.isfinite(stored).all():
                raise InputError(f"shape {number:g} holds a value that is no number")
            # Since format 1.4, a shape that has all its samples is stored as it is.
            unpacked = None if len(stored) == count and self.minor >= 4 else _unpacked(stored, count)
            if not count or (unpacked is None and len(stored) != count):
                raise InputError(f"shape {number:g} does not hold the {count} samples that it announces; is it cut?")
            self._shapes[number] = stored if unpacked is None else unpacked
        return self._shapes[number]

    def _minor_version(self) -> int:
        stated = {words[0].lower(): read_number(words[-1]) for words in self.lines("VERSION")}
        major, minor = stated.get("major"), stated.get("minor")
        if major is None or minor is None:
            raise InputError("it has no [VERSION] with a major and a minor number")
        if major != 1 or not _OLDEST <= minor <= _NEWEST:
            raise InputError(f"it is in format {major:g}.{minor:g}, and formats 1.{_OLDEST} to 1.{_NEWEST} are read")
        return int(minor)

    def _packed_shapes(self) -> dict[float, tuple[int, bytes]]:
        parts = self._sections.pop("SHAPES", b"").split(b"shape_id")
        heads = (head for part in parts if (head := _SHAPE.match(part)))
        shapes = {float(head[1]): (int(head[2]), head.string[head.end() :]) for head in heads}
        if (total := sum(count for count, _ in shapes.values())) > MOST_SHAPE_SAMPLES:
            raise InputError(f"its shapes hold {total} samples, over the limit of {MOST_SHAPE_SAMPLES}")
        return shapes


def distinct(*columns: Array) -> tuple[Array, Array]:
    """The first row [kind] of each distinct kind of row in columns [row], and each row's kind [row]."""
    kinds = np.zeros(len(columns[0]), int)
    for column in columns:  # far quicker than np.unique along an axis
        values, ranks = np.unique(column, return_inverse=True)
        _, firsts, kinds = np.unique(kinds * len(values) + ranks, return_index=True, return_inverse=True)
    return firsts, kinds


def _unpacked(stored: Array, count: int) -> Array | None:
    """The steps between samples are stored, and two equal ones are followed by the number of further ones."""
    repeats, free = np.ones(len(stored)), 0
    for start in np.flatnonzero(stored[1:-1] == stored[:-2]).tolist():
        if start >= free:
            repeats[start + 1 : start + 3], free = (stored[start + 2] + 1, 0), start + 3
    if repeats.sum() != count or (repeats < 0).any() or (repeats % 1).any():
        return None
    return np.cumsum(np.repeat(stored, repeats.astype(int)))


def _is_row(words: list[str], names: list[str]) -> bool:
    return len(words) == len(names) and all(
        len(word) == 1 if name == "use" else "," not in word and read_number(word) is not None
        for word, name in zip(words, names, strict=True)
    )


def _missing(what: str) -> str:
    return f"it uses {what}, which it does not hold; is it cut?"
