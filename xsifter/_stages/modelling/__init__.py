"""The counts that each visit expects from the steady sky: background, sources, wings and streaks.

A source belongs to the sky; exposure, area, PSF and background to a visit.
"""
