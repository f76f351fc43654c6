"""The sweep's model with an IMU. It also learns both biases, gravity, the mount and the clock offset."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial import polynomial

from jaxlidar.geometry import poses
from jaxlidar.geometry.vectors import congruent, matmul
from jaxlidar.slam.continuous import kalman
from jaxlidar.slam.continuous.deskewing import DEGREE
from jaxlidar.slam.continuous.kalman import MEASURED, Belief, Forecast, Moved
from jaxlidar.slam.continuous.preintegration import Preintegrated, preintegrate

_STEPS = 12  # of the integration between two scans, and over each half of a sweep
_GYRO_NOISE, _FORCE_NOISE = 5e-4, 1e-2  # the least, in rad/s and m/s² for each root of a hertz
_FIRST_LOG10_SCALE = 1.0
_GRAVITY, _GRAVITY_TOLERANCE = 9.81, 1.5  # m/s²
_UNSOUND = 1e6  # factor of the noises' variance where samples are missing or clipped


class ImuWindow(NamedTuple):
    """The IMU from a little before the last scan to a little after this one's sweep.

    Attributes:
      angular_velocity: means over even bins of time, in rad/s and the IMU's axes.
      acceleration: likewise, as specific force in m/s².
      start: of the first bin, in seconds from this scan's phase zero, if the clocks agree.
      spacing: of the bins, in seconds.
      unit: the seconds in one unit of phase and interval.
      is_sound: no samples are missing or clipped. If some are, the IMU is not relied on.
    """

    angular_velocity: Float[Array, "n 3"]
    acceleration: Float[Array, "n 3"]
    start: Float[Array, ""]
    spacing: Float[Array, ""]
    unit: Float[Array, ""]
    is_sound: Bool[Array, ""]


class ImuState(NamedTuple):
    """What the filter knows of an IMU, at a scan's phase zero.

    Attributes:
      velocity: of the IMU, in m/s and the LiDAR's axes.
      gravity: in m/s² and the LiDAR's axes; it points down.
      gyro_bias: in rad/s and the IMU's axes.
      accelerometer_bias: in m/s² and the IMU's axes.
      gyro_scale: the share by which each axis of the gyroscope reads too low.
      mount: the rotation vector of lidar_from_imu.
      lever: its translation.
      time_offset: the seconds to add to the IMU's times, as an array of one.
    """

    velocity: Float[Array, " 3"]
    gravity: Float[Array, " 3"]
    gyro_bias: Float[Array, " 3"]
    accelerometer_bias: Float[Array, " 3"]
    gyro_scale: Float[Array, " 3"]
    mount: Float[Array, " 3"]
    lever: Float[Array, " 3"]
    time_offset: Float[Array, " 1"]


# Standard deviations: at the start, and of the random walk over one second.
FIRST_SIGMAS = (0.3, 0.5, 0.01, 0.15, 0.015, 0.02, 0.15, 0.005)
_WALKS = (0.0, 2e-3, 1e-4, 2e-3, 0.0, 0.0, 0.0, 1e-4)
_DRIFT = 5e-3  # of gravity in the map, which tilts as it grows: m/s² over one metre
_SIZES = (3, 3, 3, 3, 3, 3, 3, 1)
_GRAVITY_ROWS, _GYRO_BIAS, _FORCE_BIAS = (slice(MEASURED + k, MEASURED + k + 3) for k in (3, 6, 9))

# From the sweep's poses at even steps over (-1, 1) to its polynomial, and to its best parabola.
_KNOTS = np.r_[1 : _STEPS + 1, -1 : -_STEPS - 1 : -1] / _STEPS
_TO_SWEEP, _TO_RATES = (
    np.linalg.pinv(polynomial.polyvander(_KNOTS, degree)[:, 1:]).astype(np.float32)
    for degree in (DEGREE, 2)
)


def init(first: ImuState, sigmas: tuple[float | Array, ...]) -> Belief:
    """From a guess at the first scan, and the standard deviation of each of its parts."""
    spread = [jnp.broadcast_to(sigma, size) for sigma, size in zip(sigmas, _SIZES, strict=True)]
    return Belief(
        mean=jnp.pad(jnp.concatenate(first), (MEASURED, 0)),
        covariance=jnp.diag(jnp.pad(jnp.concatenate(spread), (MEASURED, 0)) ** 2),
        log10_noise_scale=jnp.zeros(2) + _FIRST_LOG10_SCALE,
    )


def state_of(mean: Float[Array, " n"]) -> ImuState:
    """The named parts of a belief's mean."""
    ends = MEASURED + np.cumsum(_SIZES)
    return ImuState(*(mean[end - size : end] for end, size in zip(ends, _SIZES, strict=True)))


def is_plausible(belief: Belief) -> Bool[Array, ""]:
    """Whether gravity has come out at its true strength, which the filter is never told."""
    return jnp.abs(jnp.linalg.norm(state_of(belief.mean).gravity) - _GRAVITY) < _GRAVITY_TOLERANCE


