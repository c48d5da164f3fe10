"""A Gadgetron gadget that knows nothing of tmussels, and grids radial frames that arrive one after another.

Put this folder on Gadgetron's PYTHONPATH, and send own_gridding.xml as the chain. The trajectory must be in +-0.5.
"""

from typing import Any

import finufft
import ismrmrd
import numpy as np


def recon(connection: Any) -> None:
    space = connection.header.encoding[0].reconSpace
    connection.filter(ismrmrd.Acquisition)
    spokes = []
    for readout in connection:
        if not readout.is_flag_set(ismrmrd.ACQ_IS_NOISE_MEASUREMENT):
            spokes.append(readout)
        if spokes and readout.is_flag_set(ismrmrd.ACQ_LAST_IN_SLICE):
            connection.send(gridded(spokes, space))
            spokes = []


def gridded(spokes: list[ismrmrd.Acquisition], space: Any) -> ismrmrd.Image:
    """Your own reconstruction goes here."""
    trajectory = np.concatenate([spoke.traj[:, :2] for spoke in spokes])
    kx, ky = 2 * np.pi * trajectory.T.astype(float, order="C")
    weighted = np.concatenate([spoke.data for spoke in spokes], 1) * np.hypot(kx, ky)
    coil_images = finufft.nufft2d1(ky, kx, weighted, (space.matrixSize.y, space.matrixSize.x))
    pixels = np.linalg.norm(coil_images, axis=0).astype(np.float32)

    last = spokes[-1]
    image = ismrmrd.Image.from_array(pixels, last, transpose=False, image_series_index=1)
    image.field_of_view = (space.fieldOfView_mm.x, space.fieldOfView_mm.y, space.fieldOfView_mm.z)
    image.image_type = ismrmrd.IMTYPE_MAGNITUDE
    image.slice = last.idx.slice
    image.repetition = last.idx.repetition
    return image
