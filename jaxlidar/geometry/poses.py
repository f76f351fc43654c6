"""Rigid poses as 4x4 matrices, and their twists: translation first, then rotation."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxlidar.geometry.shapes import check_shapes
from jaxlidar.geometry.vectors import dot, matmul

_SMALL = 0.01  # squared angle below which float32 needs the series


def make_pose(
    rotation: Float[Array, "*n 3 3"], translation: Float[Array, "*n 3"]
) -> Float[Array, "*n 4 4"]:
    """The pose that rotates, then translates."""
    top = jnp.concatenate([rotation, translation[..., None]], axis=-1)
    bottom = jnp.broadcast_to(jnp.eye(4, dtype=top.dtype)[3], (*top.shape[:-2], 1, 4))
    return jnp.concatenate([top, bottom], axis=-2)


def rotate(pose: Float[Array, "*n 4 4"], vectors: Float[Array, "*n 3"]) -> Float[Array, "*n 3"]:
    """Directions in the pose's target frame. Leading axes broadcast."""
    check_shapes(vectors=(vectors[..., :3], "*n 3"))  # further columns are ignored
    return sum((pose[..., :3, i] * vectors[..., i, None] for i in range(3)), jnp.zeros(()))


def transform(pose: Float[Array, "*n 4 4"], points: Float[Array, "*n 3"]) -> Float[Array, "*n 3"]:
    """Points in the pose's target frame. Leading axes broadcast."""
    check_shapes(pose=(pose, "*n rows 4"), points=(points[..., :3], "*m 3"))
    return rotate(pose, points) + pose[..., :3, 3]


def compose(
    c_from_b: Float[Array, "*n 4 4"], b_from_a: Float[Array, "*n 4 4"]
) -> Float[Array, "*n 4 4"]:
    """c_from_a."""
    check_shapes(c_from_b=(c_from_b, "*n rows k"), b_from_a=(b_from_a, "*m k columns"))
    return matmul(c_from_b, b_from_a)


def invert(pose: Float[Array, "*n 4 4"]) -> Float[Array, "*n 4 4"]:
    """source_from_target."""
    check_shapes(pose=(pose, "*n rows 4"))
    rotation = jnp.swapaxes(pose[..., :3, :3], -1, -2)
    return make_pose(rotation, -rotate(rotation, pose[..., :3, 3]))


def orthonormalize(pose: Float[Array, "*n 4 4"]) -> Float[Array, "*n 4 4"]:
    """Removes the rounding that a chain of products leaves in a rotation (one Newton step)."""
    check_shapes(pose=(pose, "*n rows 4"))
    rotation = pose[..., :3, :3]
    gram = matmul(jnp.swapaxes(rotation, -1, -2), rotation)
    return make_pose(matmul(rotation, 1.5 * jnp.eye(3) - 0.5 * gram), pose[..., :3, 3])


def exp(twist: Float[Array, "*n 6"]) -> Float[Array, "*n 4 4"]:
    """The pose reached by moving with a constant twist for unit time."""
    check_shapes(twist=(twist, "*n 6"))
    velocity, omega = twist[..., :3], twist[..., 3:]
    _, b, c = (k[..., None] for k in _coefficients(dot(omega, omega)))
    turned = jnp.cross(omega, velocity)
    return make_pose(rotation_matrix(omega), velocity + b * turned + c * jnp.cross(omega, turned))


def about(pivot: Float[Array, " 3"], twist: Float[Array, " 6"]) -> Float[Array, "4 4"]:
    """The motion of a twist that rotates about `pivot`."""
    step = exp(twist)
    return step.at[:3, 3].add(pivot - rotate(step, pivot))


def rotation_matrix(omega: Float[Array, "*n 3"]) -> Float[Array, "*n 3 3"]:
    """Of a rotation vector, by Rodrigues' formula."""
    squared = dot(omega, omega)
    a, b, _ = (k[..., None, None] for k in _coefficients(squared))
    skew = jnp.cross(jnp.eye(3), omega[..., None, :])
    twice = omega[..., :, None] * omega[..., None, :] - squared[..., None, None] * jnp.eye(3)
    return jnp.eye(3) + a * skew + b * twice


def log(pose: Float[Array, "*n 4 4"]) -> Float[Array, "*n 6"]:
    """The twist whose `exp` is `pose`, with a rotation of at most half a turn."""
    check_shapes(pose=(pose, "*n rows 4"))
    omega, translation = rotation_vector(pose[..., :3, :3]), pose[..., :3, 3]
    squared = dot(omega, omega)
    a, b, _ = _coefficients(squared)
    k = jnp.where(
        squared < _SMALL, 1 / 12 + squared / 720, (1 - a / (2 * b)) / jnp.maximum(squared, _SMALL)
    )
    turned = jnp.cross(omega, translation)
    velocity = translation - 0.5 * turned + k[..., None] * jnp.cross(omega, turned)
    return jnp.concatenate([velocity, omega], axis=-1)


def _coefficients(squared: Array) -> tuple[Array, Array, Array]:
    """sin t / t, (1 - cos t) / t^2 and (t - sin t) / t^3, from t^2."""
    small = squared < _SMALL
    t = jnp.sqrt(jnp.where(small, 1.0, squared))
    return (
        jnp.where(small, 1 - squared / 6 + squared**2 / 120, jnp.sin(t) / t),
        jnp.where(small, 1 / 2 - squared / 24 + squared**2 / 720, 2 * (jnp.sin(t / 2) / t) ** 2),
        jnp.where(small, 1 / 6 - squared / 120, (t - jnp.sin(t)) / t**3),
    )


def rotation_vector(r: Float[Array, "*n 3 3"]) -> Float[Array, "*n 3"]:
    """By way of the quaternion q, read from the best conditioned row of 4 q q^T."""
    trace = jnp.trace(r, axis1=-2, axis2=-1)[..., None]
    skew = r - jnp.swapaxes(r, -1, -2)
    axis = jnp.stack([skew[..., 2, 1], skew[..., 0, 2], skew[..., 1, 0]], axis=-1)
    block = r + jnp.swapaxes(r, -1, -2) + (1 - trace)[..., None] * jnp.eye(3)
    outer = jnp.concatenate(
        [
            jnp.concatenate([block, axis[..., None]], axis=-1),
            jnp.concatenate([axis, 1 + trace], axis=-1)[..., None, :],
        ],
        axis=-2,
    )
    best = jnp.argmax(jnp.diagonal(outer, axis1=-2, axis2=-1), axis=-1)
    q = jnp.take_along_axis(outer, best[..., None, None], axis=-2)[..., 0, :]
    q = jnp.where(q[..., 3:] < 0, -q, q)
    vector, w = q[..., :3], q[..., 3]
    squared = dot(vector, vector)
    small = squared < 1e-6
    length = jnp.sqrt(jnp.where(small, 1.0, squared))
    scale = jnp.where(small, 2 / jnp.where(small, w, 1.0), 2 * jnp.arctan2(length, w) / length)
    return vector * scale[..., None]
