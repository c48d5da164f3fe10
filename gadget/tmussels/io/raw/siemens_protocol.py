"""Builds an MRD header from the protocol of a Siemens measurement."""

import re
from typing import Any

from tmussels.exceptions import InputError
from tmussels.mrd.header import Limit, Space
from tmussels.mrd.header_writer import (
    N_COUNTER_VALUES,
    Elements,
    counter_limit,
    epi_description_elements,
    limits_elements,
    parallel_imaging_elements,
    space_elements,
    write_header,
)
from tmussels.settings import read_number

# The user parameter that holds the percentages at which the x, y and z gradients were played.
GRADIENT_SCALES = "pulseq_gradient_scales"

_SECTIONS = ("MeasYaps", "Dicom", "Config", "Meas")  # They are searched in this order.
_TRAJECTORY_TYPES = {1: "cartesian", 2: "radial", 4: "spiral"}  # The keys are values of ucTrajectory.
_GENDERS = {1: "F", 2: "M", 3: "O"}  # The keys are values of lPatientSex.
_DIMENSION_3D = 4  # The value of ucDimension in a 3D scan.
# The parameters of ramp sampling: MRD's name, and Siemens' name.
_RAMP_PARAMETERS = {
    "rampUpTime": "alRegridRampupTime",
    "rampDownTime": "alRegridRampdownTime",
    "flatTopTime": "alRegridFlattopTime",
    "acqDelayTime": "alRegridDelaySamplesTime",
    "numSamples": "alRegridDestSamples",
}


