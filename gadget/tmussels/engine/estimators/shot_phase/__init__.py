"""A smooth phase for each shot: the paper's model with segments cut in time (MUSSELS; Mani et al., MRM 2017).

It needs several coils and a frame in a plane that borrows no readouts. The stages are:

1. `grouping` finds the shots. Spokes and spirals that agree at the centre of k-space have none, and nothing is fitted.
2. `search` finds rough phases by the low-rank solve. Under coil maps from other data, it also tries those of `starts`.
3. `joint_fit` refines the phases, the coil maps and the delays together. The phase that all shots share stays in the
   image.
4. For EPI, `interleaves` settles where the body lies, or warns.
5. `estimator` keeps the phases if they remove `search.LEAST_GAIN` of the held-out error of the correction without
   shots.

Breathing is followed in `grouping.N_BINS` bins, which leaves more error than true steps do.
"""
