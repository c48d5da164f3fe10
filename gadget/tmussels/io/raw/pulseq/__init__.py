"""Reads Pulseq sequences in the text formats 1.2 to 1.5 (Layton et al., MRM 77:1544, 2017).

The file is read as tables, so that no Python code runs for each block. The other readers do not serve:
pypulseq 1.5.0 knows no rotations, misreads oversampled gradients and hangs on a cut file. pypulseqpp needs NumPy 2,
and pydisseqt gives no labels.
"""
