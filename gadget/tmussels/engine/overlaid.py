"""The images of a series, laid over those of its slice that were read along another trajectory."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.estimators.coregistration import Warp, outline, overlay
from tmussels.engine.operators.grid import Grid, lengths
from tmussels.engine.results import ReadoutCorrection, Result
from tmussels.engine.slices import Slice

ALIKE = 2.0  # cycles, within which readouts of one waveform start and end as far from the centre


class Overlaid:
    """Readouts of one waveform have one linear error, so those are left as they are."""

    def __init__(self, fov: Grid, shared: Slice) -> None:
        self._fov, self._slice = fov, shared
        self._warp: Warp | None = None

    def __call__(self, results: Iterable[Result], k: Array, learnt: bool) -> Iterator[Result]:
        """A frame's results, from k [readout, sample, axis]. The warp is sought in frames that were `learnt` from."""
        waveform, first = np.array([k.shape[1], *lengths(k[0, [0, -1]])]), self._slice.outlines
        is_first = not first or bool(np.abs(waveform - first[0]).max() < ALIKE)
        if learnt and first and not is_first and not self._warp:
            results = list(results)
            own = [outline(result.image) for result in results]
            if np.shape(own) == np.shape(first[1]):
                self._warp = overlay(own, first[1], self._fov.extent)
        outlines = []
        for result in results:
            outlines += [outline(result.image)] if learnt and is_first else []
            yield self._moved(result, self._warp) if self._warp else result
        if outlines:
            self._slice.outlines = waveform, outlines

    def _moved(self, result: Result, warp: Warp) -> Result:
        def corrected(unmoved: Callable[[], ReadoutCorrection]) -> Callable[[], ReadoutCorrection]:
            return lambda: warp.of_readouts(unmoved(), self._fov)

        return replace(
            result,
            image=warp.of_image(result.image, self._fov),
            diagnostics=replace(result.diagnostics, applied=(*result.diagnostics.applied, "overlay")),
            corrected=result.corrected and corrected(result.corrected),
        )
