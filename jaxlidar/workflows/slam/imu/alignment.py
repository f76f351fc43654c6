"""Finds an IMU's mount and clock offset from the LiDAR's own motion, to start the filter with.

For each offset, the mount is the rotation that best takes the gyroscope's turns to the LiDAR's
(orthogonal Procrustes). Accelerations join in, since a carrier that only yaws leaves one angle open.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from jaxlidar.host_poses import make_pose, rotation_angles, rotation_vectors
from jaxlidar.slam import ImuState
from jaxlidar.slam.continuous.inertial import FIRST_SIGMAS
from jaxlidar.workflows.slam.imu.signals import Signals, integral

_FEWEST_STEPS = 8
# Seconds searched: finely about zero; coarsely, since TAI is 37 s ahead of UTC; and from the start of an
# IMU on its own clock.
_NEAR, _WIDE, _FAR = 1.0, 40.0, 30.0
_FINE, _COARSE = 0.002, 0.02
_CLEAR_SIGN = 5.0  # log odds
_USUAL_OFFSET = 0.005  # seconds; the scale of its Cauchy prior
_OFFSET_TOLERANCE, _OFFSET_CONFIDENCE = 0.02, 0.8  # seconds, and the probability of being within
_MOUNT_TOLERANCE = 0.04  # radians
_WRONG_MOUNT = 0.15  # radians from a well determined one, beyond which a given mount is overruled
_LEAST_TURN_NOISE, _LEAST_FORCE_NOISE = 2e-3, 0.05  # rad/s and m/s²
_FLIGHT_SCANS = 15  # from which velocity and gravity are fitted


class Alignment(NamedTuple):
    """The mount and the offset, with their standard deviations in radians and seconds.

    The mount's translation is zero unless `is_given`. `force_sign` multiplies the accelerations.
    """

    lidar_from_imu: np.ndarray
    time_offset: float
    mount_sigma: float
    offset_sigma: float
    is_given: bool
    force_sign: float = 1.0


def aligned(
    signals: Signals, times: np.ndarray, poses: np.ndarray, is_measured: np.ndarray
) -> Alignment | None:
    """None unless the motion settles both. `is_measured` says which steps between poses count."""
    seconds = np.diff(times)
    steps = np.swapaxes(poses[:-1, :3, :3], 1, 2) @ poses[1:, :3, :3]
    rates = rotation_vectors(steps) / seconds[:, None]

    def tried(offsets: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
        """Those that the samples cover, and their log odds."""
        edges = times - offsets[:, None]
        counts = is_measured & signals.are_sound(edges[:, :-1], edges[:, 1:])
        is_covered = counts.sum(axis=1) >= max(_FEWEST_STEPS, is_measured.sum() / 3)
        variances = turning(offsets[is_covered], counts[is_covered]).variance(_LEAST_TURN_NOISE)
        prior = np.log1p((offsets[is_covered].clip(-_WIDE, _WIDE) / _USUAL_OFFSET) ** 2)
        fit = is_measured.sum() / 2 * np.log(variances)  # one axis's worth a step
        return offsets[is_covered], np.log(spacing) - prior - fit

    def turning(offsets: np.ndarray, counts: np.ndarray) -> _Pairs:
        turns = np.diff(signals.integrals(times - offsets[..., None])[..., :3], axis=-2)
        return _Pairs.of(rates, turns / seconds[:, None], counts)

    own_clock = times[0] - signals.imu.times[0] - np.arange(-_NEAR, _FAR, _COARSE)
    far = np.append(np.arange(-_WIDE, _WIDE, _COARSE), own_clock[np.abs(own_clock) > _WIDE])
    far, far_odds = tried(far[np.abs(far) > _NEAR], _COARSE)
    fine = np.arange(-_NEAR, _NEAR, _FINE)
    if len(far):
        fine = np.append(fine, far[np.argmax(far_odds)] + np.arange(-_COARSE, _COARSE, _FINE))
    offsets, log_odds = map(np.append, (far, far_odds), tried(fine, _FINE))
    if not len(offsets) or (clock := _likeliest(offsets, log_odds)) is None:
        return None
    (offset, sigma), edges = clock, times - clock[0]
    counts = is_measured & signals.are_sound(edges[:-1], edges[1:])
    turns, given = turning(np.array(offset), counts), signals.imu.lidar_from_imu

    def mounted(sign: float) -> tuple[Alignment | None, float]:
        rotation, spread, cost = _mount(signals, edges, poses, counts, turns, sign)
        if given is not None:
            apart = rotation_angles(rotation.T @ given[:3, :3])
            if spread > _MOUNT_TOLERANCE or apart < _WRONG_MOUNT + 3 * spread:
                return Alignment(given, offset, 0.01, sigma, True, sign), cost - 2 * _CLEAR_SIGN
        found = Alignment(make_pose(rotation, 0), offset, 0.005 + 2 * spread, sigma, False, sign)
        return found if spread < _MOUNT_TOLERANCE else None, cost

    (usual, cost), (opposite, other_cost) = mounted(1.0), mounted(-1.0)
    return opposite if other_cost < cost - _CLEAR_SIGN else usual


def first_state(
    signals: Signals, found: Alignment, times: np.ndarray, poses: np.ndarray, *, at_end: bool
) -> tuple[ImuState, tuple[float, ...]]:
    """The IMU's state at the first pose or the last, and the standard deviations of its parts.

    Its offset counts from `found.time_offset`, which float32 might not hold.
    """
    rows = np.arange(len(times))[::-1][:_FLIGHT_SCANS] if at_end else slice(_FLIGHT_SCANS)
    since, local = times[rows] - times[rows][0], np.linalg.inv(poses[rows][0]) @ poses[rows]
    mount, lever = found.lidar_from_imu[:3, :3], found.lidar_from_imu[:3, 3]
    edges = np.linspace(0, since[-1], 16 * len(since))
    gains = np.diff(signals.integrals(times[rows][0] - found.time_offset + edges)[:, 3:], axis=0)
    attitude = Slerp(np.abs(since), Rotation.from_matrix(local[:, :3, :3]))
    gains = attitude(np.abs(edges[1:] + edges[:-1]) / 2).apply(found.force_sign * gains @ mount.T)
    flight = integral(edges, np.cumsum(np.vstack([np.zeros(3), gains]), axis=0))
    flight = np.column_stack([np.interp(np.abs(since), np.abs(edges), axis) for axis in flight.T])
    rest = local[:, :3, 3] + (local[:, :3, :3] - np.eye(3)) @ lever - flight
    terms = np.column_stack([np.ones_like(since), since, since**2 / 2])
    _, velocity, gravity = np.linalg.lstsq(terms, rest, rcond=None)[0]
    rotation: Any = rotation_vectors(mount)
    zero: Any = np.zeros(3)
    state = ImuState(
        velocity=velocity,
        gravity=gravity,
        gyro_bias=zero,
        accelerometer_bias=zero,
        gyro_scale=zero,
        mount=rotation,
        lever=zero + lever,
        time_offset=zero[:1],
    )
    sigmas = found.mount_sigma, 0.02 if found.is_given else FIRST_SIGMAS[6], found.offset_sigma
    return state, (*FIRST_SIGMAS[:5], *sigmas)


class _Pairs(NamedTuple):
    """Sums over pairs of vectors, each side less its mean, which takes out a bias."""

    products: np.ndarray  # (..., 3, 3) the LiDAR's times the IMU's
    squares: np.ndarray  # of both sides
    count: np.ndarray  # type: ignore[assignment]

    @classmethod
    def of(cls, lidar: np.ndarray, imu: np.ndarray, counts: np.ndarray) -> "_Pairs":
        weights, count = counts[..., None], np.maximum(counts.sum(axis=-1), 1)
        lidar, imu = (
            (side - (side * weights).sum(-2, keepdims=True) / count[..., None, None]) * weights
            for side in (lidar, imu)
        )
        return cls(np.swapaxes(lidar, -1, -2) @ imu, (lidar**2 + imu**2).sum(axis=(-1, -2)), count)

    def variance(self, least: float, rotation: np.ndarray | None = None) -> np.ndarray:
        """Of each coordinate's residual under that rotation, or else the best."""
        fitted = (
            _procrustes(self.products)[1].sum(-1)
            if rotation is None
            else np.sum(rotation * self.products)
        )
        return (self.squares - 2 * fitted) / (3 * self.count) + least**2


