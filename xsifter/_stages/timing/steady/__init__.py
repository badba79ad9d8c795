"""The null hypothesis of the timing searches: when the photons of a steady sky would arrive."""
