"""What two Risley prisms do to a beam.

A beam is the complex number w = (angle off the axis) exp(i atan2(z, y)), in a frame whose x is the
axis. With the prisms at angles t1 and t2, w = sum_k a_k exp(i (m_k t1 + n_k t2)).
"""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# (m, n): each prism alone, then the cross terms that refraction adds.
ORDERS = np.array([(1, 0), (0, 1), (2, -1), (-1, 2), (3, -2), (-2, 3)])


def rose(a: float | Array, k: float | Array, theta: Float[Array, "*n"]) -> Float[Array, "*n 2"]:
    """Eqs. 2 and 3: the rose r = a cos(k theta). It is two equal prisms with no cross terms."""
    return (a * jnp.cos(k * theta))[..., None] * jnp.stack([jnp.cos(theta), jnp.sin(theta)], -1)


def terms(first: Any, second: Any, xp: ModuleType = jnp) -> Any:
    """(..., 6) the unit phasors that the amplitudes multiply; `xp` may be NumPy."""
    return xp.exp(1j * (first[..., None] * ORDERS[:, 0] + second[..., None] * ORDERS[:, 1]))


def beams(rays: Any, axis: Any, xp: ModuleType = jnp) -> Any:
    """w of unit rays, about an axis given as (azimuth, elevation)."""
    (ca, ce), (sa, se), (x, y, z) = xp.cos(axis), xp.sin(axis), rays.T
    level = ca * x + sa * y
    along, left, up = ce * level + se * z, ca * y - sa * x, ce * z - se * level
    across = xp.sqrt(left**2 + up**2 + 1e-12)
    return xp.arctan2(across, along) / across * (left + 1j * up)
