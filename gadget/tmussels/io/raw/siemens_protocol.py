"""An MRD header from the protocol of a Siemens measurement."""

import re
from typing import Any

from tmussels.exceptions import InputError
from tmussels.io.raw.header_text import limit, new_header, space
from tmussels.mrd.header import Space
from tmussels.settings import read_number

GRADIENT_SCALES = "pulseq_gradient_scales"  # a user parameter: the percent at which x, y and z were played

_TRAJECTORIES = {1: "cartesian", 2: "radial", 4: "spiral"}
_THREE_DIMENSIONAL = 4  # of ucDimension
_RAMPS = {
    "rampUpTime": "alRegridRampupTime",
    "rampDownTime": "alRegridRampdownTime",
    "flatTopTime": "alRegridFlattopTime",
    "acqDelayTime": "alRegridDelaySamplesTime",
    "numSamples": "alRegridDestSamples",
}


class Protocol:
    """What twixtools has parsed. The scanner leaves out every value that is zero."""

    def __init__(self, sections: dict[str, Any]) -> None:
        self._sections = [sections.get(name, {}) for name in ("MeasYaps", "Dicom", "Config", "Meas")]

    @property
    def dwell(self) -> float:
        """Microseconds."""
        return self._number("sRXSPEC.alDwellTime.0") / 1000

    def header(self, channels: int, centre_line: int, centre_partition: int) -> str:
        born = re.match(r"(\d{4})(\d\d)(\d\d)", self._text("PatientBirthDay"))
        scales = self._gradient_scales()
        echoes = range(self._count("lContrasts"))
        return new_header({
            "subjectInformation": {
                "patientName": self._text("tPatientName"),
                "patientID": self._text("PatientID"),
                "patientBirthdate": born and "-".join(born.groups()),
                "patientGender": {1: "F", 2: "M", 3: "O"}.get(int(self._number("lPatientSex"))),
            },
            "measurementInformation": {
                "patientPosition": self._text("tPatientPosition") or "HFS",
                "protocolName": self._text("tProtocolName"),
                "frameOfReferenceUID": self._text("tFrameOfReference"),
            },
            "acquisitionSystemInformation": {
                "systemVendor": "SIEMENS",
                "systemModel": self._text("ManufacturersModelName"),
                "systemFieldStrength_T": self._number("flMagneticFieldStrength") or None,
                "receiverChannels": channels,
            },
            "experimentalConditions": {"H1resonanceFrequency_Hz": int(self._number("lFrequency"))},
            "encoding": self._encoding(centre_line, centre_partition),
            "sequenceParameters": {
                "TR": self._number("alTR.0") / 1000 or None,
                "TE": [self._number(f"alTE.{echo}") / 1000 or None for echo in echoes],
            },
            "userParameters": {
                "userParameterLong": {
                    "name": "MultiBandFactor",
                    "value": self._count("sSliceAcceleration.lMultiBandFactor"),
                },
                "userParameterString": scales and {"name": GRADIENT_SCALES, "value": scales},
            },
        })  # fmt: skip

    def _gradient_scales(self) -> str:
        """Where interpreters on VB and VE keep them. Unless some are at 100, the fields may mean something else."""
        percents = [
            self._number(f"sWipMemBlock.adFree.{n}") or self._number(f"sWiPMemBlock.adFree.{n}") for n in (1, 2, 3)
        ]
        is_scaled = "pulseq" in self._text("tSequenceFileName").lower() and 0 < percents.count(100) < 3
        return " ".join(f"{percent:g}" for percent in percents) * is_scaled

    def _encoding(self, centre_line: int, centre_partition: int) -> dict[str, Any]:
        columns = int(self._number("sKSpace.lBaseResolution"))
        width, height, depth = (
            self._number(f"sSliceArray.asSlice.0.{name}") for name in ("dReadoutFOV", "dPhaseFOV", "dThickness")
        )
        if min(columns, width, height) <= 0:
            raise InputError("the Siemens protocol gives no base resolution or no field of view")
        rows, oversampling = round(columns * height / width), self._number("flReadoutOSFactor") or 2
        is_3d = self._number("sKSpace.ucDimension") == _THREE_DIMENSIONAL
        slices = self._count("sKSpace.lImagesPerSlab") if is_3d else 1
        partitions = self._count("sKSpace.lPartitions") if is_3d else 1
        slab = depth * (1 + self._number("sKSpace.dSliceOversamplingForDialog") * is_3d)
        kind = _TRAJECTORIES.get(int(self._number("sKSpace.ucTrajectory")), "other")
        ramps = {name: int(self._number(own)) for name, own in _RAMPS.items()}
        is_epi = kind == "cartesian" and ramps["rampUpTime"] > 0 and ramps["rampDownTime"] > 0
        lines, encoded_height = rows, height
        if is_epi:
            lines = self._count("sKSpace.lPhaseEncodingLines")
            encoded_height *= 1 + self._number("sKSpace.dPhaseOversamplingForDialog")
        encoded = Space(
            (round(columns * oversampling), lines, partitions), (width * oversampling, encoded_height, slab)
        )
        description = {
            "identifier": "ConventionalEPI",
            "userParameterLong": [{"name": name, "value": value} for name, value in ramps.items()],
            "userParameterDouble": {"name": "dwellTime", "value": self.dwell},
        }
        acceleration = {
            "kspace_encoding_step_1": self._count("sPat.lAccelFactPE"),
            "kspace_encoding_step_2": self._count("sPat.lAccelFact3D"),
        }
        return {
            "encodedSpace": space(encoded),
            "reconSpace": space(Space((columns, rows, slices), (width, height, depth))),
            "encodingLimits": {
                "kspace_encoding_step_1": limit(self._count("iNoOfFourierLines"), centre_line),
                "kspace_encoding_step_2": limit(self._count("iNoOfFourierPartitions") * is_3d, centre_partition),
                "average": limit(self._count("lAverages")),
                "slice": limit(self._count("sSliceArray.lSize")),
                "contrast": limit(self._count("lContrasts")),
                "phase": limit(self._count("sPhysioImaging.lPhases")),
                "repetition": limit(int(self._number("lRepetitions")) + 1),
            },
            "trajectory": "epi" if is_epi else kind,
            "trajectoryDescription": description if is_epi else None,
            "parallelImaging": {"accelerationFactor": acceleration},
        }

    def _text(self, path: str) -> str:
        """The value at a path such as `alTE.0`, from the first section that has one."""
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
        return read_number(self._text(path).partition(" ")[0]) or 0.0

    def _count(self, path: str) -> int:
        return min(max(int(self._number(path)), 1), 65536)
