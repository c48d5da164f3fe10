"""The little that we need of an MRD header, read from XML that a strict parser may refuse.

Nothing that could name the patient is read.
"""

import math
from dataclasses import dataclass, field, replace
from xml.etree.ElementTree import Element

from tmussels.exceptions import InputError
from tmussels.limits import MAX_ASPECT, MAX_MATRIX, MAX_PARTITIONS
from tmussels.mrd.markup import decode, parse_xml
from tmussels.settings import read_number

_MULTIBAND_PARAMETERS = ("multibandfactor", "multiband_factor", "mb_factor", "smsfactor", "sms_factor")
_MERGING_COUNTERS = ("average", "segment", *(f"user_{n}" for n in range(8)))
_SMALLEST_FOV, _LARGEST_FOV = 1.0, 5000.0  # mm


@dataclass(frozen=True)
class Space:
    matrix: tuple[int, int, int]  # (x, y, z)
    fov: tuple[float, float, float]  # (x, y, z), mm


@dataclass(frozen=True)
class Limit:
    """The range of one counter. Only a hint: converters get it wrong."""

    minimum: int = 0
    maximum: int = 0
    centre: int = 0

    @property
    def count(self) -> int:
        return max(self.maximum - self.minimum + 1, 1)


@dataclass(frozen=True)
class Encoding:
    encoded: Space
    recon: Space
    trajectory: str = ""  # in lower case
    limits: dict[str, Limit] = field(default_factory=dict)  # by MRD's names, such as "kspace_encoding_step_1"
    description: str = ""  # the identifier of the trajectoryDescription
    parameters: dict[str, str] = field(default_factory=dict)  # of the trajectoryDescription; names in lower case
    acceleration: tuple[int, int] = (1, 1)  # along encoding steps 1 and 2
    multiband: int = 1  # slices excited at once
    diffusion: str = ""  # the counter of the weightings, if it is one that otherwise parts no images

    @property
    def is_epi(self) -> bool:
        return self.trajectory == "epi" or self.description.lower() == "conventionalepi"

    @property
    def aspect(self) -> float:
        """The image's field of view along y over that along x."""
        return self.recon.fov[1] / self.recon.fov[0]

    def limit(self, name: str) -> Limit:
        return self.limits.get(name, Limit())

    def parameter(self, name: str) -> float | None:
        """A number from the trajectoryDescription."""
        return read_number(self.parameters.get(name.lower(), ""))


@dataclass(frozen=True)
class Header:
    xml: str  # the whole document, for output files; it holds patient details
    encodings: tuple[Encoding, ...]  # at least one
    vendor: str = ""
    parameters: dict[str, str] = field(default_factory=dict)  # userParameters; names in lower case
    channels: int = 0  # 0 if it does not say
    lying: str = ""  # the patient's position, such as HFS
    tesla: float = 0.0  # 0 if it does not say
    echo_times: tuple[float, ...] = ()  # milliseconds, by contrast; 0 for one that is no time
    needs_noise: bool = False  # it names a separate noise measurement
    warnings: tuple[str, ...] = ()  # of values that were not believed

    @property
    def encoding(self) -> Encoding:
        return self.encodings[0]

    @property
    def is_siemens(self) -> bool:
        return "siemens" in self.vendor.lower()

    def encoding_of(self, reference: int) -> Encoding:
        """The encoding that a readout names, or the first if the header has no such."""
        return self.encodings[reference if reference < len(self.encodings) else 0]

    def with_matrix(self, width: int) -> "Header":
        """With images of `width` pixels along x, and y in proportion, over the same field of view."""

        def resized(encoding: Encoding) -> Encoding:
            x, y, z = encoding.recon.matrix
            height = min(max(round(y * width / x), 8), MAX_MATRIX)
            return replace(encoding, recon=replace(encoding.recon, matrix=(width, height, z)))

        return replace(self, encodings=tuple(map(resized, self.encodings)))

    @property
    def expected_readouts(self) -> int | None:
        """Imaging readouts by the header's limits, if it has any. Good enough for a progress bar."""
        counts = [limit.count for name, limit in self.encoding.limits.items() if name in _LOOPS]
        return math.prod(counts) if self.encoding.limit("kspace_encoding_step_1").count > 1 else None


_LOOPS = (
    "kspace_encoding_step_1",
    "kspace_encoding_step_2",
    "average",
    "slice",
    "contrast",
    "phase",
    "repetition",
    "set",
)


