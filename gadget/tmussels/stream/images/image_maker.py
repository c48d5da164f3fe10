"""Reconstructed pixels as MRD images: geometry, counters, numbers and attributes."""

import numpy as np

from tmussels.engine.results import Diagnostics, Result
from tmussels.mrd.attributes import write_attributes
from tmussels.mrd.header import Encoding, Header
from tmussels.mrd.messages import GEOMETRY, IMAGE_HEAD, Array, Image, ImageType, blank_head
from tmussels.release import VERSION
from tmussels.settings import Settings
from tmussels.stream.binning.held import HeldFrame
from tmussels.stream.images import for_dicom
from tmussels.stream.images.brightness import Window, fit_factor, fixed_factor, window_attributes
from tmussels.stream.readers.placement import PlacedFrame, Slab

_COPIED = ("measurement_uid", "acquisition_time_stamp", "physiology_time_stamp", "user_int", "user_float", *GEOMETRY)
_DIRECTIONS = ("read_dir", "phase_dir", "slice_dir")
_DATA_TYPES = {"integer": 2, "magnitude": 5, "phase": 5, "complex": 7, "readouts": 5}
_PHASE_SERIES = 1000  # added to the number of the magnitudes' series
_LONGEST_COMMENT = 900  # Gadgetron's DICOM gadget has 1024 bytes for it
_LARGEST = float(np.finfo(np.float32).max)
_RESEARCH = "RESEARCH ONLY"


