"""The one adjustment of poses and sensor, as mapping, calibration and localisation run it."""