class SiemensProtocol:
    """The protocol as twixtools has parsed it. The scanner leaves out every value that is zero."""

    def __init__(self, sections: dict[str, Any]) -> None:
        self._sections = [sections.get(name, {}) for name in _SECTIONS]

    @property
    def dwell_us(self) -> float:
        return self._number("sRXSPEC.alDwellTime.0") / 1000

    def header(self, n_channels: int, centre_line: int, centre_partition: int) -> str:
        """Return the MRD header's XML. The arguments come from the first imaging readout."""
        n_echoes = self._count("lContrasts")
        elements = {
            "subjectInformation": self._subject(),
            "measurementInformation": {
                "patientPosition": self._text("tPatientPosition") or "HFS",
                "relativeTablePosition": self._table_position(),
                "protocolName": self._text("tProtocolName"),
                "frameOfReferenceUID": self._text("tFrameOfReference"),
            },
            "acquisitionSystemInformation": {
                "systemVendor": "SIEMENS",
                "systemModel": self._text("ManufacturersModelName"),
                "systemFieldStrength_T": self._number("flMagneticFieldStrength") or None,
                "receiverChannels": n_channels,
            },
            "experimentalConditions": {"H1resonanceFrequency_Hz": int(self._number("lFrequency"))},
            "encoding": self._encoding(centre_line, centre_partition),
            "sequenceParameters": {
                "TR": self._number("alTR.0") / 1000 or None,
                "TE": [self._number(f"alTE.{echo}") / 1000 or None for echo in range(n_echoes)],
            },
            "userParameters": {
                "userParameterLong": {
                    "name": "MultiBandFactor",
                    "value": self._count("sSliceAcceleration.lMultiBandFactor"),
                },
                "userParameterString": self._gradient_scales(),
            },
        }
        return write_header(elements)

    def _subject(self) -> Elements:
        birth_date = re.match(r"(\d{4})(\d\d)(\d\d)", self._text("PatientBirthDay"))
        return {
            "patientName": self._text("tPatientName"),
            "patientID": self._text("PatientID"),
            "patientBirthdate": "-".join(birth_date.groups()) if birth_date else None,
            "patientGender": _GENDERS.get(int(self._number("lPatientSex"))),
        }

    def _table_position(self) -> Elements:
        """Return how far the table has moved, in mm along the patient's axes. The protocol has two names for that."""
        return {
            axis: self._number(f"lGlobalTablePos{name}") or self._number(f"lScanRegionPos{name}")
            for axis, name in zip("xyz", ("Sag", "Cor", "Tra"), strict=True)
        }

    def _gradient_scales(self) -> Elements | None:
        """Return the user parameter for a Pulseq sequence whose gradients were scaled at the scanner.

        The interpreters on VB and VE keep the scales in these fields. Unless some of the fields are at 100, the fields
        may mean something else.
        """
        percents = [
            self._number(f"sWipMemBlock.adFree.{n}") or self._number(f"sWiPMemBlock.adFree.{n}") for n in (1, 2, 3)
        ]
        is_pulseq = "pulseq" in self._text("tSequenceFileName").lower()
        if not (is_pulseq and 0 < percents.count(100) < 3):
            return None
        return {"name": GRADIENT_SCALES, "value": " ".join(f"{percent:g}" for percent in percents)}

    @property
    def _is_3d(self) -> bool:
        return self._number("sKSpace.ucDimension") == _DIMENSION_3D

    def _encoding(self, centre_line: int, centre_partition: int) -> Elements:
        recon = self._recon_space()
        trajectory_type = _TRAJECTORY_TYPES.get(int(self._number("sKSpace.ucTrajectory")), "other")
        ramps = {name: int(self._number(siemens_name)) for name, siemens_name in _RAMP_PARAMETERS.items()}
        is_epi = trajectory_type == "cartesian" and ramps["rampUpTime"] > 0 and ramps["rampDownTime"] > 0
        return {
            "encodedSpace": space_elements(self._encoded_space(recon, is_epi)),
            "reconSpace": space_elements(recon),
            "encodingLimits": limits_elements(self._limits(centre_line, centre_partition)),
            "trajectory": "epi" if is_epi else trajectory_type,
            "trajectoryDescription": epi_description_elements(ramps, self.dwell_us) if is_epi else None,
            "parallelImaging": parallel_imaging_elements(
                self._count("sPat.lAccelFactPE"), self._count("sPat.lAccelFact3D")
            ),
        }

    def _recon_space(self) -> Space:
        n_columns = int(self._number("sKSpace.lBaseResolution"))
        width = self._number("sSliceArray.asSlice.0.dReadoutFOV")
        height = self._number("sSliceArray.asSlice.0.dPhaseFOV")
        depth = self._number("sSliceArray.asSlice.0.dThickness")
        if min(n_columns, width, height) <= 0:
            raise InputError("the Siemens protocol gives no base resolution or no field of view")
        n_rows = round(n_columns * height / width)
        n_slices = self._count("sKSpace.lImagesPerSlab") if self._is_3d else 1
        return Space((n_columns, n_rows, n_slices), (width, height, depth))

    def _encoded_space(self, recon: Space, is_epi: bool) -> Space:
        """Widen the reconstructed space by the oversampling of each axis."""
        n_columns, n_lines, _ = recon.matrix
        width, height, depth = recon.fov
        oversampling = self._number("flReadoutOSFactor") or 2
        if is_epi:
            n_lines = self._count("sKSpace.lPhaseEncodingLines")
            height *= 1 + self._number("sKSpace.dPhaseOversamplingForDialog")
        n_partitions = 1
        if self._is_3d:
            n_partitions = self._count("sKSpace.lPartitions")
            depth *= 1 + self._number("sKSpace.dSliceOversamplingForDialog")
        return Space((round(n_columns * oversampling), n_lines, n_partitions), (width * oversampling, height, depth))

    def _limits(self, centre_line: int, centre_partition: int) -> dict[str, Limit]:
        n_partitions = self._count("iNoOfFourierPartitions") if self._is_3d else 1
        return {
            "kspace_encoding_step_1": counter_limit(self._count("iNoOfFourierLines"), centre_line),
            "kspace_encoding_step_2": counter_limit(n_partitions, centre_partition),
            "average": counter_limit(self._count("lAverages")),
            "slice": counter_limit(self._count("sSliceArray.lSize")),
            "contrast": counter_limit(self._count("lContrasts")),
            "phase": counter_limit(self._count("sPhysioImaging.lPhases")),
            "repetition": counter_limit(int(self._number("lRepetitions")) + 1),
        }

    def _text(self, path: str) -> str:
        """Return the value at a path such as `alTE.0`, from the first section that has one."""
        for value in self._sections:
            try:
                for step in path.split("."):
                    value = value[int(step) if step.isdigit() else step]
            except (LookupError, TypeError):
                continue
            if value not in ("", []):
                return str(value[0] if isinstance(value, list) else value)
        return ""

    def _number(self, path: str) -> float:
        first_word = self._text(path).partition(" ")[0]
        return read_number(first_word) or 0.0

    def _count(self, path: str) -> int:
        """Return a loop's size, kept within what an MRD counter can hold."""
        return min(max(int(self._number(path)), 1), N_COUNTER_VALUES)