def forecast(belief: Belief, elapsed: Array, reach: Array, imu: ImuWindow) -> Forecast:
    """For the scan that comes `elapsed` later, whose phases lie within `reach` of zero."""
    moved, jacobian = kalman.linearised(lambda x: _moved(x, elapsed, reach, imu), belief.mean)
    seconds, half = jnp.maximum(elapsed * imu.unit, 1e-3), reach * imu.unit

    def noise(bias: slice, density: float, axes: slice, integrals: int) -> Array:
        """White noise acts as a bias that lasts for one step, and as a jitter about that."""
        effect = jacobian[:, bias].at[bias].set(0.0)
        jitter = jnp.array([seconds / 12, half / reach**2, half / reach**4])
        jitter *= jnp.array([seconds, half, half]) ** (2 * integrals)
        own = (jnp.zeros((3, 6)).at[:, axes].set(jitter[:, None])).ravel()
        own = jnp.diag(jnp.pad(own, (0, len(effect) - MEASURED)))
        variance = density**2 * jnp.where(imu.is_sound, 1.0, _UNSOUND)
        return variance * (matmul(effect, effect.T) / seconds + own)

    walks = np.pad(np.repeat(_WALKS, _SIZES), (MEASURED, 0)).astype(np.float32)
    drift = _DRIFT**2 * jnp.linalg.norm(moved.step[:3, 3])
    wander = walks**2 * seconds + jnp.zeros(len(walks)).at[_GRAVITY_ROWS].set(drift)
    return Forecast(
        moved=moved,
        carried=congruent(jacobian, belief.covariance) + jnp.diag(wander),
        noises=jnp.stack(
            [
                noise(_FORCE_BIAS, _FORCE_NOISE, slice(0, 3), integrals=1),
                noise(_GYRO_BIAS, _GYRO_NOISE, slice(3, 6), integrals=0),
            ]
        ),
        log10_noise_scale=belief.log10_noise_scale,
    )


def _moved(mean: Array, elapsed: Array, reach: Array, imu: ImuWindow) -> Moved:
    known = state_of(mean)
    # From the last scan to this one, and from this one to each end of its sweep.
    starts = jnp.array([-elapsed, 0.0, 0.0]) * imu.unit
    lengths = jnp.array([elapsed, reach, -reach]) * imu.unit
    paths = jax.vmap(lambda *span: _integrated(known, imu, *span))(starts, lengths)

    def positions(path: Preintegrated, velocity: Array, gravity: Array) -> Array:
        """Of the LiDAR, from where it was at the path's start."""
        time = path.times[..., None]
        flight = path.positions + velocity * time + gravity * time**2 / 2
        return flight + known.lever - poses.rotate(path.rotations, known.lever)

    step = jax.tree.map(lambda part: part[0, -1], paths)
    velocity = known.velocity + known.gravity * step.times + step.velocities
    velocity, gravity = matmul(jnp.stack([velocity, known.gravity]), step.rotations)
    halves = jax.tree.map(lambda part: part[1:].reshape(-1, *part.shape[2:]), paths)
    knots = jnp.hstack([positions(halves, velocity, gravity), _small_turns(halves.rotations)])
    powers = reach ** jnp.arange(1.0, DEGREE + 1)[:, None]
    rates = matmul(jnp.asarray(_TO_RATES), knots) / powers[:2]
    motion = poses.make_pose(step.rotations, positions(step, known.velocity, known.gravity))
    return Moved(
        step=poses.compose(poses.exp(mean[:6]), motion),
        states=jnp.concatenate([rates.ravel(), velocity, gravity, *known[2:]]),
        sweep=matmul(jnp.asarray(_TO_SWEEP), knots) / powers,
    )


def _integrated(known: ImuState, imu: ImuWindow, start: Array, length: Array) -> Preintegrated:
    """Over `length` seconds from `start`, in the LiDAR's axes and on its clock."""
    duration = jnp.where(length == 0, 1e-6, length) / _STEPS
    edges = start + duration * jnp.arange(_STEPS + 1) - known.time_offset
    bins = (edges - imu.start) / imu.spacing
    covered = jnp.clip(bins[:, None] - jnp.arange(len(imu.acceleration)), 0, 1)
    shares = jnp.diff(covered, axis=0) * imu.spacing / duration
    to_lidar = poses.rotation_matrix(known.mount).T
    rates = matmul(shares, imu.angular_velocity) - known.gyro_bias
    return preintegrate(
        matmul(rates * (1 + known.gyro_scale), to_lidar),
        matmul(matmul(shares, imu.acceleration) - known.accelerometer_bias, to_lidar),
        jnp.full(_STEPS, duration),
    )


def _small_turns(rotations: Array) -> Array:
    """Rotation vectors by the arcsine's series, which is exact enough for half a sweep."""
    skew = (rotations - jnp.swapaxes(rotations, 1, 2)) / 2
    sines = jnp.stack([skew[:, 2, 1], skew[:, 0, 2], skew[:, 1, 0]], axis=1)
    squared = jnp.sum(sines**2, axis=1, keepdims=True)
    return sines * (1 + squared / 6 + 3 * squared**2 / 40)
