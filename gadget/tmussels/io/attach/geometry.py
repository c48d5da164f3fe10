"""Sets the size and the directions of the image that an attached trajectory makes."""

import logging

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.raw.siemens_protocol import GRADIENT_SCALES
from tmussels.io.raw.trajectories import SequenceTrajectory
from tmussels.mrd.header import Header, Space
from tmussels.mrd.header_writer import with_space
from tmussels.mrd.messages import Array
from tmussels.settings import read_number

log = logging.getLogger(__name__)

_FOV_TOLERANCE = 1e-3  # relative
_MATRIX_TOLERANCE = 0.05  # relative. A trajectory's kmax gives its matrix only roughly.


def with_image_size(xml: str, size: Space) -> str:
    """Put the image size that a trajectory implies into the header, and tell the user."""
    log.info("the trajectory sets the image: %d x %d x %d pixels over %.4g x %.4g x %.4g mm", *size.matrix, *size.fov)
    return with_space(xml, size)


def field_of_view(header: Header, sequence: SequenceTrajectory) -> Array:
    """Return (x, y, z) in mm. A scanner's protocol need not know what a sequence does, so it only fills gaps."""
    fov = np.where(sequence.fov, sequence.fov, header.encoding.recon.fov)
    if not all(sequence.fov[:2]):
        log.warning("the sequence defines no FOV, so the header's field of view of %.4g x %.4g mm is used", *fov[:2])
    return fov


def with_sequence_size(header: Header, matrix: tuple[int, int, int], fov: Array, thickness: float) -> str:
    """Return the header's XML with the sequence's image size. Lengths are in mm."""
    recon = header.encoding.recon
    # The z of a 2D sequence's FOV may span all its slices, so that z cannot serve as the thickness.
    depth = fov[2] if matrix[2] > 1 else thickness or recon.fov[2]
    size = Space(matrix, (fov[0], fov[1], depth))
    same_fov = np.allclose(size.fov, recon.fov, _FOV_TOLERANCE)
    same_matrix = np.allclose(matrix, recon.matrix, _MATRIX_TOLERANCE)
    if not (same_fov and same_matrix):
        return with_image_size(header.xml, size)
    if matrix[2] == 1:  # The encodedSpace is still the protocol's, and need not be the sequence's.
        return with_space(header.xml, recon)
    return header.xml


def check_gradient_scales(header: Header) -> None:
    """The operator may scale each axis of a sequence at the scanner, and makes a reference scan by turning one off."""
    percents = map(read_number, header.parameters.get(GRADIENT_SCALES, "").split())
    for axis, percent in zip("xyz", percents, strict=False):
        if percent == 0 and axis != "z":
            missing = "phase encoding" if axis == "y" else "readout gradient"
            raise InputError(f"the scanner's protocol turns the {axis} gradients off, so the scan has no {missing}")
        if percent not in (None, 100):
            log.warning(
                "the scanner's protocol scales the %s gradients to %g%%, which sizes do not allow for", axis, percent
            )


def flip_to_sequence_axes(head: np.void) -> None:
    """Negate a readout's directions in place.

    By default, Siemens' interpreter plays x, y and z against the read, phase and slice directions. Pulseq's autoLabel
    says so, and a transverse slice then has x, y and z along the magnet's own axes. The scanner's reconstruction of a
    labelled sequence does not allow for this, and shows the image rotated.
    """
    for name in ("read_dir", "phase_dir", "slice_dir"):
        head[name] = 0 - head[name]  # A subtraction gives no negative zero.
