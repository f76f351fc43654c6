"""The geometric core: poses, 3x3 eigen-solve, voxel maps and ICP, as pure JAX functions."""

from jaxlidar.geometry.eigen import eigh3
from jaxlidar.geometry.pairs.alignment import register_surfaces
from jaxlidar.geometry.poses import compose, exp, invert, log, orthonormalize, rotate, transform
from jaxlidar.geometry.registration import IcpResult, icp
from jaxlidar.geometry.surfaces import Surface
from jaxlidar.geometry.voxel_map import VoxelMap
from jaxlidar.geometry.voxel_map import add as add_points
from jaxlidar.geometry.voxel_map import empty as empty_voxel_map
from jaxlidar.geometry.voxel_map import moments as voxel_moments

__all__ = [
    "IcpResult",
    "Surface",
    "VoxelMap",
    "add_points",
    "compose",
    "eigh3",
    "empty_voxel_map",
    "exp",
    "icp",
    "invert",
    "log",
    "orthonormalize",
    "register_surfaces",
    "rotate",
    "transform",
    "voxel_moments",
]
