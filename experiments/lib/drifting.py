"""A simulated drive through a surveyed town, with drift planted in its poses."""

import itertools
from typing import NamedTuple

import jax
import numpy as np

from jaxlidar import sim
from jaxlidar.host_poses import as_poses, moved, planar_pose
from jaxlidar.sim.builder import within_reach
from jaxlidar.sim.district import PITCH, District
from lib.urban_cases import UTM_FROM_TOWN

_STEP = 2.5  # metres


class Drive(NamedTuple):
    """Scans, their true poses in the survey, drifted ones from the identity, and the survey."""

    scans: list[np.ndarray]
    truth: np.ndarray
    drifted: np.ndarray
    survey: np.ndarray


def drive(length: float, seed: int) -> Drive:
    """To and fro along the streets. Steps are 1% too long, and bend the path's end by 1% more."""
    half = int(np.ceil(np.sqrt(length / PITCH) / 2))
    town, sensor = District(2 * half + 2, seed), sim.make_sensor("vlp16")
    ends = [(x, y) for y in range(-half, half + 1) for x in (-half, half)[:: (-1) ** (y % 2)]]
    corners, along = PITCH * np.array(ends, float), np.arange(0, length + _STEP, _STEP)
    marks = np.append(0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1)))
    places = np.column_stack([np.interp(along, marks, axis) for axis in corners.T])
    poses, scans = [], []
    for index, (place, (x, y)) in enumerate(zip(places, np.gradient(places, axis=0), strict=True)):
        pose = planar_pose(np.arctan2(y, x), place)
        pose[2, 3] = town.height(place) + 2
        near = within_reach(town.scene, pose[:3, 3], 82)
        scan = sim.sweep(jax.random.key(index), near, sensor, np.float32(pose), noise=0.02)
        poses.append(pose)
        scans.append(np.asarray(scan.points))
    truth, bend = np.array(poses), 0.02 * _STEP / length
    error = as_poses(np.array([[0.01 * _STEP, 0, 0, 0, bend / 2, bend]]))[0]
    steps = np.linalg.inv(truth[:-1]) @ truth[1:] @ error
    drifted = np.array(list(itertools.accumulate(steps, np.matmul, initial=np.eye(4))))
    survey = moved(UTM_FROM_TOWN, np.concatenate(list(town.survey()))[:, :3])
    return Drive(scans, UTM_FROM_TOWN @ truth, drifted, survey)
