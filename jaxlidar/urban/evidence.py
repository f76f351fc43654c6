"""The evidence for a placement in 3D: the survey's points against the cloud's, there and close by."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxlidar.geometry import surfaces
from jaxlidar.geometry.pairs import gicp
from jaxlidar.geometry.pairs.gicp import Noise
from jaxlidar.geometry.surfaces import Neighbours, Surface
from jaxlidar.geometry.vectors import Vec

# Metres between a survey's point and its match: the mean of a planar voxel, or a point of a crown.
TO_PLANES, TO_POINTS = Noise(across=0.1, along=0.8), Noise(across=0.2, along=0.35)

_SPACING = 1.5  # of the neighbours' grid, over the noise along a surface
_BLOCK = 6.0  # metres within which errors are alike: a crown, or a piece of a wall
_UNOBSERVABLE = 100.0  # metres of uncertainty
_RIVALS = np.array(  # along the main walls, across them, and a turn, all in metres
    [(r * x, r * y, 0) for r in np.linspace(1, 3, 8) for x, y in ((1, 0), (-1, 0), (0, 1), (0, -1))]
    + [(r * x, r * y, 0) for r in (0.8, 1.6) for x in (-1, 1) for y in (-1, 1)]
    + [(0, 0, turn) for turn in (-2.5, -1.5, 1.5, 2.5)]
)


class Evidence(NamedTuple):
    """How well a pose is held in place.

    Attributes:
      fit: the number of the survey's points that lie on the cloud, but for those on level planes.
      rivalry: of the poses 1 to 3 m away, the most fit that one gains for each unit that it loses.
        Over 1, that pose is the better one.
      uncertainty: the standard deviation of the points' positions, in metres.
    """

    fit: Float[Array, ""]
    rivalry: Float[Array, ""]
    uncertainty: Float[Array, ""]


def align_rough(samples: Surface, cloud: Surface) -> Float[Array, "4 4"]:
    """The correction that puts the survey's samples on a cloud that has few planes, such as crowns."""
    widths = np.repeat([3, 2, 1.5, 1], [6, 6, 8, 16])
    schedule = Noise(TO_PLANES.across * widths, TO_POINTS.along * widths)
    spacing = _SPACING * TO_POINTS.along
    target = surfaces.neighbours(cloud, (spacing, 3 * spacing))
    return gicp.refine(samples, target, jnp.eye(4), schedule)


def weigh(samples: Surface, cloud: Surface, axes: Float[Array, "2 3"], noise: Noise) -> Evidence:
    """Of the survey's samples, placed in the cloud's frame. `axes` are those of its `Features`."""
    target, up = surfaces.neighbours(cloud, (_SPACING * noise.along,)), jnp.cross(*axes)
    arms = (samples.points - surfaces.centroid(samples)) * samples.valid[:, None]
    turned = jnp.cross(up, arms) / jnp.sqrt(jnp.sum(arms**2) / (samples.valid.sum() + 1) + 1)
    here = _fits(samples, target, up, noise)

    def rivalry(step: Array) -> Array:
        points = samples.points + step[0] * axes[0] + step[1] * axes[1] + step[2] * turned
        change = _fits(samples._replace(points=points), target, up, noise) - here
        return (jnp.maximum(change, 0).sum() + 2) / (jnp.maximum(-change, 0).sum() + 2)

    covariance = gicp.covariance(samples, target, jnp.eye(4), noise, _BLOCK)
    metres = gicp.uncertainty(covariance, samples)
    return Evidence(
        fit=here.sum(),
        rivalry=jax.lax.map(rivalry, _RIVALS).max(),
        uncertainty=jnp.where(metres < _UNOBSERVABLE, metres, jnp.inf),
    )


def _fits(samples: Surface, target: Neighbours, up: Array, noise: Noise) -> Array:
    pairs = gicp.paired(samples, target)
    slope = 1 - pairs.normals.dot(Vec.of(up)) ** 2  # a level plane fits anywhere
    return samples.valid * pairs.fit(noise) * jnp.minimum(10 * slope, 1)
