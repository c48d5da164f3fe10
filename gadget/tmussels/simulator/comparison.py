"""What a server made of a simulated scan, beside the truth."""

import numpy as np

from tmussels.mrd.attributes import read_attributes
from tmussels.mrd.messages import Array, Image
from tmussels.simulator.echo_trains import EpiScan
from tmussels.simulator.experiment import Scan


class Comparison:
    """Keeps the last image of the middle slice in each series. The corrected series is the lowest."""

    def __init__(self, scan: Scan) -> None:
        self._scan = scan
        self._last: dict[int, Image] = {}

    def add(self, image: Image) -> None:
        if image.head["slice"] == self._scan.slices // 2:
            self._last[int(image.head["image_series_index"])] = image

    def lines(self) -> list[str]:
        """A table of the errors put in and found, and the images' distance from the true one."""
        if not self._last:
            return ["The server sent no image of the middle slice, so there is nothing to compare."]
        after, *others = (self._last[series] for series in sorted(self._last))
        attributes = read_attributes(after.attributes)
        lines = [f"{'':22}{'put in':>8}{'found':>8}"]
        for label, name, value in self._put_in():
            found = "".join(f"{round(float(text), 3) + 0.0:.3f}" for text in attributes.get(f"tmussels_{name}", [])[:1])
            lines.append(f"{label:22}{value:8.3f}{found or '-':>8}")
        truth = self._scan.truth(self._scan.frames - 1, self._scan.slices // 2)
        distances = [
            f"{relative_error(image.data[0, 0], truth):.1%} {when}"
            for when, image in (*zip(["before"], others, strict=False), ("after", after))
            if image.data.shape[-2:] == truth.shape
        ]
        applied = ", ".join(attributes.get("tmussels_applied", ["unknown"]))
        return [*lines, "", f"Correction applied: {applied}", f"Error against the true image: {', '.join(distances)}"]

    def _put_in(self) -> list[tuple[str, str, float]]:
        """Label, attribute and value of each error, as it was in the last frame."""
        errors = self._scan.errors
        delay = errors.delay_at(self._scan.progress(self._scan.frames - 1))
        rows = [(f"delay {term} (samples)", f"delay_{term}", getattr(delay, term)) for term in ("xx", "yy", "xy")]
        rows += [(f"eddy phase {axis} (rad)", f"phase_{axis}", errors.phase[n]) for n, axis in enumerate("xy")]
        # No EPI line travels along y, and a shift along y goes into the phase maps.
        unseen = ("delay_yy", "delay_xy", "phase_y") if isinstance(self._scan, EpiScan) else ()
        return [row for row in rows if row[1] not in unseen]


def relative_error(image: Array, truth: Array) -> float:
    """The normalised root-mean-square error between two magnitudes [y, x], at the best scale."""
    found, true = abs(image).astype(float), abs(truth).astype(float)
    scale = np.vdot(found, true) / (np.vdot(found, found) or 1)
    return float(np.linalg.norm(scale * found - true) / np.linalg.norm(true))
