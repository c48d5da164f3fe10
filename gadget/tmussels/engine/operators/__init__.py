"""The signal equation: pixel grids, Fourier transforms, density weights and phase terms."""
