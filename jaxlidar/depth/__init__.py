"""Depth correction from map consistency, as pure JAX functions.

After Agishev, Petříček and Zimmermann, "Self-Supervised Depth Correction of Lidar Measurements from
Map Consistency Loss".
"""

from jaxlidar.depth.losses import min_eigenvalue_loss, normalized_eigenvalue_loss, trace_loss
from jaxlidar.depth.models import corrected_points, incidence_angles, polynomial, scaled_polynomial
from jaxlidar.depth.neighbourhoods import Neighbourhoods, neighbourhood_loss, select_neighbourhoods
from jaxlidar.depth.optimize import Params, init, step
from jaxlidar.depth.patches import Patches, make_patches, patch_loss

__all__ = [
    "Neighbourhoods",
    "Params",
    "Patches",
    "corrected_points",
    "incidence_angles",
    "init",
    "make_patches",
    "min_eigenvalue_loss",
    "neighbourhood_loss",
    "normalized_eigenvalue_loss",
    "patch_loss",
    "polynomial",
    "scaled_polynomial",
    "select_neighbourhoods",
    "step",
    "trace_loss",
]
