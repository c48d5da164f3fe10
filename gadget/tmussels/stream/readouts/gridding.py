"""Readouts as Gadgetron's gridding demands them: kx, ky within +-0.5 of the encoded matrix, and a density weight."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from tmussels.exceptions import InputError
from tmussels.mrd.header import Header
from tmussels.mrd.messages import Array, Flag, Readout
from tmussels.stream.binning.held import HeldReadout
from tmussels.stream.readers.placement import PlacedFrame
from tmussels.stream.readouts.readouts import own_head
from tmussels.stream.readouts.weights import gridding_weights

_EDGE = 0.5


def check(placed: PlacedFrame, header: Header) -> None:
    """Raises InputError for a frame that would crash Gadgetron's buffer, or give a wrong image in silence."""
    encoding = header.encoding_of(placed.raw.key.encoding)
    if placed.slab.slices > 1 or placed.data.k.shape[-1] > 2:
        raise InputError("Gadgetron's gridding takes single slices, not stacks or volumes")
    if encoding.trajectory in ("cartesian", "epi"):
        raise InputError(f"Gadgetron's gridding fails on a header whose trajectory is {encoding.trajectory}")
    counts = Counter(readout.average for member, _ in placed.raw.members for readout in member.sources())
    if (most := max(counts.values())) > (room := encoding.limit("kspace_encoding_step_1").count):
        raise InputError(
            f"a frame has {most} readouts, and the header's kspace_encoding_step_1 gives Gadgetron's buffer "
            f"room for {room}; mend that limit"
        )
    if (kept := placed.raw.held.kept_from) is not None and any(one.ordinal >= kept for one in placed.raw.spokes):
        raise InputError("Gadgetron's gridding takes each readout once, so frames cannot overlap; leave out stride")


def trajectories(placed: PlacedFrame, k: Array, header: Header) -> dict[int, Array]:
    """By each readout's number, its [sample, (kx, ky, weight)], from k [spoke, sample, 2] in cycles per field of view.

    Gadgetron makes an image of the encoded matrix and labels it with the reconstructed field of view, so it must
    span that. Samples beyond that matrix, and those that were not used, get no weight.
    """
    sign = -1 if placed.raw.conjugated else 1  # it knows one Fourier sign
    places = sign * k / np.array(header.encoding.encoded.matrix[:2], np.float32)
    weights = gridding_weights(k) * (np.abs(places) <= _EDGE).all(-1)
    columns = np.concatenate([places.clip(-_EDGE, _EDGE), weights[..., None]], -1)
    repeats = Counter((spoke, member.average) for member, spoke in placed.raw.members)  # as navigators do
    found = {}
    for member, spoke in placed.raw.members:
        for readout, start in _as_they_came(member, int(placed.raw.starts[spoke])):
            taken = np.arange(readout.length) - start
            found[readout.number] = traj = columns[spoke, taken.clip(0, k.shape[1] - 1)]
            traj[:, 2] *= ((taken >= 0) & (taken < k.shape[1])) / repeats[spoke, member.average]
    return found


def _as_they_came(readout: HeldReadout, start: int) -> Iterator[tuple[HeldReadout, int]]:
    """The stream's readouts in one that was joined or lengthened, each with the sample at which the frame's begin."""
    if not readout.parts:
        yield readout, start
    for part, offset in readout.parts:
        yield from _as_they_came(part, start - offset)


def count(readout: Readout, frame: int, lines: Counter[int]) -> None:
    """Write counters by which Gadgetron's buffer gathers our frame. `lines` are those used so far, by average."""
    counters = readout.head["idx"]
    average = int(counters["average"])
    counters["kspace_encode_step_1"], counters["kspace_encode_step_2"] = lines[average], 0
    counters["repetition"] = frame
    lines[average] += 1


def set_aside(readout: Readout) -> Readout:
    """Gadgetron's buffer takes dummies and navigators for image data, and passes over nothing but noise."""
    head = own_head(readout)
    head["flags"] = int(head["flags"]) | Flag.NOISE
    return Readout(head, readout.data, readout.traj)
