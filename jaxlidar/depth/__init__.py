"""Depth correction from map consistency, as pure JAX functions.

After Agishev, Petříček and Zimmermann, "Self-Supervised Depth Correction of Lidar Measurements from
Map Consistency Loss".
"""

from jaxlidar.depth.beams import Beams, beam_errors
from jaxlidar.depth.cones import find_cones
from jaxlidar.depth.losses import min_eigenvalue_loss, normalized_eigenvalue_loss, trace_loss
from jaxlidar.depth.models import (
    corrected_points,
    incidence_angles,
    polynomial,
    quartic,
    scaled_polynomial,
)
from jaxlidar.depth.neighbourhoods import Neighbourhoods, neighbourhood_loss, select_neighbourhoods
from jaxlidar.depth.optimize import Params, init, step
from jaxlidar.depth.patches import Patches, make_patches, patch_loss
from jaxlidar.depth.sensors import Features, beam_offsets

__all__ = [
    "Beams",
    "Features",
    "Neighbourhoods",
    "Params",
    "Patches",
    "beam_errors",
    "beam_offsets",
    "corrected_points",
    "find_cones",
    "incidence_angles",
    "init",
    "make_patches",
    "min_eigenvalue_loss",
    "neighbourhood_loss",
    "normalized_eigenvalue_loss",
    "patch_loss",
    "polynomial",
    "quartic",
    "scaled_polynomial",
    "select_neighbourhoods",
    "step",
    "trace_loss",
]
