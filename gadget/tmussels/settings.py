"""Defines each setting's values, default and help. `--help`, the manual and the OpenRecon label come from here."""

import difflib
import math
import re
import textwrap
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from tmussels.exceptions import InputError
from tmussels.limits import MAX_MATRIX, MAX_PHASES, MAX_STATES

OPENRECON_PARAMETERS = 14  # the most that OpenRecon's schema allows, so new settings go at the end of `Settings`

Values = dict[str, Any]  # checked values by setting name, as `Settings(**values)` takes them


@dataclass(frozen=True)
class Definition:
    """What may be typed for one setting."""

    label: str
    help: str
    words: Mapping[str, Any] = field(default_factory=dict)  # the words that are shown, and their values
    synonyms: Mapping[str, Any] = field(default_factory=dict)  # further words that are understood
    span: tuple[float, float] | None = None  # the numbers allowed; whole ones if the ends are `int`
    pattern: Callable[[str], str | None] | None = None  # reads any other form; None if it does not fit
    pattern_help: str = ""

    @property
    def allowed(self) -> str:
        """The allowed values, in words."""
        forms = list(self.words)
        if self.span:
            low, high = self.span
            forms.append(f"{low} to {high}" if isinstance(low, int) else "a positive number")
        if self.pattern_help:
            forms.append(self.pattern_help)
        return ", ".join(forms)

    def read(self, name: str, typed: object) -> Any:
        """Return the value that was typed for the setting `name`: a word, else a number, else a pattern."""
        text = _normalised(typed)
        known = {**self.synonyms, **self.words}
        without_hyphens = re.sub(r"(?<=[a-z])[-_]", "", text)
        for word in (text, without_hyphens):
            if word in known:
                return known[word]
        value: Any = self._read_in_span(name, typed, text)
        if value is None and self.pattern:
            value = self.pattern(text)
        if value is None:
            hint = suggestion(text, list(self.words))
            raise InputError(f"setting {name} cannot be {quoted(typed)}{hint}; it takes {self.allowed}")
        return value

    def _read_in_span(self, name: str, typed: object, text: str) -> float | None:
        """Return the number in the normalised `text` if the span allows that number, or else None."""
        number = read_number(text)
        if self.span is None or number is None:
            return None
        low, high = self.span
        if not low <= number <= high:
            return None
        if not isinstance(low, int):
            return number
        if re.fullmatch(r"\d+[.,]000", text) and 1000 * number <= high:
            raise InputError(f"setting {name}: {quoted(typed)} may be a decimal or thousands; type digits alone")
        return int(number) if number.is_integer() else None

    def write(self, value: Any) -> str:
        """Return the text that reads back as `value`."""
        for word, meaning in self.words.items():
            if meaning == value and type(meaning) is type(value):  # in Python, 1 equals True
                return word
        return str(value)


# The setting `angles`: an ordering or a step in degrees, then optionally a first angle and @ with a counter.
ANGLES = re.compile(
    r"(?:(?P<uniform>uniform(?:180|360))(?:/(?P<turns>[1-9]\d?))?|(?P<golden>golden|tiny[1-9]\d?)"
    r"|(?P<degrees>-?(?:\d{1,3}(?:\.\d*)?|\.\d+)))(?P<start>[-+]\d{1,3}(?:\.\d*)?)?"
    r"(?:@(?P<counter>line|arrival|frame|scan))?"
)


def _angles(text: str) -> str | None:
    """Return the standard spelling of a spoke ordering, such as tiny7 for tiny-golden-7, or None for other text."""
    filler = r"(?<=uniform)[-_]|(?<=tiny)[-_]?(golden)?[-_]?|(?<=golden)[-_]?angle|°|deg(rees?)?|^\+"
    text = re.sub(filler, "", text).replace(",", ".")
    match = ANGLES.fullmatch(text)
    if match is None:
        return None
    if match["degrees"] and float(match["degrees"]) % 180 == 0:  # all spokes would lie on one line
        return None
    return text


