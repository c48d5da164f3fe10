"""Where samples lie: units, schemes of angles, and the order of spokes."""