def parse_header(xml: str | bytes) -> Header:
    """Read an MRD header. Order, namespaces, letter case, unknown and missing elements do not matter.

    Raises InputError if it is not XML, gives no matrix size, or asks for more than the limits allow.
    """
    root = parse_xml(xml, "the MRD header")
    if root is None:
        raise InputError("the MRD header is empty; it must give at least the matrix size")
    parameters = _parameters(root.find("userparameters"))
    warnings: list[str] = []
    counter = _text(root, "sequenceparameters/diffusiondimension").lower()
    encodings = tuple(
        replace(_encoding(element, parameters, warnings), diffusion=counter * (counter in _MERGING_COUNTERS))
        for element in root.findall("encoding")
    )
    if not encodings:
        raise InputError("the MRD header has no <encoding>; it must give at least the matrix size")
    dependencies = root.iterfind("measurementinformation/measurementdependency/dependencytype")
    return Header(
        xml=decode(xml),
        encodings=encodings,
        vendor=_text(root, "acquisitionsysteminformation/systemvendor"),
        parameters=parameters,
        channels=_whole(root, "acquisitionsysteminformation/receiverchannels"),
        lying=_text(root, "measurementinformation/patientposition"),
        tesla=_within(_text(root, "acquisitionsysteminformation/systemfieldstrength_t"), 0.001, 30),
        echo_times=tuple(_within(_text(time, "."), 0, 1e4) for time in root.iterfind("sequenceparameters/te")),
        needs_noise=any(_text(element, ".").lower() == "noise" for element in dependencies),
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _encoding(element: Element, user_parameters: dict[str, str], warnings: list[str]) -> Encoding:
    encoded, recon = (_space(element.find(f"{name}space"), name, warnings) for name in ("encoded", "recon"))
    recon, encoded = recon or encoded, encoded or recon
    if recon is None or encoded is None:
        raise InputError("the MRD header gives no matrix size; reconSpace needs a matrixSize with x above 0")
    if max(recon.matrix[:2]) > MAX_MATRIX:
        raise InputError(f"the matrix of {recon.matrix[0]} x {recon.matrix[1]} is over the limit of {MAX_MATRIX}")
    if (partitions := max(recon.matrix[2], encoded.matrix[2])) > MAX_PARTITIONS:
        raise InputError(f"the header's {partitions} partitions are over the limit of {MAX_PARTITIONS}")
    encoded, recon = _believed(encoded, recon, warnings)
    recon = _with_fov(recon, encoded)
    if not 1 / MAX_ASPECT <= recon.fov[1] / recon.fov[0] <= MAX_ASPECT:
        raise InputError(
            f"the field of view of {recon.fov[0]:g} x {recon.fov[1]:g} mm is over the limit of {MAX_ASPECT} to 1"
        )
    factors = [read_number(user_parameters.get(name, "")) or 1 for name in _MULTIBAND_PARAMETERS]
    steps = [_whole(element, f"parallelimaging/accelerationfactor/kspace_encoding_step_{step}") for step in (1, 2)]
    return Encoding(
        encoded=_with_fov(encoded, recon),
        recon=recon,
        trajectory=_text(element, "trajectory").lower(),
        limits={
            limit.tag: Limit(*(_whole(limit, name) for name in ("minimum", "maximum", "center")))
            for limit in element.iterfind("encodinglimits/*")
        },
        description=_text(element, "trajectorydescription/identifier"),
        parameters=_parameters(element.find("trajectorydescription")),
        acceleration=(max(steps[0], 1), max(steps[1], 1)),
        multiband=int(max(_whole(element, "parallelimaging/multiband/multiband_factor"), *factors)),
    )


def _space(element: Element | None, name: str, warnings: list[str]) -> Space | None:
    """A missing side of the field of view is 0 here."""
    if element is None:
        return None
    x, y, z = (_whole(element, f"matrixsize/{axis}") for axis in "xyz")
    texts = [_text(element, f"fieldofview_mm/{axis}") or "0" for axis in "xyz"]
    if any(side != 0 and not _is_length(side or 0) for side in map(read_number, texts)):
        warnings.append(f"the header's {name}Space has a field of view that is no length, so sizes are a guess")
    width, height, depth = (read_number(text) or 0.0 for text in texts)
    return Space((x, y if y > 1 else x, max(z, 1)), (width, height, depth)) if x else None


def _believed(encoded: Space, recon: Space, warnings: list[str]) -> tuple[Space, Space]:
    """Where one field of view cannot be in mm and the other can, the first counts as missing."""
    spaces = {"encoded": encoded, "recon": recon}
    given = [name for name, space in spaces.items() if _is_length(space.fov[0])]
    odd = [name for name in given if not _SMALLEST_FOV <= spaces[name].fov[0] <= _LARGEST_FOV]
    apart = len(given) == 2 and not 1 / 20 < encoded.fov[0] / recon.fov[0] < 20
    if apart:
        name = odd[0] if len(odd) == 1 else "encoded"
        warnings.append(
            f"the header's fields of view, {encoded.fov[0]:g} mm encoded and {recon.fov[0]:g} mm reconstructed, "
            f"cannot both be right; that of {name}Space is not used"
        )
        spaces[name] = replace(spaces[name], fov=(0.0, 0.0, spaces[name].fov[2]))
    elif odd:
        warnings.append(f"the header's field of view of {spaces[odd[-1]].fov[0]:g} mm is not plausible; is it in mm?")
    return spaces["encoded"], spaces["recon"]


def _with_fov(space: Space, other: Space) -> Space:
    """Fill in missing sides: from the other space's pixel size, else from square pixels, else as 1 mm a pixel."""
    sides: list[float] = []
    for axis, (pixels, side) in enumerate(zip(space.matrix, space.fov, strict=True)):
        if _is_length(side):
            sides.append(side)
        elif axis == 1:
            sides.append(pixels * sides[0] / space.matrix[0])
        else:
            sides.append(pixels * (other.fov[axis] / other.matrix[axis] if _is_length(other.fov[axis]) else 1.0))
    return Space(space.matrix, (sides[0], sides[1], sides[2]))


def _is_length(millimetres: float) -> bool:
    return 1e-6 < millimetres < 1e6


def _parameters(element: Element | None) -> dict[str, str]:
    children = [] if element is None else [child for child in element if child.tag.startswith("userparameter")]
    return {_text(child, "name").lower(): _text(child, "value") for child in children}


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def _within(text: str, low: float, high: float) -> float:
    """The number, or 0 if it is none or out of range."""
    number = read_number(text) or 0.0
    return number if low <= number <= high else 0.0


def _whole(element: Element, path: str) -> int:
    return max(round(read_number(_text(element, path)) or 0), 0)
