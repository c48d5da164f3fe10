"""Whether a true 3D volume will fit in memory, judged before its readouts are taken in."""

from tmussels import limits
from tmussels.exceptions import InputError
from tmussels.mrd.header import Encoding, Header
from tmussels.settings import Settings
from tmussels.stream.binning.held import SAMPLE_BYTES, HeldReadout
from tmussels.stream.readers.partitions import volume_slab
from tmussels.stream.trajectory.third_column import TELLING_READOUTS, Third, third_of

GIB = 1 << 30
# For each voxel, beside two copies of the samples: 4 GiB at 256 cubed and 8 coils, to which any more are compressed.
WORKING_BYTES, MAP_BYTES, COSTLY_COILS = 192, 8, 8


class Capacity:
    """Raises InputError at the header if that says enough, and else at the first readouts."""

    def __init__(self, header: Header, settings: Settings) -> None:
        self._header, self._settings = header, settings
        self._first: list[HeldReadout] | None = []
        encoding, channels = header.encoding, header.channels or 1
        (width, _, depth), partitions = encoding.recon.matrix, encoding.limit("kspace_encoding_step_2").count
        if depth > 1 and (partitions == 1 or depth == width):
            # The least that it can be: centre-out readouts, or a stack, which needs little beside its samples.
            samples = min(encoding.encoded.matrix[:2]) // 2
            if SAMPLE_BYTES * channels * samples * self._readouts(encoding) * depth > limits.buffer_limit():
                self._check(encoding, channels, samples)

    def add(self, readout: HeldReadout) -> None:
        """Each imaging readout."""
        if self._first is None:
            return
        self._first.append(readout)
        if len(self._first) == TELLING_READOUTS:
            first, self._first = self._first, None
            if third_of(first) is Third.KZ:
                self._check(self._header.encoding_of(readout.key.encoding), readout.channels, readout.length)

    def _readouts(self, encoding: Encoding) -> int:
        return self._settings.spokes or encoding.limit("kspace_encoding_step_1").count

    def _check(self, encoding: Encoding, channels: int, samples: int) -> None:
        (width, height, _), readouts = encoding.recon.matrix, self._readouts(encoding)
        depth = volume_slab(encoding, self._settings.matrix).slices
        need = 2 * SAMPLE_BYTES * channels * samples * readouts
        need += width * height * depth * (WORKING_BYTES + MAP_BYTES * min(channels, COSTLY_COILS))
        if need > (memory := limits.machine_memory()):
            raise InputError(
                f"a volume of {width} x {height} x {depth} from {readouts:,} readouts of {channels} channels needs "
                f"{need / GIB:.1f} GiB of memory or more, and this machine or container has {memory / GIB:.1f} GiB; "
                "give it more, or set a smaller matrix or fewer spokes"
            )
