"""Tells a stack's partitions from slices in an array. BART keeps either in its dimension 13."""

import logging
from dataclasses import replace

import numpy as np

from tmussels.io.raw.array_files import PARTITION, SampleArray
from tmussels.io.raw.trajectories import ArrayTrajectory, SequenceTrajectory, Trajectory
from tmussels.mrd.messages import Array
from tmussels.subsets import scattered

log = logging.getLogger(__name__)

_SAME_KZ = 0.25  # cycles per field of view
_N_PROBED_READOUTS = 16
_FEWEST_PARTITIONS = 4  # Fewer show nothing by their energies.
_MIN_PEAK_TO_MEDIAN = 10  # the brightest partition's echo over the median of the others', in power
_MIN_CENTRAL_SHARE = 0.8  # of all echoes' power, in the brightest partition and its two neighbours
_CLEAR_ECHO = 10  # times the median power of a partition's samples


def with_partitions(samples: SampleArray, trajectory: Trajectory | None) -> tuple[SampleArray, Trajectory | None]:
    """Make the loop over slices the innermost loop, over partitions, if the trajectory or the data show a stack."""
    if "slice" not in samples.loops or isinstance(trajectory, SequenceTrajectory):  # A sequence tells by itself.
        return samples, trajectory
    n_slices = samples.loops["slice"]
    kz = np.zeros((1, 1))
    if isinstance(trajectory, ArrayTrajectory):
        samples.check_loops(trajectory)
        kz = _kz_by_slice(trajectory)
    if np.ptp(kz, axis=1).max() > _SAME_KZ:  # Each is a slab that has its own kz.
        return samples, trajectory
    if np.ptp(kz) > _SAME_KZ:
        log.info("the trajectory's kz steps through BART's dimension 13, so that holds %d partitions", n_slices)
    elif _peak_as_partitions(samples):
        log.warning(
            "the signal peaks in the middle of BART's dimension 13, so that is taken for %d partitions of a stack; "
            "if they are slices, put them in dimension 12",
            n_slices,
        )
    else:
        log.info("BART's dimension 13 is taken for %d slices; for partitions, give the trajectory their kz", n_slices)
        return samples, trajectory

    array, loops = _slices_as_partitions(samples.array, samples.loops)
    if isinstance(trajectory, ArrayTrajectory) and trajectory.loops:
        trajectory = _for_each_partition(trajectory, n_slices)
    return replace(samples, array=array, loops=loops), trajectory


def _kz_by_slice(trajectory: ArrayTrajectory) -> Array:
    """Return kz [slice or 1, sample of all readouts]. It is zero for a trajectory that has none."""
    if trajectory.k.shape[-1] < 3:
        return np.zeros((1, 1))
    kz = trajectory.k[..., 2].reshape(*trajectory.loops.values(), -1)
    if "slice" not in trajectory.loops:
        return kz.reshape(1, -1)
    by_slice = np.moveaxis(kz, list(trajectory.loops).index("slice"), 0)
    return by_slice.reshape(len(by_slice), -1)


def _peak_as_partitions(samples: SampleArray) -> bool:
    """Along kz the signal peaks sharply near the middle. Slices are alike, or hold only noise beyond the body."""
    first_image = tuple(slice(None) if name == "slice" else 0 for name in samples.loops)
    planes = samples.array[first_image]  # [slice, coil, readout, sample]
    if len(planes) < _FEWEST_PARTITIONS:
        return False
    probed = planes[:, :, scattered(planes.shape[2], _N_PROBED_READOUTS)]
    power = np.nan_to_num(np.square(abs(probed), dtype=float), posinf=0).sum(1)  # [slice, readout, sample]
    echoes = np.median(power.max(2), axis=1)
    peak = int(echoes.argmax())
    is_peaked = (
        0 < peak < len(echoes) - 1
        and echoes[peak] > _MIN_PEAK_TO_MEDIAN * np.median(np.delete(echoes, peak))
        and echoes[peak - 1 : peak + 2].sum() > _MIN_CENTRAL_SHARE * echoes.sum()
    )
    is_sharp = 2 * echoes[peak] > echoes.sum()
    have_echoes = echoes > _CLEAR_ECHO * np.median(power, axis=(1, 2))
    return bool(is_peaked and (is_sharp or 2 * have_echoes.sum() > len(echoes)))


def _slices_as_partitions(array: Array, loops: dict[str, int]) -> tuple[Array, dict[str, int]]:
    """Move the slices of an array [*loops, ...] behind the other loops, and rename that loop."""
    others = {name: count for name, count in loops.items() if name != "slice"}
    moved = np.moveaxis(array, list(loops).index("slice"), len(others))
    return moved, others | {PARTITION: loops["slice"]}


def _for_each_partition(trajectory: ArrayTrajectory, n_partitions: int) -> ArrayTrajectory:
    """Put the trajectory in the order of the stack's readouts. One that all partitions share is repeated."""
    loops = trajectory.loops
    k = trajectory.k.reshape(*loops.values(), -1, *trajectory.k.shape[1:])
    if "slice" not in loops:
        loops = {"slice": n_partitions} | loops
        k = np.broadcast_to(k, (n_partitions, *k.shape))
    k, loops = _slices_as_partitions(k, loops)
    return ArrayTrajectory(k.reshape(-1, *k.shape[-2:]), loops)
