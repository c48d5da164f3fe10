"""The phase between the forward and backward lines of an echo train.

That phase causes the Nyquist ghost of EPI. It is fitted for each slice and echo, in these stages:

1. `nyquist` gives rough values of a delay and a constant phase, from neighbouring lines and from any navigators.
2. `polynomial` fits both. The part that is linear in x is applied as a delay, so it also holds on the ramps.
3. A phase error larger by pi fits the lines equally well, and moves the image by half a field of view. `search` settles
   that by calibration lines or navigators, or else by where the body lies.
4. With several coils, `polynomial` tries a cubic in x and y, which must be significant.
5. With several coils, `search` repeats the low-rank solve while that removes `LEAST_GAIN` of the held-out lines' error.

`estimator` runs these stages once for a series, and then follows the drift of the delay and the phase.
"""
