"""The scan pattern of Livox sensors, and registration by it, as pure JAX functions.

After Aijazi and Checchin, "Robust 3D Point Cloud Registration Exploiting Unique LiDAR Scanning
Pattern".
"""

from jaxlidar.rosette.fit import fit_prisms
from jaxlidar.rosette.pairs import describe_scan, register_pair
from jaxlidar.rosette.prisms import rose
from jaxlidar.rosette.reference import init, step

__all__ = ["describe_scan", "fit_prisms", "init", "register_pair", "rose", "step"]
