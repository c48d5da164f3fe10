"""Rigid movement of the body during one frame of spokes, in a plane or a volume. Read the modules in this order:

1. `spokes` selects the samples that the other modules look at.
2. `score_test` tells in milliseconds whether a fit is worth its time. In linear order, `jumps` can only warn.
3. `runs` finds runs of readouts that no pose explains.
4. `delay` fits the gradients' delay under given poses.
5. `pose_fit` fits poses, delay and coil images in turn, with the prior in time of `total_variation`.
6. `estimator` keeps or drops the result, and applies it.

A fit is tried if small poses explain `estimator.SHARE_TO_FIT` of what changes with time, or if a run is spoilt. Poses
are kept if they remove `search.LEAST_EFFECT` of the held-out spokes' error. A heart, or an organ that slides under a
still wall, does not reach that.

A frame with poses has a delay matrix and a first-order phase, but no phase maps and no errors of single spokes. A pose
that lies very far from the rest may not be found. Its readouts are then left out, or the frame gets a warning.
"""
