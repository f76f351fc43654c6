"""A point's distance from its patch's plane, and its derivatives by everything that is fitted."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxlidar.depth.beams import Beams, beam_errors, between_cones, raised
from jaxlidar.depth.models import Model, incidence_angles, linearized
from jaxlidar.geometry.vectors import dot, safe_norm, stacked, stored, unit

_LEAST_COSINE = 0.03  # of the incidence; a flatter ray meets its plane anywhere


class Residuals(NamedTuple):
    """One row of the least-squares problem for each point.

    Attributes:
      values: the distance of the corrected point from the plane.
      by_plane: derivatives by the plane's offset and its two tilts.
      by_pose: by the scan's correction (t, axis-angle).
      by_curve: along each direction of the bias model's weights.
      by_beam: by the elevation and range offset at the point.
      lower: the cone below the point.
      share: of those offsets that comes from the cone above.
      valid: the ray meets the plane, clear of the voxel's sides.
    """

    values: Float[Array, " n"]
    by_plane: Float[Array, "n 3"]
    by_pose: Float[Array, "n 6"]
    by_curve: Float[Array, "n k"]
    by_beam: Float[Array, "n 2"]
    lower: Int[Array, " n"]
    share: Float[Array, " n"]
    valid: Bool[Array, " n"]


def residuals(
    measured: Float[Array, "n 3"],
    deskewed: Float[Array, "n 3"],
    planes: Float[Array, "n 4 3"],
    voxels: Float[Array, "n 4 3"],
    margin: float | Array,
    beams: Beams,
    params: Any,
    directions: Float[Array, "weights k"],
    model: Model,
) -> Residuals:
    """Linearises at `beams` and `params`. All vectors are in each point's sensor frame.

    The model sees a point as it was `measured`, so the motion within the sweep stays out of it.
    `planes` has each point's patch: its mean, its normal, and two directions within it.
    `voxels` has the centre of its voxel, and that voxel's axes over half its side.

    Derivatives are taken where the ray meets the plane, and not at the noisy point. A fit could
    otherwise lower the loss by shrinking the noise, as a map that is squashed flat does. For the same
    reason that place must be `margin` along the ray from the voxel's sides: nearer to them, a
    point's noise decides whether it is in the patch, which tilts the plane towards the sensor.
    """
    means, normals, first, second = (planes[:, k] for k in range(4))
    rays = stored(unit(measured))
    cosines, angles = stored((dot(rays, normals), incidence_angles(rays, normals)))
    valid = jnp.abs(cosines) > _LEAST_COSINE
    points = stored(deskewed - beam_errors(beams, measured))
    off = dot(normals, points - means)
    beyond = stored(jnp.where(valid, off, 0.0) / jnp.where(valid, cosines, 1.0))
    depths, feet = stored((safe_norm(measured) - beyond, points - beyond[:, None] * rays))
    valid &= jnp.abs(beyond) < 0.5 * depths
    for axis in (voxels[:, k] for k in (1, 2, 3)):
        valid &= jnp.abs(dot(axis, feet - voxels[:, 0])) + margin * jnp.abs(dot(axis, rays)) < 1
    depths = jnp.where(valid, depths, 1.0)
    bias, slopes = linearized(model, params, depths, angles, directions)
    lower, share = between_cones(beams, measured)
    return Residuals(
        values=off - bias * cosines,
        by_plane=stacked(jnp.ones_like(off), dot(first, feet - means), dot(second, feet - means)),
        by_pose=jnp.concatenate([normals, jnp.cross(feet, normals)], axis=1),
        by_curve=-slopes * cosines[:, None],
        by_beam=-stacked(depths * dot(normals, raised(rays)), cosines),
        lower=lower,
        share=share,
        valid=valid,
    )
