"""DICOM: one MR image file for each plane, marked as research."""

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

from tmussels.io.images.series import TIME_COUNTERS, Plane, by_series
from tmussels.mrd.markup import parse_xml
from tmussels.mrd.messages import Array
from tmussels.report.drawing import window_top
from tmussels.settings import read_number

log = logging.getLogger(__name__)

WARNING = "RESEARCH ONLY"
LARGEST = 32767  # stored value; some viewers take the 16th bit for a sign
PHASE_SERIES = 1000  # added to the series number of a complex image's phase
_LONGEST_BEAT = 60_000  # ms; with no trigger, the clock just runs on

_LINE, _TEXT, _SHORT_TEXT = r".{1,1024}", r".{1,64}", r".{1,16}"
_DATE, _TIME, _NUMBER, _NAME = "date", "time", "number", "name"
_ZONE = r"(?:Z|[-+]\d\d:\d\d)?"
_CALENDAR = {_DATE: (rf"(\d{{4}})-?(\d\d)-?(\d\d)(?:T.*|{_ZONE})", "%Y%m%d")}
_CALENDAR[_TIME] = (rf"(\d\d):?(\d\d):?(\d\d)(?:\.\d*)?{_ZONE}", "%H%M%S")
_UID = r"(?=.{1,64}$)(0|[1-9]\d*)(\.(0|[1-9]\d*))+$"
# What is copied from the MRD header: its path there, and its form in DICOM.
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
class Part:
    """The magnitude or the phase of a series, and how it is stored: value = slope * integer + intercept."""

    is_phase: bool
    slope: float
    intercept: float
    white: float  # the value at the top of the window

    def stored(self, pixels: Array) -> Array:
        if np.iscomplexobj(pixels):
            pixels = np.angle(pixels) if self.is_phase else abs(pixels)
        return np.rint((pixels.astype(float) - self.intercept) / self.slope).clip(0, LARGEST).astype("<u2")


def write_dicom(folder: Path, planes: Sequence[Plane], xml: str) -> None:
    folder.mkdir(exist_ok=True)
    root = parse_xml(xml, "the MRD header")
    root = Element("none") if root is None else root
    losses: list[str] = []
    shared = _shared(root, losses)
    echo_times = [_copied("EchoTime", te.text or "", _NUMBER, losses) for te in root.iterfind("sequenceparameters/te")]
    for loss in losses:
        log.warning("%s", loss)
    lost = f" WARNING: {'; '.join(losses)}" * bool(losses)
    main, *others = by_series(planes)
    before = [series for series in others if _is_uncorrected(series)]
    compared = _parts([plane for series in (main, *before) for plane in series])
    for series in (main, *others):
        for n, part in enumerate(compared if series is main or series in before else _parts(series)):
            dataset = Dataset()
            dataset.update(shared)
            dataset.SeriesInstanceUID, dataset.SeriesNumber = generate_uid(None), series[0].series + n * PHASE_SERIES
            words = ["tmussels", *["uncorrected"] * _is_uncorrected(series), *["phase"] * part.is_phase, WARNING]
            dataset.SeriesDescription = " ".join(words)
            _describe_values(dataset, part)
            is_gated = 0 < max(plane.trigger_time for plane in series) < _LONGEST_BEAT
            for number, plane in enumerate(series, 1):
                echo = plane.time[TIME_COUNTERS.index("contrast")]
                dataset.InstanceNumber, dataset.AcquisitionNumber = number, plane.time[0] + 1
                dataset.EchoNumbers, dataset.EchoTime = echo + 1, echo_times[echo] if echo < len(echo_times) else ""
                dataset.ImageComments = (
                    f"{WARNING}, not for diagnostic use. {_fitting(plane.comment, _LINE)}".strip() + lost
                )
                if is_gated:
                    dataset.ScanOptions, dataset.TriggerTime = "CG", _decimals(plane.trigger_time)[0]
                _place(dataset, plane)
                dataset.set_pixel_data(part.stored(plane.pixels()), "MONOCHROME2", 16)  # and a new SOPInstanceUID
                _save(dataset, folder / f"{dataset.SeriesNumber:03d}_{number:05d}.dcm")


def _is_uncorrected(series: Sequence[Plane]) -> bool:
    return all(plane.uncorrected for plane in series)


