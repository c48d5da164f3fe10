"""Where a real Siemens scan lies, if there is one. Its .seq and its converted .h5 lie beside it."""

from pathlib import Path

REAL_SCAN = Path(__file__).parents[3] / "shared" / "data" / "pulseq_siemens.dat"
