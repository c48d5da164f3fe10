"""The MRD header of a simulated scan."""

from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from tmussels.simulator.echo_trains import DWELL_US, EpiScan
from tmussels.simulator.geometry import Geometry
from tmussels.simulator.magnet import Magnet
from tmussels.simulator.played import PathScan
from tmussels.simulator.slabs import SlabScan
from tmussels.simulator.stars import UNIFORM_SPANS, RadialScan, StackScan

VENDOR = "tmussels simulator"

AnyScan = RadialScan | StackScan | EpiScan | PathScan
Tree = dict[str, Any]  # by tag: text, a Tree, or a list of Trees for a repeated element


def header_xml(scan: AnyScan, geometry: Geometry, tr_ms: float, segments: int = 1) -> str:
    """A header that is valid against MRD's schema. `segments` is how many values that counter takes."""
    root = Element("ismrmrdHeader", xmlns="http://www.ismrm.org/ISMRMRD")
    magnet = scan.magnet if isinstance(scan, PathScan) else Magnet()
    strength = {"systemFieldStrength_T": magnet.tesla} if magnet.tesla else {}
    content = {
        # Gadgetron's noise adjustment wants an ID of four parts.
        "measurementInformation": {"measurementID": "simulator_phantom_1_1", "patientPosition": "HFS"},
        "acquisitionSystemInformation": {"systemVendor": VENDOR, **strength, "receiverChannels": scan.coils},
        "experimentalConditions": {"H1resonanceFrequency_Hz": round(magnet.resonance)},
        "encoding": _encoding(scan, geometry, segments),
        "sequenceParameters": {"TR": tr_ms},
    }
    _fill(root, content)
    indent(root, " ")
    return '<?xml version="1.0"?>\n' + tostring(root, encoding="unicode")


def _encoding(scan: AnyScan, geometry: Geometry, segments: int) -> Tree:
    is_volume = len(scan.shape) == 3

    def space(width: int, depth: int) -> Tree:
        return {
            "matrixSize": {"x": width, "y": scan.matrix, "z": scan.matrix if is_volume else depth},
            "fieldOfView_mm": {
                "x": geometry.fov * width / scan.matrix,
                "y": geometry.fov,
                "z": geometry.fov if is_volume else geometry.thickness * depth,
            },
        }

    stack = scan if isinstance(scan, SlabScan) else None
    encoded = stack.encoded if stack else 1
    first, last = (stack.kz[[0, -1]] + encoded // 2).tolist() if stack else (0, 0)
    return {
        "encodedSpace": space(
            scan.matrix if isinstance(scan, PathScan) else round(scan.matrix * scan.oversampling), encoded
        ),
        "reconSpace": space(scan.matrix, stack.slices if stack else 1),
        "encodingLimits": {
            "kspace_encoding_step_1": (
                _limit(scan.matrix, scan.matrix // 2, int(scan.ky.min()) + scan.matrix // 2)
                if isinstance(scan, EpiScan)
                else _limit(scan.n_readouts)
            ),
            "kspace_encoding_step_2": _limit(last + 1, encoded // 2, first),
            "slice": _limit(1 if stack else scan.slices),
            "repetition": _limit(scan.frames),
            **({"segment": _limit(segments)} if segments > 1 else {}),
        },
        **_trajectory(scan),
        **(_parallel_imaging(1, stack.acceleration, "embedded") if stack else {}),
    }


def _trajectory(scan: AnyScan) -> Tree:
    if isinstance(scan, EpiScan):
        return _epi(scan)
    if isinstance(scan, PathScan) and scan.path not in ("spokes", "ute"):
        return {"trajectory": "other" if scan.path == "cones" else "spiral"}
    return {"trajectory": "radial" if scan.ordering in UNIFORM_SPANS else "goldenangle"}


def _epi(scan: EpiScan) -> Tree:
    content: Tree = {"trajectory": "epi"}
    if scan.ramp_sampling:
        whole_numbers = {
            "etl": -(-len(scan.ky) // scan.shots),
            "numberOfNavigators": scan.navigators,
            "rampUpTime": scan.trapezoid.ramp,
            "rampDownTime": scan.trapezoid.ramp,
            "flatTopTime": scan.trapezoid.flat_top,
            "acqDelayTime": scan.trapezoid.wait,
            "numSamples": scan.n_samples,
        }
        content["trajectoryDescription"] = {
            "identifier": "ConventionalEPI",
            "userParameterLong": [{"name": name, "value": value} for name, value in whole_numbers.items()],
            "userParameterDouble": {"name": "dwellTime", "value": DWELL_US},
        }
    return content | _parallel_imaging(scan.acceleration, 1, "separate")


def _parallel_imaging(along_y: int, along_z: int, calibration: str) -> Tree:
    factors = {"kspace_encoding_step_1": along_y, "kspace_encoding_step_2": along_z}
    content = {"accelerationFactor": factors, "calibrationMode": calibration}
    return {"parallelImaging": content} if along_y * along_z > 1 else {}


def _limit(count: int, centre: int = 0, first: int = 0) -> Tree:
    return {"minimum": first, "maximum": min(count - 1, 0xFFFF), "center": centre}


def _fill(parent: Element, content: Tree) -> None:
    for tag, values in content.items():
        for value in values if isinstance(values, list) else [values]:
            if isinstance(value, dict):
                _fill(SubElement(parent, tag), value)
            else:
                SubElement(parent, tag).text = str(value)
