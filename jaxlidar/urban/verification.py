"""Checks a placement in 3D: a short point-to-plane ICP, then the agreement of the heights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import ndimage

from jaxlidar.geometry import registration, voxel_map
from jaxlidar.geometry.eigen import eigh3
from jaxlidar.geometry.surfaces import Surface
from jaxlidar.geometry.voxel_map import VoxelMap
from jaxlidar.host_poses import planar_pose
from jaxlidar.settings import IcpSettings
from jaxlidar.urban.relief import STEP, Relief, make_relief, terrain_axes

VOXEL = 1.25  # metres; holds a dozen airborne points
ANCHORS = 1024  # survey points of each kind that are aligned

_FEW_PLANES = 0.05  # of the raised voxels; a street has 20% on walls, and a forest under 1%
_FINISH = IcpSettings(max_iterations=2, tolerance=0.004, min_information=3e-4)


class Surfels(NamedTuple):
    """Each voxel's mean and PCA normal, and whether its points are planar."""

    means: np.ndarray
    normals: np.ndarray
    planar: np.ndarray


class Features(NamedTuple):
    """A levelled cloud, on the host.

    Attributes:
      relief: of its points.
      means: (N, 3) of its voxels.
      is_raised: which of those are well above the ground.
      walls: (M, 3) those on walls.
      axes: (2, 3) along the main walls and across them; with no walls, along the terrain.
      planar_cells: (2, X, Y) the relief's cells with steep planes, and those with others.
      ceilings: (2, X, Y) the highest point within 2 m, in the cells where the survey's upright points
        and its flat ones have something to be compared with; -inf in the others.
      has_walls: whether a fair share of the raised voxels are on walls.
      is_wooded: whether hardly any of them are planar at all.
      information: the two eigenvalues, ascending, of the information on horizontal translation.
    """

    relief: Relief
    means: np.ndarray
    is_raised: np.ndarray
    walls: np.ndarray
    axes: np.ndarray
    planar_cells: np.ndarray
    ceilings: np.ndarray
    has_walls: bool
    is_wooded: bool
    information: np.ndarray


def voxel_surfels(
    points: Float[Array, "n 3"], valid: Bool[Array, " n"], capacity: int
) -> tuple[VoxelMap, Surface, tuple[Array, Array, Array]]:
    """A cloud's voxel map, its points with their voxels' normals, and the fields of its `Surfels`."""
    voxels, rows = voxel_map.add(voxel_map.empty(capacity, VOXEL), points, valid)
    held = voxel_map.moments(voxels)
    values, axes = eigh3(held.covariances)
    planar = (held.weights >= 5) & (values[:, 0] < 0.05 * values[:, 1]) & (values[:, 1] > 0.02)
    normals = jnp.take(axes[:, :, 0] * planar[:, None], rows, axis=0, fill_value=0)
    return voxels, Surface(points, normals, valid), (held.means, axes[:, :, 0], planar)


def features_of(points: np.ndarray, surfels: Surfels) -> Features:
    """From a cloud's points and surfels, with z up."""
    relief, (means, normals, planar) = make_relief(points), surfels
    is_raised = means[:, 2] > relief.at(relief.ground, means) + STEP
    vertical = np.abs(normals[:, 2])
    planar_cells = np.zeros((2, *relief.low.shape), bool)
    cells = (means[planar, :2] - relief.corner).astype(int)
    planar_cells[(vertical[planar] > 0.5).astype(int), *cells.T] = True
    planar_cells[0] = ndimage.maximum_filter(planar_cells[0], 3)
    sloped = normals[planar & (vertical < 0.95), :2]  # walls and pitched roofs
    on_walls, few = planar & is_raised & (vertical < 0.2), _FEW_PLANES * is_raised.sum()
    has_walls, ceiling = bool(on_walls.sum() >= few), ndimage.maximum_filter(relief.top, 5)
    compared = np.array([ndimage.maximum_filter(planar_cells[0], 3), planar_cells[1]])
    heading = float(np.angle(np.sum((normals[on_walls, :2] @ (1, 1j)) ** 4))) / 4
    return Features(
        relief=relief,
        means=means,
        is_raised=is_raised,
        walls=means[on_walls],
        axes=planar_pose(heading, (0, 0))[:3, :2].T if has_walls else terrain_axes(relief),
        planar_cells=planar_cells,
        ceilings=np.where(compared | (not has_walls), ceiling, -np.inf),
        has_walls=has_walls,
        is_wooded=bool(np.sum(planar & is_raised) < few),
        information=np.linalg.eigvalsh(sloped.T @ sloped),
    )


def anchors_on(cloud: Features, upright: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """Of a survey's upright and flat points in the cloud's frame, some near planes of their kind."""
    anchors = []
    for points, cells in zip((upright, flat), cloud.planar_cells, strict=True):
        points = points[cloud.relief.at(cells, points)]
        low, top = cloud.relief.span(points)
        points = points[(points[:, 2] > low - 0.5) & (points[:, 2] < top + 0.5)]
        anchors.append(_some(points))
    return np.concatenate(anchors)


def samples_on(cloud: Features, upright: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """Of the same points, some that are about the cloud, whether or not they fit it."""
    kinds = zip((upright, flat), cloud.ceilings, strict=True)
    return np.concatenate([_some(p[p[:, 2] < cloud.relief.at(top, p) + 1]) for p, top in kinds])


def _some(points: np.ndarray) -> np.ndarray:
    return points[np.linspace(0, len(points) - 1, min(len(points), ANCHORS)).astype(int)]


def align_anchors(
    anchors: Float[Array, "n 3"], valid: Bool[Array, " n"], voxels: VoxelMap
) -> Float[Array, "4 4"]:
    """The correction that puts the survey's sparse points on the cloud's dense planes."""

    # The ground fits at once, and narrows the robust kernel before the few wall points have
    # converged. Each restart widens it again.
    def restart(_: Array, pose: Array) -> Array:
        return registration.icp(anchors, valid, voxels, pose, settings=_FINISH).pose

    return jax.lax.fori_loop(0, 3, restart, jnp.eye(4))


def agreement(points: np.ndarray, is_raised: np.ndarray, survey: Relief) -> tuple[float, float]:
    """How well placed points fit the survey, from 0 to 1; and the share of them that it covers.

    A point fits if its height is within those of the survey around it. Ground fits nearly anywhere,
    so the score is the share of the raised points that fit, times that of the others.
    """
    low, top = survey.span(points)
    covered, fits = low < np.inf, (points[:, 2] > low - 0.3) & (points[:, 2] < top + 0.3)
    shares = [
        fits[part].sum() / (part.sum() + 1) for part in (covered & is_raised, covered & ~is_raised)
    ]
    return float(shares[0] * shares[1]), float(covered.mean())
