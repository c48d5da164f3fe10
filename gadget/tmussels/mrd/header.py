"""Read the parts of an MRD header that the reconstruction needs, from XML that a strict parser may refuse.

Nothing that could name the patient is read.
"""

import math
from dataclasses import dataclass, field, replace
from xml.etree.ElementTree import Element

from tmussels.exceptions import InputError
from tmussels.limits import MAX_ASPECT, MAX_MATRIX, MAX_PARTITIONS
from tmussels.mrd.markup import decode, parse_xml
from tmussels.settings import read_number

# The names that converters give the multiband factor among the userParameters.
_MULTIBAND_PARAMETERS = ("multibandfactor", "multiband_factor", "mb_factor", "smsfactor", "sms_factor")
# Readouts that differ only in these counters normally go into one image.
_MERGING_COUNTERS = ("average", "segment", *(f"user_{n}" for n in range(8)))
# The counters whose ranges multiply to the number of imaging readouts.
_LOOP_COUNTERS = (
    "kspace_encoding_step_1",
    "kspace_encoding_step_2",
    "average",
    "slice",
    "contrast",
    "phase",
    "repetition",
    "set",
)
_MIN_FOV = 1.0  # mm; a field of view outside this range is probably in another unit
_MAX_FOV = 5000.0  # mm
_MAX_FOV_RATIO = 20  # between the encoded and the reconstructed field of view, if both are right
_MIN_HEIGHT = 8  # pixels along y of a resized image
_TESLA_RANGE = (0.001, 30)  # a field strength outside it counts as missing
_ECHO_TIME_RANGE = (0, 1e4)  # ms; likewise
_LARMOR_RANGE = (1e3, 2e9)  # Hz; likewise
_TABLE_RANGE = (-5000, 5000)  # mm; likewise


@dataclass(frozen=True)
class Space:
    """An encodedSpace or a reconSpace."""

    matrix: tuple[int, int, int]  # (x, y, z)
    fov: tuple[float, float, float]  # (x, y, z), mm


@dataclass(frozen=True)
class Limit:
    """The range of one counter. It is only a hint, since converters get it wrong."""

    minimum: int = 0
    maximum: int = 0
    centre: int = 0

    @property
    def count(self) -> int:
        return max(self.maximum - self.minimum + 1, 1)


@dataclass(frozen=True)
class Encoding:
    """One <encoding> of the header, with missing sizes filled in."""

    encoded: Space
    recon: Space
    trajectory: str = ""  # in lower case
    limits: dict[str, Limit] = field(default_factory=dict)  # by MRD's names, such as "kspace_encoding_step_1"
    description: str = ""  # the identifier of the trajectoryDescription
    parameters: dict[str, str] = field(default_factory=dict)  # of the trajectoryDescription; names in lower case
    acceleration: tuple[int, int] = (1, 1)  # along encoding steps 1 and 2
    multiband: int = 1  # slices excited at once
    diffusion: str = ""  # the counter of the diffusion weightings, if it would not separate images anyway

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
        """Return a number from the trajectoryDescription, or None if there is none of that name."""
        return read_number(self.parameters.get(name.lower(), ""))


@dataclass(frozen=True)
class Header:
    """A scan's header. `parse_header` makes one."""

    xml: str  # the whole document, for output files; it holds patient details
    encodings: tuple[Encoding, ...]  # at least one
    vendor: str = ""
    parameters: dict[str, str] = field(default_factory=dict)  # userParameters; names in lower case
    channels: int = 0  # 0 if the header does not say
    patient_position: str = ""  # the patient's position, such as HFS
    tesla: float = 0.0  # 0 if the header does not say
    larmor: float = 0.0  # Hz; 0 if the header does not say
    # mm along the patient's axes. Positions count from the isocentre, and this moves them to the scanner's DICOM frame.
    table_position: tuple[float, ...] = (0.0, 0.0, 0.0)
    echo_times: tuple[float, ...] = ()  # milliseconds, by contrast; 0 for an invalid value
    needs_noise: bool = False  # the header names a separate noise measurement
    warnings: tuple[str, ...] = ()  # about implausible values

    @property
    def encoding(self) -> Encoding:
        return self.encodings[0]

    @property
    def is_siemens(self) -> bool:
        return "siemens" in self.vendor.lower()

    @property
    def is_philips(self) -> bool:
        return "philips" in self.vendor.lower()

    def encoding_of(self, reference: int) -> Encoding:
        """Return the encoding that a readout names, or the first if the header has no such encoding."""
        return self.encodings[reference if reference < len(self.encodings) else 0]

    def with_matrix(self, width: int) -> "Header":
        """Return a header for images of `width` pixels along x, and y in proportion, over the same field of view."""

        def resized(encoding: Encoding) -> Encoding:
            x, y, z = encoding.recon.matrix
            height = min(max(round(y * width / x), _MIN_HEIGHT), MAX_MATRIX)
            return replace(encoding, recon=replace(encoding.recon, matrix=(width, height, z)))

        return replace(self, encodings=tuple(map(resized, self.encodings)))

    @property
    def expected_readouts(self) -> int | None:
        """The number of imaging readouts by the header's limits, if it has any. It suffices for a progress bar."""
        counts = [limit.count for name, limit in self.encoding.limits.items() if name in _LOOP_COUNTERS]
        return math.prod(counts) if self.encoding.limit("kspace_encoding_step_1").count > 1 else None

    @property
    def announces_one_frame(self) -> bool:
        """Whether the header's limits count only the readouts of one plane. Like all limits, this is only a hint."""
        return self.expected_readouts == self.encoding.limit("kspace_encoding_step_1").count


