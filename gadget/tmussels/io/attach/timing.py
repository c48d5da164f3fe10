"""Works out the echo times and the repetition time that a sequence plays. The scanner's protocol holds dummies."""

import numpy as np

from tmussels.io.attach.counters import PARTITION, ReadoutLabels
from tmussels.io.attach.epi_lines import EpiLineSplitter
from tmussels.io.raw.extent import KSpaceExtent
from tmussels.io.raw.pulseq.tables import unique_rows
from tmussels.mrd.messages import Array
from tmussels.subsets import scattered

_N_TIMED = 8  # images of each contrast, and readouts of each image, whose echoes are timed
_CENTRE_TOLERANCE = 0.25  # cycles per field of view, within which two readouts pass equally near to the centre
_SAME_TIME = 0.01  # relative difference between the echo times of one contrast's images
_US_PER_MS = 1000


def echo_times(adcs: Array, labels: ReadoutLabels, extent: KSpaceExtent, splitter: EpiLineSplitter) -> list[float]:
    """Return TE in ms by the contrast counter: from the excitation to the nearest approach to the centre of k-space.

    `adcs` [readout] is ADC_INFO. The list is empty if the images of one contrast differ in TE, which MRD cannot state.
    """
    contrasts = labels.counters.get("contrast", np.zeros(len(adcs), int))
    images = labels.image_numbers(PARTITION)
    distances = np.hypot(np.linalg.norm(extent.nearest, axis=1), extent.stack_kz)

    def echo_time(readouts: Array) -> float:
        central = readouts[distances[readouts] <= distances[readouts].min() + _CENTRE_TOLERANCE]
        timed = central[scattered(len(central), _N_TIMED)]
        samples = np.array([splitter.centre_sample(readout) for readout in timed])
        return float(np.mean(adcs["first_sample"][timed] + samples * adcs["dwell"][timed])) / _US_PER_MS

    times: list[float] = []
    for contrast in np.unique(contrasts[labels.imaging]):
        readouts = np.flatnonzero(labels.imaging & (contrasts == contrast))
        numbers = np.unique(images[readouts])
        found = [echo_time(readouts[images[readouts] == n]) for n in numbers[scattered(len(numbers), _N_TIMED)]]
        if np.ptp(found) > _SAME_TIME * max(found):
            return []
        times += [found[0]] * (contrast + 1 - len(times))  # A counter that is never used still takes a place.
    return times


def repetition_time(adcs: Array, labels: ReadoutLabels) -> float:
    """Return TR in ms: the usual time from one excitation of a slice to the next. It is 0 if there is only one."""
    slices = labels.counters.get("slice", np.zeros(len(adcs), int))
    imaging = np.flatnonzero(labels.imaging | (labels.partners >= 0))
    first_rows, _ = unique_rows(slices[imaging], adcs["shot"][imaging])
    shots = imaging[first_rows]  # one readout of each excitation, by slice and then by time
    intervals = np.diff(adcs["excited"][shots])
    intervals = intervals[(np.diff(slices[shots]) == 0) & (intervals > 0)]
    return float(np.median(intervals)) / _US_PER_MS if len(intervals) else 0.0
