"""Checks that a true 3D volume will fit in memory, before its readouts are taken in."""

from tmussels import limits
from tmussels.exceptions import InputError
from tmussels.mrd.header import Encoding, Header
from tmussels.settings import Settings
from tmussels.stream.binning.held import SAMPLE_BYTES, HeldReadout
from tmussels.stream.readers.stacks import volume_slab
from tmussels.stream.trajectory.third_column import MIN_READOUTS_FOR_3D, ThirdColumn, third_column_of_readouts

GIB = 1 << 30
# A volume needs two copies of the samples, and these bytes for each voxel: 4 GiB at 256 cubed and 8 coils.
WORKING_BYTES = 192  # for the reconstruction's arrays
MAP_BYTES = 8  # for each coil map
MAX_MAPS = 8  # more coils are compressed to this many


class MemoryCheck:
    """Raises InputError if a volume cannot fit: at the header if that says enough, and else at the first readouts."""

    def __init__(self, header: Header, settings: Settings) -> None:
        self._header = header
        self._settings = settings
        self._first_readouts: list[HeldReadout] | None = []  # None once they have been checked
        self._check_header()

    def add(self, readout: HeldReadout) -> None:
        """Take an imaging readout. The first few show whether the scan is true 3D."""
        readouts = self._first_readouts
        if readouts is None:
            return
        readouts.append(readout)
        if len(readouts) == MIN_READOUTS_FOR_3D:
            self._first_readouts = None
            if third_column_of_readouts(readouts) is ThirdColumn.KZ:
                self._check(self._header.encoding_of(readout.key.encoding), readout.channels, readout.length)

    def _check_header(self) -> None:
        encoding = self._header.encoding
        n_channels = self._header.channels or 1
        width, _, depth = encoding.recon.matrix
        n_partitions = encoding.limit("kspace_encoding_step_2").count
        if depth > 1 and (n_partitions == 1 or depth == width):
            # The cheapest reading of the header is centre-out readouts in a stack, which needs little but its samples.
            n_samples = min(encoding.encoded.matrix[:2]) // 2
            stack_bytes = SAMPLE_BYTES * n_channels * n_samples * self._count_readouts(encoding) * depth
            if stack_bytes > limits.buffer_limit():
                self._check(encoding, n_channels, n_samples)

    def _count_readouts(self, encoding: Encoding) -> int:
        return self._settings.spokes or encoding.limit("kspace_encoding_step_1").count

    def _check(self, encoding: Encoding, n_channels: int, n_samples: int) -> None:
        width, height, _ = encoding.recon.matrix
        n_readouts = self._count_readouts(encoding)
        depth = volume_slab(encoding, self._settings.matrix).slices
        sample_bytes = SAMPLE_BYTES * n_channels * n_samples * n_readouts
        voxel_bytes = WORKING_BYTES + MAP_BYTES * min(n_channels, MAX_MAPS)
        needed = 2 * sample_bytes + width * height * depth * voxel_bytes
        available = limits.machine_memory()
        if needed > available:
            raise InputError(
                f"a volume of {width} x {height} x {depth} from {n_readouts:,} readouts of {n_channels} channels needs "
                f"{needed / GIB:.1f} GiB of memory or more, and this machine or container has "
                f"{available / GIB:.1f} GiB; give it more, or set a smaller matrix or fewer spokes"
            )
