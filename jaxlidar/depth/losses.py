"""Map consistency losses: functions of the sample covariance Q of a neighbourhood (Eq. 6)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxlidar.geometry.eigen import eigh3
from jaxlidar.geometry.shapes import check_shapes

Loss = Callable[[Array], Array]


def min_eigenvalue_loss(covariances: Float[Array, "*n 3 3"]) -> Float[Array, "*n"]:
    """Eq. 7: the variance across the surface."""
    check_shapes(covariances=(covariances, "*n 3 3"))
    return eigh3(covariances)[0][..., 0]


def trace_loss(covariances: Float[Array, "*n 3 3"]) -> Float[Array, "*n"]:
    """Eq. 8: the variance in all directions. It also rewards shrinking the map."""
    check_shapes(covariances=(covariances, "*n 3 3"))
    return jnp.trace(covariances, axis1=-2, axis2=-1)


def normalized_eigenvalue_loss(covariances: Float[Array, "*n 3 3"]) -> Float[Array, "*n"]:
    """Eq. 7 over Eq. 8: not in the paper, but the default of the authors' code."""
    return min_eigenvalue_loss(covariances) / jnp.maximum(trace_loss(covariances), 1e-9)


LOSSES: dict[str, Loss] = {
    "normalized_eigenvalue": normalized_eigenvalue_loss,
    "min_eigenvalue": min_eigenvalue_loss,
    "trace": trace_loss,
}


def sample_covariances(
    moments: Float[Array, "m 4 4"], owners: Array, count: int
) -> Float[Array, "count 3 3"]:
    """Q of each owner, from its parts' sums of (1, x)(1, x)^T. An owner of `count` is nobody."""
    total = jax.ops.segment_sum(moments, owners, count)
    points, sums = total[:, :1, :1], total[:, 0, 1:]
    scatter = total[:, 1:, 1:] - sums[:, :, None] * sums[:, None, :] / jnp.maximum(points, 1e-9)
    return scatter / jnp.maximum(points - 1, 1e-9) * (points > 1)
