"""Simulated biased scans, and disturbed poses, for the depth-correction experiments and tests."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

import jaxlidar
from jaxlidar.geometry.pose_graph import as_poses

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


def disturbed(poses: np.ndarray, metres: float, degrees: float, seed: int) -> np.ndarray:
    """All poses but the first, with errors of these standard deviations on every axis."""
    errors = np.random.default_rng(seed).normal(size=(len(poses), 6))
    errors[0] = 0
    return poses @ as_poses(errors * np.repeat([metres, np.radians(degrees)], 3))
