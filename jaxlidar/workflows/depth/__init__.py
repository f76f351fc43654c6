"""Depth correction on the host; `calibration` is the entry."""
