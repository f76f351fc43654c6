"""The default calibration's poses and sweeps, by the one adjustment."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxlidar.adjust import Problem, make_problem
from jaxlidar.adjust.patches import first_points
from jaxlidar.depth.neighbourhoods import VIEWPOINT_DISPERSION
from jaxlidar.runtime.sharding import each_scan
from jaxlidar.workflows.adjust import gravity, links, rounds
from jaxlidar.workflows.adjust.observations import Observations, as_sample, averaged, quota
from jaxlidar.workflows.adjust.sensor import USUAL_OFFSETS, find_sensor, sweeps_at
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.depth.scans import NO_PLANES, TOO_LITTLE_MOTION, CalibrationScans
from jaxlidar.workflows.slam.sweeps import instants_of

_ROUGH = 5.0  # voxels: the side of the first patches, since given poses may be far worse than ours
_FEWEST_PATCHES = 40
_LEAST_DIVERSE = 0.05  # share of the patches that must be seen from far apart
_FEWEST_STRETCHES = 3
# On gravity's residuals, against patches whose errors all lean one way. Tuned on the halves of `kitti_drive`
# and `kitti_loops`: at 1, their models bend the path by 0.5 to 2.5 degrees in 100 m.
_WALL_WEIGHT = 8.0


class Settled(NamedTuple):
    """The poses before any model is fitted.

    Attributes:
      poses: of the scans.
      gravity: along the path, if that is long and has walls.
      refusal: why nothing can be calibrated, if so.
    """

    poses: np.ndarray
    gravity: gravity.Gravity | None
    refusal: str | None

    @property
    def is_upright(self) -> bool:
        """Whether walls, and not the sensor's errors, have given the path its shape."""
        return self.gravity is not None


def settled(
    scans: CalibrationScans, size: float, mode: str, progress: Callable[[], object]
) -> Settled:
    """Adjusts the poses on patches of `size`, coarse to fine.

    On a level path each beam meets the ground at one range, so the sensor's errors can pass for a path
    that curves up or down. Walls that stay upright decide that, with the common offsets set free.
    """
    observations, problem = (
        _observed(scans, size / rounds.FINE, None),
        problem_of(scans, size, mode),
    )
    problem = rounds.adjusted(problem, observations, (_ROUGH, rounds.COARSE), progress)[0]
    down = _along_the_path(problem, observations) if mode == "scan" else None
    if down is not None:
        term = down.term
        term = dataclasses.replace(
            term, whitening=_WALL_WEIGHT * term.whitening, kernel=_WALL_WEIGHT * term.kernel
        )
        problem = dataclasses.replace(problem, priors={"offsets": (0.0, USUAL_OFFSETS)})
        problem = down._replace(term=term).applied(problem)
    problem = rounds.adjusted(problem, observations, (rounds.FINE,), progress)[0]
    return Settled(poses=problem.poses, gravity=down, refusal=_refusal(problem))


def settled_again(
    scans: CalibrationScans,
    first: Settled,
    size: float,
    mode: str,
    model: DepthModel | None,
    progress: Callable[[], object],
) -> np.ndarray:
    """The poses once `model` corrects the scans, which have those that they came with."""
    observations = _observed(scans, size / rounds.FINE, model)
    problem = dataclasses.replace(problem_of(scans, size, mode), poses=first.poses)
    problem = first.gravity.applied(problem) if first.gravity else problem
    return rounds.adjusted(problem, observations, (rounds.FINE,), progress)[0].poses


def _along_the_path(problem: Problem, observations: Observations) -> gravity.Gravity | None:
    """Gravity by the walls of the longest segment, if several stretches of it have some."""
    if (found := gravity.from_surfaces(problem, observations)) is None:
        return None
    frames = observations.frames
    rows = np.flatnonzero(frames[found.term.scans[:, 0]] == np.argmax(np.bincount(frames)))
    return found._replace(term=found.term.some(rows)) if len(rows) >= _FEWEST_STRETCHES else None


def problem_of(scans: CalibrationScans, size: float, mode: str) -> Problem:
    """With the corrections of a pose mode. The steps between the poses are a weak term."""
    steps = links.steps(scans.poses, size / rounds.FINE)
    steps = steps.some(np.flatnonzero(np.diff(scans.segments) == 0))
    problem = make_problem(scans.poses, *[steps] * (mode == "scan"))
    return dataclasses.replace(problem, groups=scans.groups(mode))


def with_found_skew(
    scans: CalibrationScans, times: np.ndarray | None, voxel_size: float
) -> CalibrationScans:
    """One sequence whose points have no times, with the sweeps that its map shows, if it shows any."""
    observations = dataclasses.replace(
        _observed(scans, voxel_size, None), instants=instants_of(times)
    )
    problem = make_problem(scans.poses, links.steps(scans.poses, voxel_size))
    firsts = np.zeros(len(scans.poses))
    sensor = find_sensor(problem, observations, firsts, offsets=True)
    if (skew := sensor.skew) is None:
        return scans
    problem = rounds.adjusted(*sensor.applied(problem, observations, firsts))[0]
    pairs = zip(scans.samples, sweeps_at(problem, skew), strict=True)
    return scans._replace(
        sweeps=[own and (skew.phases(own.points, 0), sweep) for own, sweep in pairs]
    )


def _observed(scans: CalibrationScans, voxel_size: float, model: DepthModel | None) -> Observations:
    """Each process reduces its own scans, and gets those of all."""

    def reduced(scan: int) -> tuple[np.ndarray, np.ndarray]:
        points, normals, valid = jax.device_get(scans.straightened(scan, model))
        return averaged(points[valid], normals[valid], voxel_size, quota(len(scans.poses)), scan)

    shares = scans.processes.gather(
        lambda: [array for part in each_scan(reduced, scans.own) for array in part]
    )
    arrays = [array for share in shares for array in share]
    sample = as_sample(list(zip(arrays[::2], arrays[1::2], strict=True)))
    return Observations(sample, scans.segments, None, voxel_size)


def _refusal(problem: Problem) -> str | None:
    if sum(patches.count for patches in problem.patches) < _FEWEST_PATCHES:
        return NO_PLANES if np.ptp(problem.poses[:, :3, 3], axis=0).max() > 1 else TOO_LITTLE_MOTION
    dispersions = []  # Eq. 13
    for patches in problem.patches:
        places, firsts = problem.poses[patches.scans, :3, 3], first_points(patches.owners)
        places -= places[firsts][patches.owners]
        means, squares = (np.add.reduceat(values, firsts).T for values in (places, places**2))
        counts = np.bincount(patches.owners)
        dispersions.append(np.sum(squares / counts - (means / counts) ** 2, axis=0))
    is_diverse = np.concatenate(dispersions) >= VIEWPOINT_DISPERSION
    return TOO_LITTLE_MOTION if is_diverse.mean() < _LEAST_DIVERSE else None
