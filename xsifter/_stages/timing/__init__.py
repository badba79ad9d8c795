"""The timing analysis: transients, dips, periods, variability and light curves."""
