"""Eigenvalues and eigenvectors of symmetric 3x3 matrices, in closed form."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxlidar.geometry.shapes import check_shapes
from jaxlidar.geometry.vectors import UPPER, Vec, choose, matmul, stacked, stored

_GAP = 1e-5  # eigenvalues closer than this share of the largest count as repeated


@jax.custom_jvp
def eigh3(matrix: Float[Array, "*n 3 3"]) -> tuple[Float[Array, "*n 3"], Float[Array, "*n 3 3"]]:
    """Ascending eigenvalues, and unit eigenvectors as columns, like `jnp.linalg.eigh`.

    The derivative is finite everywhere. Within the eigenspace of a repeated eigenvalue, where the
    eigenvectors have no derivative, it takes them to be fixed.
    """
    check_shapes(matrix=(matrix, "*n 3 3"))
    upper = {(i, j): 0.5 * (matrix[..., i, j] + matrix[..., j, i]) for i, j in UPPER}
    scale = stored(jnp.maximum(functools.reduce(jnp.maximum, map(abs, upper.values())), 1e-30))
    upper = {at: entry / scale for at, entry in upper.items()}
    rows = [Vec(*(upper[min(i, j), max(i, j)] for j in range(3))) for i in range(3)]

    def times(v: Vec) -> Vec:
        return Vec(*(row.dot(v) for row in rows))

    # Only the eigenvalue farthest from the others is well conditioned as a root of the cubic.
    # The other two come from one Jacobi rotation in the plane across its eigenvector.
    lone, is_largest = _lone_eigenvector(rows)
    zero = jnp.zeros_like(scale)
    u = choose(jnp.abs(lone.x) < 0.7, Vec(zero, lone.z, -lone.y), Vec(-lone.z, zero, lone.x))
    u = stored(u.unit())
    v = lone.cross(u)
    gap, mixed = stored((u.dot(times(u)) - v.dot(times(v)), 2 * u.dot(times(v))))
    far = jnp.abs(gap) + jnp.sqrt(gap**2 + mixed**2) + 1e-15
    tangent = mixed / far
    high = stored(choose(gap >= 0, u + v * tangent, u * tangent + v).unit())
    low = lone.cross(high)
    vectors = stored(choose(is_largest, (low, high, lone), (lone, low, high)))
    first, second, third = stored([w.dot(times(w)) * scale for w in vectors])
    second = jnp.maximum(first, second)  # rounding must not undo the order
    entries = stacked(*(vector[axis] for axis in range(3) for vector in vectors))
    return stacked(first, second, jnp.maximum(second, third)), entries.reshape(matrix.shape)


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


def _lone_eigenvector(rows: list[Vec]) -> tuple[Vec, Array]:
    """The eigenvector of the most isolated eigenvalue, and whether that is the largest."""
    rows = stored(_less_diagonal(rows, (rows[0].x + rows[1].y + rows[2].z) / 3))
    share = jax.lax.rsqrt(sum(row.dot(row) for row in rows) / 6 + 1e-30)
    a, b, c = rows = [row * share for row in rows]
    # Stored, since copies that round differently could disagree on which branch was taken.
    det = stored(a.dot(b.cross(c)))
    size = jnp.minimum(jnp.abs(det), 2.0)
    root = 1.735 + 0.135 * size  # Newton's method for root^3 - 3 root = size, from near its answer
    for _ in range(2):
        root = (2 * root**3 + size) / (3 * root**2 - 3)
    a, b, c = _less_diagonal(rows, jnp.where(det >= 0, root, -root))
    best, *others = a.cross(b), a.cross(c), b.cross(c)
    for other in others:
        best = choose(stored(other.dot(other) - best.dot(best)) > 0, other, best)
    return stored(stored(best).unit()), det >= 0


def _less_diagonal(rows: list[Vec], amount: Array) -> list[Vec]:
    a, b, c = rows
    return [a._replace(x=a.x - amount), b._replace(y=b.y - amount), c._replace(z=c.z - amount)]
