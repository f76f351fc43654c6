"""The sweep's model without an IMU: white noise on jerk, and an acceleration that fades (Singer 1970).

Time is in units of phase.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxlidar.geometry import poses
from jaxlidar.geometry.vectors import congruent, matmul
from jaxlidar.slam.continuous import deskewing, kalman
from jaxlidar.slam.continuous.kalman import MEASURED, Belief, Forecast, Moved

_FADING = 5.0  # the acceleration's time constant
_LONGEST = 10.0  # the noise stops growing after this time; it has long left all to the scan
_LEAST_JERK = (1e-3, 3e-4)  # metres and radians
_FIRST_LOG10_SCALE = (2.0, 3.0)
# The covariance of position, velocity and half the acceleration after unit time. The diagonal is
# raised, since a sweep's best parabola is not quite its Taylor series.
_UNIT_NOISE = np.array(
    [[1 / 20, 1 / 8, 1 / 12], [1 / 8, 1 / 3, 1 / 4], [1 / 12, 1 / 4, 1 / 4]], np.float32
) * (1 + 0.05 * np.eye(3, dtype=np.float32))


def init(sweep: deskewing.SweepMotion, covariance: Float[Array, "6 6"]) -> Belief:
    """From a guess at a sweep, and the covariance of its velocity."""
    return Belief(
        mean=jnp.pad(sweep[:2].ravel(), (6, 0)),
        covariance=jnp.kron(jnp.diag(jnp.array([0.0, 1.0, 0.1])), covariance),
        log10_noise_scale=jnp.array(_FIRST_LOG10_SCALE),
    )


def forecast(belief: Belief, elapsed: Array) -> Forecast:
    """For the scan that comes `elapsed` later."""
    moved, jacobian = kalman.linearised(lambda mean: _moved(mean, elapsed), belief.mean)
    scales = jnp.minimum(elapsed, _LONGEST) ** jnp.array([2.5, 1.5, 0.5])
    in_time = _UNIT_NOISE * jnp.outer(scales, scales)
    parts = [np.diag(np.repeat(np.eye(2)[k] * _LEAST_JERK, 3) ** 2) for k in range(2)]
    return Forecast(
        moved=moved,
        carried=congruent(jacobian, belief.covariance),
        noises=jnp.stack([jnp.kron(in_time, part.astype(np.float32)) for part in parts]),
        log10_noise_scale=belief.log10_noise_scale,
    )


def _moved(mean: Array, elapsed: Array) -> Moved:
    offset, velocity, acceleration = mean[:6], mean[6:12], 2 * mean[12:MEASURED]
    lasting = -_FADING * jnp.expm1(-elapsed / _FADING)
    travel = velocity * elapsed + acceleration * _FADING * (elapsed - lasting)
    rotation = poses.rotation_matrix(travel[3:])
    rates = jnp.stack(
        [velocity + acceleration * lasting, acceleration / 2 * (1 - lasting / _FADING)]
    )
    rates = matmul(rates.reshape(4, 3), rotation).reshape(2, 6)
    return Moved(
        step=poses.compose(poses.exp(offset), poses.make_pose(rotation, travel[:3])),
        states=rates.ravel(),
        sweep=jnp.pad(rates, ((0, deskewing.DEGREE - 2), (0, 0))),
    )
