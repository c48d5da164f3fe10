"""Fields that act along the readout: off-resonance, from a given map, from echoes or blind, and concomitant fields.

Read the modules in this order:

1. `estimator` says which readouts are long enough, and fits the fields before and after the GIRF.
2. `search` tries the sources in turn, and keeps the first that the data confirm.
3. `autofocus` measures the blur under a trial map.
4. `given`, `echoes` and `blind` are the sources of a map, and `concomitant` adds the gradients' own fields.
5. `deblur` solves the SENSE images that check a map.
6. `tracker` shares the `fields` among a slice's series, and follows their `drift`.
"""