def _shared(root: Element, losses: list[str]) -> Dataset:
    """What all files of the scan have in common."""
    dataset = Dataset()
    dataset.SpecificCharacterSet = "ISO_IR 192"
    for keyword, (path, form) in COPIED.items():
        setattr(dataset, keyword, _copied(keyword, root.findtext(path, ""), form, losses))
    dataset.StudyInstanceUID = dataset.StudyInstanceUID or generate_uid(None)
    dataset.FrameOfReferenceUID = dataset.FrameOfReferenceUID or generate_uid(None)
    dataset.SOPClassUID, dataset.Modality = MRImageStorage, "MR"
    dataset.ScanningSequence, dataset.SequenceVariant = "RM", "NONE"  # research mode
    dataset.ContentQualification = "RESEARCH"
    dataset.SoftwareVersions = f"tmussels {version('gadgetron-tmussels')}"
    for keyword in REQUIRED_BUT_UNKNOWN:
        setattr(dataset, keyword, None)
    return dataset


def _copied(keyword: str, text: str, form: str, losses: list[str]) -> str:
    """A header's text as DICOM's value. What is lost is named in `losses`, never quoted: it may be the patient's."""
    text = " ".join(text.split())
    if form == _NUMBER:
        value = "" if (number := read_number(text)) is None else _decimals(number)[0]
    elif form in _CALENDAR:
        value = _calendar(text, *_CALENDAR[form])
    elif form == _NAME:  # in up to three scripts, which equals signs part
        value = "=".join(_fitting(group, _TEXT) for group in text.split("=")[:3])
    else:
        value = _fitting(text, form)
    if text and not value:
        losses.append(f"the header's {keyword} is not valid in DICOM, and was left out")
    elif form not in (_NUMBER, _DATE, _TIME) and value != text:
        losses.append(f"the header's {keyword} was cut or changed to fit DICOM")
    return value


def _calendar(text: str, pattern: str, layout: str) -> str:
    digits = "".join(match.groups()) if (match := re.fullmatch(pattern, text, re.ASCII)) else ""
    try:
        datetime.strptime(digits, layout)
    except ValueError:
        return ""
    return digits


def _fitting(text: str | None, form: str) -> str:
    """As much of the text as has the form. A backslash would split a DICOM value."""
    match = re.match(form, re.sub(r"[\\\s]+", " ", text or "").strip())
    return match[0] if match else ""


def _parts(planes: Sequence[Plane]) -> list[Part]:
    """One scale serves all these planes, so that brightness does not jump."""
    kind = planes[0].pixels().dtype.kind
    low, high, white = 0.0, 0.0, 0.0
    for plane in planes:
        values = abs(pixels) if np.iscomplexobj(pixels := plane.pixels()) else pixels
        low, high = min(low, float(values.min())), max(high, float(values.max()))
        white = max(white, window_top(values))
    slope = 1.0 if kind in "iu" and high - low <= LARGEST else (high - low) / LARGEST or 1.0
    main = Part(planes[0].is_phase, slope, low, white)
    return [main, Part(True, 2 * np.pi / LARGEST, -np.pi, np.pi)] if kind == "c" else [main]


def _describe_values(dataset: Dataset, part: Part) -> None:
    """An MR image has no RescaleSlope, and a window narrower than 1 is not valid. So the scale goes in a mapping."""
    width = max(round((part.white - part.intercept) / part.slope), 1)
    dataset.ImageType = ["DERIVED", "SECONDARY", "OTHER", "P" if part.is_phase else "M"]
    dataset.WindowCenter, dataset.WindowWidth = width // 2, width
    unit, mapping = Dataset(), Dataset()
    unit.CodingSchemeDesignator = "UCUM"
    unit.CodeValue, unit.CodeMeaning = ("rad", "radian") if part.is_phase else ("1", "no units")
    mapping.MeasurementUnitsCodeSequence = [unit]
    mapping.LUTLabel = mapping.LUTExplanation = "PHASE" if part.is_phase else "SIGNAL"
    mapping.RealWorldValueFirstValueMapped, mapping.RealWorldValueLastValueMapped = 0, LARGEST
    mapping.RealWorldValueSlope, mapping.RealWorldValueIntercept = part.slope, part.intercept
    dataset.RealWorldValueMappingSequence = [mapping]


def _place(dataset: Dataset, plane: Plane) -> None:
    axes = plane.steps / plane.spacing[:, None]
    dataset.ImagePositionPatient, dataset.ImageOrientationPatient = _decimals(*plane.corner), _decimals(*axes[:2].flat)
    dataset.PixelSpacing = _decimals(plane.spacing[1], plane.spacing[0])  # between rows, then between columns
    dataset.SliceThickness, dataset.SliceLocation = _decimals(plane.spacing[2], plane.corner @ axes[2])


def _save(dataset: Dataset, path: Path) -> None:
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    dcmwrite(path, dataset, enforce_file_format=True)


def _decimals(*numbers: float) -> list[str]:
    return [format_number_as_ds(float(f"{number:.9g}")) for number in numbers]
