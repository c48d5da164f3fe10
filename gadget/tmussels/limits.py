"""The most that a scan or a connection may ask for. Each limit lies above what real scans need."""

import os
import resource
from functools import cache
from pathlib import Path

MIB = 1 << 20

MAX_MATRIX = 2048  # pixels along x or y
MAX_ASPECT = 32  # the ratio of the sides of the field of view
MAX_PARTITIONS = 1024
MAX_PHASES = 100  # of a heartbeat
MAX_STATES = 32  # of breathing
MAX_CHANNELS = 256
MAX_SAMPLES = 65535  # per readout: all that MRD can count
MAX_OPEN_FRAMES = 8192  # slices x echoes x phases x sets
MAX_BUFFERED_BYTES = 16 << 30  # readouts that wait for the end of their frame
BUFFERED_SHARE = 0.6  # the share of memory that waiting readouts may take; the rest is for the reconstruction

TEXT_BYTES = 16 << 20  # a header, a configuration, a text, or an image's attributes
TRAJECTORY_DIMENSIONS = 16
WAVEFORM_BYTES = 16 << 20
IMAGE_BYTES = 1 << 30  # an image or an array

BACKLOG_IN_MEMORY = 16 << 20  # bytes received and not yet taken by the reconstruction, per scan
BACKLOG_ON_DISK = 32 << 30

SCANS = 64  # at once; under <distributed> every slice or repetition is a scan of its own
IDLE_CONNECTIONS = 256  # open, but not a scan: nothing received yet, or refused
OPENING_SECONDS = 30.0  # of silence before the header
SILENT_SECONDS = 600.0  # of silence after it: a scanner may pause for a breath hold or a contrast bolus
FAREWELL_SECONDS = 10.0  # input is read this long after an error, as closing on unread input loses the error's text


@cache
def machine_memory() -> int:
    """Return the machine's memory in bytes, or the limit of a container or of `ulimit` if that is less."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for container_limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            memory = min(memory, int(Path(container_limit).read_text()))
        except (OSError, ValueError):  # no such control group, or "max"
            continue
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        soft_limit, _ = resource.getrlimit(kind)
        if soft_limit != resource.RLIM_INFINITY:
            memory = min(memory, soft_limit)
    return memory


def buffer_limit() -> int:
    """Return the bytes of readouts that one scan may hold."""
    return min(MAX_BUFFERED_BYTES, int(BUFFERED_SHARE * machine_memory()))