def _procrustes(products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best rotation, and the singular values with the sign that it gives the last."""
    u, values, vt = np.linalg.svd(products)
    signs = np.ones_like(values)
    signs[..., 2] = np.sign(np.linalg.det(u @ vt))
    return (u * signs[..., None, :]) @ vt, values * signs


def _likeliest(offsets: np.ndarray, log_odds: np.ndarray) -> tuple[float, float] | None:
    """The most probable offset and its standard deviation, if it is clear."""
    odds, best = np.exp(log_odds - log_odds.max()), offsets[np.argmax(log_odds)]
    near = odds * (np.abs(offsets - best) <= _OFFSET_TOLERANCE + 1e-6)
    sigma = np.sqrt(near @ (offsets - best) ** 2 / near.sum() + 0.003**2)
    return (float(best), float(sigma)) if near.sum() > _OFFSET_CONFIDENCE * odds.sum() else None


def _mount(
    signals: Signals,
    times: np.ndarray,
    poses: np.ndarray,
    counts: np.ndarray,
    turning: _Pairs,
    force_sign: float,
) -> tuple[np.ndarray, float, float]:
    """Its rotation, the standard deviation about the least certain axis, and minus the log likelihood."""
    seconds, attitudes = np.diff(times)[:, None], poses[1:-1, :3, :3]
    spans, counts = (seconds[1:] + seconds[:-1]) / 2, counts[1:] & counts[:-1]
    accelerations = np.diff(np.diff(poses[:, :3, 3], axis=0) / seconds, axis=0) / spans
    within = times[:-1, None] + seconds * (np.arange(8) + 0.5) / 8
    forces = force_sign * np.diff(signals.integrals(within)[..., 3:].mean(axis=1), axis=0) / spans
    from_turns = turning.products / turning.variance(_LEAST_TURN_NOISE)
    (rotation, values), cost = _procrustes(from_turns), 0.0
    for _ in range(3 * bool(counts.any())):
        sensed = np.einsum("nij,nj->ni", attitudes, forces @ rotation.T)
        gravity = (accelerations - sensed)[counts].mean(axis=0)
        felt = np.einsum("nji,nj->ni", attitudes, accelerations - gravity)
        pushing = _Pairs.of(felt, forces, counts)
        from_forces = pushing.products / pushing.variance(_LEAST_FORCE_NOISE)
        rotation, values = _procrustes(from_turns + from_forces)
        variances = (
            turning.variance(_LEAST_TURN_NOISE, rotation),
            pushing.variance(_LEAST_FORCE_NOISE, rotation),
        )
        cost = counts.sum() / 2 * np.log(variances).sum()
    return rotation, float(max(values[1] + values[2], 1e-9) ** -0.5), cost
