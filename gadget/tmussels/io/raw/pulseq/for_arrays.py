"""What a sequence must make up for when its data are a bare array, with no flags and no field of view."""

import logging
from dataclasses import replace

import numpy as np

from tmussels.io.raw.given_paths import FactoredPaths, Played
from tmussels.limits import MAX_MATRIX
from tmussels.mrd.messages import Array, Flag
from tmussels.subsets import scattered

log = logging.getLogger(__name__)

_LOOKED_AT = 256  # paths
_WINDING = 3  # a path's length over its reach; a spoke's is 2 at most


def fitted_to_array(played: Played, n_readouts: int) -> Played:
    """Programs that export a scan may leave out its noise, or all that is no image data. The count tells."""
    flags = played.adcs["flags"]
    imaging = np.isin(flags, (0, Flag.CALIBRATION_AND_IMAGING)) & (played.adcs["shot"] >= 0)
    if not imaging.any():
        return played
    if not all(played.fov):
        spaced = _spaced_fov(played.k.take(imaging))
        if not all(played.fov[:2]):
            log.warning(
                "the sequence defines no FOV, so the field of view is the %.4g mm that the samples' spacing allows",
                spaced[0],
            )
        played = replace(played, fov=tuple(np.where(played.fov, played.fov, spaced).tolist()))
    for held in (flags != Flag.NOISE, np.ones(len(played), bool), imaging):
        if n_readouts % held.sum() == 0:
            return replace(played.take(held), holds_noise=True)
    return played


def _spaced_fov(k: FactoredPaths) -> Array:
    """(x, y, z), mm. It includes any oversampling, which nothing tells from a larger field of view."""
    some = [k[n] / 1000 for n in scattered(len(k), _LOOKED_AT)]
    steps = [np.linalg.norm(np.diff(path, axis=0), axis=1) for path in some]
    reach, step = max(np.linalg.norm(path, axis=1).max() for path in some), max(s.max(initial=0) for s in steps)
    if not step:
        return np.ones(3)
    pixels = min(2 * reach / step, MAX_MATRIX - 2)
    if steps[0].sum() > _WINDING * reach:  # it is sampled far more finely along its turns than across them
        pixels = min(pixels, 2 * np.sqrt(k.lengths.sum()))
    side = float(np.ceil(pixels / 2 / reach - 0.5))
    if max(np.ptp(path[:, 2]) for path in some) * side > 1:
        return np.full(3, side)
    gaps = np.diff(np.unique(k.origins[:, 2] / 1000))
    gaps = gaps[gaps * side > 0.5]  # those between a stack's partitions, whose slab is not twice as deep as wide
    return np.array([side, side, 1 / gaps.min() if len(gaps) else 1.0])
