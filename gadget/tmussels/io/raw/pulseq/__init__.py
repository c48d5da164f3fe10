"""Pulseq sequences in the text formats 1.2 to 1.5, read as tables so that a block costs no Python.

pypulseq 1.5.0 knows no rotations, misreads oversampled gradients and hangs on a cut file. pypulseqpp needs NumPy 2,
and pydisseqt gives no labels.
"""
