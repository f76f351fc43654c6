"""Bias models: any function (params, depths, angles) -> how much too long each depth reads."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxlidar.geometry.vectors import dot, safe_norm, unit

Model = Callable[[Any, Array, Array], Array]


def polynomial(
    weights: Float[Array, " 2"], depths: Float[Array, "*n"], angles: Float[Array, "*n"]
) -> Float[Array, "*n"]:
    """Eq. 4: w1 angle^2 + w2 angle^4, at any depth."""
    return weights[0] * angles**2 + weights[1] * angles**4


def scaled_polynomial(
    weights: Float[Array, " 2"], depths: Float[Array, "*n"], angles: Float[Array, "*n"]
) -> Float[Array, "*n"]:
    """Eq. 5: the same, times the depth."""
    return depths * polynomial(weights, depths, angles)


MODELS: dict[str, Model] = {"polynomial": polynomial, "scaled_polynomial": scaled_polynomial}


def both_polynomials(weights: Float[Array, " 4"], depths: Array, angles: Array) -> Array:
    """The sum of the two published models, so that one set of moments can judge both."""
    return polynomial(weights[:2], depths, angles) + scaled_polynomial(weights[2:], depths, angles)


def incidence_angles(
    rays: Float[Array, "*n 3"], normals: Float[Array, "*n 3"]
) -> Float[Array, "*n"]:
    """Angle between each beam and its surface normal, in [0, pi/2] (Eq. 2); 0 with no normal."""
    along, across = jnp.abs(dot(rays, normals)), safe_norm(jnp.cross(rays, normals))
    # arccos has no gradient at normal incidence, nor arctan2 at the origin.
    return jnp.arctan2(across, jnp.where(along + across > 0, along, 1.0))


def corrected_points(
    model: Model, params: Any, points: Float[Array, "*n 3"], normals: Float[Array, "*n 3"]
) -> Float[Array, "*n 3"]:
    """Points moved along their rays by minus the bias (Eq. 3). One with a zero normal stays."""
    rays, known = unit(points), dot(normals, normals) > 0
    depths = jnp.where(known, safe_norm(points), 1.0)  # a model need not be finite at no depth
    bias = model(params, depths, incidence_angles(rays, normals))
    return points - jnp.where(known, bias, 0.0)[..., None] * rays
