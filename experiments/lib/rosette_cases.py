"""Simulated versions of the rosette paper's two experiments, and of a real unit's files."""

from typing import Any

import numpy as np

from jaxlidar import sim
from jaxlidar.settings import SimulationSettings
from jaxlidar.sim.recording import Recording
from jaxlidar.sim.routes import Route

_FRAME, _LOST = 9984, 96


def _loop(
    scene: str, corners: list[tuple[float, float]], height: float, scans: int, **settings: Any
) -> Recording:
    """A closed loop on which the sensor keeps looking at the far wall, as the method needs."""
    settings = {"sweep_seconds": 0.2, "noise": 0.02} | settings
    chosen = SimulationSettings(sensor="mid70", scans=scans, **settings)
    waypoints = tuple((x, y, height) for x, y in [*corners, corners[0]])
    route = Route(waypoints, Route(waypoints, 1.0).length / scans, sway=0.0, glance=0.12)
    return Recording(sim.make_scene(scene, chosen.seed)[0], route, chosen)


def room(**settings: Any) -> Recording:
    """Experiment 1: 35 scans in a furnished room."""
    return _loop(
        "room", [(-2.9, -0.5), (-1.9, -0.5), (-1.9, 0.7), (-2.9, 0.7)], 1.1, 35, **settings
    )


def hangar(scans: int = 357, **settings: Any) -> Recording:
    """Experiment 2: two laps, 71 m at 1 m/s, in a hangar."""
    return _loop("hangar", [(-3, -3), (8.85, -3), (8.85, 3), (-3, 3)] * 2, 0.8, scans, **settings)


def as_saved(seed: int) -> np.ndarray:
    """Nine frames of a Mid-70: no times, misses as zeros, and 96 samples lost at some borders."""
    scan = sim.simulate(
        "room", sensor="mid70", scans=1, sweep_seconds=1.0, dropout=0.03, seed=seed
    )[0]
    starts = np.cumsum(_FRAME + _LOST * (np.random.default_rng(seed).random(9) < 0.5)) - _FRAME
    return np.round(np.concatenate([scan.points[start : start + _FRAME] for start in starts]), 3)


def dimension_error(sweeps: list[Any], truth: np.ndarray, poses: np.ndarray) -> float:
    """The paper's measure: the mean error of the room's width and height in the map."""
    poses = truth[0] @ np.linalg.inv(poses[0]) @ poses
    true, mapped = (
        np.concatenate(
            [
                getattr(s, field)[s.valid][::5] @ p[:3, :3].T + p[:3, 3]
                for s, p in zip(sweeps, used, strict=True)
            ]
        )
        for field, used in (("true_points", truth), ("points", poses))
    )
    errors = []
    for axis in (1, 2):
        low, high = (
            np.abs(true[:, axis] - end) < 1e-3 for end in (true[:, axis].min(), true[:, axis].max())
        )
        offsets = mapped[:, axis] - true[:, axis]
        errors.append(abs(offsets[high].mean() - offsets[low].mean()))
    return float(np.mean(errors))
