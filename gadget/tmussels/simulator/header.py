"""The MRD header of a simulated scan."""

import math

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
from tmussels.simulator.epi import DWELL_US, EpiScan
from tmussels.simulator.geometry import Geometry
from tmussels.simulator.magnet import Magnet
from tmussels.simulator.noncartesian import PathScan
from tmussels.simulator.radial import UNIFORM_SPANS, RadialScan, StackScan
from tmussels.simulator.slabs import SlabScan

VENDOR = "tmussels simulator"

AnyScan = RadialScan | StackScan | EpiScan | PathScan


def header_xml(scan: AnyScan, geometry: Geometry, tr_ms: float, segments: int = 1) -> str:
    """Return a header that is valid against MRD's schema. The segment counter takes `segments` values."""
    magnet = scan.magnet if isinstance(scan, PathScan) else Magnet()
    elements = {
        # Gadgetron's noise adjustment wants an ID of four parts.
        "measurementInformation": {"measurementID": "simulator_phantom_1_1", "patientPosition": "HFS"},
        "acquisitionSystemInformation": {
            "systemVendor": VENDOR,
            "systemFieldStrength_T": magnet.tesla or None,
            "receiverChannels": scan.coils,
        },
        "experimentalConditions": {"H1resonanceFrequency_Hz": round(magnet.resonance)},
        "encoding": _encoding(scan, geometry, segments),
        "sequenceParameters": {"TR": tr_ms},
    }
    return write_header(elements, indented=True)


def _encoding(scan: AnyScan, geometry: Geometry, segments: int) -> Elements:
    encoded_width = scan.matrix if isinstance(scan, PathScan) else round(scan.matrix * scan.oversampling)
    encoded_depth = scan.encoded if isinstance(scan, SlabScan) else 1
    recon_depth = scan.slices if isinstance(scan, SlabScan) else 1
    return {
        "encodedSpace": _space(scan, geometry, encoded_width, encoded_depth),
        "reconSpace": _space(scan, geometry, scan.matrix, recon_depth),
        "encodingLimits": limits_elements(_limits(scan, segments)),
        "trajectory": _trajectory_type(scan),
        "trajectoryDescription": _trajectory_description(scan),
        "parallelImaging": _parallel_imaging(scan),
    }


def _space(scan: AnyScan, geometry: Geometry, width: int, depth: int) -> Elements:
    """Describe `width` pixels along x and `depth` slices. A 3D trajectory has a cube's depth instead."""
    is_volume = len(scan.shape) == 3
    matrix_z = scan.matrix if is_volume else depth
    fov_x = geometry.fov * width / scan.matrix
    fov_z = geometry.fov if is_volume else geometry.thickness * depth
    space = Space((width, scan.matrix, matrix_z), (fov_x, geometry.fov, fov_z))
    return space_elements(space, fov_format="")


def _limits(scan: AnyScan, segments: int) -> dict[str, Limit]:
    if isinstance(scan, EpiScan):
        centre = scan.matrix // 2
        lines = _limit(scan.matrix, centre, int(scan.ky.min()) + centre)
    else:
        lines = _limit(scan.n_readouts)
    if isinstance(scan, SlabScan):
        centre = scan.encoded // 2
        first, last = (scan.kz[[0, -1]] + centre).tolist()
        partitions = _limit(last + 1, centre, first)
        slices = _limit(1)
    else:
        partitions = _limit(1)
        slices = _limit(scan.slices)
    limits = {
        "kspace_encoding_step_1": lines,
        "kspace_encoding_step_2": partitions,
        "slice": slices,
        "repetition": _limit(scan.frames),
    }
    if segments > 1:
        limits["segment"] = _limit(segments)
    return limits


def _limit(count: int, centre: int = 0, minimum: int = 0) -> Limit:
    """A simulated scan may have more readouts than a counter can hold."""
    return counter_limit(min(count, N_COUNTER_VALUES), centre, minimum)


def _trajectory_type(scan: AnyScan) -> str:
    if isinstance(scan, EpiScan):
        return "epi"
    if isinstance(scan, PathScan) and scan.path not in ("spokes", "ute"):
        return "other" if scan.path == "cones" else "spiral"
    return "radial" if scan.ordering in UNIFORM_SPANS else "goldenangle"


def _trajectory_description(scan: AnyScan) -> Elements | None:
    if not (isinstance(scan, EpiScan) and scan.ramp_sampling):
        return None
    parameters = {
        "etl": math.ceil(len(scan.ky) / scan.shots),
        "numberOfNavigators": scan.navigators,
        "rampUpTime": scan.trapezoid.ramp,
        "rampDownTime": scan.trapezoid.ramp,
        "flatTopTime": scan.trapezoid.flat_top,
        "acqDelayTime": scan.trapezoid.wait,
        "numSamples": scan.n_samples,
    }
    return epi_description_elements(parameters, DWELL_US)


def _parallel_imaging(scan: AnyScan) -> Elements | None:
    if isinstance(scan, SlabScan) and scan.acceleration > 1:
        return parallel_imaging_elements(1, scan.acceleration, "embedded")
    if isinstance(scan, EpiScan) and scan.acceleration > 1:
        return parallel_imaging_elements(scan.acceleration, 1, "separate")
    return None
