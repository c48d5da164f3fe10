"""Wraps reconstructed pixels as MRD images, with their geometry, counters, image index and attributes."""

import numpy as np

from tmussels.engine.results import Diagnostics, Result
from tmussels.mrd.attributes import write_attributes
from tmussels.mrd.header import Encoding, Header
from tmussels.mrd.messages import GEOMETRY, IMAGE_HEAD, Array, Image, ImageType, blank_head
from tmussels.release import VERSION
from tmussels.settings import Settings
from tmussels.stream.binning.held import COUNTER_RANGE, HeldFrame
from tmussels.stream.images import for_dicom
from tmussels.stream.images.brightness import DisplayWindow, fit_factor, fixed_factor, window_attributes
from tmussels.stream.readers.frame import KSpaceFrame, Slab

# The fields that an image's header takes from its first readout.
_COPIED = ("measurement_uid", "acquisition_time_stamp", "physiology_time_stamp", "user_int", "user_float", *GEOMETRY)
_DIRECTIONS = ("read_dir", "phase_dir", "slice_dir")
_DATA_TYPES = {"integer": 2, "magnitude": 5, "phase": 5, "complex": 7, "readouts": 5}  # MRD's codes, by `output`
_UNCORRECTED_SERIES = 1  # added to the number of the corrected images' series
_PHASE_SERIES = 1000  # added to the number of the magnitudes' series
_LONGEST_COMMENT = 900  # characters; Gadgetron's DICOM gadget has 1024 bytes for the comment
_LARGEST = float(np.finfo(np.float32).max)
_RESEARCH = "RESEARCH ONLY"


