"""The signal equation: pixel grids, Fourier transforms, phases and virtual coils."""