def _setting(default: Any, label: str, help: str, *choices: str, **more: Any) -> Any:
    """Declare a field of `Settings`. `more` are further fields of its `Definition`.

    Each of the `choices` stands for itself, except that auto stands for None where the default is None.
    """
    words: dict[str, Any] = {word: word for word in choices}
    if default is None and "auto" in words:
        words["auto"] = None
    more.setdefault("words", words)
    return field(default=default, metadata={"definition": Definition(label, help, **more)})


@dataclass(frozen=True)
class Settings:
    """One scan's settings. None stands for `auto`. Values are checked, and may be given as people type them."""

    method: str = _setting(
        "auto",
        "Correction",
        "auto fits the gradients' errors, and adds the low-rank correction where that helps. lowrank is the paper's "
        "T-MUSSELS alone, and align is the fit alone. none corrects nothing. tracr is TrACR, the paper's comparison.",
        *("auto", "lowrank", "align", "none", "tracr"),
    )
    segments: int | None = _setting(
        None, "Segments", "Groups of spokes, by angle, in the low-rank correction.", "auto", span=(1, 32)
    )
    filter: int = _setting(4, "Filter size", "Side of the annihilating filter, in samples.", span=(2, 8))
    penalty: str = _setting(
        "nonconvex", "Penalty", "Penalty on the singular values in the low-rank correction.", "nonconvex", "nuclear"
    )
    learn: str | int = _setting(
        "auto",
        "Learn",
        "When a series learns its correction anew: when the data stop fitting, on the first frame alone, "
        "on each frame, or every so many frames.",
        *("auto", "first", "each"),
        span=(1, 65535),
    )
    angles: str = _setting(
        "auto",
        "Spoke angles",
        "Order of the spokes, for readouts with no trajectory. uniform360/5 has five interleaved turns; "
        "golden+90 starts at 90 degrees; golden@line numbers the spokes by their line counter.",
        *("auto", "uniform180", "uniform360", "golden"),
        pattern=_angles,
        pattern_help="tiny1 to tiny99, degrees from spoke to spoke",
    )
    spokes: int | None = _setting(
        None,
        "Spokes per frame",
        "Spokes per frame. A number cuts a continuous run into frames, whatever its flags and repetitions say.",
        "auto",
        span=(1, 65535),
    )
    stride: int | None = _setting(
        None,
        "Stride",
        "Spokes from the start of one frame to the start of the next. Fewer than spokes gives a sliding window.",
        "auto",
        span=(1, 65535),
    )
    unit: str | float = _setting(
        "auto",
        "Trajectory unit",
        "Unit of the trajectory: cycles per pixel (up to 0.5), radians per pixel, cycles per field of view, "
        "readout samples or cycles per metre. A number is the value at the edge of the image's k-space.",
        *("auto", "pixel", "radians", "fov", "samples", "metre"),
        synonyms={"meter": "metre", "radian": "radians", "sample": "samples", "pixels": "pixel"},
        span=(1e-12, 1e12),
    )
    sign: str = _setting(
        "auto",
        "Fourier sign",
        "Sign of the exponent in the signal equation. auto is plus for Siemens and minus for the rest. "
        "The wrong one turns the image by 180 degrees.",
        *("auto", "minus", "plus"),
        synonyms={"-": "minus", "-1": "minus", "+": "plus", "+1": "plus", "1": "plus"},
    )
    output: str = _setting(
        "magnitude",
        "Output",
        "Pixel type: float32, complex64 or int16. phase sends float32 magnitudes, and their phase in radians as "
        "a second series. readouts sends no image, but the corrected readouts, for your own reconstruction.",
        *("magnitude", "complex", "integer", "phase", "readouts"),
    )
    scale: str | float = _setting(
        "fixed",
        "Intensity scale",
        "fixed does not depend on the data, so scans and workers agree; a number multiplies it. "
        "fit puts the first image into 12 bits and keeps that factor, for conversion to integers.",
        *("fixed", "fit"),
        span=(1e-20, 1e20),
    )
    uncorrected: bool = _setting(
        False,
        "Uncorrected series",
        "Also send the uncorrected images, as a second series.",
        words={"false": False, "true": True},
        synonyms={"no": False, "off": False, "0": False, "yes": True, "on": True, "1": True},
    )
    matrix: int | None = _setting(
        None,
        "Matrix",
        "Pixels of the image along x, in place of the header's; y follows in proportion. The field of view stays.",
        "auto",
        span=(8, MAX_MATRIX),
    )
    temporal: str = _setting(
        "auto",
        "Temporal",
        "Undersampled frames of a series draw on the frames before them; off makes each frame stand alone.",
        *("auto", "off"),
    )
    shading: str = _setting(
        "keep",
        "Coil shading",
        "remove evens out the coils' fall-off, by a smooth gain that is found in the first image and then kept.",
        *("keep", "remove"),
    )
    offcentre: str = _setting(
        "auto",
        "Off-centre shift",
        "Whether the scanner has shifted the samples of a curved trajectory to the slice's position. "
        "unshifted has the shift applied here; auto finds out from the data, or warns.",
        *("auto", "shifted", "unshifted"),
    )
    fields: str = _setting(
        "auto",
        "Fields",
        "auto corrects off-resonance and concomitant fields along long readouts, where the data confirm them.",
        *("auto", "off"),
    )
    downstream: str = _setting(
        "any",
        "Next gadget",
        "Which of Gadgetron's gadgets follows. gridding sends readouts with kx, ky and a density weight; "
        "dicom sends only such images as its DICOM gadget stores rightly.",
        *("any", "gridding", "dicom"),
    )
    prior: str = _setting(
        "auto",
        "Image prior",
        "auto gives undersampled frames a prior on edges, which removes streaks and noise. "
        "linear keeps every image linear, gated ones too, for measuring noise or fitting numbers.",
        *("auto", "linear"),
    )
    motion: str = _setting(
        "auto",
        "Motion",
        "auto corrects an image for the poses that a rigid body took during a frame of spokes. "
        "With rigid, corrected readouts hold the poses too.",
        *("auto", "rigid", "off"),
    )
    cardiac: str | int = _setting(
        "auto",
        "Cardiac phases",
        "Makes so many phases of one mean heartbeat from a slice's whole run, by the ECG or else by the data. "
        "auto does that only if the header asks for retrospective gating.",
        *("auto", "off"),
        span=(2, MAX_PHASES),
    )
    breathing: str | int = _setting(
        "off",
        "Breathing states",
        "Makes so many states of breathing from a slice's whole run, by the data, from end-expiration on. "
        "1 is end-expiration alone.",
        "off",
        span=(1, MAX_STATES),
    )

    def __post_init__(self) -> None:
        for name, definition in DEFINITIONS.items():
            text = definition.write(getattr(self, name))
            object.__setattr__(self, name, definition.read(name, text))

    @property
    def sends_readouts(self) -> bool:
        return self.output == "readouts" or self.downstream == "gridding"

    def as_text(self) -> dict[str, str]:
        """Return every setting as it would be typed."""
        return values_as_text({name: getattr(self, name) for name in DEFINITIONS})


