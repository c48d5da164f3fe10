"""The result that the stream hands to the server or the file writer for each reconstructed image."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from tmussels.engine.results import Diagnostics
from tmussels.mrd.messages import Array, Image, Message
from tmussels.stream.gating.gated_run import GatedRun
from tmussels.stream.readouts.true_axes import TrueAxes

Trajectories = Callable[[], Iterator[tuple[int, Array, Array]]]


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """One 2D image of a scan, with its diagnostics. A volume gives one for each slice."""

    image: Image
    diagnostics: Diagnostics
    seconds: float = 0.0  # from the arrival of the frame's last readout until the image was ready
    warnings: tuple[str, ...] = ()  # from the stream and from the diagnostics; each has been logged once
    uncorrected: Image | None = None  # with the setting `uncorrected`, or when asked to compare
    phase: Image | None = None  # with `output=phase`
    second_series: bool = False  # `uncorrected` is to be sent too
    failed: bool = False  # the correction failed, so `image` is uncorrected
    kind: str = "radial"  # "radial", "stack", "epi", "path" (any other 2D trajectory) or "volume" (true 3D)
    place: tuple[int, int] = (0, 1)  # the slice's index along z, and the number of slices in its volume
    readouts: int = 0  # the number of spokes or lines in the image
    angles: str = ""  # the scheme by which spokes with no trajectory were placed
    # Yields (n, traj, factor) for each readout of the frame. n counts all the scan's readouts from 0, noise included.
    # traj [sample, dimension] is its trajectory with the estimated shift added, in its own unit and length (two
    # columns in +-0.5 if it had none). Its data times `factor` [1 or sample] are free of errors in phase and gain.
    # None for EPI, and for all but the last slice of a volume.
    trajectories: Trajectories | None = None
    true_axes: Callable[[], TrueAxes] | None = None  # converts those trajectories to cycles per field of view
    is_sent: bool = True  # not with `output=readouts`; `image` then has no pixels, unless it was asked to compare
    gated: GatedRun | None = None  # with one image of each gated run: the one that has the `trajectories`

    @property
    def images(self) -> tuple[Image, ...]:
        """The images to send, in order."""
        candidates = (self.image, self.phase, self.uncorrected if self.second_series else None)
        return tuple(filter(None, candidates)) if self.is_sent else ()


Output = Reconstruction | Message
