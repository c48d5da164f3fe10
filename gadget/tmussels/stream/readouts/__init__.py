"""Corrected readouts, for another reconstruction to take in place of the measured ones."""
