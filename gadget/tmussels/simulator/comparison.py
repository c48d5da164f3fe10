"""What a server made of a simulated scan, beside the truth."""

from dataclasses import replace

import numpy as np

from tmussels.engine.results import Delay
from tmussels.mrd.attributes import read_attributes
from tmussels.mrd.messages import Array, Image
from tmussels.simulator.echo_trains import EpiScan
from tmussels.simulator.experiment import Scan
from tmussels.simulator.hardware import GradientSystem
from tmussels.simulator.played import PathScan


class Comparison:
    """Keeps of each series the last volume, or the last middle slice. The corrected series is the lowest."""

    def __init__(self, scan: Scan) -> None:
        self._scan, self._is_volume = scan, len(scan.shape) == 3
        self._last: dict[int, dict[int, Image]] = {}  # by series and slice

    def add(self, image: Image) -> None:
        if self._is_volume or image.head["slice"] == self._scan.slices // 2:
            self._last.setdefault(int(image.head["image_series_index"]), {})[int(image.head["slice"])] = image

    def lines(self) -> list[str]:
        """A table of the errors put in and found, and the images' distance from the true one."""
        if not self._last:
            return ["The server sent no image of the middle slice, so there is nothing to compare."]
        after, *others = ([slices[z] for z in sorted(slices)] for _, slices in sorted(self._last.items()))
        attributes = read_attributes(after[0].attributes)
        lines = [f"{'':22}{'put in':>8}{'found':>8}"]
        for label, name, value in self._put_in():
            found = "".join(f"{round(float(text), 3) + 0.0:.3f}" for text in attributes.get(f"tmussels_{name}", [])[:1])
            lines.append(f"{label:22}{round(value, 3) + 0.0:8.3f}{found or '-':>8}")
        if self._has_system:
            lines.append("The gradients do more than delay. What was put in is the delay that comes closest.")
        truth, distances = self._scan.truth(self._scan.frames - 1, self._scan.slices // 2), []
        for when, images in (*zip(["before"], others, strict=False), ("after", after)):
            pixels = np.concatenate([image.data[0] for image in images]).squeeze()
            if pixels.shape == truth.shape:
                distances.append(f"{relative_error(pixels, truth):.1%} {when}")
        applied = ", ".join(attributes.get("tmussels_applied", ["unknown"]))
        return [*lines, "", f"Correction applied: {applied}", f"Error against the true image: {', '.join(distances)}"]

    @property
    def _has_system(self) -> bool:
        return isinstance(self._scan, PathScan) and self._scan.system != GradientSystem()

    def _put_in(self) -> list[tuple[str, str, float]]:
        """Label, attribute and value of each error, as it was in the last frame."""
        scan, last = self._scan, self._scan.frames - 1
        delay = scan.errors.delay_at(scan.progress(last))
        if isinstance(scan, PathScan) and self._has_system:
            delay = _closest_delay(scan, last)
        terms = ("xx", "yy", "zz", "xy", "xz", "yz") if self._is_volume else ("xx", "yy", "xy")
        rows = [(f"delay {term} (samples)", f"delay_{term}", getattr(delay, term)) for term in terms]
        # One phase for each readout describes plain spokes and lines alone.
        if not isinstance(scan, PathScan):
            rows += [(f"eddy phase {axis} (rad)", f"phase_{axis}", scan.errors.phase[n]) for n, axis in enumerate("xy")]
        # No EPI line travels along y, and a shift along y goes into the phase maps.
        unseen = ("delay_yy", "delay_xy", "phase_y") if isinstance(scan, EpiScan) else ()
        return [row for row in rows if row[1] not in unseen]


def _closest_delay(scan: PathScan, frame: int) -> Delay:
    """The delay that best explains where the samples in the inner third of k-space really lie."""
    few = replace(scan, spokes=min(scan.n_readouts, 500), arms=scan.arms or scan.n_readouts)
    k = few.k(frame)
    inner = np.linalg.norm(k, axis=-1) < scan.matrix / 6
    fitted = np.linalg.lstsq(np.gradient(k, axis=1)[inner], (few.true_k(frame) - k)[inner], rcond=None)[0]
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = np.pad((fitted + fitted.T) / 2, (0, 3 - len(fitted))).tolist()
    return Delay(xx, yy, xy, zz, xz, yz)


def relative_error(image: Array, truth: Array) -> float:
    """The normalised root-mean-square error between two magnitudes [[z,] y, x], at the best scale."""
    found, true = abs(image).astype(float), abs(truth).astype(float)
    scale = np.vdot(found, true) / (np.vdot(found, found) or 1)
    return float(np.linalg.norm(scale * found - true) / np.linalg.norm(true))
