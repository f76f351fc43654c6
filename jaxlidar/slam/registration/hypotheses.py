"""The steps that tracking starts from: the motion model's own, and those of a wide search."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxlidar.geometry.eigen import eigh3
from jaxlidar.geometry.vectors import matmul
from jaxlidar.slam.motion import Prediction

PREDICTED, RELAXED, ALTERNATIVE = range(3)  # the first rows; the search's follow

# A multiple of the predicted step; yaw and two tilts in degrees; two shifts in coarse voxels.
_SEARCH = np.array(
    [(pace, 0, 0, 0, 0, 0) for pace in (0, 0.5, 2, 3, 4, 5)]
    + [(1, way * yaw, 0, 0, 0, 0) for yaw in (15, 30, 45, 60, 80, 100, 125) for way in (1, -1)]
    + [(1, yaw, tilt, 0, 0, 0) for tilt in (18, -18) for yaw in (0, 20, -20)]
    + [(1, 0, 0, tilt, 0, 0) for tilt in (18, -18)]
    + [(pace, yaw, 0, 0, 0, 0) for pace in (2.5, 4) for yaw in (20, -20, 45, -45)]
    + [
        (1, 0, 0, 0, reach * np.cos(angle), reach * np.sin(angle))
        for reach in (0.7, 1.6, 2.6)
        for angle in np.arange(6) * np.pi / 3
    ],
    np.float32,
)


def twists(
    predicted: Prediction, turns: Float[Array, "3 3"], coarse_width: Array
) -> Float[Array, "k 6"]:
    """Every hypothesis. Yaw is about the main axis of `turns`, however the sensor is mounted."""
    axes = jnp.flip(eigh3(turns)[1].T, axis=0)
    shifts = matmul(jnp.asarray(_SEARCH[:, 4:]), axes[1:]) * jnp.maximum(coarse_width, 2.0)
    offsets = jnp.hstack([shifts, matmul(jnp.radians(_SEARCH[:, 1:4]), axes)])
    own = jnp.stack([predicted.twist, predicted.twist, predicted.alternative])
    return jax.lax.concatenate([own, _SEARCH[:, :1] * predicted.twist + offsets], 0)