def parse_header(xml: str | bytes) -> Header:
    """Read an MRD header. Order, namespaces, letter case, unknown and missing elements do not matter.

    Raises InputError if it is not XML, gives no matrix size, or asks for more than the limits allow.
    """
    root = parse_xml(xml, "the MRD header")
    if root is None:
        raise InputError("the MRD header is empty; it must give at least the matrix size")
    parameters = _parameters(root.find("userparameters"))
    warnings: list[str] = []
    diffusion = _text(root, "sequenceparameters/diffusiondimension").lower()
    if diffusion not in _MERGING_COUNTERS:
        diffusion = ""
    encodings = tuple(_parse_encoding(element, parameters, diffusion, warnings) for element in root.findall("encoding"))
    if not encodings:
        raise InputError("the MRD header has no <encoding>; it must give at least the matrix size")
    dependencies = root.iterfind("measurementinformation/measurementdependency/dependencytype")
    return Header(
        xml=decode(xml),
        encodings=encodings,
        vendor=_text(root, "acquisitionsysteminformation/systemvendor"),
        parameters=parameters,
        channels=_count(root, "acquisitionsysteminformation/receiverchannels"),
        patient_position=_text(root, "measurementinformation/patientposition"),
        tesla=_number_in_range(_text(root, "acquisitionsysteminformation/systemfieldstrength_t"), *_TESLA_RANGE),
        larmor=_number_in_range(_text(root, "experimentalconditions/h1resonancefrequency_hz"), *_LARMOR_RANGE),
        table_position=tuple(
            _number_in_range(_text(root, f"measurementinformation/relativetableposition/{axis}"), *_TABLE_RANGE)
            for axis in "xyz"
        ),
        echo_times=tuple(
            _number_in_range(_text(time, "."), *_ECHO_TIME_RANGE) for time in root.iterfind("sequenceparameters/te")
        ),
        needs_noise=any(_text(element, ".").lower() == "noise" for element in dependencies),
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _parse_encoding(element: Element, user_parameters: dict[str, str], diffusion: str, warnings: list[str]) -> Encoding:
    encoded, recon = _parse_spaces(element, warnings)
    limits = {}
    for limit in element.iterfind("encodinglimits/*"):
        limits[limit.tag] = Limit(_count(limit, "minimum"), _count(limit, "maximum"), _count(limit, "center"))
    acceleration_1 = _count(element, "parallelimaging/accelerationfactor/kspace_encoding_step_1")
    acceleration_2 = _count(element, "parallelimaging/accelerationfactor/kspace_encoding_step_2")
    multiband = _count(element, "parallelimaging/multiband/multiband_factor")
    user_multibands = [read_number(user_parameters.get(name, "")) or 1 for name in _MULTIBAND_PARAMETERS]
    return Encoding(
        encoded=encoded,
        recon=recon,
        trajectory=_text(element, "trajectory").lower(),
        limits=limits,
        description=_text(element, "trajectorydescription/identifier"),
        parameters=_parameters(element.find("trajectorydescription")),
        acceleration=(max(acceleration_1, 1), max(acceleration_2, 1)),
        multiband=int(max(multiband, *user_multibands)),
        diffusion=diffusion,
    )


def _parse_spaces(element: Element, warnings: list[str]) -> tuple[Space, Space]:
    """Return an encoding's encoded and reconstructed space. Each fills in what the other lacks."""
    encoded = _parse_space(element, "encoded", warnings)
    recon = _parse_space(element, "recon", warnings) or encoded
    if recon is None:
        raise InputError("the MRD header gives no matrix size; reconSpace needs a matrixSize with x above 0")
    encoded = encoded or recon
    if max(recon.matrix[:2]) > MAX_MATRIX:
        raise InputError(f"the matrix of {recon.matrix[0]} x {recon.matrix[1]} is over the limit of {MAX_MATRIX}")
    n_partitions = max(recon.matrix[2], encoded.matrix[2])
    if n_partitions > MAX_PARTITIONS:
        raise InputError(f"the header's {n_partitions} partitions are over the limit of {MAX_PARTITIONS}")
    encoded, recon = _drop_implausible_fov(encoded, recon, warnings)
    recon = _fill_in_fov(recon, encoded)
    if not 1 / MAX_ASPECT <= recon.fov[1] / recon.fov[0] <= MAX_ASPECT:
        raise InputError(
            f"the field of view of {recon.fov[0]:g} x {recon.fov[1]:g} mm is over the limit of {MAX_ASPECT} to 1"
        )
    return _fill_in_fov(encoded, recon), recon


def _parse_space(encoding: Element, name: str, warnings: list[str]) -> Space | None:
    """Read the "encoded" or "recon" space, or return None if it has no matrix. A missing side is 0 mm here."""
    element = encoding.find(f"{name}space")
    if element is None:
        return None
    sides = [read_number(_text(element, f"fieldofview_mm/{axis}") or "0") for axis in "xyz"]
    if any(side != 0 and not _is_length(side or 0) for side in sides):
        warnings.append(f"the header's {name}Space has a field of view that is no length, so sizes are a guess")
    n_x, n_y, n_z = (_count(element, f"matrixsize/{axis}") for axis in "xyz")
    if not n_x:
        return None
    if n_y <= 1:
        n_y = n_x
    width, height, depth = (side or 0.0 for side in sides)
    return Space((n_x, n_y, max(n_z, 1)), (width, height, depth))


def _drop_implausible_fov(encoded: Space, recon: Space, warnings: list[str]) -> tuple[Space, Space]:
    """Where the two fields of view contradict each other, treat as missing the one that cannot be in mm.

    If that does not single one out, the encoded field of view is dropped.
    """
    spaces = {"encoded": encoded, "recon": recon}
    given = [name for name, space in spaces.items() if _is_length(space.fov[0])]
    implausible = [name for name in given if not _MIN_FOV <= spaces[name].fov[0] <= _MAX_FOV]
    contradict = len(given) == 2 and not 1 / _MAX_FOV_RATIO < encoded.fov[0] / recon.fov[0] < _MAX_FOV_RATIO
    if contradict:
        name = implausible[0] if len(implausible) == 1 else "encoded"
        warnings.append(
            f"the header's fields of view, {encoded.fov[0]:g} mm encoded and {recon.fov[0]:g} mm reconstructed, "
            f"cannot both be right; that of {name}Space is not used"
        )
        spaces[name] = replace(spaces[name], fov=(0.0, 0.0, spaces[name].fov[2]))
    elif implausible:
        width = spaces[implausible[-1]].fov[0]
        warnings.append(f"the header's field of view of {width:g} mm is not plausible; is it in mm?")
    return spaces["encoded"], spaces["recon"]


def _fill_in_fov(space: Space, other: Space) -> Space:
    """Fill in missing sides: y from square pixels, and x and z from the other space's pixels or else as 1 mm each."""
    sides: list[float] = []
    for axis, (n_pixels, side) in enumerate(zip(space.matrix, space.fov, strict=True)):
        if _is_length(side):
            sides.append(side)
        elif axis == 1:
            sides.append(n_pixels * sides[0] / space.matrix[0])
        else:
            pixel_size = other.fov[axis] / other.matrix[axis] if _is_length(other.fov[axis]) else 1.0
            sides.append(n_pixels * pixel_size)
    return Space(space.matrix, (sides[0], sides[1], sides[2]))


def _is_length(millimetres: float) -> bool:
    return 1e-6 < millimetres < 1e6


def _parameters(element: Element | None) -> dict[str, str]:
    """Return the values of an element's userParameter children, by their names in lower case."""
    if element is None:
        return {}
    children = [child for child in element if child.tag.startswith("userparameter")]
    return {_text(child, "name").lower(): _text(child, "value") for child in children}


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def _number_in_range(text: str, low: float, high: float) -> float:
    """Return the number in the text, or 0 if there is none or it is out of range."""
    number = read_number(text) or 0.0
    return number if low <= number <= high else 0.0


def _count(element: Element, path: str) -> int:
    """Read a whole number. One that is missing or negative gives 0."""
    number = read_number(_text(element, path)) or 0
    return max(round(number), 0)
