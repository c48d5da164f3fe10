"""The search for shots among readouts that all reach the centre of k-space, whatever their trajectory."""

from collections.abc import Callable

import numpy as np

from tmussels.engine.acquired import Array
from tmussels.engine.errors.correction import Correction
from tmussels.engine.errors.segmented.grouping import MOST_SHOTS
from tmussels.engine.errors.segmented.shots import Shots, ShotSearch
from tmussels.engine.imaging.espirit import CoilMaps

MERGED = 1e-4  # of `Shots.excess`, above which each readout is also tried as a shot of its own


def find_shots(
    search: ShotSearch,
    offsets: Array,
    noise: Array,
    rival: tuple[Correction, CoilMaps],
    realigned: Callable[[Shots], Correction] | None = None,
) -> tuple[ShotSearch, Shots] | None:
    """The shots' phases and the search that gave them, if they predict held-out readouts better than the `rival`.

    `offsets` [shot] are their phases at the centre, and `noise` [coil] a sample's variance. `realigned` finds the
    gradients' errors again, once the shots' phases are known.
    """
    found, shots = search.fit(offsets), search.shots
    if shots.max() + 1 < len(shots) <= MOST_SHOTS and found.excess(noise) > MERGED:
        # Shots that happen to agree at the centre have passed for one.
        alone = (finer := search.but(shots=np.arange(len(shots)))).fit(offsets[shots])
        if alone.misfit < found.misfit / 3:
            search, found = finer, alone
    if realigned:
        found = (search := search.but(base=realigned(found))).refit(found)
    return (search, found) if search.beats(found, *rival) else None