class ImageMaker:
    """Makes a scan's images, and holds what they share: the intensity scale, the window and the used image indices."""

    def __init__(self, header: Header, settings: Settings) -> None:
        self._header = header
        self._settings = settings
        self._factor: float | None = None  # the intensity scale; None until `scale=fit` has seen a signal
        if settings.scale != "fit":
            gain = 1.0 if isinstance(settings.scale, str) else settings.scale
            self._factor = gain * fixed_factor(header.encoding.recon.matrix[:2])
        self._window = DisplayWindow()
        self._largest = for_dicom.LARGEST if settings.downstream == "dicom" else _LARGEST
        self._used_indices = bytearray(COUNTER_RANGE)  # 1 at each image index that is taken

    def is_calibrated(self, placed: KSpaceFrame) -> bool:
        """Return whether the scale and window cover this slab. If not, call `calibrate` with all its slices first."""
        return self._window.has_seen(_slab_id(placed))

    def calibrate(self, placed: KSpaceFrame, results: list[Result]) -> None:
        """Set the intensity scale, unless it is set already, and update the window from all slices of a frame."""
        if self._factor is None:
            self._factor = fit_factor(np.stack([result.image for result in results]))
        self._window.see(_slab_id(placed), np.stack([self._pixels(result.image) for result in results]))

    def outline(self, placed: KSpaceFrame, z: int) -> Image:
        """Return a placeholder for an image that is not reconstructed: its header, and zeros that take no memory."""
        head = self._head(placed.raw.held, placed.slab, z)
        shape = (1, *head["matrix_size"][::-1].tolist())
        return Image(head, np.broadcast_to(np.float32(0), shape))

    def make(
        self, placed: KSpaceFrame, z: int, result: Result, warnings: tuple[str, ...], failed: bool
    ) -> tuple[Image, Image | None, Image | None]:
        """Return slice `z` as an image, its uncorrected image if the result has one, and its phase if that is set."""
        held = placed.raw.held
        n_axes = placed.data.k.shape[-1]
        head = self._head(held, placed.slab, z)
        common = self._attributes(head, held)
        attributes = common | _correction_attributes(result.diagnostics, warnings, failed, n_axes)
        uncorrected = None
        if result.uncorrected is not None:
            no_correction = _correction_attributes(Diagnostics(), warnings, False, n_axes)
            uncorrected = _image(
                _in_later_series(head, _UNCORRECTED_SERIES),
                self._pixels(result.uncorrected),
                common | no_correction | _series_name("uncorrected"),
            )
        phase = self._phase_image(head, result.image, attributes) if self._settings.output == "phase" else None
        return _image(head, self._pixels(result.image), attributes), uncorrected, phase

    def _phase_image(self, magnitude_head: np.void, image: Array, attributes: dict[str, list[str]]) -> Image:
        """Return the phase of image [y, x] in its own series: in radians, or scaled for the DICOM gadget."""
        head = _in_later_series(magnitude_head, _PHASE_SERIES)
        head["image_type"] = ImageType.PHASE
        attributes = attributes | window_attributes(None) | {"tmussels_scale": ["1.0"]}
        pixels = np.angle(image).astype(np.float32)
        if self._settings.downstream == "dicom":
            pixels = for_dicom.phase(pixels)
            attributes |= for_dicom.PHASE_ATTRIBUTES
        return _image(head, pixels, attributes | _series_name("phase"))

    def _pixels(self, image: Array) -> Array:
        """Scale a complex image [y, x], and convert it to the output's data type without overflow."""
        magnitude = np.abs(image).astype(float) * (self._factor or 1.0)
        if self._settings.output == "complex":
            return (np.minimum(magnitude, _LARGEST) * np.exp(1j * np.angle(image))).astype(np.complex64)
        if self._settings.output == "integer":
            return np.minimum(magnitude, 32767).round().astype(np.int16)
        return np.minimum(magnitude, self._largest).astype(np.float32)

    def _head(self, held: HeldFrame, slab: Slab, z: int) -> np.void:
        """Return the MRD image header of slice `z` of a frame."""
        key = held.readouts[0].key
        readout_head = held.readouts[0].record()
        encoding = self._header.encoding_of(key.encoding)
        head = blank_head(IMAGE_HEAD)
        for name in _COPIED:
            head[name] = readout_head[name]
        _repair_geometry(head)
        if slab.slices > 1:  # Partitions may carry their own positions.
            head["position"] = held.middle
        head["position"] += (z - slab.slices // 2) * slab.thickness * head["slice_dir"]
        if self._settings.downstream == "dicom":  # That gadget names the scanner's frame, but ignores the table.
            head["position"] += self._header.table_position

        is_complex = self._settings.output == "complex"
        head["data_type"] = _DATA_TYPES[self._settings.output]
        head["image_type"] = ImageType.COMPLEX if is_complex else ImageType.MAGNITUDE
        head["channels"] = 1
        head["matrix_size"] = (*encoding.recon.matrix[:2], 1)
        head["field_of_view"] = (*encoding.recon.fov[:2], slab.thickness)
        head["slice"] = (key.slice * slab.slices + z) % COUNTER_RANGE
        head["contrast"] = key.contrast
        head["phase"] = key.phase
        head["set"] = key.set
        head["average"] = held.average
        head["repetition"] = held.number % COUNTER_RANGE
        head["image_series_index"] = (1 + 2 * key.encoding) % (COUNTER_RANGE - 1)
        head["image_index"] = self._take_image_index(encoding, held, slab, z)
        return head

    def _take_image_index(self, encoding: Encoding, held: HeldFrame, slab: Slab, z: int) -> int:
        """Return an unused image index, from 1 on.

        The index comes from the counters, so that workers that each see a part of the scan agree.
        """
        key = held.readouts[0].key
        n_weightings = encoding.limit(encoding.diffusion).count if encoding.diffusion else 1
        position = held.number - encoding.limit("repetition").minimum
        position = position * n_weightings + key.weighting
        for name in ("set", "phase", "contrast", "slice"):
            limit = encoding.limit(name)
            position = position * limit.count + max(getattr(key, name) - limit.minimum, 0)
        wanted = (max(position, 0) * slab.slices + z) % (COUNTER_RANGE - 1) + 1
        index = self._used_indices.find(0, wanted)
        if index < 0:  # Indices have 16 bits, so a long scan starts over.
            self._used_indices = bytearray(COUNTER_RANGE)
            index = wanted
        self._used_indices[index] = 1
        return index

    def _attributes(self, head: np.void, held: HeldFrame) -> dict[str, list[str]]:
        """Return the attributes that do not depend on the correction."""
        attributes = {
            "DataRole": ["Image"],
            "GADGETRON_DataRole": ["Image"],
            "GADGETRON_ImageNumber": [str(head["image_index"])],  # The DICOM gadget throws without one.
            "ImageRowDir": [f"{value:.9f}" for value in head["read_dir"]],
            "ImageColumnDir": [f"{value:.9f}" for value in head["phase_dir"]],
            "Keep_image_geometry": ["1"],
            "tmussels_scale": [repr(self._factor or 1.0)],
            "tmussels_last_readout": [str(held.readouts[-1].record()["scan_counter"])],
        }
        # MRD's position counts from the isocentre, so the formats that count from the patient must add this.
        if any(self._header.table_position) and self._settings.downstream != "dicom":
            attributes["tmussels_table_position"] = [f"{value:g}" for value in self._header.table_position]
        # Without this attribute, the DICOM gadget gives every image the first echo's TE.
        contrast = int(head["contrast"])
        echo_times = self._header.echo_times[contrast : contrast + 1]
        attributes["GADGETRON_TE"] = [f"{time:g}" for time in echo_times if time]
        return attributes | _series_name() | window_attributes(self._window.shown)


def _slab_id(placed: KSpaceFrame) -> tuple[int, int]:
    return placed.raw.key.encoding, placed.raw.key.slice


def _series_name(*words: str) -> dict[str, list[str]]:
    """Return the attribute that names the series, in the words of our own DICOM files."""
    return {"GADGETRON_SeqDescription": [" ".join(["tmussels", *words, _RESEARCH])]}


def _repair_geometry(head: np.void) -> None:
    """Zero the values that are not finite, and replace unusable directions. Philips' converter leaves them zero."""
    for name in GEOMETRY:
        head[name] = np.nan_to_num(head[name], posinf=0, neginf=0)
    if not all(0.9 < np.linalg.norm(head[name].astype(float)) < 1.1 for name in _DIRECTIONS):
        for name, direction in zip(_DIRECTIONS, np.eye(3), strict=True):
            head[name] = direction


def _comment(diagnostics: Diagnostics, warnings: tuple[str, ...], failed: bool) -> str:
    """Return the ASCII image comment that says what was corrected and gives the warnings."""
    delay = diagnostics.delay
    if failed:
        comment = "UNCORRECTED: the correction failed"
    elif diagnostics.applied:
        stages = "+".join(diagnostics.applied)
        comment = f"{stages}; delay xx {delay.xx:.2f} yy {delay.yy:.2f} xy {delay.xy:.2f} samples"
    else:
        comment = "no correction applied"
    if warnings:
        comment = f"{comment}. WARNING: {'; '.join(warnings)}"
    comment = comment.encode("ascii", "replace").decode()
    if len(comment) > _LONGEST_COMMENT:
        comment = f"{comment[: _LONGEST_COMMENT - 3]}..."
    return comment


def _correction_attributes(
    diagnostics: Diagnostics, warnings: tuple[str, ...], failed: bool, n_axes: int
) -> dict[str, list[str]]:
    """Return the attributes that describe the correction. Delays are in samples."""
    name = "TMUSSELS" if diagnostics.applied and not failed else "UNCORRECTED"
    comment = _comment(diagnostics, warnings, failed)
    attributes = {
        "ImageProcessingHistory": ["TMUSSELS", *(stage.upper() for stage in diagnostics.applied)],
        "SeriesDescriptionAdditional": [name],
        "SequenceDescriptionAdditional": [name],  # Siemens' spelling
        "ImageComments": [comment],
        "GADGETRON_ImageComment": [comment],
        "tmussels_applied": list(diagnostics.applied) or ["none"],
        "tmussels_prior": [diagnostics.fit.prior],
        "tmussels_departs": ["true"] if diagnostics.departs else [],
        "tmussels_failed": ["true"] if failed else [],
    }
    terms = ["xx", "yy", "xy"]
    if n_axes == 3:
        terms += ["zz", "xz", "yz"]
    for term in terms:
        attributes[f"tmussels_delay_{term}"] = [f"{getattr(diagnostics.delay, term):.4f}"]
    if diagnostics.spokes:
        for axis, value in zip("xy", diagnostics.spokes.eddy_phase, strict=False):
            attributes[f"tmussels_phase_{axis}"] = [f"{value:.4f}"]
    attributes["tmussels_version"] = [VERSION]
    attributes["tmussels_warnings"] = list(warnings)
    return attributes


def _in_later_series(head: np.void, later: int) -> np.void:
    head = head.copy()
    head["image_series_index"] = (int(head["image_series_index"]) + later) % COUNTER_RANGE
    return head


def _image(head: np.void, pixels: Array, attributes: dict[str, list[str]]) -> Image:
    text = write_attributes(attributes)
    head["attribute_string_len"] = len(text)
    return Image(head, pixels[None, None], text)
