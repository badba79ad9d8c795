"""Bursts and flares anywhere in the field, and fixed sub-exposures."""
