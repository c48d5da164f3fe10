"""The stages of the GIRF's fit, from coarse images to fine ones. fitters.py says in which order they run."""

from functools import partial

from tmussels.engine.estimators.girf.gauss_newton import Stage
from tmussels.engine.estimators.girf.subspace import COMMON_DELAY, DELAYS

# A volume is fitted where the noise is slight. A high misfit there, as in any fit of delays alone, is the patient's.
_CoarseStage = partial(Stage, n_independent=1500.0, is_all_texture=True)
_FineStage = partial(Stage, allows_affine=True, allows_fat=True)
_AlignedStage = partial(Stage, n_independent=800.0)  # the texture is about half of the misfit here

# By the number of axes. Delays come first, or other filters would take their place.
# A volume is fitted at so coarse a scale that its edges bias the fit more, so its variance is inflated more.
STAGES = {
    2: (
        Stage(0.25, DELAYS, inflation=0.3, floor=0.25, n_rounds=6, n_steps=3),
        Stage(0.35, (4, 2, 1), inflation=0.5, floor=0.25, n_rounds=2, n_steps=4),
        Stage(0.6, (7, 3, 2), inflation=1, floor=0.25, n_rounds=1, n_steps=4),
        _FineStage(1, (14, 6, 3), inflation=0.5, floor=0.025, n_rounds=2, n_steps=6),
    ),
    3: (
        _CoarseStage(0.6, DELAYS, inflation=0.3, floor=0.25, n_rounds=4, n_steps=3),
        _CoarseStage(0.7, (3, 1, 1), inflation=3, floor=0.25, n_rounds=2, n_steps=4),
        _CoarseStage(1, (6, 2, 2), inflation=5, floor=0.15, n_rounds=1, n_steps=6),
    ),
}
# Several coils unfold the aliasing of one, so this stage can weigh the outer k-space, and finer shapes in time.
SENSE_STAGE = _FineStage(1, (24, 8, 3), inflation=0.5, floor=0.025, n_rounds=1, n_steps=10, taper=1.0)
COMMON_DELAY_STAGES = (
    _CoarseStage(0.6, COMMON_DELAY, inflation=0.3, floor=0.25, n_rounds=5, n_steps=3),
    _CoarseStage(1, COMMON_DELAY, inflation=0.3, floor=0.25, n_rounds=2, n_steps=4),
)
# A soft body shows little of a difference between the axes, and a higher inflation would leave it to the prior.
AXIS_DELAY_STAGES = (_CoarseStage(1, DELAYS, inflation=0.1, floor=0.25, n_rounds=3, n_steps=4),)
ALIGNED_SCORE_TEST = _AlignedStage(0.5, (3, 2, 2), inflation=0.1, floor=0.1, n_rounds=1, n_steps=1)
ALIGNED_STAGES = (
    _AlignedStage(0.6, (6, 6, 4), inflation=0.1, floor=0.1, n_rounds=2, n_steps=4, allows_fat=True),
    _AlignedStage(1, (12, 12, 6), inflation=0.5, floor=0.08, n_rounds=3, n_steps=5, taper=1.0, allows_fat=True),
)
