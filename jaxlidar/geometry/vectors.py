"""Vector arithmetic that is exact to float32 on every device and has a gradient at zero."""

import functools
from collections.abc import Callable
from typing import NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Fields = TypeVar("Fields")  # any tree of arrays
Arguments = ParamSpec("Arguments")

TINY = 1e-18  # a squared length below which a vector counts as zero
UPPER = ((0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2))  # triangle of a symmetric 3x3 matrix
SQUARE = (0, 1, 2, 1, 3, 4, 2, 4, 5)  # where each of its nine entries is in that triangle


class Vec(NamedTuple):
    """A field of 3D vectors, one array for each component."""

    x: Array
    y: Array
    z: Array

    def __add__(self, other: "Vec") -> "Vec":  # type: ignore[override]
        return Vec(self.x + other.x, self.y + other.y, self.z + other.z)

    def __sub__(self, other: "Vec") -> "Vec":
        return Vec(self.x - other.x, self.y - other.y, self.z - other.z)

    def __mul__(self, scale: Array | float) -> "Vec":  # type: ignore[override]
        return Vec(self.x * scale, self.y * scale, self.z * scale)

    @classmethod
    def of(cls, vectors: Float[Array, "*n 3"]) -> "Vec":
        """The components of an array of vectors."""
        return cls(vectors[..., 0], vectors[..., 1], vectors[..., 2])

    def dot(self, other: "Vec") -> Array:
        """Dot products."""
        return self.x * other.x + self.y * other.y + self.z * other.z

    def cross(self, other: "Vec") -> "Vec":
        """Cross products."""
        (a, b, c), (x, y, z) = self, other
        return Vec(b * z - c * y, c * x - a * z, a * y - b * x)

    def unit(self) -> "Vec":
        """Scaled to length one; zero stays zero."""
        return self * inverse_length(self.dot(self))


def choose(condition: Array, a: Fields, b: Fields) -> Fields:
    """`a` where `condition` holds, and else `b`, for trees of fields."""
    return jax.tree.map(lambda i, j: jnp.where(condition, i, j), a, b)


def matmul(a: Array, b: Array) -> Array:
    """a @ b without the rounding to TF32 or bfloat16 that accelerators apply by default."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def congruent(jacobian: Array, covariance: Array) -> Array:
    """The covariance of `jacobian @ x`."""
    return matmul(jacobian, matmul(covariance, jacobian.T))


def dot(a: Float[Array, "*n 3"], b: Float[Array, "*n 3"]) -> Float[Array, "*n"]:
    """Dot products along the last axis."""
    # Written out, because XLA fuses this with its neighbours and does not fuse a reduction.
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1] + a[..., 2] * b[..., 2]


def stacked(*fields: Float[Array, "*n"]) -> Float[Array, "*n k"]:
    """`jnp.stack` on a last axis, as selections: a CPU vectorizes those, and no concatenation."""
    result = fields[0][..., None]
    for index, field in enumerate(fields[1:], 1):
        result = jnp.where(jnp.arange(len(fields)) == index, field[..., None], result)
    return result


def safe_sqrt(squared: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Square root that is zero, with zero gradient, at and below zero."""
    return jnp.where(squared > TINY, jnp.sqrt(jnp.maximum(squared, TINY)), 0.0)


def safe_norm(vectors: Float[Array, "*n 3"]) -> Float[Array, "*n"]:
    """Euclidean length."""
    return safe_sqrt(dot(vectors, vectors))


def inverse_length(squared: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """1 / length from a squared length, and zero for a zero vector."""
    return jnp.where(squared > TINY, jax.lax.rsqrt(jnp.maximum(squared, TINY)), 0.0)


def unit(vectors: Float[Array, "*n 3"]) -> Float[Array, "*n 3"]:
    """Vectors scaled to length one; zero stays zero."""
    return vectors * inverse_length(dot(vectors, vectors))[..., None]


def stored(fields: Fields) -> Fields:
    """The same finite fields, computed once.

    XLA's CPU compiler copies cheap arithmetic into everything that reads it, which multiplies the
    work of stacked stencils. It never copies a division, and it ignores `optimization_barrier`.
    Other devices get the fields as they are.
    """
    if jax.default_backend() != "cpu":
        return fields
    return jax.tree.map(_divided_by_one, fields)


def stores_result(function: Callable[Arguments, Fields]) -> Callable[Arguments, Fields]:
    """`stored` as a decorator, which keeps it out of an equation's lines."""

    @functools.wraps(function)
    def storing(*args: Arguments.args, **keywords: Arguments.kwargs) -> Fields:
        return stored(function(*args, **keywords))

    return storing


def _divided_by_one(field: Array) -> Array:
    return field / (1 + 0 * jax.lax.stop_gradient(field))
