"""Fields that act along the readout: off-resonance, from a given map, from echoes or blind, and concomitant fields."""
