"""The size and the directions of the image that a given trajectory makes."""

import logging

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.raw.given_paths import Played
from tmussels.io.raw.header_text import with_space
from tmussels.io.raw.siemens_protocol import GRADIENT_SCALES
from tmussels.mrd.header import Header, Space
from tmussels.mrd.messages import Array
from tmussels.settings import read_number

log = logging.getLogger(__name__)

_SAME_FOV, _SAME_MATRIX = 1e-3, 0.05  # relative; a path's reach gives its matrix only roughly


def resized(xml: str, size: Space) -> str:
    log.info("the trajectory sets the image: %d x %d x %d pixels over %.4g x %.4g x %.4g mm", *size.matrix, *size.fov)
    return with_space(xml, size)


def field_of_view(header: Header, played: Played) -> Array:
    """(x, y, z), mm. A scanner's protocol need not know what a sequence does, so it only stands in."""
    fov = np.where(played.fov, played.fov, header.encoding.recon.fov)
    if not all(played.fov[:2]):
        log.warning("the sequence defines no FOV, so the header's field of view of %.4g x %.4g mm is used", *fov[:2])
    return fov


def with_sequence_size(header: Header, matrix: tuple[int, int, int], fov: Array, thickness: float) -> str:
    """The z of a 2D sequence's FOV may span all its slices, so it is no `thickness`."""
    recon = header.encoding.recon
    size = Space(matrix, (fov[0], fov[1], fov[2] if matrix[2] > 1 else thickness or recon.fov[2]))
    if not (np.allclose(size.fov, recon.fov, _SAME_FOV) and np.allclose(matrix, recon.matrix, _SAME_MATRIX)):
        return resized(header.xml, size)
    return with_space(header.xml, recon) if matrix[2] == 1 else header.xml  # encodedSpace is the protocol's too


def check_gradient_scales(header: Header) -> None:
    """The operator may scale each axis of a sequence at the scanner, and makes a reference scan by turning one off."""
    for axis, percent in zip("xyz", map(read_number, header.parameters.get(GRADIENT_SCALES, "").split()), strict=False):
        if percent == 0 and axis != "z":
            missing = "phase encoding" if axis == "y" else "readout gradient"
            raise InputError(f"the scanner's protocol turns the {axis} gradients off, so the scan has no {missing}")
        if percent not in (None, 100):
            log.warning(
                "the scanner's protocol scales the %s gradients to %g%%, which sizes do not allow for", axis, percent
            )


def turn_to_sequence_axes(head: np.void) -> None:
    """By default, Siemens' interpreter plays x, y and z against the read, phase and slice directions.

    So says Pulseq's autoLabel, and so a transverse slice has them along the magnet's own axes. The scanner's
    reconstruction of a labelled sequence does not allow for it, and shows the image turned.
    """
    for name in ("read_dir", "phase_dir", "slice_dir"):
        head[name] = 0 - head[name]  # which gives no negative zero


def on_level(path: Array, n_axes: int, levels: Array | None, readout: int) -> Array:
    """The path [sample, axis] without a kz that is idle, or with a stack's exact one from `levels` [readout]."""
    if levels is None:
        return path[:, :n_axes]
    path = path.copy()
    path[:, 2] = levels[readout]
    return path
