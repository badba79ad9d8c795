"""The timing of each catalogued source: its variability, dips, periods and light curves."""
