"""Builds, checks and shows calibration stores. The command is `xsifter-calib`."""
