"""DICOM: one MR image file for each plane, marked as research."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from pydicom import Dataset, FileMetaDataset, dcmwrite
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid
from pydicom.valuerep import format_number_as_ds

from tmussels.report.drawing import window_top
from tmussels.report.planes import TIME_COUNTERS, Plane, by_series
from tmussels.stream.markup import parse_xml
from tmussels.stream.messages import Array

WARNING = "RESEARCH ONLY"
PHASE_SERIES = 1000  # added to the series number of a complex image's phase

_LINE, _TEXT, _SHORT_TEXT = r".{1,1024}", r".{1,64}", r".{1,16}"
_DATE, _TIME, _NUMBER = r"\d{8}", r"\d{6}", r"\d{1,6}(\.\d{0,8})?"
_UID = r"(?=.{1,64}$)(0|[1-9]\d*)(\.(0|[1-9]\d*))+$"
# What is copied from the MRD header: its path there, and the start of it that DICOM allows.
COPIED = {
    "PatientName": ("subjectinformation/patientname", _TEXT),
    "PatientID": ("subjectinformation/patientid", _TEXT),
    "PatientBirthDate": ("subjectinformation/patientbirthdate", _DATE),
    "PatientSex": ("subjectinformation/patientgender", "[MFO]$"),
    "StudyDate": ("studyinformation/studydate", _DATE),
    "StudyTime": ("studyinformation/studytime", _TIME),
    "StudyID": ("studyinformation/studyid", _SHORT_TEXT),
    "AccessionNumber": ("studyinformation/accessionnumber", _SHORT_TEXT),
    "ReferringPhysicianName": ("studyinformation/referringphysicianname", _TEXT),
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
    window: tuple[float, float]

    def values(self, pixels: Array) -> Array:
        if np.iscomplexobj(pixels):
            return np.angle(pixels) if self.is_phase else abs(pixels)
        return pixels


def write_dicom(folder: Path, planes: Sequence[Plane], xml: str) -> None:
    folder.mkdir(exist_ok=True)
    root = parse_xml(xml, "the MRD header")
    root = Element("none") if root is None else root
    shared = _shared(root)
    echo_times = [_fitting(element.text, _NUMBER) for element in root.iterfind("sequenceparameters/te")]
    for series in by_series(planes):
        first, uncorrected = series[0], all(plane.uncorrected for plane in series)
        for n, part in enumerate(_parts(series)):
            dataset = Dataset()
            dataset.update(shared)
            dataset.SeriesInstanceUID, dataset.SeriesNumber = generate_uid(None), first.series + n * PHASE_SERIES
            words = ["tmussels", *["uncorrected"] * uncorrected, *["phase"] * part.is_phase, WARNING]
            dataset.SeriesDescription = " ".join(words)
            dataset.ImageType = ["DERIVED", "SECONDARY", "OTHER", "P" if part.is_phase else "M"]
            for number, plane in enumerate(series, 1):
                echo = plane.time[TIME_COUNTERS.index("contrast")]
                dataset.InstanceNumber, dataset.AcquisitionNumber = number, plane.time[0] + 1
                dataset.EchoNumbers, dataset.EchoTime = echo + 1, echo_times[echo] if echo < len(echo_times) else ""
                dataset.ImageComments = f"{WARNING}, not for diagnostic use. {_fitting(plane.comment, _LINE)}".strip()
                _place(dataset, plane)
                _store(dataset, plane, part)
                _save(dataset, folder / f"{dataset.SeriesNumber:03d}_{number:05d}.dcm")


def _shared(root: Element) -> Dataset:
    """What all files of the scan have in common."""
    dataset = Dataset()
    dataset.SpecificCharacterSet = "ISO_IR 192"
    for keyword, (path, form) in COPIED.items():
        text = root.findtext(path, "")
        setattr(dataset, keyword, _fitting(re.sub("[-:]", "", text) if form in (_DATE, _TIME) else text, form))
    dataset.StudyInstanceUID = dataset.StudyInstanceUID or generate_uid(None)
    dataset.FrameOfReferenceUID = dataset.FrameOfReferenceUID or generate_uid(None)
    dataset.SOPClassUID, dataset.Modality = MRImageStorage, "MR"
    dataset.ScanningSequence, dataset.SequenceVariant = "RM", "NONE"  # research mode
    dataset.ContentQualification = "RESEARCH"
    dataset.SoftwareVersions = f"tmussels {version('gadgetron-tmussels')}"
    for keyword in REQUIRED_BUT_UNKNOWN:
        setattr(dataset, keyword, None)
    return dataset


def _fitting(text: str | None, form: str) -> str:
    """As much of the text as has the form. A backslash or an equals sign would split a DICOM value."""
    match = re.match(form, re.sub(r"[\\=\s]+", " ", text or "").strip())
    return match[0] if match else ""


def _parts(series: Sequence[Plane]) -> list[Part]:
    """One scale serves a whole series, so that brightness does not jump."""
    dtype = series[0].pixels().dtype
    low, high, top = 0.0, 0.0, 0.0
    for plane in series:
        values = abs(plane.pixels()) if dtype.kind == "c" else plane.pixels()
        low, high, top = min(low, float(values.min())), max(high, float(values.max())), max(top, window_top(values))
    slope = 1.0 if dtype.kind in "iu" and high - low <= 65535 else (high - low) / 65535 or 1.0
    main = Part(series[0].is_phase, slope, low, (low, top if top > low else low + 1))
    return [main, Part(True, 2 * np.pi / 65535, -np.pi, (-np.pi, np.pi))] if dtype.kind == "c" else [main]


def _place(dataset: Dataset, plane: Plane) -> None:
    axes = plane.steps / plane.spacing[:, None]
    dataset.ImagePositionPatient, dataset.ImageOrientationPatient = _decimals(*plane.corner), _decimals(*axes[:2].flat)
    dataset.PixelSpacing = _decimals(plane.spacing[1], plane.spacing[0])  # between rows, then between columns
    dataset.SliceThickness, dataset.SliceLocation = _decimals(plane.spacing[2], plane.corner @ axes[2])


def _store(dataset: Dataset, plane: Plane, part: Part) -> None:
    stored = np.rint((part.values(plane.pixels()).astype(float) - part.intercept) / part.slope).clip(0, 65535)
    dataset.set_pixel_data(stored.astype("<u2"), "MONOCHROME2", 16)  # this also gives it a new SOPInstanceUID
    low, high = part.window
    dataset.RescaleSlope, dataset.RescaleIntercept = _decimals(part.slope, part.intercept)
    dataset.WindowCenter, dataset.WindowWidth = _decimals((low + high) / 2, high - low)
    dataset.VOILUTFunction = "LINEAR_EXACT"  # the default function needs a width of at least 1


def _save(dataset: Dataset, path: Path) -> None:
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    dcmwrite(path, dataset, enforce_file_format=True)


def _decimals(*numbers: float) -> list[str]:
    return [format_number_as_ds(float(f"{number:.9g}")) for number in numbers]