DEFINITIONS: dict[str, Definition] = {item.name: item.metadata["definition"] for item in fields(Settings)}


def setting_name(typed: str) -> str | None:
    """Return the setting that `typed` names in any letter case and spacing, or None."""
    name = _normalised(typed)
    return name if name in DEFINITIONS else None


def read_setting(typed_name: str, typed_value: object) -> Values:
    """One checked value by its proper name. Raises InputError, with a suggestion, for a wrong name or value."""
    name = setting_name(typed_name)
    if name is None:
        hint = suggestion(typed_name, list(DEFINITIONS)) or f"; the settings are {', '.join(DEFINITIONS)}"
        raise InputError(f"unknown setting {quoted(typed_name)}{hint}")
    return {name: DEFINITIONS[name].read(name, typed_value)}


def values_as_text(values: Values) -> dict[str, str]:
    """Return checked values as they would be typed."""
    return {name: DEFINITIONS[name].write(value) for name, value in values.items()}


def suggestion(typed: str, words: list[str], likeness: float = 0.6) -> str:
    """A clause that offers the nearest word, or nothing."""
    close = difflib.get_close_matches(_normalised(typed)[:40], words, 1, likeness)
    return f" (did you mean {close[0]}?)" if close else ""


def quoted(typed: object) -> str:
    """Users' text, made short and safe for one line of a log."""
    text = str(typed)
    return repr(text if len(text) <= 40 else text[:40] + "...")


