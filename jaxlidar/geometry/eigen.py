"""Eigenvalues and eigenvectors of symmetric 3x3 matrices, in closed form."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxlidar.geometry.vectors import dot, matmul, stored, unit

_GAP = 1e-5  # eigenvalues closer than this share of the largest count as repeated


@jax.custom_jvp
def eigh3(matrix: Float[Array, "*n 3 3"]) -> tuple[Float[Array, "*n 3"], Float[Array, "*n 3 3"]]:
    """Ascending eigenvalues, and unit eigenvectors as columns, like `jnp.linalg.eigh`.

    The derivative is finite everywhere. Within the eigenspace of a repeated eigenvalue, where the
    eigenvectors have no derivative, it takes them to be fixed.
    """
    matrix = 0.5 * (matrix + jnp.swapaxes(matrix, -1, -2))
    scale = jnp.maximum(jnp.max(jnp.abs(matrix), axis=(-2, -1)), 1e-30)
    matrix = matrix / scale[..., None, None]

    def times(v: Array) -> Array:
        return dot(matrix, v[..., None, :])

    # Only the eigenvalue farthest from the others is well conditioned as a root of the cubic.
    # The other two come from one Jacobi rotation in the plane across its eigenvector.
    lone, is_largest = _lone_eigenvector(matrix)
    u, v = _basis_across(lone)
    uu, uv, vv = dot(u, times(u)), dot(u, times(v)), dot(v, times(v))
    angle = stored(0.5 * jnp.arctan2(2 * uv, uu - vv))[..., None]
    high = jnp.cos(angle) * u + jnp.sin(angle) * v
    low = jnp.cross(lone, high)
    pick = is_largest[..., None]
    vectors = [jnp.where(pick, a, b) for a, b in ((low, lone), (high, low), (lone, high))]
    first, second, third = (dot(w, times(w)) for w in vectors)
    second = jnp.maximum(first, second)  # rounding must not undo the order
    values = jnp.stack([first, second, jnp.maximum(second, third)], axis=-1)
    return values * scale[..., None], jnp.stack(vectors, axis=-1)


@eigh3.defjvp
def _eigh3_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    values, vectors = eigh3(primals[0])
    change = 0.5 * (tangents[0] + jnp.swapaxes(tangents[0], -1, -2))
    change = matmul(jnp.swapaxes(vectors, -1, -2), matmul(change, vectors))
    scale = jnp.maximum(jnp.max(jnp.abs(values), axis=-1), 1e-12)[..., None, None]
    # A fused multiply-add can leave rounding where a value is taken from itself.
    gaps = (values[..., None, :] - values[..., :, None]) / scale * (1 - jnp.eye(3))
    inverse_gaps = gaps / (gaps**2 + _GAP**2) / scale
    return (values, vectors), (
        jnp.diagonal(change, axis1=-2, axis2=-1),
        matmul(vectors, inverse_gaps * change),
    )


def _lone_eigenvector(matrix: Array) -> tuple[Array, Array]:
    """The eigenvector of the most isolated eigenvalue, and whether that is the largest."""
    mean = (matrix[..., 0, 0] + matrix[..., 1, 1] + matrix[..., 2, 2]) / 3
    centred = matrix - mean[..., None, None] * jnp.eye(3)
    rows = [centred[..., i, :] for i in range(3)]
    spread = jnp.sqrt(sum(dot(row, row) for row in rows) / 6 + 1e-30)[..., None]
    rows = [row / spread for row in rows]
    # Stored, since copies that round differently could disagree on which branch was taken.
    half_det = stored(dot(rows[0], jnp.cross(rows[1], rows[2])) / 2)
    root = 2 * jnp.cos(jnp.arccos(jnp.minimum(jnp.abs(half_det), 1.0)) / 3)
    root = jnp.where(half_det >= 0, root, -root)[..., None]
    a, b, c = (row - root * axis for row, axis in zip(rows, jnp.eye(3), strict=True))
    best, *others = stored([jnp.cross(a, b), jnp.cross(a, c), jnp.cross(b, c)])
    for other in others:
        gain = stored(dot(other, other) - dot(best, best))
        best = jnp.where(gain[..., None] > 0, other, best)
    return stored(unit(best)), half_det >= 0


def _basis_across(n: Array) -> tuple[Array, Array]:
    """Two unit vectors that complete `n` to a right-handed frame."""
    away = jnp.where(jnp.abs(n[..., :1]) < 0.7, jnp.eye(3)[0], jnp.eye(3)[1])
    u = unit(jnp.cross(n, away))
    return u, jnp.cross(n, u)
