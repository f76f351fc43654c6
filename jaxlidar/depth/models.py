"""Bias models: any function (params, depths, angles) -> how much too long each depth reads."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxlidar.geometry.shapes import check_shapes
from jaxlidar.geometry.vectors import dot, safe_norm, stored, stores_result, unit

Model = Callable[[Any, Array, Array], Array]

SPLINE_KNOTS = 8


def polynomial(
    weights: Float[Array, " 2"], depths: Float[Array, "*n"], angles: Float[Array, "*n"]
) -> Float[Array, "*n"]:
    """Eq. 4: w1 angle^2 + w2 angle^4, at any depth."""
    check_shapes(weights=(weights, "2"))
    return weights[0] * angles**2 + weights[1] * angles**4


def scaled_polynomial(
    weights: Float[Array, " 2"], depths: Float[Array, "*n"], angles: Float[Array, "*n"]
) -> Float[Array, "*n"]:
    """Eq. 5: the same, times the depth."""
    return depths * polynomial(weights, depths, angles)


def quartic(
    weights: Float[Array, " 1"], depths: Float[Array, "*n"], angles: Float[Array, "*n"]
) -> Float[Array, "*n"]:
    """Eq. 5 with its angle^4 term alone, which is what the authors' code fits."""
    check_shapes(weights=(weights, "1"))
    return weights[0] * depths * angles**4


def spline(
    weights: Float[Array, " 16"], depths: Float[Array, "*n"], angles: Float[Array, "*n"]
) -> Float[Array, "*n"]:
    """A free-form curve a(angle) + b(angle) depth / 10 m that is zero at normal incidence.

    a and b are quadratic B-splines in angle^3, which puts their knots where a bias grows fastest.
    """
    check_shapes(weights=(weights, str(2 * SPLINE_KNOTS)))
    place, bias = (SPLINE_KNOTS - 1) * (angles / (np.pi / 2)) ** 3, 0 * angles
    for k in range(SPLINE_KNOTS):
        bump = _bump(place - k - 0.5) - (k == 0) * _bump(place + 0.5)
        bias = bias + bump * (weights[k] + weights[SPLINE_KNOTS + k] * depths / 10)
    return bias


def _bump(x: Array) -> Array:
    outer, inner = 1.5 - abs(x), 0.5 - abs(x)  # no `jnp`, so that NumPy arrays stay on the host
    return ((outer > 0) * outer**2 - 3 * (inner > 0) * inner**2) / 2


MODELS: dict[str, Model] = {
    "polynomial": polynomial,
    "scaled_polynomial": scaled_polynomial,
    "quartic": quartic,
    "spline": spline,
}
_WEIGHTS = {"polynomial": 2, "scaled_polynomial": 2, "quartic": 1, "spline": 2 * SPLINE_KNOTS}


def zero_weights(name: str) -> np.ndarray:
    """Those at which one of `MODELS` corrects nothing."""
    return np.zeros(_WEIGHTS[name], np.float32)


def linearized(
    model: Model, params: Any, depths: Array, angles: Array, directions: Array | None = None
) -> tuple[Float[Array, "*n"], Float[Array, "*n k"]]:
    """The bias, and its slopes along the columns of `directions`, or by each flattened weight."""
    flat, unflatten = ravel_pytree(params)
    bias, slope = jax.linearize(lambda weights: model(unflatten(weights), depths, angles), flat)
    return bias, jax.vmap(slope, 1, -1)(jnp.eye(len(flat)) if directions is None else directions)


def incidence_angles(
    rays: Float[Array, "*n 3"], normals: Float[Array, "*n 3"]
) -> Float[Array, "*n"]:
    """Angle between each beam and its surface normal, in [0, pi/2] (Eq. 2); 0 with no normal."""
    check_shapes(rays=(rays, "*n 3"), normals=(normals, "*m 3"))  # they may broadcast
    along, across = jnp.abs(dot(rays, normals)), safe_norm(jnp.cross(rays, normals))
    # arccos has no gradient at normal incidence, and a CPU does not vectorize arctan2. Halving the
    # angle twice leaves a tangent under 0.42, where the series is exact to float32.
    along = jnp.where(along + across > 0, along, 1.0)
    for _ in range(2):
        along += jnp.sqrt(along**2 + across**2)
    tangent = across / along
    return 4 * tangent * sum((-(tangent**2)) ** k / (2 * k + 1) for k in range(8))


def corrected_points(
    model: Model, params: Any, points: Float[Array, "*n 3"], normals: Float[Array, "*n 3"]
) -> Float[Array, "*n 3"]:
    """Points moved along their rays by minus the bias (Eq. 3). One with a zero normal stays."""
    check_shapes(points=(points, "*n 3"), normals=(normals, "*m 3"))
    return points - biases(model, params, points, normals)[..., None] * unit(points)


@stores_result
def biases(
    model: Model, params: Any, points: Float[Array, "*n 3"], normals: Float[Array, "*n 3"]
) -> Float[Array, "*n"]:
    """The model's bias at each point; zero where the normal is."""
    known = dot(normals, normals) > 0
    depths = jnp.where(known, safe_norm(points), 1.0)  # a model need not be finite at no depth
    angles = incidence_angles(unit(points), normals)
    angles = stored(angles)
    return jnp.where(known, model(params, depths, angles), 0.0)
