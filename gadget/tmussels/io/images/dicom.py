"""Writes a folder of DICOM files: one MR image for each plane, marked as research."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from pydicom import Dataset, FileMetaDataset, dcmwrite
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid
from pydicom.valuerep import format_number_as_ds

from tmussels.io.images.series import TIME_COUNTERS, Plane, by_series, uncorrected_twin
from tmussels.mrd.markup import parse_xml
from tmussels.mrd.messages import Array
from tmussels.report.drawing import window_top
from tmussels.settings import read_number

log = logging.getLogger(__name__)

WARNING = "RESEARCH ONLY"
MAX_STORED = 32767  # the largest stored value, because some viewers take the 16th bit for a sign
PHASE_SERIES = 1000  # added to the series number of a complex image's phase
_MAX_TRIGGER_MS = 60_000  # a longer trigger time means that there was no trigger, and the clock ran on

# The forms of DICOM values. These four are converted by `_dicom_value`.
_DATE = "date"
_TIME = "time"
_NUMBER = "number"
_NAME = "name"
# Any other form is a regular expression, to which the text is cut.
_LINE = r".{1,1024}"
_TEXT = r".{1,64}"
_SHORT_TEXT = r".{1,16}"
_UID = r"(?=.{1,64}$)(0|[1-9]\d*)(\.(0|[1-9]\d*))+$"

# For a date and a time: the pattern in the MRD header, and the layout of the digits in DICOM.
_ZONE = r"(?:Z|[-+]\d\d:\d\d)?"
_CALENDAR = {
    _DATE: (rf"(\d{{4}})-?(\d\d)-?(\d\d)(?:T.*|{_ZONE})", "%Y%m%d"),
    _TIME: (rf"(\d\d):?(\d\d):?(\d\d)(?:\.\d*)?{_ZONE}", "%H%M%S"),
}
# The attributes that are copied from the MRD header, each with its path there and its form in DICOM.
COPIED = {
    "PatientName": ("subjectinformation/patientname", _NAME),
    "PatientID": ("subjectinformation/patientid", _TEXT),
    "PatientBirthDate": ("subjectinformation/patientbirthdate", _DATE),
    "PatientSex": ("subjectinformation/patientgender", "[MFO]$"),
    "StudyDate": ("studyinformation/studydate", _DATE),
    "StudyTime": ("studyinformation/studytime", _TIME),
    "StudyID": ("studyinformation/studyid", _SHORT_TEXT),
    "AccessionNumber": ("studyinformation/accessionnumber", _SHORT_TEXT),
    "ReferringPhysicianName": ("studyinformation/referringphysicianname", _NAME),
    "StudyInstanceUID": ("studyinformation/studyinstanceuid", _UID),
    "FrameOfReferenceUID": ("measurementinformation/frameofreferenceuid", _UID),
    "PatientPosition": ("measurementinformation/patientposition", "[HF]F(P|S|DR|DL)$"),
    "ProtocolName": ("measurementinformation/protocolname", _TEXT),
    "Manufacturer": ("acquisitionsysteminformation/systemvendor", _TEXT),
    "MagneticFieldStrength": ("acquisitionsysteminformation/systemfieldstrength_t", _NUMBER),
    "RepetitionTime": ("sequenceparameters/tr", _NUMBER),
}
REQUIRED_BUT_UNKNOWN = (
    "ScanOptions",
    "MRAcquisitionType",
    "EchoTrainLength",
    "PositionReferenceIndicator",
    "Laterality",
)


@dataclass(frozen=True)
class PixelScale:
    """How the magnitude or the phase of a series is stored: value = slope * integer + intercept."""

    is_phase: bool
    slope: float
    intercept: float
    white: float  # the value at the top of the window

    def stored(self, pixels: Array) -> Array:
        if np.iscomplexobj(pixels):
            pixels = np.angle(pixels) if self.is_phase else abs(pixels)
        integers = np.rint((pixels.astype(float) - self.intercept) / self.slope)
        return integers.clip(0, MAX_STORED).astype("<u2")


RADIANS = PixelScale(is_phase=True, slope=2 * np.pi / MAX_STORED, intercept=-np.pi, white=np.pi)


def write_dicom(folder: Path, planes: Sequence[Plane], xml: str) -> None:
    """Write every series. A complex series becomes two: its magnitude and its phase. `xml` is the MRD header."""
    folder.mkdir(exist_ok=True)
    root = parse_xml(xml, "the MRD header")
    if root is None:
        root = Element("none")
    losses: list[str] = []
    scan_attributes = _scan_attributes(root, losses)
    echo_elements = root.iterfind("sequenceparameters/te")
    echo_times = [_dicom_value("EchoTime", element.text or "", _NUMBER, losses) for element in echo_elements]
    for loss in losses:
        log.warning("%s", loss)
    comment_suffix = f" WARNING: {'; '.join(losses)}" if losses else ""

    # The corrected and the uncorrected series share one scale, so that they can be compared.
    corrected, *others = by_series(planes)
    uncorrected = uncorrected_twin(corrected, others)
    common_scales = _pixel_scales([*corrected, *uncorrected])
    for series in (corrected, *others):
        scales = common_scales if series is corrected or series is uncorrected else _pixel_scales(series)
        for n, scale in enumerate(scales):
            dataset = _series_dataset(scan_attributes, series, scale)
            dataset.SeriesNumber = series[0].series + n * PHASE_SERIES
            _write_series(folder, dataset, series, scale, echo_times, comment_suffix)


def _series_dataset(scan_attributes: Dataset, series: Sequence[Plane], scale: PixelScale) -> Dataset:
    """Return the attributes that all files of one series have in common."""
    words = ["tmussels"]
    if _is_uncorrected(series):
        words.append("uncorrected")
    if scale.is_phase:
        words.append("phase")
    dataset = Dataset()
    dataset.update(scan_attributes)
    dataset.SeriesInstanceUID = generate_uid(None)
    dataset.SeriesDescription = " ".join([*words, WARNING])
    _set_pixel_scale(dataset, scale)
    return dataset


def _write_series(
    folder: Path,
    dataset: Dataset,
    series: Sequence[Plane],
    scale: PixelScale,
    echo_times: list[str],
    comment_suffix: str,
) -> None:
    """Write one file for each plane, by setting the plane's own attributes in the series' `dataset`."""
    is_gated = 0 < max(plane.trigger_time for plane in series) < _MAX_TRIGGER_MS
    n_phases = len({plane.time[TIME_COUNTERS.index("phase")] for plane in series})
    if is_gated and n_phases > 1:
        dataset.CardiacNumberOfImages = n_phases
    for number, plane in enumerate(series, 1):
        echo = plane.time[TIME_COUNTERS.index("contrast")]
        comment = f"{WARNING}, not for diagnostic use. {_valid_prefix(plane.comment, _LINE)}"
        dataset.InstanceNumber = number
        dataset.AcquisitionNumber = plane.time[0] + 1
        dataset.EchoNumbers = echo + 1
        dataset.EchoTime = echo_times[echo] if echo < len(echo_times) else ""
        dataset.ImageComments = comment.strip() + comment_suffix
        if is_gated:
            dataset.ScanOptions = "CG"  # cardiac gating
            dataset.TriggerTime = _decimal_strings(plane.trigger_time)[0]
        _set_geometry(dataset, plane)
        dataset.set_pixel_data(scale.stored(plane.pixels()), "MONOCHROME2", 16)  # also sets a new SOPInstanceUID
        _save(dataset, folder / f"{dataset.SeriesNumber:03d}_{number:05d}.dcm")


def _is_uncorrected(series: Sequence[Plane]) -> bool:
    return all(plane.uncorrected for plane in series)


def _scan_attributes(root: Element, losses: list[str]) -> Dataset:
    """Return the attributes that all files of the scan have in common. `losses` is as in `_dicom_value`."""
    dataset = Dataset()
    dataset.SpecificCharacterSet = "ISO_IR 192"
    for keyword, (path, form) in COPIED.items():
        setattr(dataset, keyword, _dicom_value(keyword, root.findtext(path, ""), form, losses))
    dataset.StudyInstanceUID = dataset.StudyInstanceUID or generate_uid(None)
    dataset.FrameOfReferenceUID = dataset.FrameOfReferenceUID or generate_uid(None)
    dataset.SOPClassUID = MRImageStorage
    dataset.Modality = "MR"
    dataset.ScanningSequence = "RM"  # research mode
    dataset.SequenceVariant = "NONE"
    dataset.ContentQualification = "RESEARCH"
    dataset.SoftwareVersions = f"tmussels {version('gadgetron-tmussels')}"
    for keyword in REQUIRED_BUT_UNKNOWN:
        setattr(dataset, keyword, None)
    return dataset


def _dicom_value(keyword: str, text: str, form: str, losses: list[str]) -> str:
    """Convert a text of the MRD header to a DICOM value of the given form.

    A text that had to be changed is noted in `losses` by its keyword alone, because the text may identify the patient.
    """
    text = " ".join(text.split())
    if form == _NUMBER:
        number = read_number(text)
        value = "" if number is None else _decimal_strings(number)[0]
    elif form in _CALENDAR:
        value = _date_or_time(text, *_CALENDAR[form])
    elif form == _NAME:  # a name may be written in up to three scripts, separated by equals signs
        value = "=".join(_valid_prefix(group, _TEXT) for group in text.split("=")[:3])
    else:
        value = _valid_prefix(text, form)
    if text and not value:
        losses.append(f"the header's {keyword} is not valid in DICOM, and was left out")
    elif form not in (_NUMBER, _DATE, _TIME) and value != text:
        losses.append(f"the header's {keyword} was cut or changed to fit DICOM")
    return value


def _date_or_time(text: str, pattern: str, layout: str) -> str:
    """Return the digits of a valid date or time, or else ""."""
    match = re.fullmatch(pattern, text, re.ASCII)
    digits = "".join(match.groups()) if match else ""
    try:
        datetime.strptime(digits, layout)
    except ValueError:
        return ""
    return digits


def _valid_prefix(text: str | None, form: str) -> str:
    """Return the start of the text that matches `form`. Backslashes become spaces: they would split a DICOM value."""
    match = re.match(form, re.sub(r"[\\\s]+", " ", text or "").strip())
    return match[0] if match else ""


def _pixel_scales(planes: Sequence[Plane]) -> list[PixelScale]:
    """Return one scale for all the planes, so that brightness does not jump. Complex planes get a second, for phase."""
    low = 0.0
    high = 0.0
    white = 0.0
    for plane in planes:
        pixels = plane.pixels()
        values = abs(pixels) if np.iscomplexobj(pixels) else pixels
        low = min(low, float(values.min()))
        high = max(high, float(values.max()))
        white = max(white, window_top(values))

    dtype_kind = planes[0].pixels().dtype.kind
    is_phase = planes[0].is_phase
    if is_phase and dtype_kind == "f" and max(high, -low) <= np.float32(np.pi):
        return [RADIANS]
    integers_fit = dtype_kind in "iu" and high - low <= MAX_STORED
    slope = 1.0 if integers_fit or high == low else (high - low) / MAX_STORED
    scale = PixelScale(is_phase, slope, low, high if is_phase else white)
    return [scale, RADIANS] if dtype_kind == "c" else [scale]


def _set_pixel_scale(dataset: Dataset, scale: PixelScale) -> None:
    """Set the display window, in stored integers, and the mapping from those integers to real values.

    An MR image has no RescaleSlope, and a window narrower than 1 is not valid. So the scale goes in a mapping.
    """
    width = max(round((scale.white - scale.intercept) / scale.slope), 1)
    dataset.ImageType = ["DERIVED", "SECONDARY", "OTHER", "P" if scale.is_phase else "M"]
    dataset.WindowCenter = width // 2
    dataset.WindowWidth = width

    unit = Dataset()
    unit.CodingSchemeDesignator = "UCUM"
    unit.CodeValue = "rad" if scale is RADIANS else "1"  # a chain may have scaled a phase to integers of its own
    unit.CodeMeaning = "radian" if scale is RADIANS else "no units"

    mapping = Dataset()
    mapping.MeasurementUnitsCodeSequence = [unit]
    mapping.LUTLabel = "PHASE" if scale.is_phase else "SIGNAL"
    mapping.LUTExplanation = mapping.LUTLabel
    mapping.RealWorldValueFirstValueMapped = 0
    mapping.RealWorldValueLastValueMapped = MAX_STORED
    mapping.RealWorldValueSlope = scale.slope
    mapping.RealWorldValueIntercept = scale.intercept
    dataset.RealWorldValueMappingSequence = [mapping]


def _set_geometry(dataset: Dataset, plane: Plane) -> None:
    directions = plane.steps / plane.spacing[:, None]  # [(x, y, slice), patient axis], unit vectors
    dataset.ImagePositionPatient = _decimal_strings(*plane.corner)
    dataset.ImageOrientationPatient = _decimal_strings(*directions[:2].flat)
    dataset.PixelSpacing = _decimal_strings(plane.spacing[1], plane.spacing[0])  # between rows, then between columns
    dataset.SliceThickness = _decimal_strings(plane.spacing[2])[0]
    dataset.SliceLocation = _decimal_strings(plane.corner @ directions[2])[0]


def _save(dataset: Dataset, path: Path) -> None:
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    dcmwrite(path, dataset, enforce_file_format=True)


def _decimal_strings(*numbers: float) -> list[str]:
    return [format_number_as_ds(float(f"{number:.9g}")) for number in numbers]
