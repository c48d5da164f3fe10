"""T-MUSSELS: Mani, Magnotta and Jacob, A General Algorithm for Compensation of Trajectory Errors, arXiv:1802.01012.

Spokes of similar angle are shifted alike, and a shift in k-space is a smooth phase in the image. So the spokes are cut
into N sectors, and sector j gets an image of its own, I_j = m * P_j, with a smooth phase map P_j. Since
I_i * P_j = I_j * P_i, short filters annihilate the spectra in pairs, and their block-Hankel matrix has low rank:

    minimise  sum over j of |A_j I_j - y_j|^2  +  lambda * rank penalty of [H(I_1) ... H(I_N)]

A_j is the NUFFT of sector j after the coil maps. No model of the error is assumed, so any smooth phase is covered.

Read `sectors.py` (the cut), `hankel.py` (the penalty), `lowrank.py` (the solver) and `estimator.py` (the whole).
"""
