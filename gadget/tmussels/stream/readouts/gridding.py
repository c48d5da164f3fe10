"""Readouts as Gadgetron's gridding demands them: kx, ky within +-0.5 of the encoded matrix, and a density weight."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from tmussels.engine.operators.dcf import density_weights
from tmussels.engine.operators.fourier import Planned
from tmussels.engine.operators.grid import Grid, fast_length
from tmussels.exceptions import InputError
from tmussels.mrd.header import Header
from tmussels.mrd.messages import Array, Flag, Readout
from tmussels.stream.binning.held import HeldReadout
from tmussels.stream.readers.frame import KSpaceFrame
from tmussels.stream.readouts.corrections import copy_head

# The edge of k-space in Gadgetron's unit, which is cycles per pixel of the encoded matrix.
_K_EDGE = 0.5
# The density kernel is a Gaussian, whose transform has this standard deviation in fields of view. A narrower kernel
# amplifies the streaks of few spokes, and a wider one misses the gaps that delays leave near the centre.
_WINDOW_SD = 0.35
# Fields of view that the kernel's transform is computed on: three standard deviations to each side.
_WINDOW_EXTENT = 6 * _WINDOW_SD
# Cycles per field of view beyond the trajectory, so that the kernel does not wrap.
_K_MARGIN = 2
_N_DENSITY_ITERATIONS = 6
# The floor of the weighted density, which is 1 at convergence. Below it the NUFFT's own error could outweigh it.
_MIN_DENSITY = 0.05


def check(placed: KSpaceFrame, header: Header) -> None:
    """Raise InputError for a frame that would crash Gadgetron's buffer, or silently give a wrong image."""
    encoding = header.encoding_of(placed.raw.key.encoding)
    if placed.slab.slices > 1 or placed.data.k.shape[-1] > 2:
        raise InputError("Gadgetron's gridding takes single slices, not stacks or volumes")
    if encoding.trajectory in ("cartesian", "epi"):
        raise InputError(f"Gadgetron's gridding fails on a header whose trajectory is {encoding.trajectory}")

    readouts_per_average: Counter[int] = Counter()
    for member, _ in placed.raw.members:
        readouts_per_average.update(readout.average for readout in member.sources())
    n_readouts = max(readouts_per_average.values())
    n_buffer_lines = encoding.limit("kspace_encoding_step_1").count
    if n_readouts > n_buffer_lines:
        raise InputError(
            f"a frame has {n_readouts} readouts, and the header's kspace_encoding_step_1 gives Gadgetron's buffer "
            f"room for {n_buffer_lines}; mend that limit"
        )

    first_shared = placed.raw.held.kept_from
    if first_shared is not None and any(spoke.ordinal >= first_shared for spoke in placed.raw.spokes):
        raise InputError("Gadgetron's gridding takes each readout once, so frames cannot overlap; leave out stride")


def trajectories(placed: KSpaceFrame, k: Array, header: Header) -> dict[int, Array]:
    """Return each readout's [sample, (kx, ky, weight)], by the readout's number.

    `k` [spoke, sample, 2] is in cycles per field of view. Gadgetron makes an image of the encoded matrix and labels
    the image with the reconstructed field of view, so the image must span that field of view. Samples beyond the
    encoded matrix, and samples that were not used, get no weight.
    """
    sign = -1 if placed.raw.conjugated else 1  # Gadgetron knows only one Fourier sign
    matrix = np.array(header.encoding.encoded.matrix[:2], np.float32)
    k_per_pixel = sign * k / matrix
    is_inside = (np.abs(k_per_pixel) <= _K_EDGE).all(-1)
    weights = _pipe_menon_weights(k) * is_inside
    columns = np.concatenate([k_per_pixel.clip(-_K_EDGE, _K_EDGE), weights[..., None]], -1)

    # A spoke that is acquired several times in one average, as a navigator is, shares its weight among the repeats.
    n_repeats = Counter((spoke, member.average) for member, spoke in placed.raw.members)
    n_samples = k.shape[1]
    by_number = {}
    for member, spoke in placed.raw.members:
        for readout, start in _original_readouts(member, int(placed.raw.starts[spoke])):
            frame_samples = np.arange(readout.length) - start
            is_used = (frame_samples >= 0) & (frame_samples < n_samples)
            traj = columns[spoke, frame_samples.clip(0, n_samples - 1)]
            traj[:, 2] *= is_used / n_repeats[spoke, member.average]
            by_number[readout.number] = traj
    return by_number


def set_counters(readout: Readout, line: int, repetition: int) -> None:
    """Write the counters by which Gadgetron's buffer gathers a frame into the readout's header."""
    counters = readout.head["idx"]
    counters["kspace_encode_step_1"] = line
    counters["kspace_encode_step_2"] = 0
    counters["repetition"] = repetition


def flagged_as_noise(readout: Readout) -> Readout:
    """Return a copy that Gadgetron's buffer skips.

    The buffer takes dummies and navigators for image data, and passes over nothing but noise.
    """
    head = copy_head(readout)
    head["flags"] = int(head["flags"]) | Flag.NOISE
    return Readout(head, readout.data, readout.traj)


def _original_readouts(readout: HeldReadout, start: int) -> Iterator[tuple[HeldReadout, int]]:
    """Yield the stream's readouts within a readout that was joined or lengthened.

    Each comes with the index, among its own samples, of the frame's first sample. `start` is that index in `readout`.
    """
    if not readout.parts:
        yield readout, start
    for part, offset in readout.parts:
        yield from _original_readouts(part, start - offset)


def _pipe_menon_weights(k: Array) -> Array:
    """Return the k-space area [readout, sample] of each sample. `k` [readout, sample, 2] is in cycles per FOV.

    Gridding does not iterate, and so needs exact weights. They come from the iteration w <- w / (w * kernel), where
    * is a convolution evaluated at the samples (Pipe and Menon, Magn Reson Med 1999;41:179).
    """
    k_max = np.abs(k).max() + _K_MARGIN
    n_pixels = fast_length(int(np.ceil(2 * _WINDOW_EXTENT * k_max)))
    grid = Grid((n_pixels, n_pixels), (_WINDOW_EXTENT, _WINDOW_EXTENT))
    radius_squared = np.sum(grid.positions() ** 2, 0)
    gaussian = np.exp(-radius_squared / (2 * _WINDOW_SD**2))
    window = (gaussian * grid.pixel.prod()).astype(np.float32)

    nufft = Planned(k.reshape(-1, 2), grid)
    weights = density_weights(k).ravel()
    for _ in range(_N_DENSITY_ITERATIONS):
        point_spread = nufft.adjoint(weights.astype(np.complex64))
        density = nufft.forward(window * point_spread).real
        weights = weights / np.maximum(density, _MIN_DENSITY)
    return weights.reshape(k.shape[:2])