class ImageMaker:
    """Holds what the images of a scan share: the intensity scale, the window and the numbers used."""

    def __init__(self, header: Header, settings: Settings) -> None:
        self._header, self._settings = header, settings
        self._factor: float | None = None
        if settings.scale != "fit":
            gain = 1.0 if isinstance(settings.scale, str) else settings.scale
            self._factor = gain * fixed_factor(header.encoding.recon.matrix[:2])
        self._window = Window()
        self._largest = for_dicom.LARGEST if settings.downstream == "dicom" else _LARGEST
        self._used = bytearray(65536)

    def is_calibrated(self, placed: PlacedFrame) -> bool:
        """If not, `calibrate` needs all the frame's slices before any becomes an image."""
        return self._window.has_seen(_place(placed))

    def calibrate(self, placed: PlacedFrame, results: list[Result]) -> None:
        if self._factor is None:
            self._factor = fit_factor(np.stack([result.image for result in results]))
        self._window.see(_place(placed), np.stack([self._pixels(result.image) for result in results]))

    def outline(self, placed: PlacedFrame, z: int) -> Image:
        """The header and the size of an image that is not made."""
        head = self._head(placed.raw.held, placed.slab, z)
        return Image(head, np.broadcast_to(np.float32(0), (1, *head["matrix_size"][::-1].tolist())))

    def make(
        self, placed: PlacedFrame, z: int, result: Result, warnings: tuple[str, ...], failed: bool
    ) -> tuple[Image, Image | None, Image | None]:
        """The image of slice `z` of a frame, the uncorrected one if the result has it, and its phase if that is set."""
        held, n_axes = placed.raw.held, placed.data.k.shape[-1]
        head, pixels = self._head(held, placed.slab, z), self._pixels(result.image)
        attributes, found = self._attributes(head, held), _describe(result.diagnostics, warnings, failed, n_axes)
        uncorrected = phase = None
        if result.uncorrected is not None:
            plain = attributes | _describe(Diagnostics(), warnings, False, n_axes) | _series_name("uncorrected")
            uncorrected = _image(_in_series(head, 1), self._pixels(result.uncorrected), plain)
        if self._settings.output == "phase":
            (own := _in_series(head, _PHASE_SERIES))["image_type"] = ImageType.PHASE
            unscaled = attributes | found | window_attributes(None) | {"tmussels_scale": ["1.0"]}
            angles = np.angle(result.image).astype(np.float32)
            if self._settings.downstream == "dicom":
                angles, unscaled = for_dicom.phase(angles), unscaled | for_dicom.PHASE_ATTRIBUTES
            phase = _image(own, angles, unscaled | _series_name("phase"))
        return _image(head, pixels, attributes | found), uncorrected, phase

    def _pixels(self, image: Array) -> Array:
        magnitude = np.abs(image).astype(float) * (self._factor or 1.0)
        if self._settings.output == "complex":
            return (np.minimum(magnitude, _LARGEST) * np.exp(1j * np.angle(image))).astype(np.complex64)
        if self._settings.output == "integer":
            return np.minimum(magnitude, 32767).round().astype(np.int16)
        return np.minimum(magnitude, self._largest).astype(np.float32)

    def _head(self, held: HeldFrame, slab: Slab, z: int) -> np.void:
        first, key = held.readouts[0].record(), held.readouts[0].key
        encoding = self._header.encoding_of(key.encoding)
        head = blank_head(IMAGE_HEAD)
        for name in _COPIED:
            head[name] = first[name]
        for name in GEOMETRY:
            head[name] = np.nan_to_num(head[name], posinf=0, neginf=0)
        if not all(0.9 < np.linalg.norm(head[name].astype(float)) < 1.1 for name in _DIRECTIONS):
            for name, direction in zip(_DIRECTIONS, np.eye(3), strict=True):  # Philips' converter leaves them zero
                head[name] = direction
        if slab.slices > 1:  # partitions may carry their own positions
            head["position"] = held.middle
        head["position"] += (z - slab.slices // 2) * slab.thickness * head["slice_dir"]

        is_complex = self._settings.output == "complex"
        head["data_type"] = _DATA_TYPES[self._settings.output]
        head["image_type"] = ImageType.COMPLEX if is_complex else ImageType.MAGNITUDE
        head["channels"] = 1
        head["matrix_size"] = (*encoding.recon.matrix[:2], 1)
        head["field_of_view"] = (*encoding.recon.fov[:2], slab.thickness)
        head["slice"] = (key.slice * slab.slices + z) % 65536
        head["contrast"], head["phase"], head["set"] = key.contrast, key.phase, key.set
        head["average"] = held.average
        head["repetition"] = held.number % 65536
        head["image_series_index"] = (1 + 2 * key.encoding) % 65535
        head["image_index"] = self._number(encoding, held, slab, z)
        return head

    def _number(self, encoding: Encoding, held: HeldFrame, slab: Slab, z: int) -> int:
        """From the counters, so that workers that each see a part of the scan agree; from 1, and never twice."""
        key = held.readouts[0].key
        place = held.number - encoding.limit("repetition").minimum
        place = place * (encoding.limit(encoding.diffusion).count if encoding.diffusion else 1) + key.weighting
        for name in ("set", "phase", "contrast", "slice"):
            limit = encoding.limit(name)
            place = place * limit.count + max(getattr(key, name) - limit.minimum, 0)
        number = (max(place, 0) * slab.slices + z) % 65535 + 1
        if (free := self._used.find(0, number)) < 0:  # numbers have 16 bits, so a long scan starts over
            self._used, free = bytearray(65536), number
        self._used[free] = 1
        return free

    def _attributes(self, head: np.void, held: HeldFrame) -> dict[str, list[str]]:
        attributes = {
            "DataRole": ["Image"],
            "GADGETRON_DataRole": ["Image"],
            "GADGETRON_ImageNumber": [str(head["image_index"])],  # its DICOM gadget throws without one
            "ImageRowDir": [f"{value:.9f}" for value in head["read_dir"]],
            "ImageColumnDir": [f"{value:.9f}" for value in head["phase_dir"]],
            "Keep_image_geometry": ["1"],
            "tmussels_scale": [repr(self._factor or 1.0)],
            "tmussels_last_readout": [str(held.readouts[-1].record()["scan_counter"])],
        }
        echo_times = self._header.echo_times[int(head["contrast"]) :][:1]
        attributes["GADGETRON_TE"] = [f"{time:g}" for time in echo_times if time]  # or it takes the first echo's
        return attributes | _series_name() | window_attributes(self._window.shown)


def _place(placed: PlacedFrame) -> tuple[int, int]:
    return placed.raw.key.encoding, placed.raw.key.slice


def _series_name(*words: str) -> dict[str, list[str]]:
    """As in our own DICOM files."""
    return {"GADGETRON_SeqDescription": [" ".join(["tmussels", *words, _RESEARCH])]}


def _describe(diagnostics: Diagnostics, warnings: tuple[str, ...], failed: bool, n_axes: int) -> dict[str, list[str]]:
    delay, stages = diagnostics.delay, "+".join(diagnostics.applied)
    if failed:
        name, comment = "UNCORRECTED", "UNCORRECTED: the correction failed"
    elif stages:
        name, comment = "TMUSSELS", f"{stages}; delay xx {delay.xx:.2f} yy {delay.yy:.2f} xy {delay.xy:.2f} samples"
    else:
        name, comment = "UNCORRECTED", "no correction applied"
    if warnings:
        comment = f"{comment}. WARNING: {'; '.join(warnings)}"
    if len(comment := comment.encode("ascii", "replace").decode()) > _LONGEST_COMMENT:
        comment = f"{comment[: _LONGEST_COMMENT - 3]}..."
    terms = ("xx", "yy", "xy", *(("zz", "xz", "yz") if n_axes == 3 else ()))
    return {
        "ImageProcessingHistory": ["TMUSSELS", *(stage.upper() for stage in diagnostics.applied)],
        "SeriesDescriptionAdditional": [name],
        "SequenceDescriptionAdditional": [name],  # Siemens' spelling
        "ImageComments": [comment],
        "GADGETRON_ImageComment": [comment],
        "tmussels_applied": list(diagnostics.applied) or ["none"],
        "tmussels_departs": ["true"] * diagnostics.departs,
        "tmussels_failed": ["true"] * failed,
        **{f"tmussels_delay_{term}": [f"{getattr(delay, term):.4f}"] for term in terms},
        **{
            f"tmussels_phase_{axis}": [f"{value:.4f}"]
            for axis, value in zip("xy", diagnostics.spokes.eddy_phase if diagnostics.spokes else (), strict=False)
        },
        "tmussels_version": [VERSION],
        "tmussels_warnings": list(warnings),
    }


def _in_series(head: np.void, later: int) -> np.void:
    head = head.copy()
    head["image_series_index"] = (int(head["image_series_index"]) + later) % 65536
    return head


def _image(head: np.void, pixels: Array, attributes: dict[str, list[str]]) -> Image:
    text = write_attributes(attributes)
    head["attribute_string_len"] = len(text)
    return Image(head, pixels[None, None], text)
