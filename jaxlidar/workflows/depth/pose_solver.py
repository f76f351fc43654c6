"""The default calibration's poses and sweeps, by the one adjustment."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jaxlidar.adjust import Problem, make_problem
from jaxlidar.adjust.patches import first_points
from jaxlidar.depth.neighbourhoods import VIEWPOINT_DISPERSION
from jaxlidar.runtime.kernels import in_parallel
from jaxlidar.workflows.adjust import links, rounds
from jaxlidar.workflows.adjust.observations import Observations, as_sample, averaged, quota
from jaxlidar.workflows.adjust.sensor import find_sensor, sweeps_at
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.depth.scans import NO_PLANES, TOO_LITTLE_MOTION, CalibrationScans
from jaxlidar.workflows.slam.sweeps import instants_of

_ROUGH = 5.0  # voxels: the side of the first patches, since given poses may be far worse than ours
_FEWEST_PATCHES = 40
_LEAST_DIVERSE = 0.05  # share of the patches that must be seen from far apart


def settled(
    scans: CalibrationScans,
    size: float,
    mode: str,
    model: DepthModel | None,
    progress: Callable[[], object],
    given: CalibrationScans | None = None,
) -> tuple[CalibrationScans, str | None]:
    """The scans with their poses adjusted on patches of `size`; and why not, if not.

    If they were settled before, `given` has the poses that they came with.
    """
    voxel_size = size / rounds.FINE
    observations = _observed(scans, voxel_size, model)
    steps = links.steps((given or scans).poses, voxel_size)
    steps = steps.some(np.flatnonzero(np.diff(scans.segments) == 0))
    problem = make_problem(scans.poses, *[steps] * (mode == "scan"))
    problem = dataclasses.replace(problem, groups=scans.groups(mode))
    sizes = (rounds.FINE,) if given else (_ROUGH, rounds.COARSE, rounds.FINE)
    problem = rounds.adjusted(problem, observations, sizes, progress)[0]
    if reason := _refusal(problem):
        return scans, reason
    return scans._replace(poses=problem.poses), None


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
        lambda: [array for part in in_parallel(reduced, scans.own) for array in part]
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
