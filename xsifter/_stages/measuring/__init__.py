"""Positions, counts, fluxes, flags, limits, epochs and maps."""
