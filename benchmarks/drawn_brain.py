"""A drawing of an axial, T1-weighted head, for the benchmarks whose pictures people look at."""

import numpy as np
from scipy import ndimage

from tmussels.simulator.image_body import ImageBody

SIDE = 768  # pixels, far finer than any scan of it
FOLDS = 11  # cycles per field of view in the pattern of the sulci
SCALP, SKULL, FLUID, GREY, WHITE = 0.95, 0.06, 0.15, 0.5, 0.75


def drawn_brain() -> ImageBody:
    """Scalp, skull, a folded cortex and ventricles, under a smooth phase."""
    y, x = (np.indices((SIDE, SIDE)) - SIDE // 2) / SIDE
    radius = np.hypot(x / (0.36 + 0.05 * y), y / 0.44)  # 1 at the skin

    noise = np.fft.fft2(np.random.default_rng(5).normal(size=x.shape))
    frequency = SIDE * np.fft.ifftshift(np.hypot(x, y))
    pattern = np.fft.ifft2(noise * np.exp(-(((frequency - FOLDS) / 2.5) ** 2))).real
    is_positive = pattern > 0
    sulci = is_positive & ~ndimage.binary_erosion(is_positive) & (radius > 0.58 + 0.04 * np.sin(40 * x + 30 * y))
    fissure = (abs(x) < 0.002) & (abs(y) > 0.16)
    depth = ndimage.distance_transform_edt(~(sulci | fissure | (radius > 0.84))) / SIDE

    tissues = {
        FLUID: depth < 0.003,
        GREY: (depth < 0.015) | (np.hypot((abs(x) - 0.1) / 0.03, (y + 0.03) / 0.06) < 1),
    }
    brain = np.select(list(tissues.values()), list(tissues), WHITE)
    ventricles = np.hypot((abs(x) - 0.025 - 3 * y**2) / 0.018, y / 0.13) < 1
    head = np.select([radius > 1, radius > 0.94, radius > 0.87, ventricles], [0, SCALP, SKULL, FLUID], brain)
    phase = 0.6 * np.cos(2 * np.pi * (0.3 * x + 0.5 * y) + 1)
    return ImageBody((head * np.exp(1j * phase)).astype(np.complex64)[None])
