"""T-MUSSELS, the low-rank correction of the paper."""
