"""Simulated biased scans, and disturbed poses, for the depth-correction experiments and tests."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

import jaxlidar
from jaxlidar import sim
from jaxlidar.host_poses import as_poses, moved

Bias = Callable[[np.ndarray, np.ndarray], np.ndarray]


def laconte(depths: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Through Laconte et al.'s (2019) values for an HDL-32E at 10 m, taken as growing with depth."""
    millimetres = np.interp(np.degrees(angles), (0, 30, 45, 60, 75, 85), (0, 1.1, 3.1, 7.5, 22, 92))
    return -1e-3 * millimetres * depths / 10


BIASES: dict[str, Bias] = {
    "none": lambda depths, angles: 0 * angles,
    "Eq. 4": lambda depths, angles: -0.005 * angles**2 - 0.008 * angles**4,
    "Eq. 5": lambda depths, angles: -0.001 * depths * angles**4,
    "Laconte": laconte,
}


def planted(sweep: Any, bias: Bias) -> tuple[np.ndarray, np.ndarray]:
    """A sweep's points with a bias added, and that bias."""
    depths = np.maximum(np.linalg.norm(sweep.true_points, axis=-1), 1e-9)
    cosines = -np.sum(sweep.true_points * sweep.true_normals, axis=-1) / depths
    errors = bias(depths, np.arccos(cosines.clip(0, 1))) * sweep.valid
    return (sweep.points + sweep.true_points * (errors / depths)[..., None]).astype(
        np.float32
    ), errors


def with_bias(sweeps: Iterable[Any], bias: Bias) -> list[np.ndarray]:
    """The sweeps' points with a bias added."""
    return [planted(sweep, bias)[0] for sweep in sweeps]


def bias_left(sweep: Any, bias: Bias, model: jaxlidar.DepthModel) -> tuple[np.ndarray, np.ndarray]:
    """The bias of each return before and after `correct`."""
    points, errors = planted(sweep, bias)
    removed = np.linalg.norm(points, axis=-1) - np.linalg.norm(
        jaxlidar.correct(points, model), axis=-1
    )
    return errors[sweep.valid], (errors - removed)[sweep.valid]


def described(model: jaxlidar.DepthModel) -> str:
    """The parts that a model has."""
    parts = [model.name] * bool(np.any(model.weights)) + ["beams"] * (model.beams is not None)
    return " and ".join(parts) or "zero"


def disturbed(poses: np.ndarray, metres: float, degrees: float, seed: int) -> np.ndarray:
    """All poses but the first, with errors of these standard deviations on every axis."""
    errors = np.random.default_rng(seed).normal(size=(len(poses), 6))
    errors[0] = 0
    return poses @ as_poses(errors * np.repeat([metres, np.radians(degrees)], 3))


def with_beam_errors(points: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """(..., 3) points that read too high, too long and, with a third of `offsets`, too far left."""
    depths = np.linalg.norm(points, axis=-1)
    elevations = (
        np.arctan2(points[..., 2], np.hypot(points[..., 0], points[..., 1])) + offsets[..., 0]
    )
    azimuths = np.arctan2(points[..., 1], points[..., 0]) + offsets[..., 2:].sum(axis=-1)
    level = np.cos(elevations)
    rays = np.stack([level * np.cos(azimuths), level * np.sin(azimuths), np.sin(elevations)], -1)
    return (rays * ((depths + offsets[..., 1]) * (depths > 0))[..., None]).astype(np.float32)


def beam_offsets(beams: int, seed: int) -> np.ndarray:
    """(beams, 3): off by 0.15 +- 0.1 degrees, +-15 mm and +-0.1 degrees of azimuth, all as 1 sigma.

    The azimuths have no mean, which would be a turn of the whole sensor.
    """
    rng = np.random.default_rng(seed)
    both = rng.normal((np.radians(0.15), 0), (np.radians(0.1), 0.015), (beams, 2))
    azimuths = rng.normal(0, np.radians(0.1), beams)
    return np.column_stack([both, azimuths - azimuths.mean()])


def office(scans: int, tilt_deg: float, seed: int) -> tuple[list[Any], np.ndarray]:
    """Sweeps of 32 beams with 1 cm of noise, rolled and pitched by up to `tilt_deg`; their poses."""
    recording = sim.simulate("office", sensor="os0_32", scans=scans, step=1.6, seed=seed)
    tilts = np.random.default_rng(seed).uniform(-1, 1, (scans, 6)) * (0, 0, 0, 1, 1, 0)
    poses = recording.poses @ as_poses(np.radians(tilt_deg) * tilts)
    keys = jax.random.split(jax.random.key(seed), scans)
    return [
        jax.device_get(sim.sweep(key, recording.scene, recording.sensor, pose, noise=0.01))
        for key, pose in zip(keys, poses.astype(np.float32), strict=True)
    ], poses


def with_range_walk(sweep: Any, pose: np.ndarray) -> tuple[jaxlidar.Cloud, np.ndarray]:
    """A sweep of a scene in stripes of paint, whose dark returns read up to 4 cm long; and that bias."""
    true = sweep.true_points[sweep.valid]
    intensities = 55 + 45 * np.sin(moved(pose, true) @ (7.0, 5.0, 9.0))
    errors = 0.05 * np.exp(-intensities / 40)
    points = sweep.points[sweep.valid] + true * (errors / np.linalg.norm(true, axis=1))[:, None]
    return jaxlidar.Cloud(points, {"intensity": intensities}), errors
