"""Compares the images and estimates that a server made of a simulated scan with the truth."""

from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.results import Delay
from tmussels.mrd.attributes import read_attributes
from tmussels.mrd.messages import Array, Image
from tmussels.simulator.epi import EpiScan
from tmussels.simulator.experiment import Scan
from tmussels.simulator.hardware import GradientSystem
from tmussels.simulator.noncartesian import PathScan

NO_TRUE_IMAGE = "not measured, since a body that moves during the frame has no one true image"


@dataclass(frozen=True)
class Result:
    """One series' last image."""

    magnitude: Array  # [[z,] y, x]
    error: float | None  # as `relative_error`; None if the body moves, or the image is not of the scan's matrix
    applied: str  # the stages of the correction


class Comparison:
    """Keeps each series' last volume, or its last middle slice. The corrected series has the lowest number."""

    def __init__(self, scan: Scan, body_moves: bool = False) -> None:
        self._scan = scan
        self._body_moves = body_moves
        self._is_volume = len(scan.shape) == 3
        self._has_system = isinstance(scan, PathScan) and scan.system != GradientSystem()
        self._last_images: dict[int, dict[int, Image]] = {}  # by series and slice

    def add(self, image: Image) -> None:
        series = int(image.head["image_series_index"])
        z = int(image.head["slice"])
        if self._is_volume or z == self._scan.slices // 2:
            self._last_images.setdefault(series, {})[z] = image

    def lines(self) -> list[str]:
        """Return a table of the errors put in and found, and then the images' error against the true image."""
        if not self._last_images:
            return ["The server sent no image of the middle slice, so there is nothing to compare."]
        attributes = read_attributes(self._series()[0][0].attributes)

        lines = [f"{'':22}{'put in':>8}{'found':>8}"]
        for name, (label, true_value) in self._true_errors().items():
            estimates = attributes.get(f"tmussels_{name}")
            found = _three_decimals(float(estimates[0])) if estimates else "-"
            lines.append(f"{label:22}{_three_decimals(true_value):>8}{found:>8}")
        if self._has_system:
            lines.append("The gradients do more than delay. What was put in is the delay that comes closest.")
        if self._scan.errors.sectors:
            lines.append("The shifts by sector are no delay, and are not in this table.")
        applied = _applied(self._series()[0][0])
        image_errors = NO_TRUE_IMAGE if self._body_moves else ", ".join(self._image_errors())
        return [*lines, "", f"Correction applied: {applied}", f"Error against the true image: {image_errors}"]

    def result(self, when: str) -> Result | None:
        """The image "before" or "after" the correction, if the server has sent that series."""
        by_when = dict(zip(("after", "before"), self._series(), strict=False))
        if when not in by_when:
            return None
        images = by_when[when]
        pixels = np.concatenate([image.data[0] for image in images]).squeeze()
        error = None
        if pixels.shape == self._scan.shape and not self._body_moves:
            error = relative_error(pixels, self._scan.truth(self._scan.frames - 1, self._scan.slices // 2))
        return Result(abs(pixels), error, _applied(images[0]))

    def _series(self) -> list[list[Image]]:
        """The images [series][slice]."""
        return [[slices[z] for z in sorted(slices)] for _, slices in sorted(self._last_images.items())]

    def _image_errors(self) -> list[str]:
        """Describe the relative error before and after correction."""
        results = {when: self.result(when) for when in ("before", "after")}
        return [f"{result.error:.1%} {when}" for when, result in results.items() if result and result.error is not None]

    def _true_errors(self) -> dict[str, tuple[str, float]]:
        """Return each error's label and its value in the last frame, by the name of its image attribute."""
        scan = self._scan
        last_frame = scan.frames - 1
        delay = scan.errors.delay_at(scan.progress(last_frame))
        if isinstance(scan, PathScan) and self._has_system:
            delay = _closest_delay(scan, last_frame)
        terms = ("xx", "yy", "zz", "xy", "xz", "yz") if self._is_volume else ("xx", "yy", "xy")
        errors = {f"delay_{term}": (f"delay {term} (samples)", getattr(delay, term)) for term in terms}
        if not isinstance(scan, PathScan):  # one phase for each readout describes only plain spokes and EPI lines
            for axis, phase in zip("xy", scan.errors.phase, strict=True):
                errors[f"phase_{axis}"] = (f"eddy phase {axis} (rad)", phase)
        if isinstance(scan, EpiScan):  # no EPI line travels along y, and a shift along y goes into the phase maps
            del errors["delay_yy"], errors["delay_xy"], errors["phase_y"]
        return errors


def _applied(image: Image) -> str:
    return ", ".join(read_attributes(image.attributes).get("tmussels_applied", ["unknown"]))


def _three_decimals(value: float) -> str:
    return f"{round(value, 3) + 0.0:.3f}"  # adding 0.0 turns -0.0 into 0.0


def _closest_delay(scan: PathScan, frame: int) -> Delay:
    """Fit true k - nominal k = D dk/dn by least squares in the inner third of k-space. D is symmetrised, in samples."""
    subset = replace(scan, spokes=min(scan.n_readouts, 500), arms=scan.arms or scan.n_readouts)
    k = subset.k(frame)
    is_inner = np.linalg.norm(k, axis=-1) < scan.matrix / 6
    velocity = np.gradient(k, axis=1)[is_inner]
    shift = (subset.true_k(frame) - k)[is_inner]
    fitted = np.linalg.lstsq(velocity, shift, rcond=None)[0]
    symmetric = np.pad((fitted + fitted.T) / 2, (0, 3 - len(fitted)))  # [3, 3]
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = symmetric.tolist()
    return Delay(xx, yy, xy, zz, xz, yz)


def relative_error(image: Array, truth: Array) -> float:
    """The normalised root-mean-square error between two magnitudes [[z,] y, x], at the best scale."""
    found = abs(image).astype(float)
    true = abs(truth).astype(float)
    scale = np.vdot(found, true) / (np.vdot(found, found) or 1)
    return float(np.linalg.norm(scale * found - true) / np.linalg.norm(true))
