"""Pose files: their tables, headers and layouts, and the calibration files that go with them."""
