"""A smooth phase for each group of readouts: the paper's low-rank correction."""