def settings_help(width: int = 79) -> str:
    """The settings as plain text, for `--help`."""
    lines = ["settings (--set NAME=VALUE):"]
    for name, default in Settings().as_text().items():
        definition = DEFINITIONS[name]
        values = f"{definition.allowed} (default: {default})"
        indent = " " * 15
        lines += textwrap.wrap(values, width, initial_indent=f"  {name:13}", subsequent_indent=indent)
        lines += textwrap.wrap(definition.help, width, initial_indent=indent, subsequent_indent=indent)
    return "\n".join(lines)


def settings_table() -> str:
    """The settings as a Markdown table, for the manual."""
    rows = [
        f"| `{name}` | {DEFINITIONS[name].allowed} | {default} | {DEFINITIONS[name].help} |"
        for name, default in Settings().as_text().items()
    ]
    return "\n".join(["| Name | Values | Default | Meaning |", "|---|---|---|---|", *rows])


def openrecon_parameters() -> list[dict[str, Any]]:
    """The `parameters` of an OpenRecon label: `config`, then as many settings as its card has room for."""
    config = Definition("Reconstruction", "The reconstruction to run.", {"tmussels": "tmussels"})
    defaults = Settings(scale="fit", output="integer").as_text()  # the scanner stores integers
    output = DEFINITIONS["output"]  # the scanner's injector takes images alone
    images = replace(
        output,
        help=output.help.partition(" readouts ")[0],
        words={word: value for word, value in output.words.items() if word != "readouts"},
    )
    offered = DEFINITIONS | {"output": images}
    settings = [_openrecon_parameter(name, definition, defaults[name]) for name, definition in offered.items()]
    return [_openrecon_parameter("config", config, "tmussels"), *settings][:OPENRECON_PARAMETERS]


def _openrecon_parameter(name: str, definition: Definition, default: str) -> dict[str, Any]:
    """Describe one setting as a parameter of OpenRecon's schema."""
    entry = {"id": name, "label": {"en": definition.label}, "information": {"en": definition.help}}
    value = definition.read(name, default)
    if isinstance(value, bool):
        return {**entry, "type": "boolean", "default": value}
    if definition.span and not definition.words:
        return {**entry, "type": "int", "minimum": definition.span[0], "maximum": definition.span[1], "default": value}
    if definition.span or definition.pattern:
        return {**entry, "type": "string", "default": default}
    choices = [{"id": word, "name": {"en": word}} for word in definition.words]
    return {**entry, "type": "choice", "values": choices, "default": default}


def _normalised(typed: object) -> str:
    """Lower case, without the spaces, quotes and invisible marks that come with pasted text."""
    text = unicodedata.normalize("NFKC", str(typed)).replace("\u2212", "-")
    text = re.sub(r"(?<=\d)\s+(?=\d)(?!\d{3}\b)", ";", text)  # two numbers must not run together
    return re.sub("[\\s\x00\ufeff\u200b]", "", text).strip("\"'\u2018\u2019\u201c\u201d").lower()


def read_number(text: str) -> float | None:
    """A finite number, with a decimal point or comma."""
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return None
    return value if math.isfinite(value) else None
