"""T-MUSSELS: Mani, Magnotta and Jacob, A General Algorithm for Compensation of Trajectory Errors, arXiv:1802.01012.

Spokes of similar angle are shifted alike, and a shift in k-space is a smooth phase in the image. So the spokes are cut
into N sectors, and sector j gets an image of its own, I_j = m * P_j, with a smooth phase map P_j. Since
I_i * P_j = I_j * P_i, short filters annihilate the spectra in pairs, and their block-Hankel matrix has low rank:

    minimise  sum over j of |A_j I_j - y_j|^2  +  lambda * rank penalty of [H(I_1) ... H(I_N)]

y_j holds the samples of sector j, and A_j is the coil maps followed by that sector's NUFFT.
No model of the error is assumed, so any smooth phase is covered.

The paper solves this with an augmented Lagrangian. This package uses iteratively reweighted least squares on the
centre of k-space, and keeps only the phase maps P_j. The final image is a SENSE reconstruction under those maps.

Read the modules in this order:

1. `sectors` cuts the spokes into sectors.
2. `hankel` turns the rank penalty into one small matrix for each pixel.
3. `lowrank` solves for the images I_j and extracts the phase maps. EPI and multi-shot scans use this solver too.
4. `estimator` alternates that solve with new coil maps.
"""
